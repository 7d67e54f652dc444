"""Quick scans of a stack of boxes: their numbers, their units, their walls and their structure."""

import numpy as np

from libc.math cimport INFINITY, fabs, isfinite, sqrt

cdef double EXACT = 1e-13  # in a correlation: a larger misfit is not rounding


def all_are_numbers(const double[::1] values, bint finite):
    """Whether none is NaN nor, if they must be `finite`, infinite."""
    cdef Py_ssize_t i
    for i in range(values.shape[0]):
        if not (isfinite(values[i]) if finite else values[i] == values[i]):
            return False
    return True


def standard_matrices(const double[:, :, :] cov):
    """Correlations and deviations. A coordinate with no variance is independent of the rest."""
    cdef Py_ssize_t row, i, j, n = cov.shape[0], size = cov.shape[1]
    matrices, vectors = np.empty((n, size, size)), np.empty((n + 1, size))
    cdef double[:, :, ::1] corr = matrices
    cdef double[:, ::1] sd = vectors
    cdef double* inverse = &sd[n, 0]
    with nogil:
        for row in range(n):
            for i in range(size):
                sd[row, i] = sqrt(cov[row, i, i])
                inverse[i] = 1.0 / sd[row, i] if sd[row, i] > 0.0 else 0.0
            for i in range(size):
                for j in range(size):
                    corr[row, i, j] = cov[row, i, j] * inverse[i] * inverse[j]
                corr[row, i, i] = 1.0
    return matrices, vectors[:n]


def nearest_walls(const double[:, ::1] lower, const double[:, ::1] upper,
                  const double[:, :] deviation):
    """The deviations from the centre to each box's nearest wall, and its number of limited nodes.

    The distance is negative from outside, and 0 if some deviation is too large to be of use.
    """
    result = np.zeros((2, lower.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, i
    cdef double level
    for row in range(lower.shape[0]):
        out[0, row] = INFINITY
        for i in range(lower.shape[1]):
            level = min(upper[row, i], -lower[row, i])
            out[1, row] += level < INFINITY
            level = level / deviation[row, i] if deviation[row, i] < 1e100 else 0.0
            out[0, row] = min(out[0, row], level)
    return result[0], result[1]


def standard_limits(const double[:, :] lower, const double[:, :] upper, const double[:, :] centre,
                    const double[:, :] unit, double remote, double pinned_width):
    """Lower limits, upper limits and widths in units; which are equal; and which exclude all.

    A limit that excludes all, or is beyond `remote` on its slack side, is left out.
    """
    cdef Py_ssize_t row, i, n = unit.shape[0], size = unit.shape[1]
    limits, marks = np.empty((3, n, size)), np.zeros(n * (size + 1), dtype=np.uint8)
    cdef double[:, :, ::1] out = limits
    cdef unsigned char[::1] marked = marks
    cdef double low, high, width, divisor
    cdef bint constant, excluded
    with nogil:
        for row in range(n):
            for i in range(size):
                constant = unit[row, i] == 0.0
                divisor = 1.0 if constant else unit[row, i]
                low = (lower[row, i] - centre[row, i]) / divisor
                high = (upper[row, i] - centre[row, i]) / divisor
                width = (upper[row, i] - lower[row, i]) / divisor
                excluded = (low == INFINITY or high == -INFINITY
                            or (constant and (low > 0.0 or high < 0.0)))
                if constant or excluded or (low < -remote and width > remote / 2):
                    low = -INFINITY
                if constant or excluded or (high > remote and width > remote / 2):
                    high = INFINITY
                if fabs(low) == INFINITY or fabs(high) == INFINITY:
                    width = INFINITY
                elif width == 0.0:
                    width, marked[n + row * size + i] = pinned_width, True
                marked[row] |= excluded
                out[0, row, i], out[1, row, i], out[2, row, i] = low, high, width
    marks = marks.view(bool)
    return limits[0], limits[1], limits[2], marks[n:].reshape(n, size), marks[:n]


cdef double factor_misfit(const double[:, ::1] corr, double* loading) noexcept nogil:
    # The two most correlated coordinates and a third determine the loadings.
    cdef Py_ssize_t i, j, p = 0, q = 1, third = -1, size = corr.shape[0]
    cdef double best = 0.0, square, misfit = 0.0
    if size == 1:
        loading[0] = 0.0
        return 0.0
    for i in range(size):
        for j in range(i):
            if fabs(corr[i, j]) > fabs(corr[p, q]):
                p, q = j, i
    for i in range(size):
        if i != p and i != q and fabs(corr[p, i] * corr[q, i]) > best:
            third, best = i, fabs(corr[p, i] * corr[q, i])
    square = fabs(corr[p, q]) if third < 0 else corr[p, q] * corr[p, third] / corr[q, third]
    if square < 0.0:
        return INFINITY
    for i in range(size):
        loading[i] = 0.0 if square == 0.0 else (square if i == p else corr[p, i]) / sqrt(square)
        misfit = max(misfit, fabs(loading[i]) - 1.0)
        for j in range(i):
            misfit = max(misfit, fabs(corr[i, j] - loading[i] * loading[j]))
        if misfit > EXACT:
            break
    return misfit


cdef double chain_misfit(const double[:, ::1] corr, double* rho) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double misfit = 0.0
    rho[0] = 0.0
    for i in range(1, corr.shape[0]):
        rho[i] = corr[i, i - 1]
        if fabs(rho[i]) > 1.0 - 1e-12:
            return INFINITY
        for j in range(i - 1):
            misfit = max(misfit, fabs(corr[i, j] - rho[i] * corr[i - 1, j]))
        if misfit > EXACT:
            break
    return misfit


cdef bint has_links(const double[:, ::1] corr, double* spare) noexcept nogil:
    # Whether `recognise` would find one factor or a chain. `spare` has room for a row.
    return factor_misfit(corr, spare) <= EXACT or chain_misfit(corr, spare) <= EXACT


def recognise(const double[:, :, ::1] corr, bint as_chain):
    """The links and noises (problems, d) of a chain or of one factor, and the largest misfit.

    The links are the correlations with the coordinate before, or with the factor. The misfit is
    infinite if a matrix has no such form.
    """
    cdef Py_ssize_t row, i, n = corr.shape[0], size = corr.shape[1]
    vectors, misfits = np.zeros((2, n, size)), np.empty(n)
    cdef double[:, :, ::1] out = vectors
    cdef double[::1] misfit = misfits
    cdef double* link
    cdef double rest
    with nogil:
        for row in range(n):
            link = &out[0, row, 0]
            if as_chain:
                misfit[row] = chain_misfit(corr[row], link)
            else:
                misfit[row] = factor_misfit(corr[row], link)
            if not misfit[row] <= EXACT:
                misfit[row] = INFINITY
            for i in range(size):
                rest = (1.0 - link[i]) * (1.0 + link[i])
                out[1, row, i] = sqrt(rest) if rest > 4e-15 else 0.0
    return vectors[0], vectors[1], misfits
