"""One fixed-point solver for expectation propagation (EP) and minimax tilting.

Both look for a Gaussian N(mean, inv(inv(cov) + diag(tau))), with mean = cov @ beta, whose every
marginal mean is that of its cavity, truncated. A cavity has the mean `mean - variance * beta`. EP
takes its variance from that Gaussian; minimax tilting holds it at the conditional variance of the
ordered prior, and the same update is then Newton's method for Botev's saddle point.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, expm1, fabs, log, sqrt
from libc.string cimport memcpy, memset

from .dispatch cimport loops
from .interval cimport interval_moments, larger, smaller

# A site may shrink its cavity's variance by this much. The pass divides the site out again, and
# loses as many digits.
cdef double MAX_SHRINK = 1e5
cdef double MIN_SHRINK = 1e-9  # keeps tau positive
cdef double MAX_ERROR = 0.2  # deviations: sites further from their fixed point are dropped
cdef double NUDGE = 1e-5  # the relative step of a difference in r: the cube root of rounding
cdef double FAST = 10.0  # deviations by which the limits move for each unit of log r
cdef double SHAPE_STEP = 0.02  # deviations, for a second difference

USABLE = MAX_ERROR

cdef enum:
    MAX_ROUNDS = 40  # this, the next, MAX_ERROR and the damping factors were set by hand
    REUSES = 6  # steps that move the mean alone, for each factorisation
    N_COLUMNS = 64  # of the correlation matrix, for the strength; larger problems are sampled
    MAX_ENTRIES = 1 << 20  # in those columns; very long chains make do with fewer
    POLL_WORK = 1 << 16  # nodes updated between looks for an interrupt
    LARGE = 256  # nodes: from here on one round is worth a look


cdef class Conditioner:
    """A stack of priors, of which one at a time has its precision raised by diag(tau)."""

    cdef bint condition(self, Py_ssize_t row, const double* tau, double* cavity) noexcept nogil:
        # Sets each node's variance without its own site. False if the factorisation failed.
        return False

    cdef double log_shrinkage(self) noexcept nogil:
        # The log of the factor by which the sites have shrunk the volume.
        return NAN

    cdef void respond(self, const double* force, double* mean, double* beta) noexcept nogil:
        # From a change in the sites' linear terms to those in the mean and in inv(cov) @ mean.
        pass

    cdef void covariances(self, const Py_ssize_t* nodes, Py_ssize_t count, double* out,
                          double* spare) noexcept nogil:
        # Some rows of the covariance under the sites. `spare` has room for count + 1 rows.
        cdef Py_ssize_t k
        for k in range(count):
            memset(spare, 0, self.size * sizeof(double))
            spare[nodes[k]] = 1.0
            self.respond(spare, out + k * self.size, spare + self.size)


cdef struct Limits:
    const double* lower
    const double* upper
    const double* width
    double scale


cdef inline double truncated(Limits* box, Py_ssize_t i, double centre, double variance,
                             double* share) noexcept nogil:
    # The shift in the mean of N(centre, variance) from node i's limits, and the variance left.
    cdef double sd = sqrt(variance), inverse = 1.0 / sd, shift
    interval_moments((box.lower[i] * box.scale - centre) * inverse,
                     (box.upper[i] * box.scale - centre) * inverse,
                     box.width[i] * box.scale * inverse, &shift, share)
    share[0] = larger(share[0], 1e-300)
    return shift * sd


# The rows of Solver.table. An iterate is the first four, and a trial has the shape of the middle.
cdef enum:
    TAU, VARIANCE, MEAN, BETA, GAP, WANTED
    TRIAL = 6, BEST = 10, FORCE = 14, UNITS, SHARE, N_ROWS


@cython.final
cdef class Solver:
    cdef Conditioner prior
    cdef double[:, ::1] table, columns, spare
    cdef Limits box
    cdef Py_ssize_t size, row, work
    cdef bint minimax, posterior_is_best
    cdef double tolerance

    def __init__(self, Conditioner prior, bint minimax, double tolerance):
        self.prior, self.size, self.minimax, self.tolerance = prior, prior.size, minimax, tolerance
        self.table = np.empty((N_ROWS, self.size))
        if not minimax:
            count = min(max(MAX_ENTRIES // self.size, 8), N_COLUMNS, self.size)
            self.columns = np.empty((count, self.size))
            self.spare = np.empty((count + 1, self.size))

    cdef inline double* line(self, Py_ssize_t name) noexcept nogil:
        return &self.table[name, 0]

    cdef inline void copy(self, Py_ssize_t target, Py_ssize_t source) noexcept nogil:
        memcpy(self.line(target), self.line(source), 4 * self.size * sizeof(double))

    cdef void mismatch(self, Py_ssize_t at) noexcept nogil:
        # From the mean and beta at `at` and after it: how far beta is from what each truncated
        # cavity asks for, and the tau that it asks for.
        cdef Py_ssize_t i
        cdef double variance, beta, shift, share
        for i in range(self.size):
            variance, beta = self.table[VARIANCE, i], self.table[at + 1, i]
            shift = truncated(&self.box, i, self.table[at, i] - variance * beta, variance, &share)
            share = smaller(larger(share, 1.0 / MAX_SHRINK), 1.0 - MIN_SHRINK)
            self.table[at + 2, i] = shift / variance - beta
            self.table[at + 3, i] = (1.0 - share) / (share * variance)

    cdef double misfit(self, Py_ssize_t at) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0.0
        for i in range(self.size):
            total += self.table[at + 2, i] * self.table[at + 2, i] * self.table[UNITS, i]
        return total

    cdef void try_force(self) noexcept nogil:
        cdef Py_ssize_t i
        self.prior.respond(self.line(FORCE), self.line(TRIAL), self.line(TRIAL + 1))
        for i in range(self.size):
            self.table[TRIAL, i] += self.table[MEAN, i]
            self.table[TRIAL + 1, i] += self.table[BETA, i]

    cdef void settle_mean(self) noexcept nogil:
        # Quasi-Newton steps on one factorisation, each kept only if it helps.
        cdef Py_ssize_t i, attempt
        cdef double length = 1.0, misfit, found
        cdef double* tau = self.line(TAU)
        cdef double* variance = self.line(VARIANCE)
        for i in range(self.size):
            self.table[UNITS, i] = variance[i] * (1.0 + tau[i] * variance[i])
        misfit = self.misfit(MEAN)
        for attempt in range(REUSES):
            if not misfit > self.tolerance * self.tolerance * smaller(1.0, 50.0 / self.size):
                return
            for i in range(self.size):
                self.table[FORCE, i] = length * self.table[GAP, i] * (
                    1.0 + smaller(self.table[WANTED, i], tau[i]) * variance[i])
            self.try_force()
            self.mismatch(TRIAL)
            found = self.misfit(TRIAL)
            if found < misfit:
                self.copy(MEAN, TRIAL)
                misfit = found
            else:
                length *= 0.4

    cdef double error(self) noexcept nogil:
        # The largest mismatch, in standard deviations.
        cdef Py_ssize_t i
        cdef double variance, kept, asked, own, worst = 0.0, total = 0.0, shrunk = 1.0
        for i in range(self.size):
            variance = self.table[VARIANCE, i]
            kept = 1.0 + self.table[TAU, i] * variance
            asked = 1.0 + self.table[WANTED, i] * variance
            own = fabs(self.table[GAP, i]) * sqrt(variance * asked)
            if not self.minimax:
                own = larger(0.5 * fabs(log(asked / kept)), own)
            worst, total, shrunk = larger(own, worst), total + own, shrunk + 1.0 - 1.0 / kept
        if not total < INFINITY:
            return INFINITY
        # Many faint sites, each nearly right, can be far off together along a direction they share.
        return worst if self.minimax else larger(worst, total / shrunk)

    cdef double one_round(self, double damping) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* tau = self.line(TAU)
        cdef double* wanted = self.line(WANTED)
        for i in range(self.size):
            tau[i] = wanted[i] if self.minimax else tau[i] + damping * (wanted[i] - tau[i])
            self.table[FORCE, i] = damping * self.table[GAP, i] * (
                1.0 + wanted[i] * self.table[VARIANCE, i])
        if not self.prior.condition(self.row, tau, self.line(UNITS if self.minimax else VARIANCE)):
            return INFINITY
        if not self.minimax:
            self.try_force()
            self.copy(MEAN, TRIAL)
            self.mismatch(MEAN)
        self.settle_mean()
        return self.error()

    cdef double iterate(self, object poll) except -1.0 nogil:
        # Leaves the best iterate in place, and returns its error.
        cdef double best = INFINITY, before = INFINITY, error, damping = 1.0
        cdef Py_ssize_t attempt
        self.mismatch(MEAN)
        for attempt in range(MAX_ROUNDS):
            self.work += POLL_WORK if self.size >= LARGE else self.size
            if self.work >= POLL_WORK:
                self.work = 0
                with gil:
                    poll()
            error = self.one_round(damping)
            self.posterior_is_best = error < best
            if error < best:
                best = error
                self.copy(BEST, TAU)
            if not self.tolerance < error < INFINITY:
                break
            damping = smaller(larger(damping * (1.2 if error < 0.8 * before else 0.6), 0.1), 1.0)
            before = error
        if best < INFINITY:
            self.copy(TAU, BEST)
        return best

    cdef double log_prob(self) noexcept nogil:
        # EP's approximation to it.
        cdef Py_ssize_t i
        cdef double variance, beta, centre, inverse, total = self.prior.log_shrinkage()
        for i in range(self.size):
            variance, beta = self.table[VARIANCE, i], self.table[BETA, i]
            centre, inverse = self.table[MEAN, i] - variance * beta, 1.0 / sqrt(variance)
            self.table[TRIAL, i] = (self.box.lower[i] * self.box.scale - centre) * inverse
            self.table[TRIAL + 1, i] = (self.box.upper[i] * self.box.scale - centre) * inverse
            self.table[TRIAL + 2, i] = self.box.width[i] * self.box.scale * inverse
            total += 0.5 * (log(1.0 + self.table[TAU, i] * variance) - beta * centre)
        loops().truncate(self.line(TRIAL), self.line(TRIAL + 1), self.line(TRIAL + 2), NULL,
                         self.line(FORCE), NULL, self.size)
        for i in range(self.size):
            total += self.table[FORCE, i]
        return total

    cdef double gap_slopes(self, double growth) noexcept nogil:
        # The derivative in r of each node's gap, into FORCE, if the mean and beta grow as
        # r ** growth. Returns the sum of their squares, in deviations.
        cdef Py_ssize_t i, side
        cdef double r = self.box.scale, step, variance, total = 0.0
        memset(self.line(FORCE), 0, self.size * sizeof(double))
        for side in range(2):
            step = NUDGE if side else -NUDGE
            self.box.scale = r * (1.0 + step)
            for i in range(self.size):
                self.table[TRIAL, i] = self.table[MEAN, i] * (1.0 + growth * step)
                self.table[TRIAL + 1, i] = self.table[BETA, i] * (1.0 + growth * step)
            self.mismatch(TRIAL)
            for i in range(self.size):
                self.table[FORCE, i] += self.table[TRIAL + 2, i] / (2 * step * r)
        self.box.scale = r
        for i in range(self.size):
            variance = self.table[VARIANCE, i]
            total += self.table[FORCE, i] ** 2 * variance * (1.0 + self.table[TAU, i] * variance)
        return total

    cdef void find_slopes(self) noexcept nogil:
        # The derivatives of the mean and beta in r, into the trial, by one step of Newton's method.
        # That leaves a share of the first error. A thin region away from the centre moves by many
        # of its widths, so there the step starts from a mean that moves with it.
        cdef Py_ssize_t i
        cdef double growth = 0.0, still = self.gap_slopes(0.0)
        if still * self.box.scale * self.box.scale > FAST * FAST:
            if self.gap_slopes(1.0) < still:
                growth = 1.0
            else:
                self.gap_slopes(0.0)
        for i in range(self.size):
            self.table[FORCE, i] *= 1.0 + smaller(self.table[TAU, i] * self.table[VARIANCE, i],
                                                  MAX_SHRINK)
        self.prior.respond(self.line(FORCE), self.line(TRIAL), self.line(TRIAL + 1))
        for i in range(self.size):
            self.table[TRIAL, i] += growth * self.table[MEAN, i] / self.box.scale
            self.table[TRIAL + 1, i] += growth * self.table[BETA, i] / self.box.scale

    cdef void find_shapes(self, double* skew, double* kurtosis, double* inverse) noexcept nogil:
        # Of the truncated cavities, by derivatives of their variances. Also each site's SHARE of
        # its node's precision, and one over that node's deviation.
        cdef Py_ssize_t i
        cdef double variance, centre, step, middle, above, below
        for i in range(self.size):
            variance = self.table[VARIANCE, i]
            centre = self.table[MEAN, i] - variance * self.table[BETA, i]
            truncated(&self.box, i, centre, variance, &middle)
            step = SHAPE_STEP * sqrt(variance / middle)
            truncated(&self.box, i, centre + step, variance, &above)
            truncated(&self.box, i, centre - step, variance, &below)
            skew[i] = (above - below) / (2 * SHAPE_STEP * middle)
            kurtosis[i] = ((above + below) / middle - 2.0) / (SHAPE_STEP * SHAPE_STEP)
            variance /= 1.0 + self.table[TAU, i] * variance
            self.table[SHARE, i], inverse[i] = self.table[TAU, i] * variance, 1.0 / sqrt(variance)

    cdef void choose_columns(self, const double* importance, Py_ssize_t* nodes,
                             double* weights) noexcept nogil:
        # All of them, or some in proportion to `importance`, each with the weight it stands for.
        cdef Py_ssize_t k, i = 0, count = self.columns.shape[0]
        cdef double total = 0.0, reached = importance[0]
        for k in range(self.size):
            total += importance[k]
        for k in range(count):
            if count == self.size:
                nodes[k], weights[k] = k, 1.0
                continue
            while reached < total * (k + 0.5) / count and i + 1 < self.size:
                i += 1
                reached += importance[i]
            nodes[k], weights[k] = i, total / count / importance[i]

    cdef (double, double) trade_off(self) noexcept nogil:
        # `shared` and `cost`, as `_engine/methods/sequential/proposal/strength.py` defines them.
        cdef double* skew = self.line(TRIAL)
        cdef double* kurtosis = self.line(TRIAL + 1)
        cdef double* inverse = self.line(TRIAL + 2)
        cdef double* share = self.line(SHARE)
        cdef Py_ssize_t[N_COLUMNS] nodes
        cdef double[N_COLUMNS] weights
        cdef Py_ssize_t i, j, k, count = self.columns.shape[0]
        cdef double rho, square, second, third, fourth, term
        cdef double shared = 0.0, squares = 0.0, cost = 0.0
        self.find_shapes(skew, kurtosis, inverse)
        for i in range(self.size):
            self.table[UNITS, i] = share[i] + fabs(skew[i]) + 0.25 * fabs(kurtosis[i])
        self.choose_columns(self.line(UNITS), nodes, weights)
        self.prior.covariances(nodes, count, &self.columns[0, 0], &self.spare[0, 0])
        for k in range(count):
            j, second, third, fourth = nodes[k], 0.0, 0.0, 0.0
            self.columns[k, j] = 0.0
            for i in range(self.size):
                rho = smaller(larger(self.columns[k, i] * inverse[i] * inverse[j], -1.0), 1.0)
                square = rho * rho + 1e-60  # its powers must not be slow subnormals
                second += share[i] * square
                third += skew[i] * square * rho
                fourth += kurtosis[i] * square * square
            term = weights[k] * (skew[j] * third / 6 + kurtosis[j] * fourth / 18)
            shared, squares = shared + term, squares + term * term
            cost += weights[k] * share[j] * second
        if count < self.size:  # plus the error of sampling
            shared += sqrt(larger(squares - shared * shared / count, 0.0))
        return larger(0.0, shared), cost + 1e-300

    cdef (double, double) correction(self) noexcept nogil:
        # To `log_prob`, which it must follow, by Opper, Paquet and Winther (2013); and an error.
        # The error has three parts: the size of the correction's terms; the later terms, which
        # matter where a limit rarely binds; and a floor that only independence removes. Their
        # weights were fitted on the problems of `benchmarks/ep.py`.
        cdef double* skew = self.line(TRIAL)
        cdef double* kurtosis = self.line(TRIAL + 1)
        cdef double* inverse = self.line(TRIAL + 2)
        cdef double* cut = self.line(FORCE)  # the root of the chance that a limit cuts the cavity
        cdef double* root = self.line(UNITS)
        cdef Py_ssize_t[N_COLUMNS] nodes
        cdef Py_ssize_t i, j, k, first = 0, count
        cdef double rho, square, third, fourth
        cdef double total = 0.0, sizes = 0.0, later = 0.0, coupling = 0.0, capped = 0.0
        self.find_shapes(skew, kurtosis, inverse)
        for i in range(self.size):
            cut[i] = sqrt(smaller(-expm1(cut[i]), 0.5))
            root[i] = sqrt(cut[i])
            if self.table[TAU, i] * self.table[VARIANCE, i] > MAX_SHRINK / 2:
                capped += (1.0 + self.table[BETA, i] ** 2 * self.table[VARIANCE, i]) / MAX_SHRINK
        while first < self.size:
            count = min(self.columns.shape[0], self.size - first)
            for k in range(count):
                nodes[k] = first + k
            self.prior.covariances(nodes, count, &self.columns[0, 0], &self.spare[0, 0])
            for k in range(count):
                j = first + k
                for i in range(j):
                    rho = smaller(larger(self.columns[k, i] * inverse[i] * inverse[j], -1.0), 1.0)
                    square = rho * rho + 1e-60
                    third = skew[i] * skew[j] * square * rho / 6
                    fourth = kurtosis[i] * kurtosis[j] * square * square / 24
                    total, sizes = total + third + fourth, sizes + fabs(third) + fabs(fourth)
                    later += cut[i] * cut[j] * square * square
                    coupling += root[i] * root[j] * square
            first += count
        return total, 0.15 * sizes + 0.2 * later + 5e-5 * smaller(100 * coupling, 1.0) + capped

    cdef int corrected(self, object poll, double* log_prob, double* error) except -1 nogil:
        # From no sites. Both results are NaN if EP fails.
        cdef Py_ssize_t i
        cdef double mismatch, value, shift
        for i in range(self.size):
            self.table[MEAN, i] = self.table[BETA, i] = self.table[TAU, i] = 0.0
            self.table[VARIANCE, i] = 1.0
        mismatch = self.iterate(poll)
        if not mismatch < MAX_ERROR:
            log_prob[0] = error[0] = NAN
            return 0
        if not self.posterior_is_best:
            self.prior.condition(self.row, self.line(TAU), self.line(UNITS))
        value = self.log_prob()
        shift, error[0] = self.correction()
        error[0] += self.size * (mismatch * mismatch + 1e-14) - 1e-13 * smaller(value, 0.0)
        log_prob[0] = smaller(0.0, value + shift)
        return 0

    cdef void load(self, Py_ssize_t row, double scale, const double[:, ::1] lower,
                   const double[:, ::1] upper, const double[:, ::1] width,
                   const double[:, :, ::1] mean, const double[:, :, ::1] beta,
                   const double[:, ::1] tau, const double[:, ::1] variance) noexcept nogil:
        cdef Py_ssize_t i
        self.row = row
        self.box = Limits(&lower[row, 0], &upper[row, 0], &width[row, 0], scale)
        for i in range(self.size):
            self.table[MEAN, i] = mean[row, 0, i] + scale * mean[row, 1, i]
            self.table[BETA, i] = beta[row, 0, i] + scale * beta[row, 1, i]
            self.table[TAU, i], self.table[VARIANCE, i] = tau[row, i], variance[row, i]


def solve(Conditioner prior, limits, const double[::1] scale, start, bint minimax, bint follows,
          double tolerance, poll):
    """The fields of `Sites` at each problem's scale, from `start`: mean, beta, tau and variance.

    If the sites `follow` r, they do so to first order. Otherwise they go in the coefficient of r,
    which the pass subtracts from a far limit before all else. Where the solver fails they are 0.
    """
    cdef const double[:, ::1] lower, upper, width, first_tau, first_variance
    cdef const double[:, :, ::1] first_mean, first_beta
    lower, upper, width = limits
    first_mean, first_beta, first_tau, first_variance = start
    cdef Py_ssize_t row, i, k, n = lower.shape[0], size = prior.size
    located, sized, summary = np.zeros((2, n, 2, size)), np.zeros((2, n, size)), np.empty((4, n))
    cdef double[:, :, :, ::1] affine = located
    cdef double[:, :, ::1] plain = sized
    cdef double[:, ::1] totals = summary
    cdef Solver solver = Solver(prior, minimax, tolerance)
    cdef double value, slope
    with nogil:
        for row in range(n):
            solver.load(row, scale[row], lower, upper, width, first_mean, first_beta, first_tau,
                        first_variance)
            totals[:, row] = NAN
            totals[0, row] = solver.iterate(poll)
            if not totals[0, row] < MAX_ERROR:
                plain[1, row, :] = 1.0
                continue
            if not solver.posterior_is_best:
                prior.condition(row, solver.line(TAU), solver.line(UNITS))
            if not minimax:
                totals[1, row], totals[2, row] = solver.trade_off()
                totals[3, row] = solver.log_prob()
            if follows:
                solver.find_slopes()
            for i in range(size):
                for k in range(2):
                    value = solver.table[MEAN + k, i]
                    slope = solver.table[TRIAL + k, i] if follows else value
                    affine[k, row, 0, i] = value - scale[row] * slope if follows else 0.0
                    affine[k, row, 1, i] = slope
                plain[1, row, i] = solver.table[VARIANCE, i]
                if lower[row, i] > -INFINITY or upper[row, i] < INFINITY:
                    plain[0, row, i] = smaller(solver.table[TAU, i], MAX_SHRINK / plain[1, row, i])
    return {"mean": located[0], "beta": located[1], "tau": sized[0], "variance": sized[1],
            "error": summary[0], "shared": summary[1], "cost": summary[2], "guess": summary[3]}


def corrected_log_probs(Conditioner prior, limits, const double[:, :] scales, double tolerance,
                        poll):
    """EP's corrected log P and its error (2, n, k) at the scales (n, k), for unit variances."""
    cdef const double[:, ::1] lower, upper, width
    lower, upper, width = limits
    result = np.empty((2, scales.shape[0], scales.shape[1]))
    cdef double[:, :, ::1] out = result
    cdef Solver solver = Solver(prior, False, tolerance)
    cdef Py_ssize_t row, k
    with nogil:
        for row in range(scales.shape[0]):
            for k in range(scales.shape[1]):
                solver.row = row
                solver.box = Limits(&lower[row, 0], &upper[row, 0], &width[row, 0], scales[row, k])
                solver.corrected(poll, &out[0, row, k], &out[1, row, k])
    return result


def cavity_variances(Conditioner prior, const double[:, ::1] tau):
    """Of each node without its own site. NaN where the factorisation failed."""
    result = np.empty((tau.shape[0], tau.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row
    with nogil:
        for row in range(tau.shape[0]):
            if not prior.condition(row, &tau[row, 0], &out[row, 0]):
                out[row, :] = NAN
    return result
