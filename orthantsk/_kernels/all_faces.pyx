"""A box under any regular correlations R, by following all its faces from independence.

A face holds some coordinates on their walls. Its value is their density there, times the chance
that the others are inside. Along the correlations I + t (R - I), the derivative of that chance is a
sum over the faces with one or two more walls (Plackett, 1954; Koyama and Takemura, 2015). So the
faces are integrated in turn, from the corners to the box itself, on one set of Radau nodes.

The work and memory are in proportion to the number of faces: 2 ** d for one-sided limits, and
3 ** d for two-sided ones. The error comes from comparing two rules, which run side by side.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, exp, expm1, fabs, log, log1p, sqrt
from libc.stdint cimport uintptr_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from .dispatch cimport MOST_FACED, MOST_PATH_NODES, Path, loops
from .interval cimport larger, smaller
from .radau cimport N_RULES, Rules, radau_rules

cdef enum:
    MOST_FACES = 1 << 16  # their values take up to 67 MB
    USUAL_RULES = 2  # the pair that most boxes need for ten digits
    POLL_WORK = 1 << 22
    SHIFT = 0  # the rows of a table, as in `results/derivatives.py`
    LOWER = 1
    UPPER = 2
    COV = 3

cdef double LEAST_EIGENVALUE = 1e-9  # nearer to singular, the conditional variances have no digits
cdef double REMOTE = 36.0  # deviations: a wall further out cuts off less than 1e-283
cdef double TINY = 1e-240  # a smaller chance is too near the floor of the faces' densities
cdef double EDGE_SHARE = 0.1  # of the edges' errors in the box's; set on random problems
cdef double PATIENCE = 4.0  # a box that is not yet good enough may take this many times its work
cdef double ROUNDING = 1e-15  # of a limit, a correlation, or a sum of a few terms


cdef struct Spectrum:
    double above, below  # bounds on how far the eigenvalues of R lie from 1
    double length  # the log of the condition number that those bounds give


cdef struct Reading:
    # At the end of the path.
    double gain  # the chance of the box, less that under independence
    double faces[MOST_FACED][2]
    double edges[MOST_FACED][MOST_FACED]  # the sums over each pair's walls, below the diagonal


cdef Spectrum bound_spectrum(Path* path) noexcept nogil:
    # By Frobenius norms of R - I and its inverse, which are close enough to place the nodes.
    cdef double[MOST_FACED][MOST_FACED] work
    cdef int i, j, p, size = path.size
    cdef double squares = 0.0, inverse, slope, entry
    for i in range(size):
        for j in range(size):
            work[i][j] = path.corr[i][j]
            squares += path.corr[i][j] * path.corr[i][j] * (i != j)
    cdef double above = sqrt(squares * (size - 1) / size) + 1e-3
    for p in range(size):  # Gauss and Jordan's inversion
        if not work[p][p] > LEAST_EIGENVALUE:
            return Spectrum(above, 1.0, INFINITY)
        inverse, work[p][p] = 1.0 / work[p][p], 1.0
        for j in range(size):
            work[p][j] *= inverse
        for i in range(size):
            if i != p:
                slope, work[i][p] = work[i][p], 0.0
                for j in range(size):
                    work[i][j] -= slope * work[p][j]
    squares = 0.0
    for i in range(size):
        for j in range(size):
            entry = work[i][j] - (i == j)
            squares += entry * entry
    inverse = 1.0 + sqrt(squares)  # over the least eigenvalue
    if inverse * LEAST_EIGENVALUE > 1.0:
        return Spectrum(above, 1.0, INFINITY)
    return Spectrum(above, 1.0 - 1.0 / inverse, log((1.0 + above) * inverse))


cdef int rules_for(double length, double error) noexcept nogil:
    # The first pair that is likely to agree to this relative error, as fitted on random problems.
    cdef double n_coarse = -log(error) * (0.2 + 0.08 * length)
    cdef int number = 0
    while number < N_RULES - 1 and radau_rules(number).n_coarse < n_coarse:
        number += 1
    return number


@cython.final
cdef class AllFaces:
    """A stack of boxes with unit variances. Coordinates that have no limits cost nothing.

    Each is integrated to the relative error `goal` if that takes at most `work`, and otherwise to
    the error `enough`, whatever that takes.
    """

    cdef const double[:, ::1] lower, upper, width
    cdef const double[:, :, ::1] corr
    cdef double goal, enough, work, done
    cdef object poll
    cdef Path path
    cdef Spectrum spectrum
    cdef int[MOST_FACED] members
    cdef Py_ssize_t row, n_faces, room
    cdef double* memory
    cdef double log_start, log_least  # of the chance under independence, and of the least margin
    cdef Reading coarse, fine
    cdef double terms  # the sum of the sizes of the terms in `fine.gain`
    cdef double gap  # the error that the difference of the two readings suggests

    def __init__(self, limits, const double[:, :, ::1] corr, double goal, double enough,
                 double work, poll):
        self.lower, self.upper, self.width = limits
        self.corr, self.goal, self.enough, self.work, self.poll = corr, goal, enough, work, poll

    def __dealloc__(self):
        free(self.memory)

    cdef bint load(self, Py_ssize_t row) noexcept nogil:
        # Gathers one problem's limited coordinates. False if they are too many, or singular.
        cdef Py_ssize_t i, n_walls
        cdef int a, b, size = 0
        self.row, self.n_faces = row, 1
        for i in range(self.lower.shape[1]):
            n_walls = (self.lower[row, i] > -INFINITY) + (self.upper[row, i] < INFINITY)
            self.n_faces *= 1 + n_walls
            if self.n_faces > MOST_FACES:
                return False
            if n_walls:
                self.members[size] = i
                size += 1
        cdef double rho
        cdef bint same = size == self.path.size  # the rows of a batch often share their matrix
        for a in range(size):
            for b in range(size):
                rho = self.corr[row, self.members[a], self.members[b]]
                same &= rho == self.path.corr[a][b]
                self.path.corr[a][b] = rho
        self.path.size = size
        if size and not same:
            self.spectrum = bound_spectrum(&self.path)
        return size > 0 and self.spectrum.length < INFINITY

    cdef int require(self, Py_ssize_t row) except -1 nogil:
        if not self.load(row):
            with gil:
                raise ValueError("The box has too many faces, or a singular covariance.")
        return 0

    cdef double work_of(self, int number) noexcept nogil:
        # Of a pair of rules, in the units of `tuning.py`.
        return self.n_faces * radau_rules(number).n * (8.0 + 0.4 * self.path.size ** 2)

    cdef void place_walls(self, double scale) noexcept nogil:
        cdef double[MOST_FACED] low, high, width, log_mass
        cdef Path* path = &self.path
        cdef Py_ssize_t stride = 1
        cdef int a, side
        cdef double limit
        for a in range(path.size):
            low[a] = self.lower[self.row, self.members[a]] * scale
            high[a] = self.upper[self.row, self.members[a]] * scale
            width[a] = self.width[self.row, self.members[a]] * scale
            path.n_walls[a], path.stride[a] = 0, stride
            for side in range(2):
                limit = high[a] if side else low[a]
                if fabs(limit) < REMOTE:
                    path.wall[a][path.n_walls[a]] = limit
                    path.side[a][path.n_walls[a]] = 2 * side - 1
                    path.n_walls[a] += 1
            stride *= 1 + path.n_walls[a]
        loops().truncate(low, high, width, NULL, log_mass, NULL, path.size)
        loops().exponentials(log_mass, path.mass, path.size)
        self.log_start = self.log_least = 0.0
        for a in range(path.size):
            # So that the two rules differ by as much as the rounding of the masses can matter.
            path.coarse_mass[a] = path.mass[a] * (1.0 + ROUNDING * 0.25 * (1.0 - log_mass[a]))
            self.log_start += log_mass[a]
            self.log_least = smaller(self.log_least, log_mass[a])

    cdef double* room_for(self, Py_ssize_t count) except NULL nogil:
        if count > self.room:
            free(self.memory)
            self.memory = <double*>malloc((count + 8) * sizeof(double))
            self.room = count if self.memory != NULL else 0
            if self.memory == NULL:
                with gil:
                    raise MemoryError
        return <double*>((<uintptr_t>self.memory + 63) // 64 * 64)

    cdef int follow(self, const Rules* rules) except -1 nogil:
        # The nodes are spread in the log of the condition number, which keeps them away from the
        # values of t at which some face's matrix is singular.
        cdef double[MOST_PATH_NODES] t, speed
        cdef Spectrum spectrum = self.spectrum
        cdef Py_ssize_t k, n = rules.n, size = self.path.size
        cdef double ratio, inverse
        for k in range(n):
            t[k] = spectrum.length * rules.nodes[k]
        loops().exponentials(t, speed, n)
        for k in range(n):
            ratio = speed[k]
            inverse = 1.0 / (spectrum.above + spectrum.below * ratio)
            t[k] = (ratio - 1.0) * inverse
            speed[k] = (spectrum.length * (spectrum.above + spectrum.below) * ratio
                        * inverse * inverse)
        t[rules.n_coarse - 1] = t[n - 1] = 1.0
        self.path.n_nodes, self.path.t, self.path.speed = n, t, speed
        self.path.integral = rules.integral
        cdef double* values = self.room_for(n * (self.n_faces + (size + 3) ** 3))
        loops().follow_path(&self.path, values + n * self.n_faces, values)
        self.read(values + rules.n_coarse - 1, &self.coarse)
        self.read(values + n - 1, &self.fine)
        self.compare(rules, values)
        self.done += n * self.n_faces
        if self.done > POLL_WORK:
            self.done = 0
            with gil:
                self.poll()
        return 0

    cdef inline Py_ssize_t offset(self, int a, int w) noexcept nogil:
        # From a face's values to those of the face that also holds coordinate a on its wall w.
        return (w + 1) * self.path.stride[a] * self.path.n_nodes

    cdef void read(self, const double* values, Reading* reading) noexcept nogil:
        cdef int a, b, w, v
        reading.gain = values[0]
        for a in range(self.path.size):
            memset(reading.edges[a], 0, a * sizeof(double))
            for w in range(self.path.n_walls[a]):
                reading.faces[a][w] = values[self.offset(a, w)]
                for b in range(a):
                    for v in range(self.path.n_walls[b]):
                        reading.edges[a][b] += values[self.offset(a, w) + self.offset(b, v)]

    cdef void compare(self, const Rules* rules, const double* values) noexcept nogil:
        # The two gains could agree by chance, so the edges that make them up count too.
        cdef Py_ssize_t k, n = rules.n
        cdef int a, b, w, v
        cdef const double* edge
        cdef double rho, total, gaps = 0.0
        cdef double[MOST_PATH_NODES] weights
        for k in range(rules.n_coarse, n, 2):  # every other node will do for a size
            weights[k] = 2.0 * rules.integral[k * n + n - 1] * self.path.speed[k]
        self.terms = 0.0
        for a in range(self.path.size):
            for b in range(a):
                rho, total = fabs(self.path.corr[a][b]), 0.0
                gaps += rho * fabs(self.fine.edges[a][b] - self.coarse.edges[a][b])
                for w in range(self.path.n_walls[a]):
                    for v in range(self.path.n_walls[b]):
                        edge = values + self.offset(a, w) + self.offset(b, v)
                        for k in range(rules.n_coarse, n, 2):
                            total += weights[k] * fabs(edge[k])
                self.terms += rho * total
        self.gap = 2.0 * fabs(self.fine.gain - self.coarse.gain) + EDGE_SHARE * gaps

    cdef inline double start(self, bint complement) noexcept nogil:
        return -expm1(self.log_start) if complement else exp(self.log_start)

    cdef inline double value(self, bint complement) noexcept nogil:
        return self.start(complement) + (-self.fine.gain if complement else self.fine.gain)

    cdef double rounding(self, bint complement) noexcept nogil:
        # That of the last sum, and the effect of that in the limits and the correlations.
        cdef int a, b, w
        cdef double total = self.start(complement) + self.terms
        total *= self.path.size - log(smaller(total + TINY, 1.0))
        for a in range(self.path.size):
            for w in range(self.path.n_walls[a]):
                total += fabs(self.fine.faces[a][w] * self.path.wall[a][w])
            for b in range(a):
                total += fabs(self.fine.edges[a][b])
        return ROUNDING * total

    cdef (double, double) log_prob(self, double scale, bint complement) except * nogil:
        # And its error. It takes more nodes for as long as they help.
        cdef int number = rules_for(self.spectrum.length, self.goal)
        cdef int least = rules_for(self.spectrum.length, self.enough)
        cdef double rounding, value, before = INFINITY
        cdef bint is_large  # then the complement has the digits
        while number > least and self.work_of(number) > self.work:
            number -= 1
        self.place_walls(scale)
        while True:
            self.follow(radau_rules(number))
            is_large = self.value(False) > 0.5
            value, rounding = self.value(is_large), self.rounding(is_large)
            number += 1
            if number == N_RULES or not self.gap > larger(self.goal * value, 10 * rounding):
                break
            if rounding > self.enough * (fabs(value) + self.gap):  # the terms cancel
                break
            if self.gap > before / 2 and self.gap < 1e-6 * self.terms:  # so do those of a face
                self.gap = larger(self.gap, before)
                break
            if self.work_of(number) > self.work * (PATIENCE if self.gap > self.enough * value else 1):
                break
            before = self.gap
        return self.logarithm(value, self.gap + rounding, is_large, complement)

    cdef (double, double) logarithm(self, double value, double error, bint is_complement,
                                    bint complement) noexcept nogil:
        # Where the value has no digits, an upper bound takes its place, with an error of 1. A
        # mixture can do with that at a scale that hardly counts.
        cdef double bound = log(smaller(-self.log_start, 1.0)) if complement else self.log_least
        if is_complement != complement and fabs(value) + error < 0.75:
            return log1p(-larger(value, 0.0)), error / (1.0 - value - error)
        if is_complement == complement and larger(2.0 * error, TINY) < value < 0.75:
            return log(value), error / (value - error)
        if is_complement == complement and fabs(value) + error < 1.0:
            bound = smaller(bound, log(fabs(value) + error + TINY))
        return larger(bound, -1e300), 1.0

    cdef void add_derivatives(self, double scale, double weight, double error,
                              double[:, ::1] table, double[:, ::1] errors) noexcept nogil:
        # `weight` times the derivatives of the chance that was last found. It has a relative
        # `error`. The formulas are those of `methods/walls.py`.
        cdef Path* path = &self.path
        cdef int a, b, w, i, j, line
        cdef double term, slack, shared = 0.0
        for a in range(path.size):
            for w in range(path.n_walls[a]):
                shared = larger(shared, fabs(self.fine.faces[a][w] - self.coarse.faces[a][w]))
            for b in range(a):
                shared = larger(shared, fabs(self.fine.edges[a][b] - self.coarse.edges[a][b]))
        shared = weight * (shared + ROUNDING * path.size * self.terms)
        for a in range(path.size):
            i = self.members[a]
            for w in range(path.n_walls[a]):
                term = weight * self.fine.faces[a][w]
                slack = shared + error * fabs(term)
                line = UPPER if path.side[a][w] > 0 else LOWER
                table[line, i] += scale * term
                table[SHIFT, i] += scale * term
                errors[line, i] += scale * slack
                errors[SHIFT, i] += scale * slack
                table[COV + i, i] -= 0.5 * path.wall[a][w] * term
                errors[COV + i, i] += 0.5 * fabs(path.wall[a][w]) * slack
            for b in range(path.size):
                if b != a:
                    j, term = self.members[b], 0.5 * weight * self.fine.edges[max(a, b)][min(a, b)]
                    slack = shared + error * fabs(term)
                    table[COV + i, j] += term
                    errors[COV + i, j] += slack
                    table[COV + i, i] -= path.corr[a][b] * term
                    errors[COV + i, i] += fabs(path.corr[a][b]) * slack

    cdef double steepest(self) noexcept nogil:
        # A generous bound on a derivative of log P in a limit. Its square bounds those in R.
        cdef double reach = self.path.size, pinch = 0.0
        cdef int a
        for a in range(self.path.size):
            reach += max(self.lower[self.row, self.members[a]],
                         -self.upper[self.row, self.members[a]], 0.0)
            pinch += 1.0 / self.width[self.row, self.members[a]]
        return smaller(reach * exp(self.spectrum.length) + pinch, 1e50)

    def costs(self):
        """The work (n,) for the error `enough`. It is infinite where the method does not apply.

        Unless a matrix is nearly singular, this depends on the number of faces alone. So the choice
        of method does not flicker as a fit changes the correlations.
        """
        result = np.empty(self.lower.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.lower.shape[0]):
                out[row] = INFINITY
                if self.load(row):
                    out[row] = self.work_of(
                        max(rules_for(self.spectrum.length, self.enough), USUAL_RULES))
        return result

    def log_probs(self, const double[:, :] scales, bint complement):
        """The log chances and their errors (2, n, k), at the scales (n, k)."""
        result = np.empty((2, scales.shape[0], scales.shape[1]))
        cdef double[:, :, ::1] out = result
        cdef Py_ssize_t row, k
        with nogil:
            for row in range(scales.shape[0]):
                self.require(row)
                for k in range(scales.shape[1]):
                    out[0, row, k], out[1, row, k] = self.log_prob(scales[row, k], complement)
        return result

    def gradients(self):
        """For the normal: log P and its error (2, n), and its derivatives and theirs."""
        cdef Py_ssize_t row, n = self.lower.shape[0], size = self.lower.shape[1]
        values, tables = np.empty((2, n)), np.zeros((2, n, COV + size, size))
        cdef double[:, ::1] found = values
        cdef double[:, :, :, ::1] out = tables
        with nogil:
            for row in range(n):
                self.require(row)
                found[0, row], found[1, row] = self.log_prob(1.0, False)
                self.add_derivatives(1.0, exp(smaller(-found[0, row], -log(TINY))),
                                     found[1, row] + 1e-13, out[0, row], out[1, row])
                if not found[1, row] < 1.0:  # the faces have no digits either, and may all be 0
                    out[1, row, :, :] = self.steepest() ** 2
        return values, tables

    def derivatives(self, const Py_ssize_t[::1] rows, const double[::1] scales,
                    const double[::1] log_weights):
        """Each problem's weighted sum of the derivatives of P at some scales, and its errors."""
        cdef Py_ssize_t k, size = self.lower.shape[1]
        tables = np.zeros((2, self.lower.shape[0], COV + size, size))
        cdef double[:, :, :, ::1] out = tables
        with nogil:
            for k in range(rows.shape[0]):
                self.require(rows[k])
                self.log_prob(scales[k], False)
                self.add_derivatives(scales[k], exp(smaller(log_weights[k], -log(TINY))), 1e-13,
                                     out[0, rows[k]], out[1, rows[k]])
        return tables
