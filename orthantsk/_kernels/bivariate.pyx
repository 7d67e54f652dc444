"""Rectangle probabilities of the bivariate normal, by adaptive quadrature in log scale."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log, sqrt

from .dispatch cimport loops
from .interval cimport LOG_SQRT_2PI, interval_moments, larger, smaller

cdef enum:
    ORDER = 16
    MAX_DEPTH = 12

cdef double DROP = 40.0  # the integrand is log-concave: less than exp(-DROP) lies beyond this fall
cdef double[ORDER] NODES = (np.polynomial.legendre.leggauss(ORDER)[0] + 1) / 2
cdef double[ORDER] WEIGHTS = np.polynomial.legendre.leggauss(ORDER)[1] / 2


cdef struct Integrand:
    # With the first coordinate at origin + s, the second has standardised limits low - slope s
    # and high - slope s. Measuring from an origin keeps narrow and far intervals exact.
    double origin, slope, low, high, width, top


cdef void evaluate(Integrand* f, const double* s, double* out, int n) noexcept nogil:
    cdef double[ORDER] low, high, width
    cdef int i
    for i in range(n):
        low[i], high[i], width[i] = f.low - f.slope * s[i], f.high - f.slope * s[i], f.width
    loops().truncate(low, high, width, NULL, out, NULL, n)
    for i in range(n):
        out[i] -= s[i] * (f.origin + 0.5 * s[i])


cdef double derivative(Integrand* f, double s, double* curvature) noexcept nogil:
    cdef double mean, variance
    interval_moments(f.low - f.slope * s, f.high - f.slope * s, f.width, &mean, &variance)
    curvature[0] = 1.0 + f.slope * f.slope * larger(1.0 - variance, 0.0)
    return f.slope * mean - f.origin - s


cdef double find_mode(Integrand* f, double left, double right) noexcept nogil:
    # Newton's method in a bracket. The curvature is at least 1, which gives the first bracket.
    cdef double s = 0.0, curvature, slope
    cdef int round
    for round in range(200):
        slope = derivative(f, s, &curvature)
        if slope > 0.0:
            left, right = s, smaller(right, s + slope)
        else:
            left, right = larger(left, s + slope), s
        if (right - left) * fabs(slope) < 1e-3:
            break
        s += slope / curvature
        if round % 4 == 3 or not left < s < right:
            s = 0.5 * (left + right)
    return s


cdef double find_end(Integrand* f, double mode, double limit) noexcept nogil:
    # A point towards `limit`, at most twice as far as where the integrand has fallen by DROP.
    cdef double[ORDER] s, value
    cdef double reach = smaller(larger(limit - mode, -10.0), 10.0)
    cdef int i
    while reach != 0.0:
        for i in range(ORDER):
            s[i] = mode + reach / (2 << i)
        evaluate(f, s, value, ORDER)
        for i in range(ORDER):
            if not value[i] < f.top - DROP:
                return mode + reach / (1 << i)
        reach /= 1 << ORDER
    return mode


cdef double panel(Integrand* f, double left, double right) noexcept nogil:
    cdef double[ORDER] s, value
    cdef double total = 0.0
    cdef int i
    for i in range(ORDER):
        s[i] = left + (right - left) * NODES[i]
    evaluate(f, s, value, ORDER)
    for i in range(ORDER):
        total += WEIGHTS[i] * exp(smaller(value[i] - f.top, DROP))
    return total * (right - left)


cdef double refine(Integrand* f, double left, double right, double whole, double tolerance,
                   int depth) noexcept nogil:
    cdef double middle = 0.5 * (left + right)
    cdef double first = panel(f, left, middle), second = panel(f, middle, right)
    if depth == MAX_DEPTH or not fabs(first + second - whole) > tolerance:
        return first + second
    return (refine(f, left, middle, first, tolerance, depth + 1)
            + refine(f, middle, right, second, tolerance, depth + 1))


cdef double integrate(Integrand* f, double left, double right) noexcept nogil:
    cdef double mode = find_mode(f, left, right), total = 0.0, end, cut, tolerance
    evaluate(f, &mode, &f.top, 1)
    if not f.top > -INFINITY:
        return -INFINITY
    left, right = find_end(f, mode, left), find_end(f, mode, right)
    tolerance = (right - left) * (1e-14 + 1e-15 * fabs(f.top))
    # Panels end around the cliffs that a strong correlation makes, or the nodes could miss them.
    cdef double[5] cuts = [mode, (f.low - 8.0) / f.slope, (f.low + 8.0) / f.slope,
                           (f.high - 8.0) / f.slope, (f.high + 8.0) / f.slope]
    while left < right:
        end = right
        for cut in cuts:
            if left < cut < end:
                end = cut
        total += refine(f, left, end, panel(f, left, end), tolerance, 0)
        left = end
    return f.top + log(total) - 0.5 * f.origin * f.origin - LOG_SQRT_2PI


cdef double rectangle(const double* lower, const double* upper, const double* width,
                      double rho) noexcept nogil:
    cdef double[2] log_mass
    loops().truncate(lower, upper, width, NULL, log_mass, NULL, 2)
    if rho == 0.0 or log_mass[0] + log_mass[1] == -INFINITY:
        return log_mass[0] + log_mass[1]
    cdef int outer = 0 if log_mass[0] <= log_mass[1] else 1, inner = 1 - outer
    cdef double sd = sqrt((1.0 - rho) * (1.0 + rho))
    cdef Integrand f
    f.origin = smaller(larger(0.0, lower[outer]), upper[outer])
    f.slope = rho / sd
    f.low = (lower[inner] - rho * f.origin) / sd
    f.high = (upper[inner] - rho * f.origin) / sd
    f.width = width[inner] / sd
    if f.origin == lower[outer]:
        return integrate(&f, 0.0, width[outer])
    if f.origin == upper[outer]:
        return integrate(&f, -width[outer], 0.0)
    return integrate(&f, lower[outer], upper[outer])


def log_rectangle(const double[:, ::1] lower, const double[:, ::1] upper,
                  const double[:, ::1] width, const double[::1] correlation):
    """Log probability of each rectangle, for unit variances and |correlation| < 1."""
    result = np.empty(lower.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            out[i] = rectangle(&lower[i, 0], &upper[i, 0], &width[i, 0], correlation[i])
    return result
