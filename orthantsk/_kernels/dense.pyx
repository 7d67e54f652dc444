"""Stacks of dense factorisations. LAPACK sees a row-major lower triangle as an upper one."""

import numpy as np

from libc.math cimport NAN, fabs, sqrt
from scipy.linalg.cython_blas cimport dtrmm, dtrmv, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dtpqrt

from .blas cimport gemv

cdef enum:
    SMALL = 24  # up to here plain loops beat the overhead of a LAPACK call
    QR_BLOCK = 32


cdef bint cholesky(double* a, int m) noexcept nogil:
    cdef int info, i, j, k
    cdef double total
    if m > SMALL:
        dpotrf(b"U", &m, a, &m, &info)
        return info == 0
    for i in range(m):
        for j in range(i + 1):
            total = a[i * m + j]
            for k in range(j):
                total -= a[i * m + k] * a[j * m + k]
            if j == i and not total > 0.0:
                return False
            a[i * m + j] = sqrt(total) if j == i else total / a[j * m + j]
    return True


cdef void invert(double* a, int m, int stride) noexcept nogil:
    # By halves, so that the time goes to dtrmm.
    cdef int i, j, k, top = m // 2, rest = m - top
    cdef double total, inverse, one = 1.0, minus = -1.0
    cdef double* below = a + <Py_ssize_t>top * stride
    if m > SMALL:
        invert(a, top, stride)
        invert(below + top, rest, stride)
        dtrmm(b"L", b"U", b"N", b"N", &top, &rest, &one, a, &stride, below, &stride)
        dtrmm(b"R", b"U", b"N", b"N", &top, &rest, &minus, below + top, &stride, below, &stride)
        return
    for i in range(m):
        inverse = 1.0 / a[i * stride + i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += a[i * stride + k] * a[k * stride + j]
            a[i * stride + j] = -total * inverse
        a[i * stride + i] = inverse


def is_positive_definite(const double[:, :, ::1] matrices, double jitter):
    """Whether each matrix is positive definite once `jitter` is added to its diagonal."""
    cdef Py_ssize_t row, i, j, m = matrices.shape[1]
    cdef double[:, ::1] work = np.empty((m, m))
    result = np.empty(matrices.shape[0], dtype=np.uint8)
    cdef unsigned char[::1] out = result
    with nogil:
        for row in range(matrices.shape[0]):
            for i in range(m):
                for j in range(i + 1):
                    work[i, j] = matrices[row, i, j]
                work[i, i] += jitter
            out[row] = cholesky(&work[0, 0], m)
    return result.view(bool)


def invert_lower(double[:, :, ::1] factors):
    """Invert lower triangular matrices in place."""
    cdef Py_ssize_t row
    with nogil:
        for row in range(factors.shape[0]):
            invert(&factors[row, 0, 0], factors.shape[1], factors.shape[1])


def condition(const double[:, :, ::1] cov, const double[:, ::1] root_tau):
    """Inverse Cholesky factors of B = I + T^1/2 cov T^1/2, and the diagonals of B's inverse.

    The diagonal is NaN where rounding made B indefinite.
    """
    cdef Py_ssize_t row, i, j, n = cov.shape[0], m = cov.shape[1]
    cdef double[:, :, ::1] out = np.zeros((n, m, m))
    cdef double[:, ::1] diagonal = np.zeros((n, m))
    with nogil:
        for row in range(n):
            for i in range(m):
                for j in range(i + 1):
                    out[row, i, j] = root_tau[row, i] * cov[row, i, j] * root_tau[row, j]
                    if fabs(out[row, i, j]) < 1e-100:  # its products would be slow subnormals
                        out[row, i, j] = 0.0
                out[row, i, i] += 1.0
            if not cholesky(&out[row, 0, 0], m):
                diagonal[row, :] = NAN
                continue
            invert(&out[row, 0, 0], m, m)
            for i in range(m):
                for j in range(i + 1):
                    diagonal[row, j] += out[row, i, j] * out[row, i, j]
    return np.asarray(out), np.asarray(diagonal)


cdef void tilt_small(const double* prior, const double* tau, int m, double* out) noexcept nogil:
    # Takes in one site at a time by Givens rotations, then solves G R = L.
    cdef double[SMALL][SMALL] r
    cdef double[SMALL] site
    cdef double length, cosine, sine, kept
    cdef int i, j, k
    for i in range(m):
        length = sqrt(tau[i])
        for j in range(i + 1):
            r[i][j], site[j] = j == i, length * prior[i * m + j]
        for k in range(i, -1, -1):
            length = 1.0 / sqrt(r[k][k] * r[k][k] + site[k] * site[k])
            cosine, sine = r[k][k] * length, site[k] * length
            for j in range(k + 1):
                kept = cosine * r[k][j] + sine * site[j]
                r[k][j], site[j] = kept, cosine * site[j] - sine * r[k][j]
    for k in range(m):
        site[k] = 1.0 / r[k][k]
    for i in range(m * m):
        out[i] = prior[i]
    for i in range(m):
        for k in range(i, -1, -1):
            kept = out[i * m + k] = out[i * m + k] * site[k]
            for j in range(k):
                out[i * m + j] -= kept * r[k][j]


def respond(const double[:, :, ::1] cov, const double[:, :, ::1] inverse,
            const double[:, ::1] root_tau, const double[:, ::1] force):
    """cov @ beta and beta, where (I + T cov) beta = force, from the output of `condition`."""
    cdef Py_ssize_t row
    cdef int i, m = cov.shape[1], unit = 1
    result = np.empty((2, cov.shape[0], m))
    cdef double[:, :, ::1] out = result
    cdef double* beta
    cdef double* factor
    with nogil:
        for row in range(cov.shape[0]):
            beta, factor = &out[1, row, 0], <double*>&inverse[row, 0, 0]
            for i in range(m):
                beta[i] = force[row, i] / root_tau[row, i]
            if m > SMALL:
                dtrmv(b"U", b"T", b"N", &m, factor, &m, beta, &unit)
                dtrmv(b"U", b"N", b"N", &m, factor, &m, beta, &unit)
            else:
                gemv(m, m, 1.0, factor, m, beta, 0.0, &out[0, row, 0])
                for i in range(m):
                    beta[i] = column_product(factor, &out[0, row, 0], i, m)
            for i in range(m):
                beta[i] *= root_tau[row, i]
            gemv(m, m, 1.0, &cov[row, 0, 0], m, beta, 0.0, &out[0, row, 0])
    return result


cdef inline double column_product(const double* a, const double* x, int j, int m) noexcept nogil:
    cdef double total = 0.0
    cdef int i
    for i in range(j, m):
        total += a[i * m + j] * x[i]
    return total


def tilt_factors(const double[:, :, ::1] factors, const double[:, ::1] tau, bint triangular):
    """G = L inv(R), where R is lower triangular with R'R = I + L' T L.

    R comes from a QR factorisation of I stacked on T^1/2 L, both in reverse order: forming the
    product would square the rounding error of a large tau.
    """
    cdef Py_ssize_t row, i, j, n = factors.shape[0]
    cdef int m = factors.shape[1], rank = factors.shape[2], info, n_rows, n_columns
    cdef int block = min(rank, QR_BLOCK), trapezoid = m if triangular else 0
    cdef double[:, :, ::1] out = np.empty((n, m, rank))
    cdef double[:, ::1] top = np.empty((rank, rank)), work = np.empty((2, block * rank))
    cdef double* flat = &top[0, 0]
    cdef double* bottom
    cdef double one = 1.0, root
    cdef Py_ssize_t last = <Py_ssize_t>rank * rank - 1
    with nogil:
        for row in range(n):
            bottom = &out[row, 0, 0]
            if triangular and m <= SMALL:
                tilt_small(&factors[row, 0, 0], &tau[row, 0], m, bottom)
                continue
            top[:, :] = 0.0
            for j in range(rank):
                top[j, j] = 1.0
            for i in range(m):
                root = sqrt(tau[row, i])
                for j in range(rank):
                    bottom[(rank - 1 - j) * m + m - 1 - i] = root * factors[row, i, j]
            dtpqrt(&m, &rank, &trapezoid, &block, flat, &rank, bottom, &m, &work[0, 0], &block,
                   &work[1, 0], &info)
            for j in range(rank):  # reflections leave a sign on each row of R
                work[0, j] = 1.0 if top[j, j] > 0.0 else -1.0
            for j in range(rank):
                for i in range(j + 1):
                    top[j, i] *= work[0, i]
            for i in range((last + 1) // 2):
                flat[i], flat[last - i] = flat[last - i], flat[i]
            for i in range(m):
                for j in range(rank):
                    out[row, i, j] = factors[row, i, j]
            i = 0
            while i < m:  # by rows, to skip the zeros of a triangle
                n_rows = min(4 * QR_BLOCK, m - i)
                n_columns = min(rank, i + n_rows)
                dtrsm(b"L", b"L", b"T", b"N", &n_columns, &n_rows, &one, flat, &rank,
                      &out[row, i, 0], &rank)
                i += n_rows
    return np.asarray(out)
