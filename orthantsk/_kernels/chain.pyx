"""Boxes under a first-order Markov chain with unit variances, by a recursion on grids.

x[k] is rho[k] x[k - 1] plus noise[k] times a standard normal, with rho[0] = 0. The recursion
carries g(y), the chance that all earlier steps were inside given x[k] = y. The chain is reversible,
so that is a Gaussian average of the step before, and it never underflows where it matters.

In a tail the chain is first moved to its most likely path m. With beta = inv(cov) m, that
multiplies P by exp(-m beta / 2), and each step by exp(-beta y), which is at most 1 inside.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, ceil, exp, fabs, floor, log, pow, sqrt

from .blas cimport gemv
from .dispatch cimport PANEL_NODES, loops
from .interval cimport LOG_SQRT_2PI, larger, smaller
from .one_factor cimport nearest_to_zero

cdef double[PANEL_NODES] NODES = (np.polynomial.legendre.leggauss(PANEL_NODES)[0] + 1) / 2
cdef double[PANEL_NODES] WEIGHTS = np.polynomial.legendre.leggauss(PANEL_NODES)[1] / 2

# A panel's length, in deviations of the integrand. The first is good to about 1e-9 a step, and the
# second to 1e-12. The answer is the second's, and their difference is its error.
cdef double COARSE = 7.4, FINE = 6.0
cdef double STEEPEST = 22.0  # the fall of an exponential that one panel can follow
cdef double MOST_NODES = 2e6  # of a grid
# A complement's grid must reach the walls. Beyond this many deviations a bound has five digits of
# the logarithm, so the grid is only used if it costs little.
cdef double REMOTE = 1e3, REMOTE_COST = 1e7

# The grids of a whole chain serve a prefix too, if the later limits move its path by at most this
# many deviations. They are widened by as much.
cdef double MOST_DISPLACEMENT = 6.0
cdef double MOST_RISE = 100.0  # in logs, of what it gains by that: the grids hold no wider range

cdef enum:  # the rows of Chain.table
    LOWER, UPPER, WIDTH, RHO, NOISE, MODE, BETA, HELD, RATIO, PULL, N_FIELDS
cdef enum:
    POLL_WORK = 1 << 23  # kernel values between looks for an interrupt


cdef struct Grid:
    double start, length
    Py_ssize_t n_panels


@cython.final
cdef class Chain:
    """A stack of such boxes. Arrays have a row for each problem."""

    cdef const double[:, ::1] lower, upper, width, rho, noise
    cdef double[:, ::1] table, nodes
    cdef double[:, :, ::1] values  # at the last step and at this one: g, then any sources
    cdef double[:, :, ::1] at_walls  # (steps, 2, columns), with the logs of their units in `logs`
    cdef double[::1] logs
    cdef Py_ssize_t size, n_columns, work
    cdef double reach, panel, nearest, exits, widening
    cdef double* prefixes  # if set, a sweep leaves each prefix's log P here
    cdef bint outside
    cdef object poll

    def __init__(self, limits, rho, noise, poll):
        self.lower, self.upper, self.width = limits
        self.rho, self.noise, self.poll, self.size = rho, noise, poll, rho.shape[1]
        self.table, self.logs = np.zeros((N_FIELDS, self.size + 1)), np.empty(self.size)
        self.nodes, self.values = np.empty((3, 0)), np.empty((2, 1, 0))

    cdef void load(self, Py_ssize_t row, double r, bint outside) noexcept nogil:
        cdef Py_ssize_t k
        self.outside, self.nearest = outside, INFINITY
        for k in range(self.size):
            self.table[LOWER, k] = self.lower[row, k] * r
            self.table[UPPER, k] = self.upper[row, k] * r
            self.table[WIDTH, k] = self.width[row, k] * r
            self.table[RHO, k], self.table[NOISE, k] = self.rho[row, k], self.noise[row, k]
            self.table[MODE, k] = self.table[BETA, k] = self.table[HELD, k] = 0.0
            self.table[PULL, k] = 0.0
            self.nearest = min(self.nearest, self.table[UPPER, k], -self.table[LOWER, k])
        self.table[RHO, self.size], self.table[NOISE, self.size] = 0.0, 1.0

    cdef void reverse(self) noexcept nogil:
        cdef Py_ssize_t k, field, last
        for field in range(HELD + 1):
            last = self.size if field == RHO or field == NOISE else self.size - 1
            for k in range((last + 1) // 2):
                self.table[field, k], self.table[field, last - k] = (
                    self.table[field, last - k], self.table[field, k])

    cdef void solve_free(self) noexcept nogil:
        # The most likely path through the held nodes, and its beta. Between two held nodes it is a
        # bridge, found by a filter forwards and a sweep back.
        cdef Py_ssize_t k
        cdef double mean = 0.0, variance = 0.0, rho, noise, pull = 0.0, innovation
        for k in range(self.size):
            rho, noise = self.table[RHO, k], self.table[NOISE, k]
            self.table[RATIO, k] = rho * variance / (rho * rho * variance + noise * noise)
            mean, variance = rho * mean, rho * rho * variance + noise * noise
            if self.table[HELD, k]:
                mean, variance = self.table[UPPER if self.table[HELD, k] > 0 else LOWER, k], 0.0
            self.table[MODE, k] = mean
        for k in range(self.size - 1, 0, -1):
            self.table[MODE, k - 1] += self.table[RATIO, k] * (
                self.table[MODE, k] - self.table[RHO, k] * self.table[MODE, k - 1])
        for k in range(self.size - 1, -1, -1):
            innovation = self.table[MODE, k] - self.table[RHO, k] * self.table[MODE, max(k - 1, 0)]
            innovation /= self.table[NOISE, k] * self.table[NOISE, k]
            self.table[BETA, k], self.table[PULL, k] = innovation - pull, pull
            pull = self.table[RHO, k] * innovation

    cdef int poll_if_due(self) except -1 nogil:
        if self.work > POLL_WORK:
            self.work = 0
            with gil:
                self.poll()
        return 0

    cdef bint find_mode(self) except -1 nogil:
        # An active-set method: hold the nodes that are outside, and free those that pull inwards.
        cdef Py_ssize_t k, attempt
        cdef double held, slack
        cdef bint changed
        for attempt in range(min(2 * self.size + 20, 1000 + 100000000 // self.size)):
            self.solve_free()
            self.work += 10 * self.size
            self.poll_if_due()
            changed = False
            for k in range(self.size):
                held, slack = self.table[HELD, k], 1e-6 * self.table[NOISE, k]
                if held * self.table[BETA, k] > 1e-6:
                    # Across a narrow interval it goes straight to the other limit.
                    self.table[HELD, k] = -held if self.table[WIDTH, k] < slack else 0.0
                elif not held and self.table[MODE, k] < self.table[LOWER, k] - slack:
                    self.table[HELD, k] = -1.0
                elif not held and self.table[MODE, k] > self.table[UPPER, k] + slack:
                    self.table[HELD, k] = 1.0
                changed |= held != self.table[HELD, k]
            if not changed:
                return True
        return False

    cdef void set_effort(self, bint fine) noexcept nogil:
        # The errors of the steps add up, so a longer chain needs a little more.
        self.panel = (FINE if fine else COARSE) * pow(self.size, -1.0 / 28)
        self.reach = sqrt(2 * (21 + log(self.size))) + (1.2 if fine else 0.0) + self.widening

    cdef Grid cover(self, double start, double length, double precision,
                    double slope) noexcept nogil:
        cdef double count = length * (sqrt(precision) / self.panel + slope / STEEPEST)
        return Grid(start, length, <Py_ssize_t>smaller(larger(ceil(count), 1.0), MOST_NODES))

    cdef Grid grid(self, Py_ssize_t k) noexcept nogil:
        cdef double low = self.table[LOWER, k] - self.table[MODE, k], beta = self.table[BETA, k]
        cdef double high = self.table[UPPER, k] - self.table[MODE, k], length = self.table[WIDTH, k]
        cdef double far = self.reach + (larger(self.nearest, 0.0) if self.outside else 0.0)
        cdef double ahead = self.table[RHO, k + 1] / self.table[NOISE, k + 1]
        if self.table[HELD, k]:
            low = 0.0 if self.table[HELD, k] < 0 else -length
            high = length if self.table[HELD, k] < 0 else 0.0
            far = smaller(far, 0.6 * far * far / larger(fabs(beta) - self.widening, 0.0))
        if low < -far or high > far:
            low = larger(low, -far)
            length = smaller(high, far) - low
        cdef double slope = fabs(beta) + self.widening * fabs(self.table[HELD, k])
        if self.prefixes != NULL and self.displacement(k) <= MOST_DISPLACEMENT:
            slope += fabs(self.table[PULL, k])
        return self.cover(low, length, ahead * ahead + 1.0 / self.table[NOISE, k] ** 2, slope)

    cdef double cost(self) noexcept nogil:
        # The kernel values of one sweep.
        cdef Py_ssize_t k
        cdef double total = 0.0, band
        cdef Grid before = self.grid(0), now
        for k in range(1, self.size):
            now = self.grid(k)
            band = 2 * (self.reach + 1) * self.table[NOISE, k] * before.n_panels / before.length + 1
            total += now.n_panels * smaller(band, before.n_panels)
            if PANEL_NODES * larger(now.n_panels, before.n_panels) > MOST_NODES:
                return INFINITY
            before = now
        return total * PANEL_NODES * PANEL_NODES

    cdef int make_room(self) except -1 nogil:
        cdef Py_ssize_t k, most = 0
        for k in range(self.size):
            most = max(most, self.grid(k).n_panels * PANEL_NODES)
        if most > self.nodes.shape[1] or self.n_columns > self.values.shape[1]:
            with gil:
                self.nodes, self.values = np.empty((3, most)), np.empty((2, self.n_columns, most))
        return 0

    cdef double average(self, Py_ssize_t k, Grid before, double y, Py_ssize_t n_columns,
                        double* sources) noexcept nogil:
        # g at y, from the weighted values of step k - 1. It sets the other columns' `sources` too.
        cdef Py_ssize_t i, last = (k + 1) % 2
        for i in range(n_columns - 1):
            sources[i] = 0.0
        if k == 0 or not fabs(y) < 1e100:
            return k == 0
        cdef double centre = self.table[RHO, k] * y, noise = self.table[NOISE, k]
        cdef double density = before.n_panels / before.length, band = (self.reach + 1) * noise
        cdef double low = floor((centre - band - before.start) * density)
        cdef double high = ceil((centre + band - before.start) * density)
        cdef Py_ssize_t first = PANEL_NODES * <Py_ssize_t>smaller(larger(low, 0), before.n_panels)
        cdef Py_ssize_t count = PANEL_NODES * <Py_ssize_t>smaller(larger(high, 0), before.n_panels)
        count -= first
        if count <= 0:
            return 0.0
        self.work += count * n_columns
        cdef double total = loops().gaussian_row(
            &self.nodes[last, first], &self.values[last, 0, first], centre, 1.0 / noise,
            &self.nodes[2, 0], count)
        if n_columns > 1:
            gemv(n_columns - 1, count, 1.0, &self.values[last, 1, first], self.values.shape[2],
                 &self.nodes[2, 0], 0.0, sources)
        return total

    cdef void add_exits(self, Py_ssize_t k, Grid before, double log_unit) noexcept nogil:
        # The chance that step k is the first outside, over exp(-nearest^2 / 2), into exits.
        cdef Py_ssize_t side, panel, i
        cdef double level, excess, past, total, link = self.table[RHO, k] / self.table[NOISE, k]
        cdef Grid beyond
        for side in range(2):
            level = self.table[UPPER, k] if side else -self.table[LOWER, k]
            excess = 0.5 * (level - self.nearest) * (level + self.nearest)
            if not excess < 0.5 * self.reach * self.reach + 5:
                continue
            past = 1.2 * self.reach * self.reach
            beyond = self.cover(0.0, past / (level + sqrt(level * level + past)), 1 + link * link,
                                level)
            total = 0.0
            for panel in range(beyond.n_panels):
                for i in range(PANEL_NODES):
                    past = (panel + NODES[i]) * beyond.length / beyond.n_panels
                    total += WEIGHTS[i] * exp(-past * (level + 0.5 * past)) * self.average(
                        k, before, level + past if side else -level - past, 1, NULL)
            self.exits += total * beyond.length / beyond.n_panels * exp(log_unit - excess)

    cdef double wall(self, Py_ssize_t k, Py_ssize_t side) noexcept nogil:
        if self.table[HELD, k] < 0:
            return self.table[WIDTH, k] if side else 0.0
        if self.table[HELD, k] > 0:
            return 0.0 if side else -self.table[WIDTH, k]
        return self.table[UPPER if side else LOWER, k] - self.table[MODE, k]

    cdef void visit_walls(self, Py_ssize_t k, Grid before, Py_ssize_t n_old,
                          Py_ssize_t n_columns) noexcept nogil:
        # Evaluates g and the sources at the two walls. Those of step k - 1 are still points.
        cdef Py_ssize_t side
        cdef double* out
        for side in range(2):
            out = &self.at_walls[k, side, 0]
            out[0] = self.average(k, before, self.wall(k, side), n_old, out + 1)
            self.spread_points(k, self.wall(k, side), n_old, n_columns, out + 1)

    cdef void spread_points(self, Py_ssize_t k, double y, Py_ssize_t n_old, Py_ssize_t n_columns,
                            double* sources) noexcept nogil:
        cdef Py_ssize_t side
        cdef double x, z
        for side in range(n_columns - n_old):
            x = self.wall(k - 1, side)
            z = (x - self.table[RHO, k] * y) / self.table[NOISE, k]
            sources[n_old - 1 + side] = 0.0
            if fabs(z) < 25.0:
                sources[n_old - 1 + side] = self.at_walls[k - 1, side, 0] * exp(
                    -0.5 * z * z - self.table[BETA, k - 1] * x + self.logs[k - 1] - self.logs[k]
                    - log(self.table[NOISE, k]) - LOG_SQRT_2PI)

    cdef double sweep(self, bint walls, double* sources) except? -1.0 nogil:
        # Returns log P without the mode's factor. With `walls` it sets `at_walls`, and with
        # `sources` it also follows the mass that touched each earlier wall.
        cdef Py_ssize_t k, i, j, own, n_old = 1, n_columns = 1
        cdef double y, weight, top, log_unit = 0.0
        cdef Grid before, now
        self.make_room()
        self.exits = 0.0
        for k in range(self.size):
            now, own, top = self.grid(k), k % 2, 1e-300
            if k:
                log_unit -= log(self.table[NOISE, k]) + LOG_SQRT_2PI
            if k and sources != NULL:
                n_old, n_columns = n_columns, n_columns + 2
            self.logs[k] = log_unit
            if self.outside and not walls:
                self.add_exits(k, before, log_unit)
            if walls:
                self.visit_walls(k, before, n_old, n_columns)
            for i in range(now.n_panels * PANEL_NODES):
                y = i // PANEL_NODES + NODES[i % PANEL_NODES]
                y = now.start + now.length * y / now.n_panels
                weight = WEIGHTS[i % PANEL_NODES]
                if self.table[HELD, k]:
                    weight *= exp(-self.table[BETA, k] * y)
                self.nodes[own, i] = y
                self.values[own, 0, i] = weight * self.average(k, before, y, n_old, sources)
                top = larger(self.values[own, 0, i], top)
                self.spread_points(k, y, n_old, n_columns, sources)
                for j in range(1, n_columns):
                    self.values[own, j, i] = weight * sources[j - 1]
            for j in range(n_columns):
                for i in range(now.n_panels * PANEL_NODES):
                    y = self.values[own, j, i] / top
                    self.values[own, j, i] = y if y > 1e-150 else 0.0  # no slow subnormals
            log_unit += log(top) + log(now.length / now.n_panels)
            before = now
            if self.prefixes != NULL:
                self.prefixes[k] = log_unit + self.log_mass(k, now)
            self.poll_if_due()
        return log_unit + self.log_mass(self.size - 1, before)

    cdef double log_mass(self, Py_ssize_t k, Grid grid) noexcept nogil:
        # The integral of step k's values, with the later steps' pull on the path taken out.
        cdef Py_ssize_t i
        cdef double y, total = 0.0
        for i in range(grid.n_panels * PANEL_NODES):
            y = self.nodes[k % 2, i]
            total += self.values[k % 2, 0, i] * exp(-y * (0.5 * y + self.table[PULL, k]))
        return log(total) - LOG_SQRT_2PI

    cdef double displacement(self, Py_ssize_t k) noexcept nogil:
        # How far the likeliest path of the steps up to k may be from the whole chain's. Without the
        # later steps' pull it slides back, unless a wall stops it.
        cdef double pull = self.table[PULL, k], room = fabs(self.wall(k, pull < 0.0))
        if fabs(pull) * room > MOST_RISE:
            room = INFINITY
        return smaller(fabs(pull), room)

    cdef double energy(self, Py_ssize_t k) noexcept nogil:
        # Step k's part of minus the log of the mode's factor.
        cdef double step = self.table[MODE, k] - self.table[RHO, k] * self.table[MODE, max(k - 1, 0)]
        return 0.5 * (step / self.table[NOISE, k]) ** 2

    cdef double prepare(self, Py_ssize_t row, double r, bint outside) except? 1.0 nogil:
        # Returns the log of the mode's factor, or NaN if the mode was not found.
        cdef Py_ssize_t k
        cdef double energy = 0.0
        self.load(row, r, outside)
        self.set_effort(True)
        if outside:
            return -0.5 * self.nearest * self.nearest - LOG_SQRT_2PI
        if not self.find_mode():
            return NAN
        for k in range(self.size):
            energy += self.energy(k)
            if not self.table[HELD, k]:
                self.table[BETA, k] = 0.0
        return -energy

    def costs(self, const double[::1] scales, bint complement):
        """About how many kernel values each problem takes."""
        result = np.empty(scales.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t row, k
        for row in range(scales.shape[0]):
            self.load(row, scales[row], complement)
            self.set_effort(True)
            for k in range(self.size):  # a rough mode will do
                self.table[MODE, k] = nearest_to_zero(self.table[LOWER, k], self.table[UPPER, k])
            out[row] = 1.7 * self.cost()
        return result

    def log_probs(self, const double[:, ::1] scales, bint complement, double most_cost):
        """Log probabilities and their relative errors (2, problems, scales), at scaled limits.

        Where that would cost too much, the answer is a rough bound with a huge error.
        """
        result = np.empty((2, scales.shape[0], scales.shape[1]))
        cdef double[:, :, ::1] out = result
        cdef Py_ssize_t row, k, fine
        cdef double log_factor, allowed
        cdef bint remote
        cdef double[2] found
        self.n_columns = 1
        with nogil:
            for row in range(scales.shape[0]):
                for k in range(scales.shape[1]):
                    log_factor = self.prepare(row, scales[row, k], complement)
                    remote = complement and REMOTE < self.nearest < INFINITY
                    allowed = smaller(REMOTE_COST, most_cost) if remote else most_cost
                    if not (log_factor > -INFINITY and self.cost() <= allowed):
                        out[0, row, k] = smaller(log_factor, 0.0)
                        out[1, row, k] = 0.0 if log_factor == -INFINITY else 1e9
                        if remote:
                            # It lies between the nearest wall's tail, and that for every wall.
                            out[0, row, k] -= log(self.nearest)
                            out[1, row, k] = log(2.0 * self.size)
                        continue
                    for fine in range(2):
                        self.set_effort(fine)
                        found[fine] = self.sweep(False, NULL)
                        if complement:
                            found[fine] = log(self.exits)
                    out[0, row, k] = smaller(0.0, log_factor + found[1])
                    out[1, row, k] = smaller(2 * fabs(found[1] - found[0]), 1e9) + 2e-12 * self.size
                    out[1, row, k] += 1e-15 * (fabs(log_factor) + fabs(found[1])) * sqrt(self.size)
        return result

    def prefix_log_probs(self, Py_ssize_t row, double r, Py_ssize_t size, double most_cost):
        """The log chances that the first 1, ..., `size` steps are inside, and their errors.

        They are NaN for a prefix whose likeliest path is far from that of all `size`. The cost
        comes with them, and nothing is computed if that is too much.
        """
        result = np.full((2, size), np.nan)
        cdef double[:, ::1] out = result, found = np.empty((2, size))
        cdef Py_ssize_t k, fine, whole = self.size
        cdef double cost = INFINITY, energy = 0.0
        self.size, self.n_columns = size, 1
        try:
            if self.prepare(row, r, False) > -INFINITY:
                for k in range(size):
                    if self.displacement(k) <= MOST_DISPLACEMENT:
                        self.widening = larger(self.displacement(k), self.widening)
                self.prefixes = &found[0, 0]
                self.set_effort(True)
                cost = 1.7 * self.cost()
            if not cost <= most_cost:
                return result, cost
            with nogil:
                for fine in range(2):
                    self.set_effort(fine)
                    self.prefixes = &found[fine, 0]
                    self.sweep(False, NULL)
            for k in range(size):
                energy += self.energy(k)
                if self.displacement(k) <= MOST_DISPLACEMENT:
                    out[0, k] = smaller(0.0, found[1, k] - energy)
                    out[1, k] = 2 * fabs(found[1, k] - found[0, k]) + 2e-12 * (k + 1)
                    out[1, k] += 1e-15 * (energy + fabs(found[1, k])) * sqrt(size)
            return result, cost
        finally:
            self.size, self.widening, self.prefixes = whole, 0.0, NULL

    def layout(self, Py_ssize_t row, double r, bint outside, double most_cost):
        """The log of the mode's factor, and the first three arguments of a `Smoother`.

        It is None where `log_probs` gives only a bound. With `outside`, the grids reach the walls.
        """
        cdef double log_factor = self.prepare(row, r, outside)
        if not (log_factor > -INFINITY and self.cost() <= most_cost):
            return None
        result = np.empty((self.size, 9))
        cdef double[:, ::1] steps = result
        cdef Py_ssize_t k
        cdef Grid grid
        for k in range(self.size):
            grid = self.grid(k)
            steps[k, 0], steps[k, 1] = self.wall(k, 0), self.wall(k, 1)
            steps[k, 2], steps[k, 3] = self.table[RHO, k], self.table[NOISE, k]
            steps[k, 4], steps[k, 5] = self.table[MODE, k], self.table[BETA, k]
            steps[k, 6], steps[k, 7], steps[k, 8] = grid.start, grid.length, grid.n_panels
        if outside:
            return 0.0, result, self.reach + 1, larger(self.nearest, 0.0)
        return log_factor, result, self.reach + 1, 0.0

    def walls(self, const Py_ssize_t[::1] rows, const double[::1] scales,
              const double[::1] log_weights, const unsigned char[::1] near_one):
        """Faces (problems, 2, d), then the signed and the plain sums of edges (problems, d, d).

        Each is a sum over the nodes that name its row, of a weight times the value at a scale.
        """
        cdef Py_ssize_t node, row, i, j, side, column, n = self.lower.shape[0], size = self.size
        results = np.zeros((n, 2, size)), np.zeros((n, size, size)), np.zeros((n, size, size))
        cdef double[:, :, ::1] faces = results[0], signed_edges = results[1], edges = results[2]
        cdef double[:, ::1] log_after = np.empty((size, 2))
        cdef double[::1] sources = np.empty(2 * size)
        cdef double log_factor, y, log_rest, term
        self.n_columns, self.at_walls = 2 * size - 1, np.empty((size, 2, 2 * size))
        with nogil:
            for node in range(rows.shape[0]):
                row = rows[node]
                log_factor = self.prepare(row, scales[node], near_one[row])
                log_factor = log_weights[node] + (0.0 if near_one[row] else log_factor)
                self.reverse()
                self.sweep(True, NULL)
                for j in range(size):
                    for side in range(2):
                        log_after[size - 1 - j, side] = (
                            self.logs[j] + log(self.at_walls[j, side, 0]))
                self.reverse()
                self.sweep(True, &sources[0])
                for j in range(size):
                    for side in range(2):
                        y = self.wall(j, side)
                        if not fabs(y) < 1e100:
                            continue
                        log_rest = (log_factor + self.logs[j] + log_after[j, side] - LOG_SQRT_2PI
                                    - y * (0.5 * y + self.table[BETA, j]))
                        faces[row, side, j] += scales[node] * exp(
                            log_rest + log(self.at_walls[j, side, 0]))
                        for column in range(2 * j):
                            term = exp(log_rest + log(self.at_walls[j, side, 1 + column]))
                            i = column // 2
                            edges[row, j, i] += term
                            signed_edges[row, j, i] += term if column % 2 == side else -term
        return results
