from .dispatch cimport Row


cdef class Adjoints:
    cdef readonly double[:, :, ::1] factor, mean, beta
    cdef readonly double[:, ::1] upper, tau, moments
    cdef double[::1] log_total
    cdef double[:, ::1] uniform, log_mass, zeta_adjoint

    cdef void rescale(self, Py_ssize_t row, double kept) noexcept nogil
    cdef void add(self, Py_ssize_t row, const Row* rows, const double[:, ::1] factor,
                  const double* zeta, double* partial, Py_ssize_t stride, const double* scale,
                  double* weight, double log_sum, Py_ssize_t n) noexcept nogil
