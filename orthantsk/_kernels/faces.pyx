"""The chance that the rest of a normal vector is in its box, given one or two coordinates.

A draw from the prior becomes one from the conditional law by subtracting its regression on the
held coordinates. Its position along one line is then integrated in closed form. Any line gives an
unbiased answer, so the choice of the line is only a matter of noise.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport free, malloc

from .dispatch cimport FACE_LANES, Line, Stop, loops
from .interval cimport larger, smaller

LANES = FACE_LANES

cdef enum:
    GUIDES = 16  # walls that choose the line: their mean carries 94% of a factor common to all
    GROUP = 8  # lines that take the same draws in turn, while those are in cache
    CACHED = 16384  # the numbers in those draws
    POWER_STEPS = 5  # enough where one direction stands out, and elsewhere any will do

cdef double REMOTE = 6.5  # deviations: a wall this far off stops 4e-11 of the draws, and is skipped
cdef double LEAST_VARIANCE = 1e-15  # a conditional variance is rounding below this
cdef double LEAST_LINE_VARIANCE = 1e-11  # for weights of length 1: it then has four good digits
cdef double LEAST_SPEED = 1e-100  # a wall along the line then stops a draw at once, or never


cdef struct Wall:
    # side is 1 for an upper limit and -1 for a lower; gap is its room from the conditional mean.
    Py_ssize_t coordinate
    double side, gap


cdef struct KeptLine:
    # A line, with the room that its pointers need.
    Line line
    ptrdiff_t[GUIDES + 2] terms
    double[GUIDES + 2] weights


cdef class Faces:
    """Holds correlations (problems, d, d), limits (problems, d) and draws from the priors.

    `pool` has the shape (problems, parts, tiles, d, LANES).
    """

    cdef const double[:, :, ::1] corr
    cdef const double[:, ::1] lower, upper
    cdef const double[:, :, :, :, ::1] pool
    cdef double[::1] on_first, on_second, variance, speed
    cdef Wall* walls
    cdef Stop* stops
    cdef Py_ssize_t size, n_walls, n_guides
    cdef KeptLine[GROUP] group
    cdef Line* line  # the one being prepared, like the next two
    cdef ptrdiff_t* terms
    cdef double* weights

    def __init__(self, corr, lower, upper, pool):
        self.corr, self.lower, self.upper, self.pool = corr, lower, upper, pool
        self.size = self.lower.shape[1]
        self.on_first, self.on_second, self.variance, self.speed = np.empty((4, self.size))
        self.walls = <Wall*>malloc(2 * self.size * sizeof(Wall))
        self.stops = <Stop*>malloc(GROUP * 2 * self.size * sizeof(Stop))
        if self.walls == NULL or self.stops == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.walls)
        free(self.stops)

    cdef void regress(self, Py_ssize_t row) noexcept nogil:
        # Every coordinate's coefficients on the held ones, and the variance that they leave.
        cdef const double* first = &self.corr[row, self.line.first, 0]
        cdef const double* second = &self.corr[row, self.line.second, 0]
        cdef double rho = first[self.line.second], precision = 0.0, partial
        cdef Py_ssize_t j
        if self.line.first != self.line.second:
            precision = 1.0 / ((1.0 - rho) * (1.0 + rho))
        for j in range(self.size):
            partial = second[j] - rho * first[j]
            self.on_second[j] = partial * precision
            self.on_first[j] = first[j] - rho * self.on_second[j]
            self.variance[j] = larger(
                (1.0 - first[j]) * (1.0 + first[j]) - partial * self.on_second[j], LEAST_VARIANCE)

    cdef void find_walls(self, Py_ssize_t row, const double* values,
                         double least_scale) noexcept nogil:
        # Lists the walls of the other coordinates that some draw may reach.
        cdef Py_ssize_t j, k
        cdef double mean, room
        cdef double[2] gaps
        self.n_walls = 0
        for j in range(self.size):
            if j == self.line.first or j == self.line.second:
                continue
            mean = self.on_first[j] * values[0] + self.on_second[j] * values[1]
            gaps[0], gaps[1] = mean - self.lower[row, j], self.upper[row, j] - mean
            for k in range(2):
                room = larger(gaps[k], 0.0) * least_scale
                if gaps[k] < INFINITY and room * room < REMOTE * REMOTE * self.variance[j]:
                    self.walls[self.n_walls] = Wall(j, 2.0 * k - 1.0, gaps[k])
                    self.n_walls += 1

    cdef void choose_guides(self, double scale, double* importance) noexcept nogil:
        # The walls likeliest to stop a draw, in `terms`. Of two equally likely, the one more
        # closely tied to the held coordinates comes first. Importance has the sign of the side.
        cdef double[GUIDES] ranks
        cdef double deviation, distance, rank
        cdef Py_ssize_t k, place
        cdef Wall wall
        self.n_guides = 0
        for k in range(self.n_walls):
            wall = self.walls[k]
            deviation = sqrt(self.variance[wall.coordinate])
            distance = larger(wall.gap, 0.0) * scale / deviation
            rank = distance + deviation
            if self.n_guides < GUIDES:
                self.n_guides += 1
            elif not rank < ranks[GUIDES - 1]:
                continue
            place = self.n_guides - 1
            while place > 0 and rank < ranks[place - 1]:
                ranks[place], importance[place] = ranks[place - 1], importance[place - 1]
                self.terms[place] = self.terms[place - 1]
                place -= 1
            ranks[place], self.terms[place] = rank, wall.coordinate
            distance = smaller(distance, REMOTE)
            importance[place] = wall.side * exp(-0.25 * distance * distance) / deviation

    cdef void choose_line(self, Py_ssize_t row, double scale) noexcept nogil:
        # Sets `weights` to the leading principal component of the guides, with variance 1.
        cdef double[GUIDES][GUIDES] cov
        cdef double[GUIDES] importance, product
        cdef double length, variance = 0.0
        cdef Py_ssize_t i, j, step
        cdef const double* corr
        self.choose_guides(scale, importance)
        cdef Py_ssize_t n = self.n_guides
        for i in range(n):
            corr = &self.corr[row, self.terms[i], 0]
            for j in range(i + 1):
                cov[i][j] = cov[j][i] = (
                    corr[self.terms[j]] - corr[self.line.first] * self.on_first[self.terms[j]]
                    - corr[self.line.second] * self.on_second[self.terms[j]])
            # The first guide counts double, or two that mirror each other would cancel.
            self.weights[i] = importance[i] * (1.0 if i else 2.0)
        for step in range(POWER_STEPS + 1):
            length = variance = 0.0
            for i in range(n):
                product[i] = 0.0
                for j in range(n):
                    product[i] += cov[i][j] * self.weights[j]
                length += self.weights[i] * self.weights[i]
                variance += self.weights[i] * product[i]
            if step < POWER_STEPS:
                for i in range(n):
                    self.weights[i] = importance[i] * importance[i] * product[i] / sqrt(length)
        if not variance > LEAST_LINE_VARIANCE * length:
            n = self.n_guides = 0  # no line: a draw is then inside or outside
        self.terms[n], self.terms[n + 1] = self.line.first, self.line.second
        self.weights[n] = self.weights[n + 1] = 0.0
        for i in range(n):
            self.weights[i] /= sqrt(variance)
            self.weights[n] -= self.weights[i] * self.on_first[self.terms[i]]
            self.weights[n + 1] -= self.weights[i] * self.on_second[self.terms[i]]
        self.line.n_terms = n + 2

    cdef void place_stops(self, Py_ssize_t row, Stop* stops) noexcept nogil:
        # A coordinate moves along the line at its covariance with the position.
        cdef const void* columns[GUIDES + 2]
        cdef Py_ssize_t j, k, n_ahead = 0, n_behind = 0
        cdef double speed, per_speed, signed_per_speed
        cdef Stop stop
        cdef Wall wall
        for k in range(self.line.n_terms):
            columns[k] = &self.corr[row, self.terms[k], 0]
        loops().doubles.combine(self.weights, columns, self.line.n_terms, NULL, &self.speed[0],
                                self.size)
        for k in range(self.n_walls):
            wall = self.walls[k]
            j = wall.coordinate
            speed = wall.side * self.speed[j]
            per_speed = 1.0 / larger(fabs(speed), LEAST_SPEED)
            signed_per_speed = wall.side * per_speed
            stop = Stop(j, wall.gap * per_speed, -signed_per_speed,
                        signed_per_speed * self.on_first[j], signed_per_speed * self.on_second[j])
            if speed >= 0.0:
                stops[n_ahead] = stop
                n_ahead += 1
            else:
                n_behind += 1
                stops[self.n_walls - n_behind] = stop
        self.line.ahead, self.line.n_ahead = stops, n_ahead
        self.line.behind, self.line.n_behind = stops + n_ahead, n_behind

    cdef void prepare(self, Py_ssize_t place, Py_ssize_t row, const Py_ssize_t* held,
                      const double* values, double least_scale, double scale) noexcept nogil:
        # Makes the line at this place in the group.
        cdef KeptLine* kept = &self.group[place]
        self.line, self.terms, self.weights = &kept.line, kept.terms, kept.weights
        self.line.terms, self.line.weights = self.terms, self.weights
        self.line.first, self.line.second = held[0], held[1]
        self.regress(row)
        self.find_walls(row, values, least_scale)
        self.choose_line(row, scale)
        self.place_stops(row, self.stops + place * 2 * self.size)

    def masses(self, const Py_ssize_t[::1] rows, const Py_ssize_t[:, ::1] held,
               const double[:, ::1] values, const Py_ssize_t[::1] starts, Py_ssize_t n,
               const double[:, :, ::1] scale, double[:, :, :, ::1] along=None,
               double[:, ::1] lines=None):
        """Unbiased estimates of the conditional probabilities: (conditions, parts, n).

        Condition c holds the coordinates held[c] of problem rows[c] at values[c]; a face names its
        coordinate twice. It uses n draws of each part, from tile starts[c] on. `scale` has the
        result's shape and multiplies the limits and the values, or is None.

        `along` (2, conditions, parts, n) receives each draw's position on its line, and the
        integral of the position over the part that is inside. `lines` (conditions, d), which must
        hold zeros, then receives the weights that give the position from the coordinates.
        """
        result = np.empty((rows.shape[0], self.pool.shape[1], n))
        cdef double[:, :, ::1] out = result
        cdef const double[::1] least = (
            np.ones(len(rows)) if scale is None else np.min(scale, (1, 2)))
        cdef const double[::1] usual = least if scale is None else np.mean(scale, (1, 2))
        cdef bint scaled = scale is not None, with_moments = along is not None
        cdef Py_ssize_t c, k, part, at, first = 0, last
        cdef Py_ssize_t step = max(CACHED // (self.size * FACE_LANES), 1) * FACE_LANES
        with nogil:
            while first < rows.shape[0]:
                last = min(first + GROUP, rows.shape[0])
                for c in range(first, last):
                    self.prepare(c - first, rows[c], &held[c, 0], &values[c, 0], least[c], usual[c])
                    for k in range(self.line.n_terms * with_moments):
                        lines[c, self.terms[k]] += self.weights[k]
                for part in range(out.shape[1]):
                    at = 0
                    while at < n:
                        for c in range(first, last):
                            loops().line_masses(
                                &self.group[c - first].line,
                                &self.pool[rows[c], part, starts[c] + at // FACE_LANES, 0, 0],
                                self.size, &scale[c, part, at] if scaled else NULL,
                                &out[c, part, at],
                                &along[0, c, part, at] if with_moments else NULL,
                                &along[1, c, part, at] if with_moments else NULL, min(step, n - at))
                        at += step
                first = last
        return result


def chord_ends(const double[:, :, ::1] tiles, const double[::1] scale, const double[::1] lower,
               const double[::1] upper, const double[:, ::1] speeds, const Py_ssize_t[::1] own):
    """How far points inside a box can move back and forth along some lines: (2, lines, points).

    `tiles` (tiles, d, LANES) holds the points, each of whose limits are multiplied by its `scale`.
    The coordinates move at `speeds` (lines, d), and line k ignores the walls of coordinate own[k].
    """
    cdef Py_ssize_t size = lower.shape[0], n = scale.shape[0], way, k, j, n_stops
    result = np.empty((2, own.shape[0], n))
    cdef double[:, :, ::1] out = result
    cdef double speed, limit
    cdef Stop* stops = <Stop*>malloc(size * sizeof(Stop))
    if stops == NULL:
        raise MemoryError
    with nogil:
        for k in range(own.shape[0]):
            for way in range(2):
                n_stops = 0
                for j in range(size):
                    speed = speeds[k, j] if way else -speeds[k, j]
                    limit = upper[j] if speed > 0.0 else lower[j]
                    if j != own[k] and fabs(speed) > LEAST_SPEED and fabs(limit) < INFINITY:
                        stops[n_stops] = Stop(j, limit / speed, -1.0 / speed, 0.0, 0.0)
                        n_stops += 1
                loops().reaches(stops, n_stops, &tiles[0, 0, 0], size, &scale[0], &out[way, k, 0],
                                n)
    free(stops)
    return result
