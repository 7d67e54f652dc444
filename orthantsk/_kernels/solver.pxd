cdef class Conditioner:
    cdef readonly Py_ssize_t size

    cdef bint condition(self, Py_ssize_t row, const double* tau, double* cavity) noexcept nogil
    cdef double log_shrinkage(self) noexcept nogil
    cdef void respond(self, const double* force, double* mean, double* beta) noexcept nogil
    cdef void covariances(self, const Py_ssize_t* nodes, Py_ssize_t count, double* out,
                          double* spare) noexcept nogil
