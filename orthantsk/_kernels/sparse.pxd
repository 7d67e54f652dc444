from libc.math cimport log
from libc.stdint cimport int32_t


cdef struct Pattern:
    const Py_ssize_t* starts
    const int32_t* parents
    Py_ssize_t size


cdef inline Pattern pattern_of(const Py_ssize_t[::1] starts, const int32_t[::1] parents):
    cdef Pattern graph = Pattern(&starts[0], NULL, starts.shape[0] - 1)
    if parents.shape[0]:
        graph.parents = &parents[0]
    return graph


cdef inline double* row_of(const double[:, ::1] values, Py_ssize_t row) noexcept nogil:
    return <double*>&values[row, 0] if values.shape[1] else NULL


cdef inline double log_ratio(const double* after, const double* before,
                             Py_ssize_t n) noexcept nogil:
    # Of the products of two sets of noises.
    cdef Py_ssize_t k
    cdef double total = 0.0
    for k in range(n):
        total += log(after[k] / before[k])
    return total


cdef void multiply_one(Pattern graph, const double* coef, const double* noise,
                       double* x) noexcept nogil
