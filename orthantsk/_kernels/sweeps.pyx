"""Gibbs sweeps on values whose precision is sparse.

`state` has a row for each node, in either precision, and a column for each particle. A sparse
matrix here has a row for each of the state's rows in `own`, and its columns are state rows too.
"""

import numpy as np

from libc.stdint cimport int32_t, uint64_t

from .dispatch cimport PassLoops, Row, derive, loops

cdef enum:
    LANES = 128  # particles at a time: neighbouring nodes then find their rows in cache
    POLL_WORK = 1 << 24  # products between looks for an interrupt


cdef class _Matrix:
    cdef const PassLoops* precision
    cdef const Py_ssize_t[::1] starts
    cdef const int32_t[::1] columns
    cdef const double[::1] entries
    cdef size_t[::1] terms
    cdef Py_ssize_t pitch

    def __init__(self, matrix, state):
        self.precision = loops().singles if state.itemsize == 4 else loops().doubles
        self.starts = matrix.indptr.astype(np.intp, copy=False)
        self.columns = matrix.indices.astype(np.int32, copy=False)
        self.entries, self.pitch = matrix.data, state.strides[0]
        self.terms = np.empty(np.diff(matrix.indptr).max(initial=1), np.uintp)

    cdef Py_ssize_t times(self, Py_ssize_t row, const void* state, void* out,
                          Py_ssize_t count) noexcept nogil:
        # One row times `count` particles. Returns its number of terms.
        cdef Py_ssize_t j, first = self.starts[row], n_terms = self.starts[row + 1] - first
        for j in range(n_terms):
            self.terms[j] = <size_t>state + self.columns[first + j] * self.pitch
        self.precision.combine(&self.entries[first] if n_terms else NULL,
                               <const void**>&self.terms[0], n_terms, NULL, out, count)
        return n_terms


def sweep(state, const Py_ssize_t[::1] own, slopes, const double[:, ::1] table,
          const double[::1] scale, Py_ssize_t n_sweeps, uint64_t key, poll):
    """Draw each node in turn, as a step of the pass would: in its limits, and without its site.

    `table` has the fields of each one's `Row`, and `slopes` gives its mean with that site.
    """
    cdef _Matrix means = _Matrix(slopes, state)
    cdef const PassLoops* precision = means.precision
    cdef unsigned char[:, ::1] raw = state.view(np.uint8)
    cdef double[LANES] r, partial, uniform, zeta, weight
    cdef const void* term = zeta
    cdef const Row* row
    cdef Py_ssize_t turn, i, count, first = 0, work = 0
    with nogil:
        while first < scale.shape[0]:
            count = min(LANES, scale.shape[0] - first)
            precision.from_doubles(&scale[first], 0.0, r, count)
            for turn in range(n_sweeps * own.shape[0]):
                i = turn % own.shape[0]
                row = <const Row*>&table[i, 0]
                work += count * (32 + means.times(i, &raw[0, first * precision.item_size], partial,
                                                  count))
                precision.random_points(derive(key, turn), first, uniform, count)
                precision.fill(0.0, weight, count)
                precision.step(row, 1, partial, 0, r, uniform, zeta, NULL, weight, count)
                precision.combine(&row.cond_sd, &term, 1, partial,
                                  &raw[own[i], first * precision.item_size], count)
                if work > POLL_WORK:
                    work = 0
                    with gil:
                        poll()
            first += count


def quadratic_form(state, const Py_ssize_t[::1] own, form, Py_ssize_t n):
    """The sum over `own` of each value times its row of `form` @ state, for n particles."""
    cdef _Matrix matrix = _Matrix(form, state)
    cdef unsigned char[:, ::1] raw = state.view(np.uint8)
    cdef double[::1] sums = np.zeros(n)
    cdef double[LANES] partial
    cdef Py_ssize_t i, count, at, first = 0
    with nogil:
        while first < n:
            count, at = min(LANES, n - first), first * matrix.precision.item_size
            for i in range(own.shape[0]):
                matrix.times(i, &raw[0, at], partial, count)
                matrix.precision.add_products(partial, &raw[own[i], at], &sums[first], count)
            first += count
    return np.asarray(sums)
