"""Random, Sobol and lattice uniforms, addressed by key, coordinate and index."""

import numpy as np

from .dispatch cimport BITS, derive, loops, reverse_bits

cdef enum:
    RUN = 1024
    N_NESTED = 2  # one of the first coordinates may carry all the error, so they get the best

SEQUENCE_BITS = BITS

cdef uint32_t[RUN] REVERSED = [reverse_bits(i) for i in range(RUN)]


cdef class Points:
    """The points from index `first` on: Sobol's `directions`, a lattice's `generator`, or random.

    The first `n_periodised` coordinates of a lattice are not uniform, but crowd towards 0 and 1.
    Each point then counts for its jacobian.
    """

    def __init__(self, uint64_t first, directions=None, generator=None, Py_ssize_t n_periodised=0):
        self.first, self.n_periodised = first, n_periodised
        self.n_nested = N_NESTED
        self.sobol, self.lattice = directions is not None, generator is not None
        self.directions, self.generator = directions, generator

    cdef void fill(self, const PassLoops* precision, uint64_t key, Py_ssize_t coordinate,
                   Py_ssize_t skip, void* out, void* jacobian, Py_ssize_t n) noexcept nogil:
        # One coordinate of n points, after `skip` others. Without a jacobian they are uniform.
        cdef uint64_t index = self.first + skip, own_key
        cdef Py_ssize_t count, start, done = 0, size = precision.item_size
        cdef uint32_t step
        sobol = precision.linear_sobol_points
        if coordinate < self.n_nested:
            sobol = precision.sobol_points
        key = derive(key, coordinate)
        if not self.sobol and not self.lattice:
            precision.random_points(key, index, out, n)
            return
        while done < n:
            start, own_key = (index + done) % (1 << BITS), derive(key, (index + done) >> BITS)
            if self.sobol:
                count = min(n - done, (1 << BITS) - start)
                sobol(&self.directions[coordinate % self.directions.shape[0], 0], own_key, start,
                      <char*>out + done * size, count)
            else:
                count, step = min(n - done, RUN - start % RUN), self.generator[coordinate]
                precision.lattice_points(
                    &REVERSED[start % RUN], step,
                    <uint32_t>own_key + step * reverse_bits(start - start % RUN),
                    <char*>out + done * size,
                    <char*>jacobian + done * size
                    if jacobian != NULL and coordinate < self.n_periodised else NULL,
                    count)
            done += count

    def uniforms(self, const uint64_t[::1] keys, Py_ssize_t coordinate, Py_ssize_t n):
        """One coordinate of n points under each key. It is the pass that weighs them."""
        result = np.empty((keys.shape[0], n))
        cdef double[:, ::1] out = result
        cdef double[::1] jacobian = np.zeros(n + 1 if self.n_periodised else 1)
        cdef Py_ssize_t i
        with nogil:
            for i in range(keys.shape[0]):
                self.fill(loops().doubles, keys[i], coordinate, 0, &out[i, 0], &jacobian[0], n)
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
