"""The union sampler: the chance that some wall of a box fails, to relative accuracy.

`_engine/methods/union/__init__.py` explains the method.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, exp, log, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, uint64_t

from .blas cimport gemm
from .dispatch cimport UNION_LANES, Autoregression, Peaks, Walls, loops
from .points cimport Points

from .sequential import particle_array

cdef enum:
    MAX_BLOCK = 256  # points drawn from the prior at once: enough for dgemm's full speed
    CHAIN_NUMBERS = 1 << 16  # a long chain takes fewer, to stay near the cache
    PANEL = 128  # rows of the factor for each dgemm, which skips the zeros beyond them
    POLL_WORK = 1 << 21  # coordinates drawn between looks for an interrupt

# The coordinates of a point, the scale first, as in the pass. It gives a draw and its mirror image.
cdef enum:
    SCALE, WALL, EXCESS, MIRROR_WALL, MIRROR_EXCESS, FIRST_NOISE

N_LEADING = <int>FIRST_NOISE


@cython.final
cdef class UnionSampler:
    """Runs `n` points for each of a stack of `UnionPlan`s."""

    cdef const double[:, :, ::1] factor, corr, direction, gauge
    cdef const double[:, ::1] lower, upper, weight, wall_level, wall_weight
    cdef const double[:, ::1] coef, noise  # of a sparse plan, like the next three lines
    cdef const Py_ssize_t[::1] starts, child_starts, child_edges
    cdef const int32_t[::1] parents, children
    cdef Autoregression graph
    cdef size_t[::1] terms
    cdef const Py_ssize_t[:, ::1] wall_index
    cdef const Py_ssize_t[::1] n_walls
    cdef const double[::1] nearest
    cdef double[:, ::1] prior, leading, values, line, whole_line
    cdef double[::1] sums, log_weight, normalised
    cdef bint sparse, scaled, inexact  # the last, if the variances are only about 1
    cdef Py_ssize_t n, size, block, first, work

    def __init__(self, plan, Py_ssize_t n):
        lines = plan.lines
        self.sparse, self.scaled = not hasattr(lines, "corr"), plan.scale.n_uniforms
        if self.sparse:
            self.hold_graph(lines.gaussian)
        else:
            self.factor, self.corr = lines.factor, lines.corr
            self.direction, self.gauge = lines.direction, lines.gauge
        self.lower, self.upper, self.weight = plan.lower, plan.upper, plan.weight
        self.wall_index, self.wall_level = plan.wall_index, plan.wall_level
        self.wall_weight = plan.wall_weight
        self.n_walls = np.isfinite(plan.wall_level).sum(axis=1, dtype=np.intp)
        self.nearest = plan.wall_level.min(axis=1)
        self.n, self.size = n, self.lower.shape[1]

        most = min(CHAIN_NUMBERS // self.size, MAX_BLOCK) if self.sparse else MAX_BLOCK
        self.block = UNION_LANES * max(min(n + UNION_LANES - 1, most) // UNION_LANES, 1)
        # A dense prior keeps a panel of spare rows, so that its noise becomes values in place.
        self.prior = particle_array(self.size + (0 if self.sparse else PANEL), self.block)
        self.leading = particle_array(N_LEADING + 1, self.block)
        self.values, self.line = np.empty((2, self.size, UNION_LANES))
        self.whole_line = np.repeat([[-np.inf], [np.inf]], self.block, axis=1)
        self.sums = np.empty(np.max(self.n_walls) * (UNION_LANES if self.scaled else 1))
        self.log_weight, self.normalised = np.empty((2, n + UNION_LANES))

    cdef hold_graph(self, gaussian):
        self.coef, self.noise, self.inexact = gaussian.coef, gaussian.noise, not gaussian.closed
        self.starts, self.parents = gaussian.graph.starts, gaussian.graph.parents
        self.child_starts, self.children, self.child_edges = gaussian.graph.edges_out
        self.graph.size = self.noise.shape[1]
        self.terms = np.empty(self.graph.size, np.uintp)
        self.graph.starts = <const ptrdiff_t*>&self.starts[0]
        self.graph.child_starts = <const ptrdiff_t*>&self.child_starts[0]
        if self.parents.shape[0]:
            self.graph.parents, self.graph.children = &self.parents[0], &self.children[0]
            self.graph.child_edges = <const ptrdiff_t*>&self.child_edges[0]

    cdef void draw_noise(self, Points points, uint64_t key, Py_ssize_t k, Py_ssize_t count,
                         double* out) noexcept nogil:
        cdef double* uniform = &self.leading[FIRST_NOISE, 0]
        points.fill(loops().doubles, key, FIRST_NOISE + k, self.first, uniform, NULL, count)
        loops().truncate(&self.whole_line[0, 0], &self.whole_line[1, 0], &self.whole_line[1, 0],
                         uniform, NULL, out, count)

    cdef double* draw_sparse(self, Py_ssize_t row, Points points, uint64_t key,
                             Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, j, first, n_parents
        cdef double[MAX_BLOCK] noise
        cdef const void** terms = <const void**>&self.terms[0]
        cdef double* value
        for k in range(self.size):
            self.draw_noise(points, key, k, count, noise)
            terms[0], value = noise, &self.prior[k, 0]
            loops().doubles.combine(&self.noise[row, k], terms, 1, NULL, value, count)
            first, n_parents = self.starts[k], self.starts[k + 1] - self.starts[k]
            for j in range(n_parents):
                terms[j] = &self.prior[self.parents[first + j], 0]
            if n_parents:
                loops().doubles.combine(&self.coef[row, first], terms, n_parents, value, value,
                                        count)
        return &self.prior[0, 0]

    cdef double* draw_dense(self, Py_ssize_t row, Points points, uint64_t key,
                            Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, first, end = self.size, rank = self.factor.shape[2]
        for k in range(rank):
            self.draw_noise(points, key, k, count, &self.prior[k, 0])
        while end > 0:  # from the last panel up, each lands on noise that is no longer needed
            first = max(end - PANEL, 0)
            gemm(False, False, end - first, count, min(end, rank), &self.factor[row, first, 0],
                 rank, &self.prior[0, 0], self.prior.shape[1], 0.0,
                 &self.prior[first + PANEL, 0], self.prior.shape[1])
            end = first
        return &self.prior[PANEL, 0]

    cdef void correlations(self, Py_ssize_t row, const ptrdiff_t* index,
                           double* out) noexcept nogil:
        if self.sparse:
            self.graph.coef = &self.coef[row, 0] if self.coef.shape[1] else NULL
            self.graph.noise = &self.noise[row, 0]
            loops().sparse_rows(&self.graph, index, out)
        else:
            loops().gather_rows(&self.corr[row, 0, 0], self.size, index, out)

    cdef inline double total(self, Py_ssize_t row, Py_ssize_t lane) noexcept nogil:
        return self.running_sum(self.n_walls[row] - 1, lane)

    cdef inline double running_sum(self, Py_ssize_t wall, Py_ssize_t lane) noexcept nogil:
        return self.sums[wall * UNION_LANES + lane if self.scaled else wall]

    cdef inline Py_ssize_t choose_wall(self, Py_ssize_t row, Py_ssize_t lane,
                                       double uniform) noexcept nogil:
        cdef Py_ssize_t half, wall = 0, left = self.n_walls[row]
        cdef double goal = uniform * self.total(row, lane)
        while left > 1:
            half = left // 2
            wall += half * (self.running_sum(wall + half - 1, lane) < goal)  # with no branch
            left -= half
        return wall

    cdef void to_true_levels(self, double* level, const double* variance,
                             double* ratio) noexcept nogil:
        # Each wall was picked by a chance that assumed a unit variance. `ratio` makes up for that.
        cdef double[UNION_LANES] assumed
        cdef const double* unbounded = &self.whole_line[1, 0]
        cdef Py_ssize_t i
        loops().truncate(level, unbounded, unbounded, NULL, assumed, NULL, UNION_LANES)
        for i in range(UNION_LANES):
            level[i] /= sqrt(variance[i])
        loops().truncate(level, unbounded, unbounded, NULL, ratio, NULL, UNION_LANES)
        for i in range(UNION_LANES):
            ratio[i] = exp(min(max(ratio[i] - assumed[i], -300.0), 300.0))

    cdef void standardise_lines(self, Peaks* peaks) noexcept nogil:
        cdef double[UNION_LANES] inverse
        cdef Py_ssize_t i, k
        for i in range(UNION_LANES):
            inverse[i] = 1.0 / sqrt(self.line[peaks.index[i], i])
            peaks.height[i] *= inverse[i]
        for k in range(self.size):
            for i in range(UNION_LANES):
                self.line[k, i] *= inverse[i]

    cdef void weigh(self, Py_ssize_t row, const double* prior, double sign,
                    const double* wall_uniform, const double* excess_uniform, Peaks* peaks,
                    double* out) noexcept nogil:
        # Pushes sign times the prior's draws past a wall each, and weighs them.
        cdef ptrdiff_t[UNION_LANES] index
        cdef double[UNION_LANES] level, side, shift, variance, ratio
        cdef double* values = &self.values[0, 0]
        cdef double* line = &self.line[0, 0]
        cdef Py_ssize_t i, wall, stride = self.prior.shape[1]
        cdef Walls walls = Walls(lower=&self.lower[row, 0], upper=&self.upper[row, 0],
                                 weight=&self.weight[row, 0], size=self.size)
        for i in range(UNION_LANES):
            wall = self.choose_wall(row, i, wall_uniform[i])
            index[i], side[i] = self.wall_index[row, wall], 1.0
            if index[i] >= self.size:
                index[i], side[i] = index[i] - self.size, -1.0
            level[i] = min(self.wall_level[row, wall] * peaks.scale[i], 1e150)
        self.correlations(row, index, values)
        for i in range(UNION_LANES):
            variance[i], ratio[i] = self.values[index[i], i] if self.inexact else 1.0, 1.0
        if self.inexact:
            self.to_true_levels(level, variance, ratio)
        loops().truncate(level, &self.whole_line[1, 0], &self.whole_line[1, 0], excess_uniform,
                         NULL, shift, UNION_LANES)
        for i in range(UNION_LANES):
            shift[i] = side[i] * shift[i] * sqrt(variance[i]) - sign * prior[index[i] * stride + i]
            shift[i] /= variance[i]
        loops().find_peaks(&walls, prior, stride, sign, shift, values, peaks)

        if self.sparse:  # the line is the peak's own regression line
            self.correlations(row, peaks.index, line)
            for i in range(UNION_LANES):
                peaks.height[i] = self.values[peaks.index[i], i]
            if self.inexact:
                self.standardise_lines(peaks)
        else:
            loops().gather_rows(&self.gauge[row, 0, 0], self.size, peaks.index, line)
            loops().project(line, values, self.size, peaks.height)
            loops().gather_rows(&self.direction[row, 0, 0], self.size, peaks.index, line)
        for i in range(UNION_LANES):
            peaks.height[i] *= peaks.side[i]
        loops().weigh_lines(&walls, peaks, values, line, out)
        for i in range(UNION_LANES):
            out[i] *= ratio[i]

    cdef void sum_walls(self, Py_ssize_t row, const double* scale, Py_ssize_t n) noexcept nogil:
        loops().sum_walls(&self.wall_level[row, 0], &self.wall_weight[row, 0], self.n_walls[row],
                          self.nearest[row], scale, &self.sums[0], n)

    cdef void weigh_block(self, Py_ssize_t row, Points points, uint64_t key, Py_ssize_t first,
                          const double* scale) noexcept nogil:
        # Sets the log weights of one block of points, apart from the part that the scale brings.
        cdef Py_ssize_t i, at, lane, count = min(self.block, self.n - first)
        cdef Py_ssize_t padded = (count + UNION_LANES - 1) // UNION_LANES * UNION_LANES
        cdef double[UNION_LANES] plain, mirrored
        cdef double base
        cdef double* prior
        cdef Peaks peaks
        self.first = first
        for i in range(WALL, FIRST_NOISE):
            points.fill(loops().doubles, key, i, first, &self.leading[i, 0], NULL, padded)
        if self.sparse:
            prior = self.draw_sparse(row, points, key, padded)
        else:
            prior = self.draw_dense(row, points, key, padded)
        for lane in range(padded // UNION_LANES):
            at = lane * UNION_LANES
            for i in range(UNION_LANES):
                peaks.scale[i] = scale[min(first + at + i, self.n - 1)] if self.scaled else 1.0
            if self.scaled:
                self.sum_walls(row, peaks.scale, UNION_LANES)
            self.weigh(row, prior + at, 1.0, &self.leading[WALL, at], &self.leading[EXCESS, at],
                       &peaks, plain)
            self.weigh(row, prior + at, -1.0, &self.leading[MIRROR_WALL, at],
                       &self.leading[MIRROR_EXCESS, at], &peaks, mirrored)
            for i in range(UNION_LANES):
                base = self.nearest[row] * peaks.scale[i]
                self.log_weight[first + at + i] = (
                    log(0.5 * (plain[i] + mirrored[i]) * self.total(row, i)) - 0.5 * base * base)

    def run(self, const uint64_t[:, ::1] keys, Points points, const double[:, :, :, ::1] start,
            poll):
        """One run for each plan (row of `keys`) and repeat (column).

        `start` (any, plans, repeats, n) begins with the log weights and scales, or is None for the
        normal. Returns each run's log mean weight and its sum of squared normalised weights.
        """
        result = np.empty((2, keys.shape[0], keys.shape[1]))
        cdef double[:, :, ::1] out = result
        cdef Py_ssize_t row, repeat, i, first
        cdef double log_sum, squares, one = 1.0
        with nogil:
            for row in range(keys.shape[0]):
                if not self.scaled:
                    self.sum_walls(row, &one, 1)
                for repeat in range(keys.shape[1]):
                    first = 0
                    while first < self.n:
                        self.weigh_block(row, points, keys[row, repeat], first,
                                         &start[1, row, repeat, 0] if self.scaled else NULL)
                        first += self.block
                        self.work += self.block * self.size
                        if self.work > POLL_WORK:
                            self.work = 0
                            with gil:
                                poll()
                    for i in range(self.n * self.scaled):
                        self.log_weight[i] += start[0, row, repeat, i]
                    log_sum = loops().normalise(&self.log_weight[0], &self.normalised[0], self.n)
                    squares = 1.0 if log_sum == -INFINITY else 0.0
                    for i in range(self.n):
                        squares += self.normalised[i] * self.normalised[i]
                    out[0, row, repeat], out[1, row, repeat] = log_sum - log(self.n), squares
        return result
