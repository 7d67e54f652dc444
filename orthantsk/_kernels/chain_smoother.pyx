"""The derivatives of a chain's probability, by a sweep back and a sweep forwards on its grids.

The chain is that of `chain.pyx`, moved to its mode. Going back, b(y) is the chance that the later
steps are inside, given x[k] = y. Going forwards, g(y) is that of the earlier ones. Together they
give the law of each step's standard normal u, and Fisher's identity gives the derivatives from its
moments.

Near P = 1 those moments are the prior's but for a remainder, which would cancel. So there u is
integrated by parts, and the sweep back carries the derivative of b as well.
"""

import numpy as np

cimport cython
from libc.math cimport ceil, exp, fabs, floor, log

from .dispatch cimport PANEL_NODES, loops
from .interval cimport LOG_SQRT_2PI, larger, smaller

cdef double[PANEL_NODES] NODES = (np.polynomial.legendre.leggauss(PANEL_NODES)[0] + 1) / 2
cdef double[PANEL_NODES] WEIGHTS = np.polynomial.legendre.leggauss(PANEL_NODES)[1] / 2

cdef enum:  # the columns of `Chain.layout`
    LOWER, UPPER, RHO, NOISE, MODE, BETA, START, LENGTH, N_PANELS
cdef enum:  # the rows of the result
    AT_LOWER, AT_UPPER, MEAN, PRODUCT, SQUARE, N_MOMENTS
cdef enum:  # the rows of a step's points
    PLACE, WEIGHT, MASS, SLOPE, N_ROWS
cdef enum:
    POLL_WORK = 1 << 23  # kernel values between looks for an interrupt


