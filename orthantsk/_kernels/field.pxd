from libc.stdint cimport int32_t

from .dispatch cimport PassLoops, Row
from .sparse cimport Pattern


cdef class Field:
    cdef const PassLoops* precision
    cdef object arrays
    cdef Pattern graph
    cdef const Py_ssize_t[::1] rows
    cdef const double[:, ::1] coef, prior_coef, prior_noise
    cdef char* state
    cdef size_t[::1] terms
    cdef double[::1] weights, misfits, from_parents, spare
    cdef int32_t[:, ::1] ancestors
    cdef int32_t[::1] reach, stamps
    cdef Py_ssize_t pitch, count, problem, generation
    cdef bint inexact, stretched

    cdef void begin(self, Py_ssize_t problem, void* state, Py_ssize_t pitch,
                    Py_ssize_t count) noexcept nogil
    cdef const int32_t* ancestry(self, Py_ssize_t generation) noexcept nogil
    cdef void* values(self, Py_ssize_t slot) noexcept nogil
    cdef void conditional_mean(self, Py_ssize_t k, void* out) noexcept nogil
    cdef void stored(self, Py_ssize_t k, const Row* row, const void* zeta) noexcept nogil
    cdef void stretch(self, double amount, const Row* row, const void* scale,
                      void* zeta) noexcept nogil
    cdef void end(self, void* log_weight) noexcept nogil
