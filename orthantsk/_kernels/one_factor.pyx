"""Boxes under one factor: X = loading F + noise Z, by integrating over F.

Arrays have a row for each problem, and the variances are 1. `scales` (problems, any) multiply the
limits, and the results are the log probability and its relative error at each.
"""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, fabs, log, sqrt
from libc.stdlib cimport free, malloc

from .blas cimport gemm
from .dispatch cimport loops
from .interval cimport LOG_SQRT_2PI, interval_moments, larger, smaller
from .panels cimport N_NODES, rules

cdef enum:
    BELOW = -1, INSIDE = 0, ABOVE = 1
    RUN = 256  # intervals at a time
    POLL_WORK = 1 << 20  # intervals between looks for an interrupt

cdef double FAR = INFINITY
cdef double[RUN] ONES
ONES = np.ones(RUN)
cdef double LEAST_NOISE = 1e-9  # stands for none in a complement, whose integrand must be smooth
cdef double GRADIENT_NOISE = 1e-5  # the same in a gradient, whose terms cancel as one over it
FAINTEST_NOISE = GRADIENT_NOISE
cdef double HIDDEN_NOISE = 3e-8  # what the rounding of a correlation near 1 can hide
LIMIT_ROUNDING = 2e-15  # relative, of a limit and a loading together, with a margin
cdef double CLIFFS = 1e-11  # what the panels can miss where little noise makes the integrand steep
cdef double INSENSITIVE = 1e-12  # for each coordinate: a rough bound under this is good enough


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

    cdef bint is_stopped(self, Py_ssize_t work) noexcept nogil:
        # Asked before this many intervals. If so, the loops give up, and their results are void.
        return False

    cdef void place(self, Py_ssize_t i, double lower, double upper, double width, double loading,
                    double noise) noexcept nogil:
        self.table[i].low = (lower - loading * self.origin) / noise
        self.table[i].high = (upper - loading * self.origin) / noise
        self.table[i].width, self.table[i].slope = width / noise, loading / noise

    cdef void log_masses(self, const double* s, double* out, Py_ssize_t n, int side) noexcept nogil:
        # Adds the log chance of being inside to `out`, or merges into it those of one side.
        cdef double[RUN] low, high, width, log_mass
        cdef (const void*)[RUN] terms
        cdef Given given
        cdef Py_ssize_t i, k, at, first = 0, last, step = RUN // n
        while first < self.size and not self.is_stopped(RUN):
            last, at = min(first + step, self.size), 0
            for i in range(first, last):
                given, terms[i - first] = self.table[i], &log_mass[at]
                for k in range(n):
                    low[at + k] = given.low - given.slope * s[k]
                    high[at + k] = given.high - given.slope * s[k]
                    width[at + k] = given.width
                at += n
            for k in range(at * (side != INSIDE)):
                low[k] = high[k] if side == ABOVE else -low[k]
                high[k] = width[k] = INFINITY
            loops().truncate(low, high, width, NULL, log_mass, NULL, at)
            if side == INSIDE:
                loops().doubles.combine(ONES, terms, last - first, out, out, n)
            else:
                for i in range(last - first):
                    for k in range(n):
                        out[k] = log_add(out[k], log_mass[i * n + k])
            first = last

    cdef void evaluate(self, const double* s, double* out, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(n):
            out[k] = -self.least_outside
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
        cdef double s = nearest_to_zero(left, right), curvature = 1.0, slope = 0.0
        cdef double mean, variance, own
        cdef Py_ssize_t i, attempt
        for attempt in range(200):
            slope, curvature = -self.origin - s, 1.0
            if self.is_stopped(self.size):
                break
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

    cdef void add_derivatives(self, double r, const double* noises, const double* s,
                              const double* weight, Py_ssize_t n, double[:, ::1] table,
                              double[:, ::1] means) noexcept nogil:
        # Given F the coordinates are independent, so each derivative is a mean over F. This adds
        # n <= N_NODES nodes to it. `means` is scratch, of N_NODES + 1 rows.
        cdef double[N_NODES] low, high, width, log_mass, at_low, at_high, root_weight
        cdef double inverse, mean, variance, bend, own, shift, below, above, moment
        cdef Py_ssize_t i, k, size = self.size
        for k in range(n):
            root_weight[k] = sqrt(0.5 * weight[k])
        for i in range(size):
            inverse = 1.0 / larger(noises[i], GRADIENT_NOISE)
            own = shift = below = above = moment = 0.0
            for k in range(n):
                low[k] = self.table[i].low - self.table[i].slope * s[k]
                high[k] = self.table[i].high - self.table[i].slope * s[k]
                width[k] = self.table[i].width
            loops().truncate(low, high, width, NULL, log_mass, NULL, n)
            for k in range(n):
                at_low[k] = -0.5 * low[k] * low[k] - log_mass[k] - LOG_SQRT_2PI
                at_high[k] = -0.5 * high[k] * high[k] - log_mass[k] - LOG_SQRT_2PI
            loops().exponentials(at_low, at_low, n)
            loops().exponentials(at_high, at_high, n)
            for k in range(n):
                if not weight[k] > 0.0:
                    if not self.n_loadings:
                        means[k, i] = 0.0
                    continue
                mean = at_low[k] - at_high[k]
                bend = low[k] * at_low[k] if at_low[k] else 0.0
                bend -= high[k] * at_high[k] if at_high[k] else 0.0
                if width[k] < 0.1 or log_mass[k] < -100.0:  # those differences cancel
                    interval_moments(low[k], high[k], width[k], &mean, &variance)
                    bend = variance + mean * mean - 1.0
                shift, own = shift + weight[k] * mean, own + weight[k] * bend
                below, above = below + weight[k] * at_low[k], above + weight[k] * at_high[k]
                if self.n_loadings:
                    moment += weight[k] * mean * (self.origin + s[k])
                else:
                    means[k, i] = root_weight[k] * mean * inverse
            table[0, i] -= shift * r * inverse
            table[1, i] -= below * r * inverse
            table[2, i] += above * r * inverse
            if not self.n_loadings:
                means[N_NODES, i] = table[3 + i, i] + 0.5 * own * inverse * inverse
                continue
            table[3, i] += 0.5 * own * inverse * inverse
            table[4, i] += moment * inverse
            for k in range(1, self.n_loadings):
                table[4 + k, i] += shift * self.held[k] * inverse
        if self.n_loadings:
            return
        gemm(True, False, size, size, n, &means[0, 0], size, &means[0, 0], size, 1.0,
             &table[3, 0], size)
        for i in range(size):
            table[3 + i, i] = means[N_NODES, i]


cdef class Interruptible(GivenFactor):
    """One that calls `poll` now and then."""

    def __init__(self, Py_ssize_t most, poll):
        super().__init__(most)
        self.poll = poll

    cdef bint is_stopped(self, Py_ssize_t work) noexcept nogil:
        # The integration cannot raise, so what the poll raises is kept until it has returned.
        self.work += work
        if self.work > POLL_WORK and self.interruption is None:
            self.work = 0
            with gil:
                try:
                    self.poll()
                except BaseException as error:
                    self.interruption = error
        return self.interruption is not None

    cdef int raise_if_stopped(self) except -1 nogil:
        if self.interruption is not None:
            with gil:
                raise self.interruption
        return 0


cdef class OneFactor(Interruptible):
    """A stack of such boxes."""

    cdef const double[:, ::1] lower, upper, width, loading, noise
    cdef double[:, ::1] windows

    def __init__(self, limits, loading, noise, poll):
        super().__init__(loading.shape[1], poll)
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
        cdef double narrowest = INFINITY
        cdef Py_ssize_t i
        for i in range(self.lower.shape[1]):
            if self.noise[row, i] + least_noise == 0.0:
                narrowest = smaller(self.width[row, i] * r / fabs(self.loading[row, i]), narrowest)
                intersect(allowed, self.lower[row, i] * r, self.upper[row, i] * r,
                          self.width[row, i] * r, self.loading[row, i])
        self.origin = nearest_to_zero(allowed[0], allowed[1])
        self.load(row, r, least_noise)
        cdef Answer found = self.within(allowed[0], allowed[1], allowed[2])
        if 0.0 < allowed[2] < narrowest:  # the width is a difference of two rounded limits
            found.error += LIMIT_ROUNDING * fabs(self.origin) / allowed[2]
        return found

    cdef double sensitivity_at(self, Py_ssize_t row, double s, double misfit) noexcept nogil:
        # Given F, the slope of log P in a coordinate's limits is the mean of its standardised noise
        # over that noise, and the slope in a correlation is the product of two such slopes.
        cdef double mean, variance, slope, total = 0.0, slopes = 0.0, slopes_of_noisy = 0.0
        cdef double noise, place, width
        cdef bint is_factor
        cdef Py_ssize_t i
        for i in range(self.size):
            noise, width = self.noise[row, i], self.table[i].width
            is_factor = noise == 0.0 and fabs(self.loading[row, i]) == 1.0
            interval_moments(self.table[i].low - self.table[i].slope * s,
                             self.table[i].high - self.table[i].slope * s, width, &mean, &variance)
            slope = fabs(mean) / (noise if noise > 0.0 else HIDDEN_NOISE)
            if noise > 0.0:
                place = fabs(self.origin + s) + fabs(mean) * noise
                total += LIMIT_ROUNDING * place * slope
                if width < 10.0:  # the two limits are rounded apart, and their slopes may cancel
                    total += LIMIT_ROUNDING * place / (noise * larger(width, 0.05))
            # A correlation of exactly 1 is taken at its word.
            total += misfit * slope * (slopes_of_noisy if is_factor else slopes)
            slopes += slope
            slopes_of_noisy += 0.0 if is_factor else slope
        return total

    cdef double sensitivity(self, Py_ssize_t row, double misfit) noexcept nogil:
        # The mean of `sensitivity_at` under the last integral.
        cdef double[N_NODES] s, value
        cdef double length, weight, total = 0.0, mass = 0.0
        cdef Py_ssize_t panel, k
        for panel in range(self.n_panels):
            length = self.panels[panel][1] - self.panels[panel][0]
            for k in range(N_NODES):
                s[k] = self.panels[panel][0] + length * rules().node[k]
            self.evaluate(s, value, N_NODES)
            for k in range(N_NODES):
                weight = length * rules().weight[k] * exp(smaller(value[k] - self.top, 30.0))
                if weight > 0.0 and not self.is_stopped(self.size):
                    total += weight * self.sensitivity_at(row, s[k], misfit)
                    mass += weight
        return total / mass if mass > 0.0 else self.sensitivity_at(row, self.highest_at, misfit)

    cdef double rounding_inside(self, Py_ssize_t row, double r, double misfit,
                                double log_prob) noexcept nogil:
        # How far the rounded inputs can move the log P that `inside` has just found.
        cdef double precision = 0.0, noise
        cdef Py_ssize_t i, size = self.lower.shape[1]
        for i in range(size):
            noise = self.noise[row, i] if self.noise[row, i] > 0.0 else HIDDEN_NOISE
            precision += 1.0 / (noise * noise)
        # The squared means of the standardised noises add up to at most -2 log P.
        cdef double rough = LIMIT_ROUNDING * sqrt(precision) + misfit * smaller(precision, 1e300)
        if rough < INSENSITIVE * size:
            return rough * (1.0 - log_prob)
        # That is reached only where limits pinch coordinates that have little noise.
        if self.size < size:
            self.inside(row, r, HIDDEN_NOISE)
            misfit *= 5.0  # a variance of a few roundings was taken for none
        cdef double least = CLIFFS + (LIMIT_ROUNDING + size * misfit) * (1.0 - log_prob)
        return smaller(least + self.sensitivity(row, misfit), rough * (1.0 - log_prob))

    cdef double rounding_beyond(self, Py_ssize_t row, double misfit,
                                double log_prob) noexcept nogil:
        # The same for a complement, which is never pinched.
        cdef double total = LIMIT_ROUNDING
        cdef Py_ssize_t i
        for i in range(self.lower.shape[1]):
            if self.noise[row, i] < LEAST_NOISE:
                total += LEAST_NOISE
            if fabs(self.loading[row, i]) != 1.0:
                total += misfit / larger(self.noise[row, i], HIDDEN_NOISE)
        return total * (1.0 - log_prob)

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
            if not first < right or self.is_stopped(n_windows):
                break
            self.add(first, right, 1.0, 0)
            left = right
        cdef Answer found = self.answer()
        found.log_value -= LOG_SQRT_2PI
        return found

    def log_probs(self, const double[:, ::1] scales, bint complement, const double[::1] misfit):
        """The errors allow for each problem's `misfit` in its correlations."""
        result = np.empty((2, scales.shape[0], scales.shape[1]))
        cdef double[:, :, ::1] out = result
        cdef Py_ssize_t row, k
        cdef Answer found
        cdef double r
        with nogil:
            for row in range(scales.shape[0]):
                for k in range(scales.shape[1]):
                    r = scales[row, k]
                    if complement:
                        found = self.beyond(row, r, LEAST_NOISE)
                    else:
                        found = self.inside(row, r, 0.0)
                    if found.log_value == -INFINITY:
                        found.error = 0.0
                    elif complement:
                        found.error += self.rounding_beyond(row, misfit[row], found.log_value)
                    else:
                        found.error += self.rounding_inside(row, r, misfit[row], found.log_value)
                    self.raise_if_stopped()
                    out[0, row, k], out[1, row, k] = found.log_value, found.error
        return result

    def derivatives(self, const Py_ssize_t[::1] rows, const double[::1] scales,
                    const double[::1] log_weights, const unsigned char[::1] near_one,
                    bint in_loadings=False):
        """Tables (problems, 3 + d, d) of the derivatives of P, as in `results/derivatives.py`.

        Each sums, over the nodes that name its row, a weight times the derivatives at a scale.
        With `in_loadings`, the rows for the covariance give way to one for the noises' variances
        and one for the loadings.
        """
        cdef Py_ssize_t node, panel, k, row, size = self.lower.shape[1]
        self.n_loadings = in_loadings
        result = np.zeros((self.lower.shape[0], 5 if in_loadings else 3 + size, size))
        cdef double[:, :, ::1] tables = result
        cdef double[:, ::1] means = np.empty((N_NODES + 1, 0 if in_loadings else size))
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
                    if not self.is_stopped(size * (N_NODES if in_loadings else size)):
                        self.add_derivatives(scales[node], &self.noise[row, 0], s, weight, N_NODES,
                                             tables[row], means)
                self.raise_if_stopped()
        return result
