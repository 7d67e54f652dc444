"""A sparse Cholesky factor as dense blocks, which LAPACK factorises and inverts.

Supernode s holds the columns from first[s] up to first[s + 1]. They share their rows, which are
rows[starts[s] : starts[s + 1]] and begin with the columns themselves. Its block is stored column by
column from offsets[s] on, and the part above the diagonal is never read.
"""

import numpy as np

from libc.stdint cimport int32_t
from scipy.linalg.cython_blas cimport dgemm, dsymm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

from .blas cimport blas_int


cdef inline Py_ssize_t first_not_below(const int32_t* rows, Py_ssize_t low, Py_ssize_t high,
                                       int32_t wanted) noexcept nogil:
    cdef Py_ssize_t middle
    if rows[low] == wanted:  # the usual case
        return low
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


cdef class Supernodes:
    cdef const Py_ssize_t[::1] first, starts, offsets, owner
    cdef const int32_t[::1] rows
    cdef Py_ssize_t count, most_below

    def __init__(self, first, starts, rows, offsets, owner):
        """`owner` is the supernode of each column."""
        self.first, self.starts, self.rows = first, starts, rows
        self.offsets, self.owner, self.count = offsets, owner, len(first) - 1
        self.most_below = max((np.diff(starts) - np.diff(first)).max(), 1)

    cdef void exchange(self, Py_ssize_t s, double* values, double* square, Py_ssize_t* places,
                       bint gather) noexcept nogil:
        # The rows under a block pair up in entries of later blocks. Copy those entries into the
        # lower triangle of `square`, or else subtract that triangle from them.
        cdef Py_ssize_t width = self.first[s + 1] - self.first[s]
        cdef Py_ssize_t below = self.starts[s + 1] - self.starts[s] - width
        cdef const int32_t* rows = &self.rows[self.starts[s]] + width
        cdef Py_ssize_t i, j, at, height = 0, target = -1
        cdef double* column
        for j in range(below):
            if self.owner[rows[j]] != target:
                target, at = self.owner[rows[j]], 0
                height = self.starts[target + 1] - self.starts[target]
                for i in range(j, below):
                    places[i] = first_not_below(&self.rows[self.starts[target]], at, height, rows[i])
                    at = places[i] + 1
            column = values + self.offsets[target] + places[j] * height
            if gather:
                for i in range(j, below):
                    square[j * below + i] = column[places[i]]
            else:
                for i in range(j, below):
                    column[places[i]] -= square[j * below + i]

    def factorise(self, double[::1] values):
        """Overwrite a matrix with its factor. Returns whether it was positive definite."""
        cdef double[::1] square = np.empty(self.most_below**2)
        cdef Py_ssize_t[::1] places = np.empty(self.most_below, np.intp)
        cdef blas_int width, height, below, failed = 0
        cdef double one = 1.0, zero = 0.0
        cdef double* block
        cdef Py_ssize_t s
        with nogil:
            for s in range(self.count):
                width = self.first[s + 1] - self.first[s]
                height = self.starts[s + 1] - self.starts[s]
                block, below = &values[self.offsets[s]], height - width
                dpotrf(b"L", &width, block, &height, &failed)
                if failed:
                    break
                if below:
                    dtrsm(b"R", b"L", b"T", b"N", &below, &width, &one, block, &height,
                          block + width, &height)
                    dsyrk(b"L", b"N", &below, &width, &one, block + width, &height, &zero,
                          &square[0], &below)
                    self.exchange(s, &values[0], &square[0], &places[0], False)
        return not failed

    def inverse(self, const double[::1] factor):
        """The entries of the matrix's inverse on the factor's pattern, by Takahashi's recursion."""
        result = np.array(factor)
        cdef double[::1] values = result, square = np.empty(self.most_below**2)
        cdef double[::1] regression = np.empty(np.diff(self.offsets).max())
        cdef Py_ssize_t[::1] places = np.empty(self.most_below, np.intp)
        cdef blas_int width, height, below, failed = 0
        cdef double one = 1.0, minus = -1.0, zero = 0.0
        cdef double* block
        cdef Py_ssize_t s, i, j
        with nogil:
            for s in range(self.count - 1, -1, -1):
                width = self.first[s + 1] - self.first[s]
                height = self.starts[s + 1] - self.starts[s]
                block, below = &values[self.offsets[s]], height - width
                if below:
                    for j in range(width):
                        for i in range(below):
                            regression[j * below + i] = block[j * height + width + i]
                    dtrsm(b"R", b"L", b"N", b"N", &below, &width, &one, block, &height,
                          &regression[0], &below)
                dpotri(b"L", &width, block, &height, &failed)
                if below:
                    self.exchange(s, &values[0], &square[0], &places[0], True)
                    dsymm(b"L", b"L", &below, &width, &minus, &square[0], &below, &regression[0],
                          &below, &zero, block + width, &height)
                    dgemm(b"T", b"N", &width, &width, &below, &minus, &regression[0], &below,
                          block + width, &height, &one, block, &height)
        return result

    def solve(self, const double[::1] factor, double[::1] x):
        """Overwrite x with the matrix's inverse times x."""
        cdef Py_ssize_t k, s, i, own, height
        cdef const double* column
        cdef const int32_t* rows
        cdef double value
        with nogil:
            for k in range(x.shape[0]):
                s = self.owner[k]
                own, height = k - self.first[s], self.starts[s + 1] - self.starts[s]
                column, rows = &factor[self.offsets[s] + own * height], &self.rows[self.starts[s]]
                x[k] = value = x[k] / column[own]
                for i in range(own + 1, height):
                    x[rows[i]] -= column[i] * value
            for k in range(x.shape[0] - 1, -1, -1):
                s = self.owner[k]
                own, height = k - self.first[s], self.starts[s + 1] - self.starts[s]
                column, rows = &factor[self.offsets[s] + own * height], &self.rows[self.starts[s]]
                value = x[k]
                for i in range(own + 1, height):
                    value -= column[i] * x[rows[i]]
                x[k] = value / column[own]
