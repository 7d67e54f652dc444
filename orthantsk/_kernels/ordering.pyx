"""Gibson's ordering, built into the factorisation: the least likely constraint goes next."""

import numpy as np

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport ddot, dger, dswap, dsyrk

from .blas cimport gemv
from .dispatch cimport loops
from .interval cimport interval_moments

cdef enum:
    PANEL = 64

# Cholesky in an arbitrary order cannot tell a smaller conditional variance from its own rounding.
cdef double SINGULAR = 1e-11
# Orthogonalising a root resolves far less; ignoring this much changes no variance visibly.
cdef double DEPENDENT = 1e-15
cdef double PINNED = 1e-90


cdef inline void swap(double* x, int x_step, double* y, int y_step, int n) noexcept nogil:
    dswap(&n, x, &x_step, y, &y_step)


cdef enum:  # the rows of Chooser.table
    LOWER, UPPER, WIDTH, MEAN, VARIANCE, LOW, HIGH, SPAN, SCORE, COLUMN, N_FIELDS


cdef class Chooser:
    """Tracks each constraint's law given the expected values of those already placed."""

    cdef const double[:, ::1] lower, upper, width
    cdef double[:, ::1] table
    cdef Py_ssize_t[:, ::1] order
    cdef Py_ssize_t row, size
    cdef const unsigned char[::1] reorder

    def __init__(self, lower, upper, width, reorder):
        self.lower, self.upper, self.width = lower, upper, width
        self.reorder = reorder.view(np.uint8)
        self.size = lower.shape[1]
        self.table = np.empty((N_FIELDS, self.size))
        self.order = np.empty(lower.shape, dtype=np.intp)

    cdef void start(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t i
        self.row = row
        for i in range(self.size):
            self.order[row, i] = i
            self.table[LOWER, i], self.table[UPPER, i] = self.lower[row, i], self.upper[row, i]
            self.table[WIDTH, i], self.table[MEAN, i] = self.width[row, i], 0.0

    cdef Py_ssize_t choose(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t i, best = k, end = self.size if self.reorder[self.row] else k + 1
        cdef double inverse
        for i in range(k, end):
            inverse = 1.0 / sqrt(self.table[VARIANCE, i])
            self.table[LOW, i] = (self.table[LOWER, i] - self.table[MEAN, i]) * inverse
            self.table[HIGH, i] = (self.table[UPPER, i] - self.table[MEAN, i]) * inverse
            self.table[SPAN, i] = self.table[WIDTH, i] * inverse
        loops().truncate(&self.table[LOW, k], &self.table[HIGH, k], &self.table[SPAN, k], NULL,
                         &self.table[SCORE, k], NULL, end - k)
        for i in range(k, end):
            if self.table[WIDTH, i] < PINNED:  # first, so that no move has to disturb it
                return i
            if self.table[SCORE, i] < self.table[SCORE, best]:
                best = i
        return best

    cdef void exchange(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t row = self.row
        swap(&self.table[0, i], self.size, &self.table[0, j], self.size, SCORE)
        self.order[row, i], self.order[row, j] = self.order[row, j], self.order[row, i]

    cdef void place(self, Py_ssize_t k) noexcept nogil:
        # Conditions on constraint k, whose column of the factor is in COLUMN.
        cdef double mean, variance
        cdef Py_ssize_t i
        interval_moments(self.table[LOW, k], self.table[HIGH, k], self.table[SPAN, k],
                         &mean, &variance)
        for i in range(k + 1, self.size):
            self.table[MEAN, i] += self.table[COLUMN, i] * mean
            self.table[VARIANCE, i] -= self.table[COLUMN, i] * self.table[COLUMN, i]


cdef int factor_matrix(Chooser chooser, double[:, ::1] a, object poll) except -1 nogil:
    cdef int m = a.shape[0], panel = 0, done = PANEL, rest
    cdef Py_ssize_t i, k, best
    cdef double pivot, minus = -1.0, one = 1.0
    for i in range(m):
        chooser.table[VARIANCE, i] = a[i, i]
    for k in range(m):
        for i in range(k, m):
            if not chooser.table[VARIANCE, i] > SINGULAR:
                return 0
        if k - panel == PANEL:
            rest = m - k
            dsyrk(b"U", b"T", &rest, &done, &minus, &a[k, panel], &m, &one, &a[k, k], &m)
            panel = k
            if rest > 16 * PANEL:
                with gil:
                    poll()
        best = chooser.choose(k)
        if best != k:  # only the lower triangle is kept
            chooser.exchange(k, best)
            swap(&a[k, 0], 1, &a[best, 0], 1, k)
            swap(&a[k + 1, k], m, &a[best, k + 1], 1, best - k - 1)
            if best + 1 < m:
                swap(&a[best + 1, k], m, &a[best + 1, best], m, m - best - 1)
        pivot = sqrt(chooser.table[VARIANCE, k])
        a[k, k] = pivot
        for i in range(k + 1, m):
            chooser.table[COLUMN, i], a[k, i] = a[i, k], 0.0
        if panel < k < m - 1:
            gemv(m - k - 1, k - panel, -1.0, &a[k + 1, panel], m, &a[k, panel], 1.0,
                 &chooser.table[COLUMN, k + 1])
        pivot = 1.0 / pivot
        for i in range(k + 1, m):
            chooser.table[COLUMN, i] *= pivot
            a[i, k] = chooser.table[COLUMN, i]
        chooser.place(k)
    return 1


def order_matrices(double[:, :, ::1] matrices, lower, upper, width, reorder, poll):
    """Overwrite each matrix with its ordered factor. Returns the orders, and which succeeded.

    `reorder` says for each matrix whether its order may change.
    """
    cdef Chooser chooser = Chooser(lower, upper, width, reorder)
    succeeded = np.empty(matrices.shape[0], dtype=np.uint8)
    cdef unsigned char[::1] regular = succeeded
    cdef Py_ssize_t row
    with nogil:
        for row in range(matrices.shape[0]):
            chooser.start(row)
            regular[row] = factor_matrix(chooser, matrices[row], poll)
    return np.asarray(chooser.order), succeeded.view(bool)


cdef void exchange_rows(Chooser chooser, double[:, ::1] root, double[:, ::1] factor, Py_ssize_t i,
                        Py_ssize_t j) noexcept nogil:
    if i != j:
        chooser.exchange(i, j)
        swap(&root[i, 0], 1, &root[j, 0], 1, root.shape[1])
        swap(&factor[i, 0], 1, &factor[j, 0], 1, root.shape[1])


cdef int factor_root(Chooser chooser, double[:, ::1] root, double[:, ::1] factor,
                     Py_ssize_t[::1] starts, object poll) except -1 nogil:
    # Modified Gram-Schmidt, which unlike Cholesky is stable in any order.
    cdef int m = root.shape[0], rank = root.shape[1], unit = 1, rest
    cdef Py_ssize_t i, k = 0, step = 0
    cdef double pivot, times
    for i in range(m):
        chooser.table[VARIANCE, i] = ddot(&rank, &root[i, 0], &unit, &root[i, 0], &unit)
    while k < m:
        starts[step] = k
        exchange_rows(chooser, root, factor, k, chooser.choose(k))
        pivot = sqrt(chooser.table[VARIANCE, k])
        factor[k, step] = pivot
        rest, times = m - k - 1, -1.0 / pivot
        if rest:
            gemv(rest, rank, 1.0 / pivot, &root[k + 1, 0], rank, &root[k, 0], 0.0,
                 &chooser.table[COLUMN, k + 1])
            dger(&rank, &rest, &times, &root[k, 0], &unit, &chooser.table[COLUMN, k + 1], &unit,
                 &root[k + 1, 0], &rank)
        chooser.place(k)
        k += 1
        for i in range(k, m):
            factor[i, step] = chooser.table[COLUMN, i]
            chooser.table[VARIANCE, i] = ddot(&rank, &root[i, 0], &unit, &root[i, 0], &unit)
            if chooser.table[VARIANCE, i] <= DEPENDENT or step == rank - 1:
                exchange_rows(chooser, root, factor, k, i)
                k += 1
        step += 1
        if rank > 256:
            with gil:
                poll()
    return 0


def order_roots(double[:, :, ::1] roots, lower, upper, width, reorder, poll):
    """Orders, staircase factors and each step's first row, for covariances root @ root.T.

    A constraint that is determined by those placed so far joins the current step. The roots are
    overwritten.
    """
    cdef Chooser chooser = Chooser(lower, upper, width, reorder)
    cdef Py_ssize_t row, n = roots.shape[0], m = roots.shape[1], rank = roots.shape[2]
    cdef double[:, :, ::1] factors = np.zeros((n, m, rank))
    cdef Py_ssize_t[:, ::1] starts = np.full((n, rank + 1), m, dtype=np.intp)
    with nogil:
        for row in range(n):
            chooser.start(row)
            factor_root(chooser, roots[row], factors[row], starts[row], poll)
    return np.asarray(chooser.order), np.asarray(factors), np.asarray(starts)
