"""One small normal problem, straight from the caller's arguments.

It answers only if they are plain numbers and beyond all doubt valid. Anything else gives None, and
takes the usual way through the checks, which name the fault.
"""

from numpy import ndarray

from libc.math cimport INFINITY, exp, expm1, fabs, log, log1p, sqrt

from .panels cimport Answer
from .small cimport Box, one_box


cdef bint read(values, int size, double* out) except -1:
    # A number for every coordinate, or one for all.
    cdef int i
    if type(values) is ndarray:
        values = values.tolist() if values.size <= size and values.dtype.kind in "fi" else None
    if type(values) is not list and type(values) is not tuple:
        values = (values,) * size
    if len(values) != size:
        return False
    for i in range(size):
        value = values[i]
        if not isinstance(value, float) and not (type(value) is int and -2**53 < value < 2**53):
            return False
        out[i] = value
    return True


cdef bint read_matrix(cov, int size, double* sd, Box* box) except -1:
    cdef double[3][3] entries
    cdef int i, j
    for i in range(size):
        if type(cov[i]) not in (list, tuple) or not read(cov[i], size, entries[i]):
            return False
        if not 1e-100 < entries[i][i] < 1e100:
            return False
        sd[i], box.rho[i] = sqrt(entries[i][i]), 0.0
    box.rho[2] = 0.0
    for i in range(size):
        for j in range(i):
            box.rho[3 - i - j] = ((0.5 * entries[i][j] + 0.5 * entries[j][i])
                                  * (1 / sd[i]) * (1 / sd[j]))
            if not fabs(entries[i][j] - entries[j][i]) <= 1e-12 * sd[i] * sd[j]:
                return False
    cdef double a = box.rho[0], b = box.rho[1], c = box.rho[2]
    return fabs(c) < 1.0 and 1.0 - a * a - b * b - c * c + 2 * a * b * c > 1e-9


def plain_log_prob(lower, upper, mean, cov, bint complement):
    """log P(lower < X < upper), or that of its complement, in two or three dimensions."""
    if type(cov) is ndarray:
        cov = cov.tolist() if cov.size <= 9 and cov.dtype.kind in "fi" else None
    if type(cov) is not list or not 2 <= len(cov) <= 3:
        return None
    cdef int i, size = len(cov)
    cdef double[3] sd, centre
    cdef Box box
    if not (read_matrix(cov, size, sd, &box) and read(mean, size, centre)
            and read(lower, size, box.lower) and read(upper, size, box.upper)):
        return None
    for i in range(size):
        box.width[i] = (box.upper[i] - box.lower[i]) / sd[i]
        box.lower[i] = (box.lower[i] - centre[i]) / sd[i]
        box.upper[i] = (box.upper[i] - centre[i]) / sd[i]
        if not (box.width[i] > 0.0 and fabs(centre[i]) < INFINITY
                and box.lower[i] < 1e3 and box.upper[i] > -1e3):
            return None
        if -INFINITY < box.lower[i] < -1e100 or 1e100 < box.upper[i] < INFINITY:
            return None
    cdef Answer found = one_box(&box, size, False)
    cdef bint near_one = found.log_value > (-0.1 if complement else -0.01)  # as in `integrate`
    if near_one:
        found = one_box(&box, size, True)
    if not found.error < 1e-8:
        return None
    if near_one == complement:
        return found.log_value
    return log(-expm1(found.log_value)) if found.log_value > -1 else log1p(-exp(found.log_value))
