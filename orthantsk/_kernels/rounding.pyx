"""Whether a plan's pass can run in single precision, and what that would cost in accuracy."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from .interval cimport larger

# What a plan must keep to for single precision. Beyond these a typical particle would take the slow
# way through doubles, or leave the range of the singles.
cdef double FURTHEST = 7.0, NARROWEST = 0.1  # a step's interval, in its proposal's deviations
cdef double LARGEST = 1e6  # a limit, a mean, a scale, or one over a scale or a deviation
cdef double UNIT_ROUNDING = 6e-8
# So many steps are not all at their worst: long chains and fields averaged under 0.06 units.
cdef Py_ssize_t MANY_STEPS = 2000


def single_rounding(plan, const double[:, :] cond_sds, const double[:, :] scale):
    """How far single precision can move each log estimate. Infinite where it is not fit for use.

    Rounding that differs between particles averages out. What is left comes from the polynomials
    and from each step's constants, in proportion to the terms that cancel in a typical particle's
    log weight. `cond_sds` are the proposal's, and `scale` (problems or 1, 1) is a typical one.
    """
    cdef const double[:, ::1] lower = plan.lower, upper = plan.upper, width = plan.width
    cdef const double[:, ::1] tau = plan.tau, variances = plan.variances
    cdef const double[:, :, ::1] mean = plan.mean, beta = plan.beta
    result = np.empty(lower.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t row, i
    cdef double r, cond_sd, precision, root, pull, centre, near, span, size, total, steepest
    for row in range(lower.shape[0]):
        r, total, steepest = scale[min(row, scale.shape[0] - 1), 0], 1.0, 1.0
        for i in range(lower.shape[1]):
            cond_sd = cond_sds[row, i]
            precision = larger(1.0 - tau[row, i] * cond_sd * cond_sd, 1e-12)
            root = sqrt(precision)
            pull = cond_sd * (beta[row, 0, i] + r * beta[row, 1, i]) / root
            centre = mean[row, 0, i] + r * mean[row, 1, i]
            near = larger((lower[row, i] * r - centre) * root / cond_sd + pull,
                          (centre - upper[row, i] * r) * root / cond_sd - pull)
            near, span = larger(near, 0.0), width[row, i] * r * root / cond_sd
            size = max(r, 1.0 / r, 1.0 / cond_sd, fabs(mean[row, 0, i]), fabs(mean[row, 1, i]))
            if lower[row, i] > -INFINITY:
                size = larger(fabs(lower[row, i]), size)
            if upper[row, i] < INFINITY:
                size = larger(fabs(upper[row, i]), size)
            if not (near < FURTHEST and span > NARROWEST and size < LARGEST):
                total = INFINITY
            total += 0.5 if i < MANY_STEPS else 0.1
            total += tau[row, i] * variances[row, i] + near * near + pull * pull + 1.0 / span
            total += fabs(pull * root / cond_sd * mean[row, 0, i])  # it cancels the part in r
            steepest = larger(variances[row, i] / (cond_sd * cond_sd), steepest)
        out[row] = UNIT_ROUNDING * (total + sqrt(steepest)) if total < INFINITY else INFINITY
    return result
