"""Boxes under two or three factors: X = loadings F + noise Z, by the trapezoid rule over F.

Given X, the factors are normal with the precision I + A'A, where A is loadings / noise. So the
integrand of any event is a positive mixture of shifted copies of that normal. By Poisson's formula,
a lattice that integrates one copy wherever it lies is as accurate for the event. That is the safe
lattice. Many coordinates make it needlessly fine, so stretched copies are tried first, and the
error of such a copy is judged from its own cosets.

The arrays and results are as in `one_factor.pyx`.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, expm1, fabs, isnan, log, log1p, sqrt
from libc.stdlib cimport free, malloc

from .dense cimport invert
from .dispatch cimport loops
from .factor_grid cimport MOST_FACTORS, RUN, GridSum
from .interval cimport LOG_SQRT_2PI, larger, smaller, upper_tail
from .latent_sites cimport Event, LatentPosterior
from .one_factor cimport LIMIT_ROUNDING, log_add
from .panels cimport N_NODES, Answer


cdef struct Shape:
    double basis[MOST_FACTORS][MOST_FACTORS]
    double depth  # a log-concave function has under 2e-11 of its mass beyond such a fall
    double n_nodes  # that the walk takes for the standard normal


# The hexagonal and the body-centred cubic lattice, whose duals are the densest packings. The 6 or
# 12 shortest dual vectors have the length sqrt(54), so each adds at most exp(-27) to the error.
cdef Shape[MOST_FACTORS + 1] SHAPES
SHAPES[2].basis = [[0.9873, 0.49365, 0.0], [0.0, 0.855, 0.0], [0.0, 0.0, 0.0]]
SHAPES[3].basis = [[1.209, 0.0, 0.6045], [0.0, 1.209, 0.6045], [0.0, 0.0, 0.6045]]
SHAPES[2].depth, SHAPES[2].n_nodes, SHAPES[3].depth, SHAPES[3].n_nodes = 28, 260, 31, 3000

cdef double SAFE_ERROR = 6e-11  # of the safe lattice, with the nodes that are left out
cdef double TOLERANCE = 1e-8  # for the spread of a stretched lattice's cosets
cdef double ROUGHEST = 1e-6  # the spread up to which a stretched lattice serves for derivatives
# A normal that is w times wider than that of F given X meets it at a stretch of w times this.
cdef double STRETCH = 0.57
cdef double NEAR = 3.5  # posterior deviations: a wall within them has to be resolved
cdef double NEGLIGIBLE = 32.0  # walls whose chances of failing sum to exp(-this) P are left out
cdef double LOWEST = -1e12  # under this log P, rounding hides the integrand's shape
cdef double FAR = INFINITY


cdef inline double log_tail(double level) noexcept nogil:
    cdef double found
    loops().truncate(&level, &FAR, &FAR, NULL, &found, NULL, 1)
    return found


cdef class SeveralFactors(GridSum):
    """A stack of such boxes, with `loadings` (problems, d, q). No integral exceeds `most_nodes`.

    Where that is too few, the result is an upper bound, with a relative error of up to 1. Where
    log P is surely above `near_one` it is only bounded too, as the caller wants the complement.
    """

    cdef const double[:, ::1] lower, upper, width, noise
    cdef const double[:, :, ::1] loadings
    cdef LatentPosterior posterior
    cdef double* ones
    cdef double allowed, near_one
    cdef double[MOST_FACTORS * MOST_FACTORS] root  # root' root is the covariance of F given X
    # The first lattice to try, and a forecast of the safe one's nodes.
    cdef double stretch, n_safe
    # While differentiating: the problem, its scale and that scale's weight, and where the sums go.
    cdef bint differentiating
    cdef Py_ssize_t row
    cdef double r, log_weight
    cdef double[:, ::1] sums, means
    cdef bint has_sums  # whether the latest lattice was walked to its end

    def __init__(self, limits, loadings, noise, double most_nodes, double near_one, poll):
        self.lower, self.upper, self.width = limits
        self.loadings, self.noise = loadings, noise
        self.allowed, self.near_one = most_nodes, near_one
        cdef Py_ssize_t i, size = self.loadings.shape[1], q = self.loadings.shape[2]
        super().__init__(size, q, poll)
        self.posterior = LatentPosterior(size, 1, q)
        self.ones = <double*>malloc(size * sizeof(double))
        if self.ones == NULL:
            raise MemoryError
        for i in range(size):
            self.ones[i] = 1.0

    def __dealloc__(self):
        free(self.ones)

    cdef Py_ssize_t count_factors(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.loadings.shape[1] * (self.loadings.shape[2] == 3)):
            if self.loadings[row, i, 2] != 0.0:
                return 3
        return 2

    cdef void load(self, Py_ssize_t row, double r, double furthest) noexcept nogil:
        # The walls within `furthest` deviations. Single ones all face one way, which halves the
        # work of the vectorised masses.
        cdef Py_ssize_t i, axis, k = 0
        cdef double low, high, inverse
        self.q = self.posterior.q = self.count_factors(row)
        for i in range(self.lower.shape[1]):
            low, high = self.lower[row, i] * r, self.upper[row, i] * r
            inverse = 1.0 / self.noise[row, i]
            if low <= -furthest and high >= furthest:
                continue
            self.span[k] = self.width[row, i] * r * inverse
            if high == INFINITY:
                low, high, inverse = high, low, -inverse
            self.low[k], self.high[k] = low * inverse, high * inverse
            for axis in range(self.q):
                self.slopes[k * self.q + axis] = self.loadings[row, i, axis] * inverse
            k += 1
        self.n_limited = k
        for axis in range(self.q):
            self.centre[axis] = 0.0

    cdef void recentre(self) noexcept nogil:
        # On the posterior's mean.
        cdef Py_ssize_t i, axis
        for axis in range(self.q):
            self.centre[axis] = self.posterior.mean[axis]
            for i in range(self.n_limited):
                self.low[i] -= self.slopes[i * self.q + axis] * self.centre[axis]
                self.high[i] -= self.slopes[i * self.q + axis] * self.centre[axis]

    cdef double whiten(self) noexcept nogil:
        # Sets `root`, and returns the safe lattice's nodes for the factors' prior. They are
        # infinite if rounding would spoil the root.
        cdef Py_ssize_t i, a, b, q = self.q
        cdef double[MOST_FACTORS] diagonal
        cdef double total, n_nodes = SHAPES[q].n_nodes
        for a in range(q):
            for b in range(q):
                total = a == b
                for i in range(self.n_limited * (b <= a)):
                    total += self.slopes[i * q + a] * self.slopes[i * q + b]
                self.root[a * q + b] = total
            diagonal[a] = self.root[a * q + a]
        if not invert(self.root, q, q, True):
            return INFINITY
        for a in range(q):
            if not 0.0 < diagonal[a] * self.root[a * q + a] ** 2 < 1e12:
                return INFINITY
            n_nodes /= self.root[a * q + a]
        return n_nodes

    cdef double variance(self, const double* root, Py_ssize_t i) noexcept nogil:
        # Of a coordinate's slopes times root' z, for standard z.
        cdef Py_ssize_t a, b
        cdef double part, total = 0.0
        for a in range(self.q):
            part = 0.0
            for b in range(a + 1):
                part += root[a * self.q + b] * self.slopes[i * self.q + b]
            total += part * part
        return total

    cdef double log_floor(self) noexcept nogil:
        # A lower bound on log P, since the log integrand bends no faster than I + A'A.
        cdef double[MOST_FACTORS] v = [0.0, 0.0, 0.0]
        cdef double found, height, trace = 1.0
        cdef Py_ssize_t i
        self.basis[0][0] = 0.0
        self.log_integrand(v, 1, &found, &height)
        for i in range(self.n_limited * self.q):
            trace += self.slopes[i] * self.slopes[i]
        for i in range(self.q):
            found -= 0.5 * (self.centre[i] * self.centre[i] + log(trace))
        return found

    cdef void plan_inside(self, Py_ssize_t row, double r) noexcept nogil:
        cdef Py_ssize_t i, n_fitted
        cdef double least, bend = 0.0, steepest = 0.0, own, reach
        self.outside, self.least_outside, self.remote = False, 0.0, 8.7
        self.load(row, r, INFINITY)
        self.depth, self.stretch, self.n_safe = SHAPES[self.q].depth, 1.0, INFINITY
        self.fit_posterior()
        least, n_fitted = self.log_floor(), self.n_limited
        if not least > LOWEST:
            return
        self.load(row, r, sqrt(2 * (NEGLIGIBLE + log(2 * n_fitted + 1) - least)))
        if self.n_limited < n_fitted:
            self.fit_posterior()
        else:
            self.recentre()
        self.n_safe = self.whiten()
        for i in range(self.q):
            self.n_safe *= self.posterior.root[i * self.q + i]
        for i in range(self.q * self.q):
            bend += self.root[i] * self.root[i]
        for i in range(self.n_limited):
            own = self.variance(self.root, i)
            bend += self.posterior.precision[i] * own
            reach = NEAR * sqrt(1.0 + self.variance(self.posterior.root, i))
            if smaller(-self.low[i], self.high[i]) < reach:
                steepest = larger(own, steepest)
        self.choose_stretch(larger(bend, steepest))

    cdef void fit_posterior(self) noexcept nogil:
        self.posterior.start(
            Event(self.slopes, self.ones, self.low, self.high, self.span, self.n_limited))
        while self.posterior.sweep() and not self.is_stopped(16 * self.n_limited):
            pass
        self.recentre()

    cdef void plan_outside(self, double nearest, double log_least) noexcept nogil:
        # The nodes fill a ball, beyond which the factors have a negligible share of `log_least`.
        cdef Py_ssize_t i, a
        cdef double bend = 0.0, steepest = 0.0, level, variance
        self.outside, self.least_outside = True, 1e-190 if log_least > -380.0 else 0.0
        self.remote = sqrt(nearest * nearest + 76.0)
        self.depth = SHAPES[self.q].depth - log_least
        self.n_safe = self.whiten() * (self.depth / SHAPES[self.q].depth) ** (0.5 * self.q)
        for i in range(self.q * self.q):  # the mass beyond a wall lies within 1 / nearest of it
            bend += self.root[i] * self.root[i] * larger(nearest * nearest / 16, 1.0)
        for i in range(self.n_limited):
            level, variance = smaller(-self.low[i], self.high[i]), 1.0
            for a in range(self.q):
                variance += self.slopes[i * self.q + a] ** 2
            if level * level < variance * (nearest * nearest + NEAR * NEAR):
                steepest = larger(self.variance(self.root, i), steepest)
        self.choose_stretch(larger(bend, steepest))

    cdef void choose_stretch(self, double bend) noexcept nogil:
        # `bend` is the curvature to resolve, as a share of what the safe lattice resolves.
        self.stretch = STRETCH / sqrt(bend)
        # A slight stretch saves less than its failure wastes. Derivatives have no cosets to check,
        # but those in the loadings are for so many coordinates that they must rely on P's.
        if (self.differentiating and not self.n_loadings) or not 1.5 < self.stretch < INFINITY:
            self.stretch = 1.0

    cdef double forecast(self) noexcept nogil:
        return self.n_safe / self.stretch ** self.q

    cdef void set_basis(self) noexcept nogil:
        cdef Py_ssize_t a, b, c, q = self.q
        for a in range(q):
            for b in range(a, q):
                self.basis[a][b] = 0.0
                for c in range(a, b + 1):
                    self.basis[a][b] += self.root[c * q + a] * SHAPES[q].basis[c][b]
                self.basis[a][b] *= self.stretch

    cdef Answer refine(self, Answer found) noexcept nogil:
        # Ever finer lattices, while they are affordable. Each replaces `found` if it is better.
        cdef double log_value, spread = 0.0, shrink, finest, left = 1.5 * self.allowed
        if not 0.0 < self.forecast() <= self.allowed:
            return found
        while True:
            self.set_basis()
            if self.n_loadings:
                self.sums[:, :] = 0.0
            log_value = self.log_sum(left, &spread)
            self.has_sums = not isnan(log_value) and (self.stretch == 1.0 or spread < ROUGHEST)
            if isnan(log_value):
                return found
            if self.stretch == 1.0:
                return Answer(log_value, SAFE_ERROR)
            if spread < 0.01 and 2 * spread < found.error:
                found = Answer(log_value, 2 * spread + SAFE_ERROR)
            if spread < TOLERANCE + 1e-15 * fabs(log_value):
                return found
            # The log of the spread grows as the first or second power of one over the step.
            shrink = (log(smaller(spread, 0.5)) / log(TOLERANCE)) ** 0.8
            shrink = smaller(larger(shrink, 0.4), 0.75)
            if shrink * self.stretch < 1.3:
                shrink = 1.0 / self.stretch
            left -= self.n_nodes
            finest = (self.n_nodes / left) ** (1.0 / self.q) * 1.05
            if not finest < 0.8:
                return found
            shrink = larger(shrink, finest)
            self.stretch = 1.0 if shrink * self.stretch < 1.001 else shrink * self.stretch

    cdef Answer least_margin(self, Py_ssize_t row, double r) noexcept nogil:
        cdef double low, high, width, log_mass, least = 0.0
        cdef Py_ssize_t i
        for i in range(self.lower.shape[1]):
            low, high = self.lower[row, i] * r, self.upper[row, i] * r
            width = self.width[row, i] * r
            loops().truncate(&low, &high, &width, NULL, &log_mass, NULL, 1)
            least = smaller(log_mass, least)
        return Answer(least, 1.0)

    cdef double boole_bound(self, Py_ssize_t row, double r) noexcept nogil:
        # A lower bound on log P, if there is one above `near_one`. Otherwise -inf.
        cdef double total = 0.0, most = -expm1(self.near_one)
        cdef Py_ssize_t i
        for i in range(self.lower.shape[1]):
            total += upper_tail(larger(self.upper[row, i] * r, 0.0))
            total += upper_tail(larger(-self.lower[row, i] * r, 0.0))
            if not total < most:
                return -INFINITY
        return log1p(-total)

    cdef Answer inside(self, Py_ssize_t row, double r) noexcept nogil:
        cdef double bound = self.boole_bound(row, r)
        if bound > -INFINITY:
            return Answer(bound, -bound)
        self.plan_inside(row, r)
        cdef Answer found = self.refine(Answer(0.0, 1.0))
        return found if found.error < 1.0 else self.least_margin(row, r)

    cdef Answer plan_beyond(self, Py_ssize_t row, double r) noexcept nogil:
        # For the complement of a box that holds the centre. Returns the sum of the walls' chances
        # of failing. Far out they seldom fail together, and that needs no nodes.
        cdef double nearest = INFINITY, log_sum = -INFINITY, variance = 1.0, level, furthest, count
        cdef Py_ssize_t i, side, size = self.lower.shape[1]
        for i in range(size):
            nearest = min(nearest, self.upper[row, i] * r, -self.lower[row, i] * r)
        furthest, count = sqrt(nearest * nearest + 2 * (NEGLIGIBLE + log(2 * size))), 0
        for i in range(size):
            for side in range(2):
                level = r * (self.upper[row, i] if side else -self.lower[row, i])
                if level <= furthest:
                    log_sum, count = log_add(log_sum, log_tail(level)), count + 1
                    variance = smaller(self.noise[row, i] ** 2, variance)
        # Bonferroni's second term, for the highest correlation that the noises allow.
        cdef double n_pairs = count * (count - 1) / 2
        cdef double overlap = n_pairs * exp(-nearest * nearest * variance / (4 - 2 * variance))
        cdef Answer found = Answer(smaller(log_sum, 0.0), smaller(overlap + SAFE_ERROR, 1.0))
        cdef bint is_enough = overlap < SAFE_ERROR and not self.differentiating
        self.stretch, self.n_safe = 1.0, 0.0 if is_enough else INFINITY
        if self.n_safe and log_sum > LOWEST:
            self.load(row, r, furthest)
            self.plan_outside(nearest, log_tail(nearest))
        return found

    cdef double rounding(self, Py_ssize_t row, bint complement, double misfit,
                         double log_prob) noexcept nogil:
        # The squared means of the standardised noises add up to at most -2 log P. A complement is
        # never pinched, so rounded limits do it no harm however faint the noise is.
        cdef double pinch = 4.0 + self.lower.shape[1], precision = 0.0
        cdef Py_ssize_t i
        for i in range(self.n_limited * self.q * (not complement)):
            pinch += self.slopes[i] * self.slopes[i]
        for i in range(self.lower.shape[1] * (misfit > 0.0)):
            precision += 1.0 / (self.noise[row, i] * self.noise[row, i])
        return (LIMIT_ROUNDING * sqrt(pinch) + misfit * precision) * (1.0 - log_prob)

    cdef double most_needed(self, Py_ssize_t row, double r) noexcept nogil:
        if self.boole_bound(row, r) > -INFINITY:
            self.plan_beyond(row, r)
            return self.forecast()
        self.load(row, r, INFINITY)
        cdef double for_the_prior = self.whiten()
        if for_the_prior <= self.allowed:  # the posterior is narrower, so it need not be fitted
            return for_the_prior
        self.plan_inside(row, r)
        return self.forecast()

    def forecasts(self, const double[::1] scales):
        """Roughly the most nodes that P needs, at one scale each. Too many count as infinite."""
        result = np.empty(scales.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t row
        cdef double n_nodes
        with nogil:
            for row in range(scales.shape[0]):
                n_nodes = self.most_needed(row, scales[row])
                out[row] = n_nodes if n_nodes <= self.allowed else INFINITY
                self.raise_if_stopped()
        return result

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
                        found = self.refine(self.plan_beyond(row, r))
                    else:
                        found = self.inside(row, r)
                    self.raise_if_stopped()
                    if found.log_value == -INFINITY:
                        found.error = 0.0
                    elif found.error < 1.0:
                        found.error += self.rounding(row, complement, misfit[row], found.log_value)
                    out[0, row, k], out[1, row, k] = smaller(found.log_value, 0.0), found.error
        return result

    cdef void visit(self, const double* v, Py_ssize_t n) noexcept nogil:
        # Every coordinate has derivatives, so none is left out here or turned round.
        if not self.differentiating or self.is_stopped(n * self.lower.shape[1] * 4):
            return
        cdef double[RUN] s, weight
        cdef double shift, log_weight = self.log_weight - 0.5 * self.origin * self.origin
        cdef bint outside = self.outside
        cdef Py_ssize_t i, k, axis, row = self.row
        self.size = self.lower.shape[1]
        for i in range(self.size):
            shift = 0.0
            for axis in range(1, self.q):
                shift += self.loadings[row, i, axis] * (self.centre[axis] + v[axis])
            self.place(i, self.lower[row, i] * self.r - shift, self.upper[row, i] * self.r - shift,
                       self.width[row, i] * self.r, self.loadings[row, i, 0], self.noise[row, i])
        for axis in range(self.q):
            log_weight += log(self.basis[axis][axis]) - LOG_SQRT_2PI
            self.held[axis] = self.centre[axis] + v[axis]
            log_weight -= 0.5 * self.held[axis] ** 2 if axis else 0.0
        for k in range(n):
            s[k] = v[0] + k * self.basis[0][0]
        self.outside = False
        self.evaluate(s, weight, n)
        self.outside = outside
        for k in range(n):
            weight[k] += log_weight
        loops().exponentials(weight, weight, n)
        self.add_derivatives(self.r, &self.noise[row, 0], s, weight, n, self.sums, self.means)

    def derivatives(self, const Py_ssize_t[::1] rows, const double[::1] scales,
                    const double[::1] log_weights, const unsigned char[::1] near_one,
                    bint in_loadings=False):
        """As in `OneFactor`. A table starts with NaN if its lattices are not affordable."""
        cdef Py_ssize_t node, line, i, size = self.lower.shape[1]
        cdef Py_ssize_t n_lines = 4 + self.loadings.shape[2] if in_loadings else 3 + size
        result = np.zeros((self.lower.shape[0], n_lines, size))
        cdef double[:, :, ::1] tables = result
        self.means = np.empty((N_NODES + 1, 0 if in_loadings else size))
        if in_loadings:  # a lattice may turn out too coarse, so its sums are kept apart
            self.sums = np.empty((n_lines, size))
        self.differentiating, self.n_loadings = True, in_loadings
        with nogil:
            for node in range(rows.shape[0]):
                self.row, self.r, self.log_weight = rows[node], scales[node], log_weights[node]
                if isnan(tables[self.row, 0, 0]):
                    continue
                if near_one[self.row]:  # the derivatives are where the complement is
                    self.plan_beyond(self.row, self.r)
                else:
                    self.plan_inside(self.row, self.r)
                if in_loadings:
                    self.n_loadings = self.count_factors(self.row)
                else:
                    self.sums = tables[self.row]
                self.has_sums = False
                self.refine(Answer(0.0, 1.0))
                for line in range(n_lines * (in_loadings and self.has_sums)):
                    for i in range(size):
                        tables[self.row, line, i] += self.sums[line, i]
                if not self.has_sums:
                    tables[self.row, 0, 0] = NAN
                self.raise_if_stopped()
        self.differentiating, self.n_loadings = False, 0
        return result
