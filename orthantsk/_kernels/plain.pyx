"""One small normal problem, straight from the caller's arguments.

It answers only if they are plain numbers and beyond all doubt valid. Anything else gives None, and
takes the usual way through the checks, which name the fault.
"""

from numpy import dtype, empty, ndarray

from libc.math cimport INFINITY, exp, expm1, fabs, log, log1p, sqrt

from .boxes cimport has_links
from .dense cimport cholesky
from .panels cimport Answer
from .small cimport Box, one_box

cdef enum:
    LARGEST = 64  # beyond this size, the usual way's checks are a small part of the time

cdef object DOUBLE = dtype(float)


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


cdef int size_of(cov) except -1:
    # 0 unless it may be a plain matrix.
    if type(cov) is ndarray:
        return len(cov) if cov.ndim == 2 and len(cov) <= LARGEST else 0
    return len(cov) if type(cov) is list and len(cov) <= LARGEST else 0


cdef bint read_rows(cov, int size, double* out) except -1:
    cdef const double[:, :] entries
    cdef int i, j
    if type(cov) is ndarray:
        if cov.shape[1] != size or cov.dtype.kind not in "fi":
            return False
        if size > 5 and cov.dtype == DOUBLE and cov.flags.aligned:  # a list would be slower
            entries = cov
            for i in range(size):
                for j in range(size):
                    out[i * size + j] = entries[i, j]
            return True
        cov = cov.tolist()
    for i in range(size):
        if type(cov[i]) not in (list, tuple) or not read(cov[i], size, out + i * size):
            return False
    return True


cdef bint read_matrix(cov, int size, double* sd, double* corr) except -1:
    # It rounds as `standard_matrices` does, so that the two ways agree to the last digit.
    cdef int i, j
    cdef double entry
    cdef double[LARGEST] inverse
    if not read_rows(cov, size, corr):
        return False
    for i in range(size):
        if not 1e-100 < corr[i * size + i] < 1e100:
            return False
        sd[i], corr[i * size + i] = sqrt(corr[i * size + i]), 1.0
        inverse[i] = 1.0 / sd[i]
    for i in range(size):
        for j in range(i):
            if not fabs(corr[i * size + j] - corr[j * size + i]) <= 1e-12 * sd[i] * sd[j]:
                return False
            entry = 0.5 * corr[i * size + j] + 0.5 * corr[j * size + i]
            corr[i * size + j] = entry * inverse[i] * inverse[j]
            corr[j * size + i] = entry * inverse[j] * inverse[i]
    return True


cdef bint read_limits(lower, upper, mean, int size, const double* sd, double* low, double* high,
                      double* width) except -1:
    cdef double[LARGEST] centre
    cdef int i
    if not (read(mean, size, centre) and read(lower, size, low) and read(upper, size, high)):
        return False
    for i in range(size):
        width[i] = (high[i] - low[i]) / sd[i]
        low[i] = (low[i] - centre[i]) / sd[i]
        high[i] = (high[i] - centre[i]) / sd[i]
        if not (width[i] > 1e-100 and fabs(centre[i]) < INFINITY
                and low[i] < 1e3 and high[i] > -1e3):
            return False
        if -INFINITY < low[i] < -1e100 or 1e100 < high[i] < INFINITY:
            return False
    return True


cdef bint all_limited(const double* low, const double* high, int size) noexcept:
    cdef int i
    for i in range(size):
        if low[i] == -INFINITY and high[i] == INFINITY:
            return False
    return True


def plain_box(lower, upper, mean, cov):
    """The limits (1, d), correlations (1, d, d) and deviations (d,) of a box.

    It has over three coordinates, which all have a limit and are all correlated. They are far from
    singular, and are neither one factor nor a chain.
    """
    cdef int i, size = size_of(cov)
    if size < 4:
        return None
    rows = empty((size + 4, size))
    cdef double[:, ::1] out = rows
    cdef double[LARGEST * LARGEST] spare
    cdef double* corr = &out[4, 0]
    if not (read_matrix(cov, size, &out[3, 0], corr) and
            read_limits(lower, upper, mean, size, &out[3, 0], &out[0, 0], &out[1, 0], &out[2, 0])):
        return None
    if has_links(out[4:], spare):
        return None
    for i in range(size * size):
        spare[i] = corr[i]
        if corr[i] == 0.0:
            return None
    for i in range(size):
        spare[i * size + i] -= 1e-9
    if not (all_limited(&out[0, 0], &out[1, 0], size) and cholesky(spare, size)):
        return None
    return (rows[0:1], rows[1:2], rows[2:3]), rows[None, 4:], rows[3]


def plain_factors(lower, upper, mean, const double[:, :] table):
    """The limits (1, d), loadings (1, d, q) and noises (1, d) at unit variances, and the deviations.

    A row of `table` has the loadings of two or three factors, and then the noise. There are over
    three coordinates, which all have a limit and load on every factor.
    """
    cdef Py_ssize_t i, a, size = table.shape[0], q = table.shape[1] - 1
    if not (3 < size <= LARGEST and 2 <= q <= 3):
        return None
    rows, loadings = empty((5, size)), empty((1, size, q))
    cdef double[:, ::1] out = rows
    cdef double[:, :, ::1] scaled = loadings
    cdef double variance
    for i in range(size):
        variance = 0.0
        for a in range(q + 1):
            if not 1e-50 < fabs(table[i, a]) < 1e50:
                return None
            variance += table[i, a] * table[i, a]
        out[4, i] = sqrt(variance)
        out[3, i] = table[i, q] / out[4, i]
        for a in range(q):
            scaled[0, i, a] = table[i, a] / out[4, i]
    if not read_limits(lower, upper, mean, size, &out[4, 0], &out[0, 0], &out[1, 0], &out[2, 0]):
        return None
    if not all_limited(&out[0, 0], &out[1, 0], size):
        return None
    return (rows[0:1], rows[1:2], rows[2:3]), loadings, rows[3:4], rows[4]


def plain_log_prob(lower, upper, mean, cov, bint complement):
    """log P(lower < X < upper), or that of its complement, in two or three dimensions."""
    cdef int i, j, size = size_of(cov)
    cdef double[3] sd
    cdef double[9] corr
    cdef Box box
    if not (2 <= size <= 3 and read_matrix(cov, size, sd, corr)
            and read_limits(lower, upper, mean, size, sd, box.lower, box.upper, box.width)):
        return None
    box.rho[0] = box.rho[1] = 0.0
    for i in range(size):
        for j in range(i):
            box.rho[3 - i - j] = corr[i * size + j]
    cdef double a = box.rho[0], b = box.rho[1], c = box.rho[2]
    if not (fabs(c) < 1.0 and 1.0 - a * a - b * b - c * c + 2 * a * b * c > 1e-9):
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
