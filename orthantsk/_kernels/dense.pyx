"""Stacks of dense factorisations. LAPACK sees a row-major lower triangle as an upper one."""

import numpy as np

from libc.math cimport fabs, log, sqrt
from scipy.linalg.cython_blas cimport ddot, dsyrk, dtrmm, dtrmv, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dtpqrt

from .blas cimport blas_int, gemm, gemv
from .interval cimport larger
from .solver cimport Conditioner

cdef enum:
    SMALL = 24  # up to here plain loops beat the overhead of a LAPACK call
    QR_BLOCK = 32


cdef bint small_cholesky(double* a, blas_int m, blas_int stride) noexcept nogil:
    cdef blas_int i, j, k
    cdef double total
    for i in range(m):
        for j in range(i + 1):
            total = a[i * stride + j]
            for k in range(j):
                total -= a[i * stride + k] * a[j * stride + k]
            if j == i and not total > 0.0:
                return False
            a[i * stride + j] = sqrt(total) if j == i else total / a[j * stride + j]
    return True


cdef bint cholesky(double* a, blas_int m) noexcept nogil:
    cdef blas_int info
    if m <= SMALL:
        return small_cholesky(a, m, m)
    dpotrf(b"U", &m, a, &m, &info)
    return info == 0


cdef bint invert(double* a, blas_int m, blas_int stride, bint factorise) noexcept nogil:
    # Of a lower triangle, or of a matrix's Cholesky factor. By halves, so that the time goes to
    # dtrmm, which is far faster than dtrsm.
    cdef blas_int i, j, k, top = m // 2, rest = m - top
    cdef double total, inverse, one = 1.0, minus = -1.0
    cdef double* below = a + <Py_ssize_t>top * stride
    if m > SMALL:
        if not invert(a, top, stride, factorise):
            return False
        if factorise:
            dtrmm(b"L", b"U", b"T", b"N", &top, &rest, &one, a, &stride, below, &stride)
            dsyrk(b"U", b"T", &rest, &top, &minus, below, &stride, &one, below + top, &stride)
        if not invert(below + top, rest, stride, factorise):
            return False
        dtrmm(b"L", b"U", b"N", b"N", &top, &rest, &one, a, &stride, below, &stride)
        dtrmm(b"R", b"U", b"N", b"N", &top, &rest, &minus, below + top, &stride, below, &stride)
        return True
    if factorise and not small_cholesky(a, m, stride):
        return False
    for i in range(m):
        inverse = 1.0 / a[i * stride + i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += a[i * stride + k] * a[k * stride + j]
            a[i * stride + j] = -total * inverse
        a[i * stride + i] = inverse
    return True


def invert_lower(double[:, :, ::1] factors):
    """Invert lower triangular matrices in place."""
    cdef Py_ssize_t row
    with nogil:
        for row in range(factors.shape[0]):
            invert(&factors[row, 0, 0], factors.shape[1], factors.shape[1], False)


cdef class DenseConditioner(Conditioner):
    """Works from B = I + T^1/2 cov T^1/2, which needs no inverse of cov."""

    cdef const double[:, :, ::1] cov
    cdef double[:, ::1] inverse  # of B's Cholesky factor
    cdef double[::1] root
    cdef Py_ssize_t row

    def __init__(self, cov):
        self.cov, self.size = cov, cov.shape[1]
        self.inverse, self.root = np.zeros((self.size, self.size)), np.empty(self.size)

    cdef bint condition(self, Py_ssize_t row, const double* tau, double* cavity) noexcept nogil:
        cdef Py_ssize_t i, j, m = self.size
        cdef double entry
        self.row = row
        for i in range(m):
            self.root[i], cavity[i] = sqrt(tau[i]), 0.0
            for j in range(i + 1):
                entry = self.root[i] * self.cov[row, i, j] * self.root[j]
                self.inverse[i, j] = 0.0 if fabs(entry) < 1e-100 else entry  # no slow subnormals
            self.inverse[i, i] += 1.0
        if not invert(&self.inverse[0, 0], m, m, True):
            return False
        for i in range(m):
            for j in range(i + 1):
                cavity[j] += self.inverse[i, j] * self.inverse[i, j]
        for i in range(m):
            cavity[i] = larger(1e-14, (1.0 / cavity[i] - 1.0) / tau[i])
        return True

    cdef double log_shrinkage(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0.0
        for i in range(self.size):
            total += log(self.inverse[i, i])
        return total

    cdef void respond(self, const double* force, double* mean, double* beta) noexcept nogil:
        cdef blas_int i, j, m = self.size, unit = 1
        cdef double* factor = &self.inverse[0, 0]
        cdef double total
        for i in range(m):
            mean[i] = force[i] / self.root[i]
            beta[i] = mean[i] if m > SMALL else 0.0
        if m > SMALL:
            dtrmv(b"U", b"T", b"N", &m, factor, &m, beta, &unit)
            dtrmv(b"U", b"N", b"N", &m, factor, &m, beta, &unit)
        for i in range(0 if m > SMALL else m):
            total = 0.0
            for j in range(i + 1):
                total += factor[i * m + j] * mean[j]
            for j in range(i + 1):
                beta[j] += factor[i * m + j] * total
        for i in range(m):
            beta[i] *= self.root[i]
        gemv(m, m, 1.0, &self.cov[self.row, 0, 0], m, beta, 0.0, mean)

    cdef void covariances(self, const Py_ssize_t* nodes, Py_ssize_t count, double* out,
                          double* spare) noexcept nogil:
        cdef blas_int i, k, m = self.size, n_rows = count
        cdef double one = 1.0
        for k in range(count):
            for i in range(m):
                spare[k * m + i] = self.inverse[i, nodes[k]] / self.root[nodes[k]]
        dtrmm(b"L", b"U", b"N", b"N", &m, &n_rows, &one, &self.inverse[0, 0], &m, spare, &m)
        for k in range(count):
            for i in range(m):
                spare[k * m + i] *= self.root[i]
        gemm(False, False, n_rows, m, m, spare, m, &self.cov[self.row, 0, 0], m, 0.0, out, m)


cdef void tilt_small(const double* prior, const double* tau, blas_int m,
                     double* out) noexcept nogil:
    # Takes in one site at a time by Givens rotations, then solves G R = L.
    cdef double[SMALL][SMALL] r
    cdef double[SMALL] site
    cdef double length, cosine, sine, kept
    cdef blas_int i, j, k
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


def squared_lengths(const double[:, :, ::1] matrices):
    """Of each row."""
    result = np.empty((matrices.shape[0], matrices.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, i
    cdef blas_int n = matrices.shape[2], unit = 1
    for row in range(matrices.shape[0]):
        for i in range(matrices.shape[1]):
            out[row, i] = ddot(&n, <double*>&matrices[row, i, 0], &unit,
                               <double*>&matrices[row, i, 0], &unit)
    return result


def shift(const double[:, :, ::1] factors, const double[:, :, ::1] beta):
    """L L' beta and beta' L L' beta, for two vectors beta (problems, 2, d) each."""
    cdef Py_ssize_t row, n = factors.shape[0], m = factors.shape[1], rank = factors.shape[2]
    means, forms = np.empty((n, 2, m)), np.empty((n, 2, 2))
    cdef double[:, :, ::1] mean = means, form = forms
    cdef double[::1] whitened = np.empty(2 * rank)
    cdef double* w = &whitened[0]
    with nogil:
        for row in range(n):
            gemm(False, False, 2, rank, m, &beta[row, 0, 0], m, &factors[row, 0, 0], rank, 0.0, w,
                 rank)
            gemm(False, True, 2, m, rank, w, rank, &factors[row, 0, 0], rank, 0.0,
                 &mean[row, 0, 0], m)
            gemm(False, True, 2, 2, rank, w, rank, w, rank, 0.0, &form[row, 0, 0], 2)
    return means, forms


def normaliser(const double[:, :, :] form, const double[:, :] cond_sds, const double[:, :] tilted):
    """-form / 2, with the log of the ratio of the tilted deviations to the prior's in its corner."""
    result = np.empty((form.shape[0], 2, 2))
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t row, i
    for row in range(form.shape[0]):
        for i in range(4):
            out[row, i // 2, i % 2] = -0.5 * form[row, i // 2, i % 2]
        for i in range(cond_sds.shape[1]):
            out[row, 0, 0] += log(tilted[row, i] / cond_sds[row, i])
    return result


def tilt_factors(const double[:, :, ::1] factors, const double[:, ::1] tau, bint triangular):
    """G = L inv(R), where R is lower triangular with R'R = I + L' T L.

    R comes from a QR factorisation of I stacked on T^1/2 L, both in reverse order: forming the
    product would square the rounding error of a large tau.
    """
    cdef Py_ssize_t row, i, j, n = factors.shape[0]
    cdef blas_int m = factors.shape[1], rank = factors.shape[2], info, n_rows, n_columns
    cdef blas_int block = min(rank, QR_BLOCK), trapezoid = m if triangular else 0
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
