"""The errors of a stack's runs: what their spread shows, what it cannot, and rounding.

Each error is relative, and arrays have a row for each problem.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, hypot, log, pow, sqrt

from .interval cimport larger, smaller

cdef double ENOUGH = 10.0  # an event seen fewer times than this may as well have been missed
FEW = ENOUGH

# Beyond the first error the repeats are so skewed that their spread understates it. The second is
# the same limit once the particles descend from few founders. Both were set by hand.
cdef double MAX_ERROR = 0.25, MAX_INBRED_ERROR = 0.1
cdef enum:  # as in `Verdict`
    SCATTERED = 2
    COLLAPSED = 3


def average(const double[:, :] log_mean, const double[:, :] squares,
            const double[:, :] concentration, double n_points):
    """The repeats' log mean, its variance, and the effective numbers of points and founders."""
    cdef Py_ssize_t row, k, n_repeats = log_mean.shape[1]
    result = np.empty((4, log_mean.shape[0]))
    cdef double[:, ::1] out = result
    cdef double top, total, share, spread, in_points, in_founders, variance
    for row in range(log_mean.shape[0]):
        top, total, spread, in_points, in_founders = -INFINITY, 0.0, 0.0, 0.0, 0.0
        for k in range(n_repeats):
            top = larger(log_mean[row, k], top)
        for k in range(n_repeats):
            total += exp(log_mean[row, k] - top) if top > -INFINITY else 1.0
        for k in range(n_repeats):
            share = (exp(log_mean[row, k] - top) if top > -INFINITY else 1.0) / total
            spread += (share - 1.0 / n_repeats) * (share - 1.0 / n_repeats)
            in_points += share * share * squares[row, k]
            in_founders += share * share * concentration[row, k]
        # Independent founders would give this variance. It needs no repeats, but ignores the gain
        # from quasi-random points and from moves.
        variance = larger(in_founders - 1.0 / n_points, 0.0) if n_points > 1 else 1.0
        if n_repeats > 1:
            if n_repeats >= 5 or in_founders * ENOUGH <= 1.0:  # else they may agree by chance
                variance = 0.0
            variance = larger(variance, spread * n_repeats / (n_repeats - 1))
        out[0, row], out[1, row] = smaller(0.0, top + log(total / n_repeats)), variance
        out[2, row], out[3, row] = 1.0 / in_points, 1.0 / in_founders
    return result


def judge(const double[:, ::1] mean, const double[::1] bias_bound, double n_points, bint inherited):
    """Standard errors and verdicts, from the output of `average` and what it cannot show.

    The founders count too, if the later steps depend on draws that were `inherited` from them.
    """
    errors, verdicts = np.empty(mean.shape[1]), np.zeros(mean.shape[1], dtype=np.int8)
    cdef double[::1] error = errors
    cdef signed char[::1] verdict = verdicts
    cdef Py_ssize_t row
    cdef bint inbred
    for row in range(mean.shape[1]):
        error[row] = hypot(sqrt(mean[1, row]), bias_bound[row])
        inbred = inherited and mean[3, row] < smaller(5 * ENOUGH, n_points / 10)
        if error[row] > (MAX_INBRED_ERROR if inbred else MAX_ERROR):
            verdict[row] = SCATTERED
        if mean[2, row] < smaller(sqrt(n_points), n_points / 10):
            verdict[row] = COLLAPSED
    return errors, verdicts


def wall_levels(plan):
    """The deviations (problems, 2, constraints) from the centre to the lower and upper walls."""
    cdef const double[:, ::1] lower = plan.lower, upper = plan.upper, sd = plan.deviations
    result = np.empty((lower.shape[0], 2, lower.shape[1]))
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t row, i
    for row in range(lower.shape[0]):
        for i in range(lower.shape[1]):
            out[row, 0, i] = -lower[row, i] / sd[row, i] if lower[row, i] > -INFINITY else INFINITY
            out[row, 1, i] = upper[row, i] / sd[row, i] if upper[row, i] < INFINITY else INFINITY
    return result


def bias_bound(plan, const double[:, :, ::1] log_outside, const double[:, :] scale,
           const double[::1] log_prob, double n_points):
    """For rounding, and for events too rare to hit, which weigh at most about one point.

    `log_outside` bounds the chance that each of `wall_levels` fails. `scale` (problems or 1, 1) is
    a typical one.
    """
    cdef const double[:, ::1] lower = plan.lower, upper = plan.upper, tau = plan.tau
    cdef const double[:, :] cond_sds = plan.cond_sds, variances = plan.variances
    cdef const double[:, :, ::1] form = plan.log_norm
    result = np.zeros(log_prob.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t row, side, i
    cdef double r, terms, cut, own, n_near, exits, walls, slivers
    for row in range(log_prob.shape[0]):
        if log_prob[row] == -INFINITY:
            continue
        # A log weight is a sum of terms that can cancel.
        r = scale[min(row, scale.shape[0] - 1), 0]
        terms = fabs(form[row, 0, 0]) - log_prob[row] + r * (
            fabs(form[row, 0, 1]) + fabs(form[row, 1, 0]) + r * fabs(form[row, 1, 1]))
        exits, walls, slivers = log_prob[row], 0.0, 0.0
        for i in range(cond_sds.shape[1]):
            terms += 1.0 + tau[row, i] * cond_sds[row, i] * cond_sds[row, i]
            if lower[row, i] == -INFINITY and upper[row, i] == INFINITY:
                continue
            own = smaller(cond_sds[row, i] * cond_sds[row, i] / variances[row, i], 1.0)
            for side in range(2):
                cut = exp(smaller(log_outside[row, side, i] - log_prob[row], 0.0))  # a share of P
                exits += cut
                # A remote wall acts through the few points that earlier steps have brought near it.
                # Their share is about its cut to a power, which is 0 if those steps do not matter
                # and 1 if they decide all. If they are too few, one more would change this much.
                if cut * n_points < ENOUGH:
                    n_near = n_points * pow(cut, 2.0 * (1.0 - own) / (2.0 - own))
                    walls += cut / larger(n_near, 1.0) if n_near < ENOUGH else 0.0
            # A nearly determined constraint can cut off a sliver as thick as its deviation.
            if cond_sds[row, i] * n_points < ENOUGH:
                slivers += cond_sds[row, i]
        # Near P = 1 few points ever leave the box, and only the union bound limits what they miss.
        if -log_prob[row] * n_points < ENOUGH:
            walls = larger(exits, walls)
        out[row] = larger(smaller(walls, 1.0 / n_points), 0.5 * smaller(slivers, 1.0 / n_points))
        out[row] += 1e-15 * terms
    return result
