"""Random, Sobol and lattice uniforms, addressed by key, coordinate and index."""

import numpy as np

from .dispatch cimport BITS, derive, loops, reverse_bits

cdef enum:
    RUN = 1024
    N_NESTED = 2  # one of the first coordinates may carry all the error, so they get the best
    COSETS = 10  # as many as the default number of repeats
    COSET_MASK = 15  # the bits of a key that number its coset

SEQUENCE_BITS, N_COSETS = BITS, COSETS

cdef uint32_t[RUN] REVERSED = [reverse_bits(i) for i in range(RUN)]
cdef uint32_t[RUN] REVERSED_EVENS = [reverse_bits(2 * i) for i in range(RUN)]


cdef class Points:
    """The points from index `first` on: Sobol's `directions`, lattices' `generators`, or random.

    The first `n_periodised` coordinates of a lattice are not uniform, but crowd towards 0 and 1.
    Each point then counts for its jacobian.

    A lattice with `offsets`, in tenths, is one of ten cosets that make up a larger one. A key's
    lowest bits say which: see `coset_keys`. Its other bits give the random shift, and pick a row of
    `generators`. Any one lattice suits a few integrands badly, in a way that its cosets do not show.

    Under the tent map, a lattice's points 2i and 2i + 1 are mirror images, u and 1 - u. A `halved`
    one leaves out the second of each pair, which tells nothing new about a symmetric integrand.
    """

    def __init__(self, uint64_t first, directions=None, generators=None,
                 Py_ssize_t n_periodised=0, offsets=None):
        self.first, self.n_periodised = first, n_periodised
        self.n_nested = N_NESTED
        self.sobol, self.lattice = directions is not None, generators is not None
        self.directions, self.generators = directions, generators
        self.offsets, self.has_cosets = offsets, offsets is not None

    cdef void fill(self, const PassLoops* precision, uint64_t key, Py_ssize_t coordinate,
                   Py_ssize_t skip, void* out, void* jacobian, Py_ssize_t n) noexcept nogil:
        # One coordinate of n points, after `skip` others. Without a jacobian they are uniform.
        cdef uint64_t index = self.first + skip, own_key
        cdef Py_ssize_t count, start, which = 0, done = 0, size = precision.item_size
        cdef uint32_t step, offset = 0
        cdef const uint32_t* reversed = &REVERSED_EVENS[0] if self.halved else &REVERSED[0]
        sobol = precision.linear_sobol_points
        if coordinate < self.n_nested:
            sobol = precision.sobol_points
        if self.has_cosets:
            which = (key >> 32) % self.generators.shape[0]
            offset = ((key & COSET_MASK) * self.offsets[which, coordinate] % COSETS << 32) // COSETS
            key |= COSET_MASK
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
                count, step = min(n - done, RUN - start % RUN), self.generators[which, coordinate]
                precision.lattice_points(
                    reversed + start % RUN, step,
                    <uint32_t>own_key + offset
                    + step * reverse_bits((start - start % RUN) << self.halved),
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


def normals(Points points, uint64_t key, Py_ssize_t n_coordinates, Py_ssize_t n):
    """Standard normals (coordinates, n), from the first n of the `points` under one key."""
    result = np.empty((n_coordinates, n))
    cdef double[:, ::1] out = result
    cdef double[::1] uniform = np.empty(n), low = np.full(n, -np.inf), high = np.full(n, np.inf)
    cdef Py_ssize_t k
    with nogil:
        for k in range(n_coordinates):
            points.fill(loops().doubles, key, k, 0, &uniform[0], NULL, n)
            loops().truncate(&low[0], &high[0], &high[0], &uniform[0], NULL, &out[k, 0], n)
    return result


def coset_keys(const uint64_t[:, :] keys):
    """Keys (problems, repeats) under which each ten repeats are the cosets of one shifted lattice."""
    result = np.array(keys, order="C")
    cdef uint64_t[:, ::1] out = result
    cdef Py_ssize_t row, k
    for row in range(keys.shape[0]):
        for k in range(keys.shape[1]):
            out[row, k] = (keys[row, k - k % COSETS] | COSET_MASK) - COSET_MASK + k % COSETS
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
