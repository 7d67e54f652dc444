"""Orders of the constraints. Gibson's, the least likely next, is built into the factorisation."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from scipy.linalg.cython_blas cimport ddot, dger, dswap, dsyrk

from .blas cimport blas_int, gemv
from .dispatch cimport loops
from .interval cimport interval_moments
from .solver cimport Conditioner

cdef enum:
    PANEL = 64

# Cholesky in an arbitrary order cannot tell a smaller conditional variance from its own rounding.
cdef double SINGULAR = 1e-11
# Orthogonalising a root resolves far less; ignoring this much changes no variance visibly.
cdef double DEPENDENT = 1e-15
cdef double PINNED = 1e-90  # a width below this stands for equal limits: see `PINNED_WIDTH`
# With less than this share of its variance left, any node explains as much as any other.
cdef double NEARLY_DETERMINED = 1e-3
# Neighbours on a smooth curve explain as much as each other, and the one whose limit binds should
# go first. So a node's own site counts this much more. Set on `benchmarks/random_problems.py`.
cdef double OWN_BONUS = 0.2
cdef double CLEAR_LEAD = 1.005  # so that nodes alike by symmetry keep their order under rounding


cdef inline void swap(double* x, blas_int x_step, double* y, blas_int y_step,
                      blas_int n) noexcept nogil:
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
    cdef object orders

    def __init__(self, limits, preset, reorder):
        self.lower, self.upper, self.width = limits
        self.reorder = reorder.view(np.uint8)
        self.size = self.lower.shape[1]
        self.table = np.empty((N_FIELDS, self.size))
        self.order = self.orders = np.array(preset, dtype=np.intp, order="C")

    cdef void start(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t i, own
        self.row = row
        for i in range(self.size):
            own = self.order[row, i]
            self.table[LOWER, i], self.table[UPPER, i] = self.lower[row, own], self.upper[row, own]
            self.table[WIDTH, i], self.table[MEAN, i] = self.width[row, own], 0.0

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
    cdef blas_int m = a.shape[0], panel = 0, done = PANEL, rest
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


def order_matrices(const double[:, :, ::1] cov, limits, preset, reorder, poll):
    """The orders, the ordered factors, and which of those succeeded.

    Each problem starts in the order `preset`, and `reorder` says whether that may change.
    """
    cdef Chooser chooser = Chooser(limits, preset, reorder)
    cdef Py_ssize_t row, i, j, n = cov.shape[0], m = cov.shape[1]
    result, succeeded = np.empty((n, m, m)), np.empty(n, dtype=np.uint8)
    cdef double[:, :, ::1] factors = result
    cdef unsigned char[::1] regular = succeeded
    with nogil:
        for row in range(n):
            chooser.start(row)
            for i in range(m):
                for j in range(i + 1):
                    factors[row, i, j] = cov[row, chooser.order[row, i], chooser.order[row, j]]
            regular[row] = factor_matrix(chooser, factors[row], poll)
    return chooser.orders, result, succeeded.view(bool)


cdef void exchange_rows(Chooser chooser, double[:, ::1] root, double[:, ::1] factor, Py_ssize_t i,
                        Py_ssize_t j) noexcept nogil:
    if i != j:
        chooser.exchange(i, j)
        swap(&root[i, 0], 1, &root[j, 0], 1, root.shape[1])
        swap(&factor[i, 0], 1, &factor[j, 0], 1, root.shape[1])


cdef int factor_root(Chooser chooser, double[:, ::1] root, double[:, ::1] factor,
                     Py_ssize_t[::1] starts, double dependent, object poll) except -1 nogil:
    # Modified Gram-Schmidt, which unlike Cholesky is stable in any order.
    cdef blas_int m = root.shape[0], rank = root.shape[1], unit = 1, rest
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
            if chooser.table[VARIANCE, i] <= dependent or step == rank - 1:
                exchange_rows(chooser, root, factor, k, i)
                k += 1
        step += 1
        if rank > 256:
            with gil:
                poll()
    return 0


def order_roots(double[:, :, ::1] roots, limits, preset, reorder, poll,
                const double[::1] ignored=None):
    """Orders, staircase factors and each step's first row, for covariances root @ root.T.

    A constraint that is determined by those placed so far joins the current step, as does one
    with no more variance left than its problem's entry of `ignored`. The roots come with their rows
    in the order `preset`, and are overwritten.
    """
    cdef Chooser chooser = Chooser(limits, preset, reorder)
    cdef Py_ssize_t row, n = roots.shape[0], m = roots.shape[1], rank = roots.shape[2]
    cdef double[:, :, ::1] factors = np.zeros((n, m, rank))
    cdef Py_ssize_t[:, ::1] starts = np.full((n, rank + 1), m, dtype=np.intp)
    with nogil:
        for row in range(n):
            chooser.start(row)
            factor_root(chooser, roots[row], factors[row], starts[row],
                        DEPENDENT if ignored is None else max(ignored[row], DEPENDENT), poll)
    return chooser.orders, np.asarray(factors), np.asarray(starts)


cdef bint explain_greedily(double[:, ::1] cov, const double* tau, Py_ssize_t* order,
                           double* spare) noexcept nogil:
    # Overwrites `cov`. The nodes from position k on are left, and `weight` moves with them.
    cdef blas_int k, i, best, rest, unit = 1, m = cov.shape[0]
    cdef double score, top, times
    cdef double* weight = spare
    cdef double* least = spare + m
    cdef double* sums = spare + 2 * m
    for i in range(m):
        weight[i], least[i] = tau[i], NEARLY_DETERMINED * cov[i, i]
    for k in range(m):
        best, top, rest = k, -1.0, m - k
        loops().weighted_squares(&cov[k, k], m, weight + k, sums + k, rest)
        for i in range(k, m):
            if not cov[i, i] > least[i]:
                return False
            score = sums[i] / cov[i, i] if weight[i] > 0.0 else 0.0
            score += OWN_BONUS * weight[i] * cov[i, i]
            if score > CLEAR_LEAD * top:
                best, top = i, score
        order[k], order[best] = order[best], order[k]
        swap(spare + k, m, spare + best, m, 2)
        swap(&cov[k, k], 1, &cov[best, k], 1, rest)
        swap(&cov[k, k], m, &cov[k, best], m, rest)
        rest, times = rest - 1, -1.0 / cov[k, k]
        if rest:
            dger(&rest, &rest, &times, &cov[k, k + 1], &unit, &cov[k, k + 1], &unit,
                 &cov[k + 1, k + 1], &m)
    return True


def explaining_orders(Conditioner prior, const double[:, ::1] tau, const double[:, ::1] width):
    """Orders in which each node explains the most of what the sites still act on, and which exist.

    That is the sum of tau times the variance, under the sites and given the nodes so far. A problem
    that is nearly singular, or has equal limits, gets no such order.
    """
    cdef Py_ssize_t row, i, n = tau.shape[0], m = prior.size
    result, succeeded = np.empty((n, m), dtype=np.intp), np.zeros(n, dtype=np.uint8)
    cdef Py_ssize_t[:, ::1] order = result
    cdef unsigned char[::1] found = succeeded
    cdef double[:, ::1] cov = np.empty((m, m)), spare = np.empty((m + 3, m))
    cdef double narrowest
    with nogil:
        for row in range(n):
            narrowest = INFINITY
            for i in range(m):
                order[row, i], narrowest = i, min(narrowest, width[row, i])
                spare[0, i] = max(tau[row, i], 1e-9)
            if narrowest > PINNED and prior.condition(row, &spare[0, 0], &spare[1, 0]):
                prior.covariances(&order[row, 0], m, &cov[0, 0], &spare[0, 0])
                found[row] = explain_greedily(cov, &tau[row, 0], &order[row, 0], &spare[0, 0])
    return result, succeeded.view(bool)


def arrange(arrays, const Py_ssize_t[:, :] order):
    """Copies of arrays (problems, ..., d), with each problem's last axis in its order."""
    cdef const double[::1] values
    cdef double[::1] out
    cdef Py_ssize_t line, k, size = order.shape[1], lines_each
    results = [np.empty(array.shape) for array in arrays]
    for array, result in zip(arrays, results):
        values, out = array.ravel(), result.ravel()
        lines_each = values.shape[0] // (order.shape[0] * size)
        for line in range(lines_each * order.shape[0]):
            for k in range(size):
                out[line * size + k] = values[line * size + order[line // lines_each, k]]
    return results
