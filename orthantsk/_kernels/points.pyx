"""Random and scrambled Sobol uniforms, addressed by key, coordinate and index."""

import numpy as np

from .dispatch cimport derive, loops

cdef enum:
    BITS = 18

SOBOL_BITS = BITS  # after 2**BITS points the sequence starts again under a new scramble


cdef class Points:
    """The points from index `first` on. They are random if `directions` is None."""

    def __init__(self, directions, uint64_t first):
        self.quasi = directions is not None
        self.directions = directions
        self.first = first

    cdef void fill(self, uint64_t key, Py_ssize_t coordinate, double* out,
                   Py_ssize_t n) noexcept nogil:
        cdef uint64_t index = self.first
        cdef Py_ssize_t count, start
        key = derive(key, coordinate)
        if not self.quasi:
            loops().random_points(key, index, out, n)
            return
        while n > 0:
            start = index % (1 << BITS)
            count = min(n, (1 << BITS) - start)
            loops().sobol_points(&self.directions[coordinate % self.directions.shape[0], 0],
                                 derive(key, index >> BITS), start, out, count)
            out, n, index = out + count, n - count, index + count

    def uniforms(self, const uint64_t[::1] keys, Py_ssize_t coordinate, Py_ssize_t n):
        """One coordinate of n points under each key."""
        result = np.empty((keys.shape[0], n))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(keys.shape[0]):
                self.fill(keys[i], coordinate, &out[i, 0], n)
        return result


def derive_keys(const uint64_t[::1] keys, const uint64_t[::1] indices):
    """An independent key for each key and index."""
    result = np.empty((keys.shape[0], indices.shape[0]), dtype=np.uint64)
    cdef uint64_t[:, ::1] out = result
    cdef Py_ssize_t i, j
    for i in range(keys.shape[0]):
        for j in range(indices.shape[0]):
            out[i, j] = derive(keys[i], indices[j])
    return result
