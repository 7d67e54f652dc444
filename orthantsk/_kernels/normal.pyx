"""The standard normal on intervals: masses, quantiles and moments."""

import numpy as np

from libc.math cimport sqrt

from .dispatch cimport loops
from .interval cimport interval_moments, larger


def truncate(const double[::1] low, const double[::1] high, const double[::1] width,
             const double[::1] uniform=None):
    """Log masses of the intervals or, given uniforms, the quantiles within them."""
    cdef Py_ssize_t n = low.shape[0]
    result = np.empty(n)
    cdef double[::1] out = result
    if n == 0:
        return result
    with nogil:
        if uniform is None:
            loops().truncate(&low[0], &high[0], &width[0], NULL, &out[0], NULL, n)
        else:
            loops().truncate(&low[0], &high[0], &width[0], &uniform[0], NULL, &out[0], n)
    return result


def match_moments(const double[:, ::1] lower, const double[:, ::1] upper,
                  const double[:, ::1] width, const double[:, ::1] centre,
                  const double[:, ::1] variance):
    """Truncate N(centre, variance): the shift of its mean, and the share of variance left."""
    result = np.empty((2, lower.shape[0], lower.shape[1]))
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t i, k
    cdef double sd, inverse, mean, share
    with nogil:
        for i in range(lower.shape[0]):
            for k in range(lower.shape[1]):
                sd = sqrt(variance[i, k])
                inverse = 1.0 / sd
                interval_moments((lower[i, k] - centre[i, k]) * inverse,
                                 (upper[i, k] - centre[i, k]) * inverse,
                                 width[i, k] * inverse, &mean, &share)
                out[0, i, k] = mean * sd
                out[1, i, k] = larger(share, 1e-300)
    return result