@cython.final
cdef class Smoother:
    """For one chain at one scale. A step's points are the nodes of its grid, then its two walls."""

    cdef const double[:, ::1] steps
    cdef double[:, :, ::1] points  # of the step in hand and of its neighbour
    cdef double[:, ::1] at_walls, moments
    cdef double[::1] kept, logs, row
    cdef Py_ssize_t size, work
    cdef double reach, nearest
    cdef bint by_parts
    cdef object poll

    def __init__(self, steps, double reach, double nearest, bint by_parts, poll):
        self.steps, self.size, self.poll = steps, len(steps), poll
        self.reach, self.nearest, self.by_parts = reach, nearest, by_parts
        cdef Py_ssize_t k, most = 0, total = 0
        for k in range(self.size):
            most, total = max(most, self.count(k) + 2), total + self.count(k) + 2
        self.points, self.row = np.empty((2, N_ROWS, most)), np.empty(most)
        self.kept, self.logs = np.empty(total), np.empty(self.size)
        self.at_walls = np.empty((self.size, 2))

    cdef inline Py_ssize_t count(self, Py_ssize_t k) noexcept nogil:
        return PANEL_NODES * <Py_ssize_t>self.steps[k, N_PANELS]

    cdef int place_points(self, Py_ssize_t k) except -1 nogil:
        # The weights include the mode's factor. A wall that is absent or out of reach has none.
        cdef Py_ssize_t i, n = self.count(k)
        cdef double panel = self.steps[k, LENGTH] / self.steps[k, N_PANELS]
        cdef double beta = self.steps[k, BETA]
        cdef double* place = &self.points[k % 2, PLACE, 0]
        cdef double* weight = &self.points[k % 2, WEIGHT, 0]
        for i in range(n):
            place[i] = self.steps[k, START] + panel * (i // PANEL_NODES + NODES[i % PANEL_NODES])
            weight[i] = panel * WEIGHTS[i % PANEL_NODES]
        for i in range(2):
            weight[n + i] = fabs(self.steps[k, LOWER + i]) < 1e100
            place[n + i] = self.steps[k, LOWER + i] if weight[n + i] else 0.0
        if beta:
            for i in range(n + 2):
                self.row[i] = -beta * place[i]
            loops().exponentials(&self.row[0], &self.row[0], n + 2)
            for i in range(n + 2):
                weight[i] *= self.row[i]
        if self.work > POLL_WORK:
            self.work = 0
            with gil:
                self.poll()
        return 0

    cdef Py_ssize_t window(self, Py_ssize_t k, double centre, double half,
                           Py_ssize_t* first) noexcept nogil:
        # How many of step k's nodes to take, from `first` on, to cover `half` on either side.
        cdef double n_panels = self.steps[k, N_PANELS], density = n_panels / self.steps[k, LENGTH]
        cdef double low = floor((centre - half - self.steps[k, START]) * density)
        cdef double high = ceil((centre + half - self.steps[k, START]) * density)
        first[0] = PANEL_NODES * <Py_ssize_t>smaller(larger(low, 0), n_panels)
        cdef Py_ssize_t n = PANEL_NODES * <Py_ssize_t>smaller(larger(high, 0), n_panels) - first[0]
        self.work += n
        return n

    cdef double ahead(self, Py_ssize_t k, double x, double* slope) noexcept nogil:
        # From the points of step k, b at the value x of the step before, and `by_parts` its slope.
        cdef double centre = self.steps[k, RHO] * x, inverse = 1.0 / self.steps[k, NOISE]
        cdef double z, total = 0.0, rise = 0.0
        cdef Py_ssize_t i, first, walls = self.count(k)
        cdef Py_ssize_t n = self.window(k, centre, (self.reach + self.nearest) / inverse, &first)
        cdef const double* place = &self.points[k % 2, PLACE, 0]
        cdef const double* mass = &self.points[k % 2, MASS, 0]
        cdef const double* slopes = &self.points[k % 2, SLOPE, 0]
        cdef double* row = &self.row[0]
        if not self.by_parts:
            return loops().gaussian_row(place + first, mass + first, centre, inverse, row, n)
        # `gaussian_row` stops falling at 24 deviations, and a wall may be further off.
        for i in range(n + 2):
            z = (place[first + i if i < n else walls + i - n] - centre) * inverse
            row[i] = -0.5 * z * z
        loops().exponentials(row, row, n + 2)
        for i in range(n):
            total += row[i] * mass[first + i]
            rise += row[i] * slopes[first + i]
        rise += row[n] * slopes[walls] + row[n + 1] * slopes[walls + 1]
        slope[0] = self.steps[k, RHO] * rise
        return total

    cdef double sweep_back(self) except? -1.0 nogil:
        # Keeps each point's weight times b, or `by_parts` its slope. Returns log P.
        cdef Py_ssize_t k, i, n, end = self.kept.shape[0]
        cdef double top, value, slope, total = 0.0, log_unit = 0.0
        cdef double[:, ::1] own
        for k in range(self.size - 1, -1, -1):
            self.place_points(k)
            own, n, top = self.points[k % 2], self.count(k), 1e-300
            for i in range(n + 2):
                value, slope = 1.0, 0.0
                if k + 1 < self.size and own[WEIGHT, i]:
                    value = self.ahead(k + 1, own[PLACE, i], &slope)
                own[MASS, i], own[SLOPE, i] = own[WEIGHT, i] * value, own[WEIGHT, i] * slope
                top = larger(own[MASS, i], top) if i < n else top
            if k + 1 < self.size:
                log_unit -= log(self.steps[k + 1, NOISE]) + LOG_SQRT_2PI
            log_unit += log(top)
            self.logs[k], end = log_unit, end - n - 2
            for i in range(2):  # the box's indicator steps up at one wall and down at the other
                self.at_walls[k, i] = own[MASS, n + i] / top
                own[SLOPE, n + i], own[MASS, n + i] = (1 - 2 * i) * own[MASS, n + i], 0.0
            for i in range(n + 2):
                own[MASS, i] = flushed(own[MASS, i] / top, 1e-150)
                own[SLOPE, i] = flushed(own[SLOPE, i] / top, 1e-300)
                self.kept[end + i] = own[SLOPE if self.by_parts else MASS, i]
        for i in range(self.count(0)):
            total += self.points[0, MASS, i] * exp(-0.5 * self.points[0, PLACE, i] ** 2)
        return log_unit + log(total) - LOG_SQRT_2PI

    cdef void behind(self, Py_ssize_t k, double y, double* g) noexcept nogil:
        # g at y, and its first two moments in z, where step k - 1 is rho y + noise z.
        cdef double centre = self.steps[k, RHO] * y, inverse = 1.0 / self.steps[k, NOISE]
        cdef double z, term
        cdef double[4] once = [0.0, 0.0, 0.0, 0.0], twice = [0.0, 0.0, 0.0, 0.0]
        cdef Py_ssize_t i, j, first
        cdef Py_ssize_t n = self.window(k - 1, centre, self.reach / inverse, &first)
        cdef const double* place = &self.points[(k - 1) % 2, PLACE, first]
        cdef const double* mass = &self.points[(k - 1) % 2, MASS, first]
        cdef double* row = &self.row[0]
        g[0] = loops().gaussian_row(place, mass, centre, inverse, row, n)
        for i in range(n // 4):  # in four sums, which need not wait for one another
            for j in range(4):
                z = (place[4 * i + j] - centre) * inverse
                term = row[4 * i + j] * mass[4 * i + j] * z
                once[j] += term
                twice[j] += term * z
        g[1], g[2] = once[0] + once[1] + once[2] + once[3], twice[0] + twice[1] + twice[2] + twice[3]

    cdef void add_point(self, Py_ssize_t k, double y, double weight,
                        const double* g) noexcept nogil:
        # With the mode put back, u is a - rho z, and the step before is x + noise z.
        cdef double rho = self.steps[k, RHO], noise = self.steps[k, NOISE]
        cdef double before = self.steps[k - 1, MODE] if k else 0.0
        cdef double a = noise * y + (self.steps[k, MODE] - rho * before) / noise
        cdef double x = rho * y + before, u = a * g[0] - rho * g[1]
        cdef double u_times_z = a * g[1] - rho * g[2]
        if self.by_parts:
            self.moments[MEAN, k] += weight * noise * g[0]
            self.moments[PRODUCT, k] += weight * noise * (x * g[0] + noise * g[1])
            self.moments[SQUARE, k] += weight * noise * u
        else:
            self.moments[MEAN, k] += weight * u
            self.moments[PRODUCT, k] += weight * (x * u + noise * u_times_z)
            self.moments[SQUARE, k] += weight * (a * u - rho * u_times_z - g[0])

    cdef int sweep_forwards(self, double log_prob) except -1 nogil:
        cdef Py_ssize_t k, i, n, start = 0
        cdef double top, y, factor, log_unit = 0.0
        cdef double[3] g = [1.0, 0.0, 1.0]
        cdef double[:, ::1] own
        for k in range(self.size):
            self.place_points(k)
            own, n, top = self.points[k % 2], self.count(k), 1e-300
            if k:
                log_unit -= log(self.steps[k, NOISE]) + LOG_SQRT_2PI
            factor = log_unit + self.logs[k] - log_prob - LOG_SQRT_2PI
            for i in range(n + 2):  # the density, in the row that this sweep has no other use for
                own[SLOPE, i] = factor - 0.5 * own[PLACE, i] * own[PLACE, i]
            loops().exponentials(&own[SLOPE, 0], &own[SLOPE, 0], n + 2)
            for i in range(n + 2):
                y = own[PLACE, i]
                if k:
                    self.behind(k, y, g)
                self.add_point(k, y, self.kept[start + i] * own[SLOPE, i], g)
                if i < n:
                    own[MASS, i] = own[WEIGHT, i] * g[0]
                    top = larger(own[MASS, i], top)
                else:
                    self.moments[i - n, k] = self.at_walls[k, i - n] * g[0] * own[SLOPE, i]
            for i in range(n):
                own[MASS, i] = flushed(own[MASS, i] / top, 1e-150)
            log_unit, start = log_unit + log(top), start + n + 2
        return 0

    def run(self):
        """log P without the mode's factor, and an array (5, d) of means under the truncated law.

        They are the densities at the lower and the upper wall, u, u times the step before, and the
        square of u less 1.
        """
        cdef double log_prob
        result = np.zeros((N_MOMENTS, self.size))
        self.moments = result
        with nogil:
            log_prob = self.sweep_back()
            self.sweep_forwards(log_prob)
        return log_prob, result


cdef inline double flushed(double value, double least) noexcept nogil:
    # Subnormal numbers are slow.
    return value if fabs(value) > least else 0.0
