# BLAS for row-major blocks, each given by its first entry and its row stride.

from blas_integer cimport blas_int  # written by setup.py
from scipy.linalg.cython_blas cimport dgemm, dgemv, sgemm


cdef inline void gemm(bint flip_a, bint flip_b, blas_int m, blas_int n, blas_int k, const double* a,
                      blas_int lda, const double* b, blas_int ldb, double keep, double* c,
                      blas_int ldc) noexcept nogil:
    # c (m, n) = keep c + a (m, k) @ b (k, n), where a flipped factor is stored transposed.
    cdef double one = 1.0
    cdef char op_a = b"T" if flip_a else b"N", op_b = b"T" if flip_b else b"N"
    dgemm(&op_b, &op_a, &n, &m, &k, &one, <double*>b, &ldb, <double*>a, &lda, &keep, c, &ldc)


cdef inline void single_gemm(bint flip_a, bint flip_b, blas_int m, blas_int n, blas_int k,
                             const float* a, blas_int lda, const float* b, blas_int ldb, float keep,
                             float* c, blas_int ldc) noexcept nogil:
    # As gemm.
    cdef float one = 1.0
    cdef char op_a = b"T" if flip_a else b"N", op_b = b"T" if flip_b else b"N"
    sgemm(&op_b, &op_a, &n, &m, &k, &one, <float*>b, &ldb, <float*>a, &lda, &keep, c, &ldc)


cdef inline void gemv(blas_int m, blas_int n, double times, const double* a, blas_int lda,
                      const double* x, double keep, double* y) noexcept nogil:
    # y (m) = keep y + times a (m, n) @ x (n)
    cdef blas_int unit = 1
    dgemv(b"T", &n, &m, &times, <double*>a, &lda, <double*>x, &unit, &keep, y, &unit)
