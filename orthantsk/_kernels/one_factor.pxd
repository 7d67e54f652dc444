from libc.math cimport INFINITY, exp, fabs, log1p

from .interval cimport larger, smaller
from .panels cimport Answer, Integrand

cdef double LIMIT_ROUNDING


cdef struct Given:
    # At F = origin + s, a coordinate's noise must lie between low - slope s and high - slope s.
    double low, high, width, slope


cdef class GivenFactor(Integrand):
    cdef Given* table
    cdef Py_ssize_t size
    cdef double origin
    cdef bint outside
    cdef double least_outside  # added to the chance of that, which spares the work on rarer ones
    # If it is not 0, the derivatives are in so many loadings rather than in the covariance. The
    # factors after the first are then held at their entries of `held`.
    cdef Py_ssize_t n_loadings
    cdef double[3] held

    cdef bint is_stopped(self, Py_ssize_t work) noexcept nogil
    cdef void place(self, Py_ssize_t i, double lower, double upper, double width, double loading,
                    double noise) noexcept nogil
    cdef void log_masses(self, const double* s, double* out, Py_ssize_t n, int side) noexcept nogil
    cdef double find_mode(self, double left, double right, double* reach) noexcept nogil
    cdef Answer within(self, double lower, double upper, double width) noexcept nogil
    cdef void add_derivatives(self, double r, const double* noises, const double* s,
                              const double* weight, Py_ssize_t n, double[:, ::1] table,
                              double[:, ::1] means) noexcept nogil


cdef class Interruptible(GivenFactor):
    cdef object poll, interruption
    cdef Py_ssize_t work

    cdef int raise_if_stopped(self) except -1 nogil


cdef inline double log_add(double a, double b) noexcept nogil:
    return larger(a, b) + log1p(exp(-fabs(a - b))) if smaller(a, b) > -INFINITY else larger(a, b)


cdef inline double nearest_to_zero(double lower, double upper) noexcept nogil:
    return min(max(0.0, lower), upper)


cdef inline (double, double) about_origin(double lower, double upper, double width) noexcept nogil:
    # An interval less its point nearest to zero, which keeps a narrow or far one exact.
    if lower >= 0.0:
        return 0.0, width
    if upper <= 0.0:
        return -width, 0.0
    return lower, upper


cdef inline void intersect(double* interval, double low, double high, double width,
                           double slope) noexcept nogil:
    # Narrows (lower, upper, width) to the x for which low < slope x < high.
    cdef double first = (low if slope > 0.0 else high) / slope
    cdef double last = (high if slope > 0.0 else low) / slope
    if first >= interval[0] and last <= interval[1]:
        interval[2] = min(interval[2], width / abs(slope))
    elif first > interval[0] or last < interval[1]:
        interval[2] = min(last, interval[1]) - max(first, interval[0])
    interval[0], interval[1] = max(first, interval[0]), min(last, interval[1])
