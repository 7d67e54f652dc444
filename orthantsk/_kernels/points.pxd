from libc.stdint cimport uint32_t, uint64_t


cdef class Points:
    cdef const uint32_t[:, ::1] directions
    cdef bint quasi
    cdef uint64_t first

    cdef void fill(self, uint64_t key, Py_ssize_t coordinate, double* out,
                   Py_ssize_t n) noexcept nogil
