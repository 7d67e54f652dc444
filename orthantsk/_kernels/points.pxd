from libc.stdint cimport uint32_t, uint64_t

from .dispatch cimport PassLoops


cdef class Points:
    cdef const uint32_t[:, ::1] directions
    cdef const uint32_t[:, ::1] generators, offsets
    cdef bint sobol, lattice, has_cosets
    cdef public bint halved
    cdef readonly Py_ssize_t n_periodised
    cdef Py_ssize_t n_nested
    cdef uint64_t first

    cdef void fill(self, const PassLoops* precision, uint64_t key, Py_ssize_t coordinate,
                   Py_ssize_t skip, void* out, void* jacobian, Py_ssize_t n) noexcept nogil
