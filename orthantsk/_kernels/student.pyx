"""Rectangles of the bivariate Student, without an integral over its scale.

The derivative of a corner's probability in the correlation is (1 + q / df)^(-df / 2) over
2 pi sqrt(1 - rho^2), where q is the corner's squared distance. From rho = -1 up, nothing cancels.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, M_PI, NAN, atanh, exp, fabs, log, log1p, sqrt

from .dispatch cimport loops
from .interval cimport larger, smaller
from .panels cimport N_NODES, Answer, Integrand
from .small cimport Sum, is_accepted, turn

cdef double FURTHEST = 1e12  # a finite limit. The integrand then lives within REACH of y = 0
cdef double REACH = 70.0
cdef double ROUNDING = 1e-15  # of a correlation


@cython.final
cdef class AlongCorrelation(Integrand):
    """That derivative in y = atanh(rho), in which it is log-concave."""

    cdef double df, a, b

    cdef void evaluate(self, const double* y, double* out, Py_ssize_t n) noexcept nogil:
        cdef double[2 * N_NODES] terms
        cdef Py_ssize_t i
        for i in range(n):
            terms[i] = 2 * y[i]
        loops().exponentials(terms, terms, n)
        for i in range(n):
            terms[n + i] = (1.0 + terms[i]) * (self.a / terms[i] + self.b)
        loops().logs_of_one_plus(terms, 2 * n)
        for i in range(n):
            out[i] = y[i] - terms[i] - 0.5 * self.df * terms[n + i]

    cdef Sum path(self, double h, double k, double end) noexcept nogil:
        self.a, self.b = 0.25 * (h + k) * (h + k) / self.df, 0.25 * (h - k) * (h - k) / self.df
        cdef double start = 0.25 * log((self.a + 0.5 / self.df) / (self.b + 0.5 / self.df))
        cdef Answer found = self.log_concave(-REACH, end, smaller(start, end), 4.0)
        cdef double value = exp(found.log_value) / M_PI
        return Sum(value, value * found.error)

    cdef Sum margin(self, double h) noexcept nogil:
        if fabs(h) == INFINITY:
            return Sum(h > 0.0, 0.0)
        cdef Sum tail = self.path(h, h, REACH)
        return tail if h < 0.0 else Sum(1.0 - tail.value, tail.error + 2e-16)

    cdef double slope(self, double h, double k, double rho) noexcept nogil:
        # Of the corner's probability, in the correlation.
        cdef double rest = (1.0 - rho) * (1.0 + rho)
        if fabs(h) == INFINITY or fabs(k) == INFINITY:
            return 0.0
        cdef double square = h * h + (k - rho * h) * (k - rho * h) / rest
        return exp(-0.5 * self.df * log1p(square / self.df)) / (2 * M_PI * sqrt(rest))

    cdef Sum corner(self, double h, double k, double rho) noexcept nogil:
        cdef double low = smaller(h, k), high = larger(h, k)
        if low == -INFINITY or high == INFINITY:
            return self.margin(low)
        cdef Sum first, second, total = self.path(h, k, atanh(rho))
        if h + k > 0.0:  # at rho = -1 the corner is an interval
            first, second = self.margin(low), self.margin(-high)
            total.value += first.value - second.value
            total.error += first.error + second.error
        return total


def log_rectangles(limits, const double[:] rho, double df):
    """Log probabilities and their relative errors (2, problems). NaN where this is too rough."""
    cdef const double[:, ::1] lower = limits[0], upper = limits[1]
    result = np.full((2, rho.shape[0]), NAN)
    cdef double[:, ::1] out = result
    cdef AlongCorrelation integrand = AlongCorrelation()
    cdef double[2][2] limit
    cdef double turned, size
    cdef Sum part, total
    cdef Py_ssize_t row, corner
    integrand.df = df
    with nogil:
        for row in range(rho.shape[0]):
            turned, total = turn(&lower[row, 0], &upper[row, 0], rho[row], limit), Sum(0.0, 0.0)
            for corner in range(4):
                size = fabs(limit[corner // 2][corner % 2])
                if FURTHEST < size < INFINITY or not fabs(turned) < 1.0 - 1e-14:
                    break
            else:
                for corner in range(4):
                    part = integrand.corner(limit[0][corner // 2], limit[1][corner % 2], turned)
                    total.value += part.value if corner == 0 or corner == 3 else -part.value
                    total.error += part.error
            if is_accepted(total):
                for corner in range(4):
                    total.error += ROUNDING * integrand.slope(
                        limit[0][corner // 2], limit[1][corner % 2], turned)
                out[0, row], out[1, row] = smaller(log(total.value), 0.0), total.error / total.value
    return result
