from .blas cimport blas_int


cdef bint cholesky(double* a, blas_int m) noexcept nogil
cdef bint invert(double* a, blas_int m, blas_int stride, bint factorise) noexcept nogil
