"""Boxes under one factor: X = loading F + noise Z, by integrating over F.

Arrays have a row for each problem, and the variances are 1. `scales` (problems, any) multiply the
limits, and the results are the log probability and its relative error at each.
"""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, fabs, log, log1p, sqrt
from libc.stdlib cimport free, malloc

from .blas cimport gemm
from .dispatch cimport loops
from .interval cimport LOG_SQRT_2PI, interval_moments, larger, smaller
from .panels cimport N_NODES, rules

cdef enum:
    BELOW = -1, INSIDE = 0, ABOVE = 1
    RUN = 256  # intervals at a time

cdef double FAR = INFINITY
cdef double LEAST_NOISE = 1e-9  # stands for none in a complement, whose integrand must be smooth
cdef double GRADIENT_NOISE = 1e-5  # the same in a gradient, whose terms cancel as one over it


cdef inline double log_add(double a, double b) noexcept nogil:
    return larger(a, b) + log1p(exp(-fabs(a - b))) if smaller(a, b) > -INFINITY else larger(a, b)


cdef class GivenFactor(Integrand):
    """The density of F, times the chance that all coordinates are inside, or that one is `outside`.

    The density is relative to that at `origin`.
    """

    def __init__(self, Py_ssize_t most):
        self.table = <Given*>malloc(most * sizeof(Given))
        if self.table == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.table)

    cdef void place(self, Py_ssize_t i, double lower, double upper, double width, double loading,
                    double noise) noexcept nogil:
        self.table[i].low = (lower - loading * self.origin) / noise
        self.table[i].high = (upper - loading * self.origin) / noise
        self.table[i].width, self.table[i].slope = width / noise, loading / noise

    cdef void log_masses(self, const double* s, double* out, Py_ssize_t n, int side) noexcept nogil:
        # Adds the log chance of being inside to `out`, or merges into it those of one side.
        cdef double[RUN] low, high, width, log_mass
        cdef Py_ssize_t i, k, at, first = 0, last, step = RUN // n
        while first < self.size:
            last, at = min(first + step, self.size), 0
            for i in range(first, last):
                for k in range(n):
                    low[at + k] = self.table[i].low - self.table[i].slope * s[k]
                    high[at + k] = self.table[i].high - self.table[i].slope * s[k]
                    width[at + k] = self.table[i].width
                at += n
            for k in range(at * (side != INSIDE)):
                low[k] = high[k] if side == ABOVE else -low[k]
                high[k] = width[k] = INFINITY
            loops().truncate(low, high, width, NULL, log_mass, NULL, at)
            for i in range(last - first):
                if side == INSIDE:
                    for k in range(n):
                        out[k] += log_mass[i * n + k]
                else:
                    for k in range(n):
                        out[k] = log_add(out[k], log_mass[i * n + k])
            first = last

    cdef void evaluate(self, const double* s, double* out, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(n):
            out[k] = 0.0
        self.log_masses(s, out, n, INSIDE)
        for k in range(n * self.outside):
            if out[k] < -1e-200:
                out[k] = log(-expm1(out[k]))
                continue
            out[k] = -INFINITY  # failures this rare are disjoint, and their chances underflow
            self.log_masses(s + k, out + k, 1, BELOW)
            self.log_masses(s + k, out + k, 1, ABOVE)
        for k in range(n):
            out[k] -= s[k] * (self.origin + 0.5 * s[k])

    cdef double find_mode(self, double left, double right, double* reach) noexcept nogil:
        # Newton's method in a bracket. The curvature is at least 1, which gives the first bracket.
        cdef double s = nearest_to_zero(left, right), curvature, slope, mean, variance, own
        cdef Py_ssize_t i, attempt
        for attempt in range(200):
            slope, curvature = -self.origin - s, 1.0
            for i in range(self.size):
                own = self.table[i].slope
                interval_moments(self.table[i].low - own * s, self.table[i].high - own * s,
                                 self.table[i].width, &mean, &variance)
                slope += own * mean
                curvature += own * own * larger(1.0 - variance, 0.0)
            if slope > 0.0:
                left, right = s, smaller(right, s + slope)
            else:
                left, right = larger(left, s + slope), s
            if (right - left) * fabs(slope) < 0.5:
                break
            s += slope / curvature
            if attempt % 4 == 3 or not left < s < right:
                s = 0.5 * (left + right)
        reach[0] = 76.0 / (fabs(slope) + sqrt(slope * slope + 76.0 * curvature))  # for a fall of 38
        if not reach[0] > 0.0:
            reach[0] = 1.0
        return s

    cdef Answer within(self, double lower, double upper, double width) noexcept nogil:
        # The chance that F is in this interval, whose point nearest to zero is `origin`, and that
        # all coordinates are inside.
        cdef double reach, left, right
        if not width > 0.0:
            return Answer(-INFINITY, 0.0)
        left, right = about_origin(lower, upper, width)
        self.outside = False
        cdef double mode = self.find_mode(left, right, &reach)
        cdef Answer found = self.log_concave(left, right, mode, reach)
        found.log_value -= 0.5 * self.origin * self.origin + LOG_SQRT_2PI
        found.error += 1e-15 * self.origin * self.origin
        return found


cdef class OneFactor(GivenFactor):
    """A stack of such boxes."""

    cdef const double[:, ::1] lower, upper, width, loading, noise
    cdef double[:, ::1] windows

    def __init__(self, limits, loading, noise):
        super().__init__(loading.shape[1])
        self.lower, self.upper, self.width = limits
        self.loading, self.noise = loading, noise
        self.windows = np.empty((2 * loading.shape[1], 2))

    cdef void load(self, Py_ssize_t row, double r, double least_noise) noexcept nogil:
        # Coordinates with no noise are left out, unless they are given the least.
        cdef Py_ssize_t i
        cdef double noise
        self.size = 0
        for i in range(self.lower.shape[1]):
            noise = larger(self.noise[row, i], least_noise)
            if noise > 0.0:
                self.place(self.size, self.lower[row, i] * r, self.upper[row, i] * r,
                           self.width[row, i] * r, self.loading[row, i], noise)
                self.size += 1

    cdef Answer inside(self, Py_ssize_t row, double r, double least_noise) noexcept nogil:
        cdef double[3] allowed = [-INFINITY, INFINITY, INFINITY]
        cdef Py_ssize_t i
        for i in range(self.lower.shape[1]):
            if self.noise[row, i] + least_noise == 0.0:
                intersect(allowed, self.lower[row, i] * r, self.upper[row, i] * r,
                          self.width[row, i] * r, self.loading[row, i])
        self.origin = nearest_to_zero(allowed[0], allowed[1])
        self.load(row, r, least_noise)
        return self.within(allowed[0], allowed[1], allowed[2])

    cdef Py_ssize_t find_windows(self, Py_ssize_t row, double r, double nearest) noexcept nogil:
        # For each wall that fails often enough to count, the values of F at which it does.
        cdef Py_ssize_t i, side, count = 0
        cdef double level, centre, half
        for i in range(self.size):
            for side in range(2):
                level = r * (self.upper[row, i] if side else -self.lower[row, i])
                if (level - nearest) * (level + nearest) < 70.0 + 2 * log(self.size):
                    centre = (level if side else -level) * self.loading[row, i]
                    half = smaller(8.5 * self.noise[row, i] + 36.0 / larger(level, 4.0), 9.0)
                    self.windows[count, 0], self.windows[count, 1] = centre - half, centre + half
                    count += 1
        return count

    cdef Answer beyond(self, Py_ssize_t row, double r, double least_noise) noexcept nogil:
        # The complement of a box that holds the centre.
        cdef double nearest = INFINITY, left = -INFINITY, right, first, start, end, top
        cdef Py_ssize_t i, n_windows
        self.origin, self.outside = 0.0, True
        self.load(row, r, least_noise)
        for i in range(self.size):
            nearest = min(nearest, self.upper[row, i] * r, -self.lower[row, i] * r)
        loops().truncate(&nearest, &FAR, &FAR, NULL, &top, NULL, 1)
        self.begin(top + LOG_SQRT_2PI)
        n_windows = self.find_windows(row, r, nearest) if top > -1e15 else 0
        while True:  # no panel covers more than half of any window
            first = right = INFINITY
            for i in range(n_windows):
                if self.windows[i, 1] > left:
                    start, end = larger(self.windows[i, 0], left), self.windows[i, 1]
                    first = smaller(start, first)
                    right = smaller(start + 0.501 * (end - self.windows[i, 0]), right)
            if not first < right:
                break
            self.add(first, right, 1.0, 0)
            left = right
        cdef Answer found = self.answer()
        found.log_value -= LOG_SQRT_2PI
        return found

    def log_probs(self, const double[:, ::1] scales, bint complement):
        result = np.empty((2, scales.shape[0], scales.shape[1]))
        cdef double[:, :, ::1] out = result
        cdef Py_ssize_t row, k
        cdef Answer found
        with nogil:
            for row in range(scales.shape[0]):
                for k in range(scales.shape[1]):
                    if complement:
                        found = self.beyond(row, scales[row, k], LEAST_NOISE)
                    else:
                        found = self.inside(row, scales[row, k], 0.0)
                    out[0, row, k], out[1, row, k] = found.log_value, found.error
        return result

    cdef void add_slopes(self, Py_ssize_t row, double r, const double* s, const double* weight,
                         double[:, ::1] table, double[:, ::1] means) noexcept nogil:
        # Given F the coordinates are independent, so each derivative is a mean over F.
        cdef double[N_NODES] low, high, width, log_mass
        cdef double noise, mean, variance, at_low, at_high, bend, own
        cdef Py_ssize_t i, k, size = self.size
        for i in range(size):
            noise, own = larger(self.noise[row, i], GRADIENT_NOISE), 0.0
            for k in range(N_NODES):
                low[k] = self.table[i].low - self.table[i].slope * s[k]
                high[k] = self.table[i].high - self.table[i].slope * s[k]
                width[k] = self.table[i].width
            loops().truncate(low, high, width, NULL, log_mass, NULL, N_NODES)
            for k in range(N_NODES):
                means[k, i] = 0.0
                if not weight[k] > 0.0:
                    continue
                at_low = exp(-0.5 * low[k] * low[k] - log_mass[k] - LOG_SQRT_2PI)
                at_high = exp(-0.5 * high[k] * high[k] - log_mass[k] - LOG_SQRT_2PI)
                mean = at_low - at_high
                bend = low[k] * at_low if at_low else 0.0
                bend -= high[k] * at_high if at_high else 0.0
                if width[k] < 0.1 or log_mass[k] < -100.0:  # those differences cancel
                    interval_moments(low[k], high[k], width[k], &mean, &variance)
                    bend = variance + mean * mean - 1.0
                table[0, i] -= weight[k] * r * mean / noise
                table[1, i] -= weight[k] * r * at_low / noise
                table[2, i] += weight[k] * r * at_high / noise
                own += 0.5 * weight[k] * bend / (noise * noise)
                means[k, i] = sqrt(0.5 * weight[k]) * mean / noise
            means[N_NODES, i] = table[3 + i, i] + own
        gemm(True, False, size, size, N_NODES, &means[0, 0], size, &means[0, 0], size, 1.0,
             &table[3, 0], size)
        for i in range(size):
            table[3 + i, i] = means[N_NODES, i]

    def slopes(self, const Py_ssize_t[::1] rows, const double[::1] scales,
               const double[::1] log_weights, const unsigned char[::1] near_one):
        """Tables (problems, 3 + d, d) of the derivatives of P, as in `gradient/slopes.py`.

        Each sums, over the nodes that name its row, a weight times the derivatives at a scale.
        """
        cdef Py_ssize_t node, panel, k, row, size = self.lower.shape[1]
        result = np.zeros((self.lower.shape[0], 3 + size, size))
        cdef double[:, :, ::1] tables = result
        cdef double[:, ::1] means = np.empty((N_NODES + 1, size))
        cdef double[N_NODES] s, weight
        cdef double left, length
        with nogil:
            for node in range(rows.shape[0]):
                row = rows[node]
                if near_one[row]:  # the derivatives are where the complement is
                    self.beyond(row, scales[node], GRADIENT_NOISE)
                else:
                    self.inside(row, scales[node], GRADIENT_NOISE)
                self.outside = False
                for panel in range(self.n_panels):
                    left = self.panels[panel][0]
                    length = self.panels[panel][1] - left
                    for k in range(N_NODES):
                        s[k] = left + length * rules().node[k]
                    self.evaluate(s, weight, N_NODES)
                    for k in range(N_NODES):
                        weight[k] = length * rules().weight[k] * exp(
                            weight[k] + log_weights[node] - LOG_SQRT_2PI)
                    self.add_slopes(row, scales[node], s, weight, tables[row], means)
        return result
