"""The loadings of two or three factors at unit variances: as stated, or recognised in a matrix."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from .interval cimport larger

cdef enum:
    MOST = 3  # factors

cdef double EXACT = 1e-13  # in a correlation: a larger misfit is not rounding
cdef double LEAST_VARIANCE = 1e-6  # of a recognised noise: no affordable lattice resolves less


def with_unit_variances(limits, const double[:, :] coef, const double[:, :] noise, Py_ssize_t q):
    """From the arrays of an autoregression whose first q nodes are independent factors.

    Returns the coordinates' limits, widths and noises (4, problems, d), and their loadings.
    """
    cdef const double[:, :] lower = limits[0], upper = limits[1], width = limits[2]
    cdef Py_ssize_t row, i, a, n = noise.shape[0], size = noise.shape[1] - q
    cdef Py_ssize_t first = coef.shape[1] - size * q
    vectors, matrices = np.empty((4, n, size)), np.empty((n, size, q))
    cdef double[:, :, ::1] out = vectors, loadings = matrices
    cdef double largest, variance, sd
    with nogil:
        for row in range(n):
            for i in range(size):
                largest = noise[row, q + i]  # the squares could overflow
                for a in range(q):
                    loadings[row, i, a] = coef[row, first + i * q + a] * noise[row, a]
                    largest = larger(fabs(loadings[row, i, a]), largest)
                variance = (noise[row, q + i] / largest) ** 2
                for a in range(q):
                    variance += (loadings[row, i, a] / largest) ** 2
                sd = largest * sqrt(variance)
                for a in range(q):
                    loadings[row, i, a] /= sd
                out[0, row, i], out[1, row, i] = lower[row, q + i] / sd, upper[row, q + i] / sd
                out[2, row, i], out[3, row, i] = width[row, q + i] / sd, noise[row, q + i] / sd
    return vectors, matrices


cdef bint has_a_regular_minor(const double[:, ::1] corr) noexcept nogil:
    # Off the diagonal, a minor of more rows than there are factors is 0. This rules out most
    # matrices in a few operations, whatever their size.
    cdef double[MOST + 1][MOST + 1] minor
    cdef Py_ssize_t i, j, k, n = min(corr.shape[0] // 3, MOST) + 1
    for i in range(n):
        for j in range(n):
            minor[i][j] = corr[2 * i, 2 * j + 1]
    for k in range(n):
        for i in range(k + 1, n):
            if fabs(minor[i][k]) > fabs(minor[k][k]):
                for j in range(n):
                    minor[i][j], minor[k][j] = minor[k][j], minor[i][j]
        if not fabs(minor[k][k]) > 100 * EXACT:
            return False
        for i in range(k + 1, n):
            for j in range(k + 1, n):
                minor[i][j] -= minor[i][k] / minor[k][k] * minor[k][j]
    return True


cdef inline double less_product(double value, const double* x, const double* y,
                                Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(n):
        value -= x[a] * y[a]
    return value


cdef Py_ssize_t find_communalities(const double[:, ::1] corr, double[:, ::1] left,
                                   double[:, ::1] right, double* shared) noexcept nogil:
    # Gaussian elimination with pivots off the diagonal, which never reads the diagonal and so
    # predicts the variances that the factors share. The pivots' own get -inf. Returns the rank.
    cdef Py_ssize_t i, j, row = 0, column = 0, rank = 0, size = corr.shape[0]
    cdef double pivot, entry
    for i in range(size):
        shared[i] = 0.0
    while rank < min(size // 3, MOST):
        pivot = 0.0
        for i in range(size):
            for j in range(size * (shared[i] > -INFINITY)):
                entry = less_product(corr[i, j], &left[i, 0], &right[j, 0], rank)
                if fabs(entry) > fabs(pivot) and i != j and shared[j] > -INFINITY:
                    pivot, row, column = entry, i, j
        if not fabs(pivot) > EXACT:
            break
        for i in range(size):
            left[i, rank] = less_product(corr[i, column], &left[i, 0], &right[column, 0], rank)
            right[i, rank] = less_product(corr[row, i], &left[row, 0], &right[i, 0], rank) / pivot
            shared[i] += left[i, rank] * right[i, rank]
        shared[row] = shared[column] = -INFINITY
        rank += 1
    return rank


cdef double fit_loadings(const double[:, ::1] corr, Py_ssize_t rank, double* shared,
                         double[:, ::1] loadings, double* noise) noexcept nogil:
    # Cholesky's method, pivoting on the known communalities. Returns the misfit.
    cdef Py_ssize_t i, j, a, pivot, size = corr.shape[0]
    cdef double root, variance, misfit = 0.0
    for a in range(rank):
        pivot = 0
        for i in range(size):
            pivot = i if shared[i] > shared[pivot] else pivot
        if not shared[pivot] > EXACT:
            return INFINITY
        root = sqrt(shared[pivot])
        for i in range(size):
            loadings[i, a] = less_product(corr[pivot, i], &loadings[pivot, 0], &loadings[i, 0], a)
            loadings[i, a] = root if i == pivot else loadings[i, a] / root
            shared[i] -= loadings[i, a] * loadings[i, a]
        shared[pivot] = -INFINITY
    for i in range(size):
        variance = less_product(1.0, &loadings[i, 0], &loadings[i, 0], rank)
        for j in range(i):
            misfit = larger(
                fabs(less_product(corr[i, j], &loadings[i, 0], &loadings[j, 0], rank)), misfit)
        if misfit > EXACT or not variance > LEAST_VARIANCE:
            return INFINITY
        noise[i] = sqrt(variance)
    return misfit


def recognise_factors(const double[:, :, ::1] corr):
    """The loadings (problems, d, 3), the noises and the largest misfit, or None if none fits.

    It takes three coordinates for each factor to determine them. A third factor that is absent has
    loadings of 0. The misfit is infinite if a matrix has no such form.
    """
    cdef Py_ssize_t row, rank, first = 0, n = corr.shape[0], size = corr.shape[1]
    cdef bint any_fits = False
    while first < n and (size < 6 or has_a_regular_minor(corr[first])):
        first += 1
    if first == n:
        return None
    result = np.zeros((n, size, MOST)), np.ones((n, size)), np.full(n, np.inf)
    cdef double[:, :, ::1] loadings = result[0], scratch = np.empty((3, size, MOST))
    cdef double[:, ::1] noise = result[1]
    cdef double[::1] misfit = result[2]
    cdef double* shared = &scratch[2, 0, 0]
    with nogil:
        for row in range(first, n):
            if has_a_regular_minor(corr[row]):
                continue
            rank = find_communalities(corr[row], scratch[0], scratch[1], shared)
            if rank > 1:
                misfit[row] = fit_loadings(corr[row], rank, shared, loadings[row], &noise[row, 0])
                any_fits |= misfit[row] < INFINITY
    return result if any_fits else None
