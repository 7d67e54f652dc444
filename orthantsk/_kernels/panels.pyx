"""Adaptive integration on a line, in log scale.

A panel takes the mean of a Gauss rule and the Lobatto rule between its nodes. Their errors have
opposite signs, so their difference bounds the error. The ends are nodes, and a log-concave function
cannot hide anything between two nodes that look smooth.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, log

from .dispatch cimport loops
from .interval cimport larger, smaller

cdef enum:
    MAX_DEPTH = 45
    MAX_PROBES = 1200  # enough to double from the least number to the largest
    MAX_RESTARTS = 200

# A log-concave function has less than exp(-DROP) of its mass beyond such a fall. One panel can
# follow a Gaussian down to STEEPEST.
cdef double DROP = 30.0, STEEPEST = 46.0
cdef double TOLERANCE = 1e-12  # of a panel, relative to the whole
cdef Rules RULES


cdef set_rules():
    order = N_NODES // 2
    gauss, gauss_weights = np.polynomial.legendre.leggauss(order)
    legendre = np.polynomial.Legendre.basis(order)
    slope, inner = legendre.deriv(), legendre.deriv().roots().real
    inner -= slope(inner) / slope.deriv()(inner)  # one Newton step gives the last digits
    lobatto = np.r_[-1, inner, 1]
    lobatto_weights = 2 / (order * (order + 1) * legendre(lobatto) ** 2)
    RULES.node = (np.r_[gauss, lobatto] + 1) / 2
    RULES.weight = np.r_[gauss_weights, lobatto_weights] / 4
    RULES.disagreement = np.r_[gauss_weights, -lobatto_weights] / 2


set_rules()


cdef const Rules* rules() noexcept nogil:
    return &RULES


cdef class Integrand:
    """A function given by its log. It remembers the panels of its last integral."""

    cdef void evaluate(self, const double* s, double* out, Py_ssize_t n) noexcept nogil:
        # At n <= N_NODES points.
        pass

    cdef double at(self, double s) noexcept nogil:
        cdef double value
        self.evaluate(&s, &value, 1)
        return value

    cdef void begin(self, double top) noexcept nogil:
        # Starts a sum, in units of exp(top).
        self.top, self.highest, self.total, self.error, self.n_panels = top, top, 0.0, 0.0, 0

    cdef void add(self, double left, double right, double scale, int depth) noexcept nogil:
        # Adds a panel to the sum, in halves if need be. The whole sum is at least about `scale`.
        cdef double[N_NODES] s, value
        cdef double part = 0.0, difference = 0.0, middle = 0.5 * (left + right)
        cdef Py_ssize_t i
        for i in range(N_NODES):
            s[i] = left + (right - left) * RULES.node[i]
        self.evaluate(s, value, N_NODES)
        for i in range(N_NODES):
            if value[i] > self.highest:
                self.highest, self.highest_at = value[i], s[i]
            value[i] = smaller(value[i] - self.top, 600.0)
        loops().exponentials(value, value, N_NODES)
        for i in range(N_NODES):
            part += RULES.weight[i] * value[i]
            difference += RULES.disagreement[i] * value[i]
        part, difference = part * (right - left), fabs(difference) * (right - left)
        scale = max(scale, self.total)
        if (difference > (TOLERANCE + 2e-15 * fabs(self.top)) * larger(part, scale)
                and depth < MAX_DEPTH and self.n_panels + 2 * MAX_DEPTH < MAX_PANELS
                and left < middle < right):
            self.add(left, middle, larger(0.01 * part, scale), depth + 1)
            self.add(middle, right, larger(0.01 * part, scale), depth + 1)
            return
        self.total, self.error = self.total + part, self.error + difference
        if self.n_panels < MAX_PANELS:
            self.panels[self.n_panels][0], self.panels[self.n_panels][1] = left, right
            self.n_panels += 1

    cdef Answer answer(self) noexcept nogil:
        cdef double rounding = 3e-13 + 3e-15 * fabs(self.top)
        if self.top == -INFINITY:
            return Answer(-INFINITY, 0.0)
        if not self.total > 0.0:  # a peak that is narrower than the numbers can resolve
            return Answer(self.top, 2e3 + rounding)
        return Answer(self.top + log(self.total), 3 * self.error / self.total + rounding)

    cdef double find_end(self, double* peak, double limit, double reach) noexcept nogil:
        # A point towards `limit` where the function has fallen by DROP, and not much more. A higher
        # point on the way becomes the peak.
        cdef double sign = 1.0 if limit > peak[0] else -1.0, near = 0.0, far = INFINITY
        cdef double s = peak[0], fall, slack = 1e-14 * fabs(self.top)
        cdef int probe
        for probe in range(MAX_PROBES):
            if peak[0] == limit:
                return limit
            reach = smaller(reach, fabs(limit - peak[0]))
            s = limit if reach == fabs(limit - peak[0]) else peak[0] + sign * reach
            fall = self.top - self.at(s)
            if fall < 0.0:
                self.top, peak[0], far, near = self.top - fall, s, far - reach, 0.0
                reach = smaller(2 * reach, 0.5 * far)
                continue
            if fall < DROP + slack:
                near = reach
            else:
                far = reach
            if (near == reach and s == limit) or (far == reach and fall < STEEPEST + slack):
                return s
            if far < 1.05 * near or peak[0] + sign * far == peak[0]:
                break
            # The fall grows at least in proportion to the distance, and often as its square.
            fall = smaller(larger((DROP + STEEPEST) / (2 * fall), 1.0 / 64), 64.0)
            reach *= fall ** 0.65 if fall > 1.0 / 64 else 0.125
            if not 1.02 * near < reach < 0.98 * far:
                reach = 0.5 * (near + far) if far < INFINITY else 2 * near
        return peak[0] + sign * far if far < INFINITY else s

    cdef Answer log_concave(self, double left, double right, double start,
                            double reach) noexcept nogil:
        # The integral, from a point near the peak and a guess at the distance to either end.
        cdef double low, high, scale
        cdef int attempt
        self.highest, self.highest_at = self.at(start), start
        self.begin(self.highest)
        for attempt in range(MAX_RESTARTS * (self.top > -INFINITY)):
            self.top, start = self.highest, self.highest_at
            high = self.find_end(&start, right, reach)
            low = self.find_end(&start, left, reach)
            self.begin(self.top)
            scale = (high - low) / STEEPEST / 4  # by concavity, unless it ends in a cliff
            if low < start:
                self.add(low, start, scale, 0)
            if start < high:
                self.add(start, high, scale, 0)
            if not self.highest > self.top + 5.0 + 1e-14 * fabs(self.top):
                break
            reach = (high - low) / 8
        return self.answer()
