from .blas cimport blas_int


cdef bint cholesky(double* a, blas_int m) noexcept nogil
