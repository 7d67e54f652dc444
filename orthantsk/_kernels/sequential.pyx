"""The one sequential loop, under GHK, the particle filter, SMC, the sampler and the gradient."""

import functools

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, exp, fabs, log, sqrt
from libc.stdint cimport int32_t, uint64_t, uintptr_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from .blas cimport gemm, single_gemm
from .dispatch cimport THIN_COLUMNS, PassLoops, Row, Weights, loops
from .field cimport Field
from .points cimport Points
from .reverse cimport Adjoints, Run

cdef enum:
    # Conditional means: one matrix product for OUTER steps, a small one for INNER steps, then sums.
    OUTER = 128
    INNER = 8
    TILE = 1024  # particles that do not interact pass in tiles of this many, which stay in cache
    POLL_WORK = 1 << 22  # particle steps between looks for an interrupt: some tens of milliseconds

TILE_SIZE = TILE

# Sharp limits give the factors a law with exponential tails, and a normal proposal would leave the
# weights unbounded there. The stretch is shared among them; it was set by hand.
cdef double STRETCH = 0.25
# A log weight this far below the largest keeps only four decimals in single precision.
cdef double FAR_BELOW = 512.0
cdef double ASYMMETRY = 1e-12  # in deviations: a site this near the centre is off it only by rounding
cdef double HALF = 0.5


def particle_array(Py_ssize_t n_rows, Py_ssize_t n, Py_ssize_t item_size=8):
    """Rows for n particles that start on cache lines, padded so that they do not share sets."""
    cdef Py_ssize_t width = ((n * item_size + 63) // 64 | 1) * 64
    raw = np.empty(n_rows * width + 64, dtype=np.uint8)
    cdef unsigned char[::1] flat = raw
    cdef Py_ssize_t skip = (64 - <uintptr_t>&flat[0] % 64) % 64
    kind = np.float64 if item_size == 8 else np.float32
    return np.ndarray((n_rows, width // item_size), kind, raw, skip)


cdef enum:  # a block's rows, of which a watcher sees the first. The state and partial sums follow
    LOG_WEIGHT, SCALE, POSITION, LINEAR, SQUARE, JACOBIAN, N_SHOWN
    UNIFORM = N_SHOWN, ZETA, WEIGHT, STATE

cdef struct Block:
    # The memory of some particles, in the precision of the pass.
    char* start
    Py_ssize_t stride  # in numbers
    Py_ssize_t pitch  # the same in bytes


cdef Block block_of(rows):
    cdef unsigned char[:, ::1] raw = rows.view(np.uint8)
    return Block(start=<char*>&raw[0, 0], stride=rows.shape[1], pitch=raw.shape[1])


cdef Weights merged(Weights first, Weights second) noexcept nogil:
    if first.top < second.top:
        first, second = second, first
    cdef double shrink = exp(second.top - first.top) if second.top > -INFINITY else 0.0
    first.count += second.count
    first.sum += shrink * second.sum
    first.squares += shrink * shrink * second.squares
    return first


cdef inline double share_of(Weights weights) noexcept nogil:
    # The effective number of particles, as a share of all.
    if weights.sum == 0.0:
        return 0.0
    return min(weights.sum * weights.sum / (weights.count * weights.squares), 1.0)


@cython.final
cdef class Pass:
    """Moves `n` particles through the steps of a stack of plans, in double or `single` precision.

    A dense plan keeps its standardised draws in `state`, a row for each step. A sparse one keeps
    its centred values there: those that later nodes still need or, with `keep`, all of them.

    If the particles are `moved`, a sparse plan with a scale also keeps `scale_sums` (2, n).
    Multiplying a particle's r and Z so far by rho makes the log density of those draws a constant
    plus sums @ (rho, rho ** 2).

    These arrays are always doubles. They exist with `keep`, and otherwise from the first renewal.
    On a graph that is no band there are no sums, and a `field` looks after `state`, which is then
    in the precision of the pass.
    """

    cdef const double[:, :, ::1] factor, mean, beta, ahead
    cdef const double[:, ::1] lower, upper, width, tau
    cdef const Py_ssize_t[:, ::1] starts
    cdef const double[:, ::1] coef, noise  # of a sparse plan, like the next three lines
    cdef const Py_ssize_t[::1] edge_starts, slots
    cdef const int32_t[::1] parents
    cdef const unsigned char[::1] is_read
    cdef readonly Field field
    cdef Adjoints adjoints
    cdef const PassLoops* precision
    cdef Row* rows
    cdef const void** terms
    cdef float* single_factor
    cdef object tile_rows, whole_rows
    cdef double[:, ::1] shown
    cdef Block tile, whole, now, past
    cdef double[::1] past_offsets
    cdef object past_rows
    cdef readonly bint keep
    cdef bint sparse, single, looks_ahead, summing, periodised, scaled, symmetric, lost_digits
    cdef Py_ssize_t m, n_factors, n_noises, n_stored, n_partial, n_steps
    cdef Py_ssize_t row, count, outer, inner, base, work
    cdef double offset  # what has been taken out of the log weights
    cdef readonly Py_ssize_t n
    cdef readonly uint64_t key  # of the run in progress, like the next two
    cdef readonly Py_ssize_t repeat, n_renewals
    cdef readonly object state, log_weight, scale, position, scale_sums

    def __init__(self, plan, Py_ssize_t n, bint keep, Adjoints adjoints=None, bint moved=False,
                 bint single=False):
        factor, scale = plan.factor, plan.scale
        self.mean, self.beta, self.tau = plan.mean, plan.beta, plan.tau
        self.lower, self.upper, self.width = plan.lower, plan.upper, plan.width
        self.starts, self.sparse = factor.starts, not hasattr(factor, "matrix")
        self.ahead, self.looks_ahead = scale.ahead, scale.ahead is not None
        self.n, self.m, self.adjoints = n, self.lower.shape[1], adjoints
        self.keep = keep or adjoints is not None
        self.single = single and not keep
        self.precision = loops().singles if self.single else loops().doubles
        if adjoints is not None:
            adjoints.make_tape(
                functools.partial(particle_array, n=min(n, TILE), item_size=self.precision.item_size))
        if self.sparse:
            self.hold_graph(factor, moved)
            self.summing = moved and self.field is None and scale.n_uniforms
        else:
            self.factor, self.n_noises = factor.matrix, factor.n_noises
            self.n_stored = self.factor.shape[2]
            self.n_partial = self.m if adjoints is not None else self.most_partial_rows()
            if self.single:
                self.single_factor = <float*>malloc(self.m * self.n_stored * sizeof(float))
        self.rows = <Row*>malloc(self.m * sizeof(Row))
        self.terms = <const void**>malloc(self.n_stored * sizeof(void*))
        if (self.rows == NULL or self.terms == NULL
                or (self.single and not self.sparse and self.single_factor == NULL)):
            raise MemoryError
        if keep:
            self.make_whole()
        else:
            self.tile_rows = self.allocate(min(n, TILE))
            self.tile = block_of(self.tile_rows)

    def __dealloc__(self):
        free(self.rows)
        free(self.terms)
        free(self.single_factor)

    cdef hold_graph(self, factor, bint moved):
        graph = factor.gaussian.graph
        self.coef, self.noise = factor.gaussian.coef, factor.gaussian.noise
        self.edge_starts, self.parents = graph.starts, graph.parents
        self.n_factors = graph.has_children.sum() if graph.kind == "factors" else 0
        moved &= not self.n_factors
        slots = np.arange(self.m, dtype=np.intp) if self.keep else graph.slots(moved)
        self.slots, self.n_stored, self.n_partial = slots, slots.max() + 1, 1
        if graph.kind != "band":
            self.field = Field(factor, slots, self.n, self.single)
        needs_all = self.keep or (self.field is not None and (moved or self.field.inexact))
        self.is_read = (graph.has_children | needs_all).view(np.uint8)

    cdef Py_ssize_t most_partial_rows(self):
        cdef Py_ssize_t row, k, most = 0, last = self.starts.shape[1] - 1
        for row in range(self.starts.shape[0]):
            for k in range(last):
                most = max(most, self.starts[row, min(k + OUTER, last)] - self.starts[row, k])
        return most

    cdef allocate(self, Py_ssize_t n):
        return particle_array(STATE + self.n_stored + self.n_partial, n, self.precision.item_size)

    cdef make_whole(self):
        # Room for all the particles at once, and the arrays through which a watcher sees them.
        fits = self.tile_rows is not None and self.n <= TILE
        self.whole_rows = self.tile_rows if fits else self.allocate(self.n)
        self.whole = block_of(self.whole_rows)
        n_shown = STATE + (self.n_stored if self.field is None else 0)
        shown = particle_array(n_shown, self.n) if self.single else self.whole_rows
        holder = shown if self.field is None else self.whole_rows
        self.shown, self.state = shown, holder[<int>STATE : <int>STATE + self.n_stored]
        self.log_weight, self.scale, self.position = shown[: <int>LINEAR, : self.n]
        self.scale_sums = shown[<int>LINEAR : <int>JACOBIAN, : self.n] if self.summing else None

    def keep_history(self):
        """Arrays that each run of a regular dense plan will fill, for at most one tile.

        They are the standardised draws, the partial sums before them and the log weights after
        them, each (steps, n) in the precision of the pass, and what to add to each row of those.
        """
        assert self.n <= TILE and not (self.sparse or self.keep)
        rows = self.past_rows = particle_array(2 * self.m, self.n, self.precision.item_size)
        offsets = np.zeros(self.m)
        self.past, self.past_offsets = block_of(rows), offsets
        self.make_whole()
        draws = self.tile_rows[<int>STATE : <int>STATE + self.n_stored, : self.n]
        return draws, rows[: self.m, : self.n], rows[self.m :, : self.n], offsets

    cdef void remember(self, Py_ssize_t k, const void* partial) noexcept nogil:
        cdef Py_ssize_t size = self.count * self.precision.item_size
        memcpy(self.past.start + k * self.past.pitch, partial, size)
        memcpy(self.past.start + (self.m + k) * self.past.pitch, self.at(LOG_WEIGHT), size)
        self.past_offsets[k] = self.offset

    cdef inline void* at(self, Py_ssize_t line) noexcept nogil:
        return self.now.start + line * self.now.pitch

    cdef inline void* partial(self, Py_ssize_t constraint) noexcept nogil:
        return self.at(STATE + self.n_stored + constraint - self.base)

    cdef inline void* jacobian(self) noexcept nogil:
        return self.at(JACOBIAN) if self.periodised else NULL

    cdef void load(self, Py_ssize_t row) noexcept nogil:
        # Gathers one plan's constraints, and counts its steps.
        cdef Py_ssize_t i, j, k = 0
        while self.starts[row, k] < self.m:
            for i in range(self.starts[row, k], self.starts[row, k + 1]):
                self.rows[i].lower, self.rows[i].upper = self.lower[row, i], self.upper[row, i]
                self.rows[i].width, self.rows[i].tau = self.width[row, i], self.tau[row, i]
                self.rows[i].cond_sd = self.noise[row, k] if self.sparse else self.factor[row, i, k]
                for j in range(2):
                    self.rows[i].mean[j] = self.mean[row, j, i]
                    self.rows[i].beta[j] = self.beta[row, j, i]
            k += 1
        self.row, self.n_steps = row, k
        if self.single_factor != NULL:
            self.precision.from_doubles(&self.factor[row, 0, 0], 0.0, self.single_factor,
                                        self.m * self.n_stored)

    cdef bint is_symmetric(self) noexcept nogil:
        # Whether negating all of a particle's draws leaves its weight as it was.
        cdef Py_ssize_t i
        cdef Row* row
        for i in range(self.m):
            row = self.rows + i
            if row.lower != -row.upper or not max(
                    fabs(row.mean[0]), fabs(row.mean[1])) <= ASYMMETRY * fabs(row.cond_sd):
                return False
            if not max(fabs(row.beta[0]), fabs(row.beta[1])) * fabs(row.cond_sd) <= ASYMMETRY:
                return False
        return True

    cdef void add_block(self, Py_ssize_t k, Py_ssize_t size, Py_ssize_t since) noexcept nogil:
        # Adds the draws of steps since..k to the partial sums of the next `size` steps.
        cdef Py_ssize_t first = self.starts[self.row, k], stride = self.now.stride
        cdef Py_ssize_t n_rows = self.starts[self.row, min(k + size, self.n_steps)] - first
        cdef double keep = 1.0 if since else 0.0
        cdef void* left = <void*>&self.factor[self.row, first, since]
        if self.single:
            left = self.single_factor + first * self.n_stored + since
        if size == INNER and self.precision.thin_product and self.count % THIN_COLUMNS == 0:
            self.precision.thin_product(left, self.n_stored, self.at(STATE + since),
                                        self.partial(first), stride, n_rows, k - since, self.count,
                                        since > 0)
        elif self.single:
            single_gemm(False, False, n_rows, self.count, k - since, <float*>left, self.n_stored,
                        <float*>self.at(STATE + since), stride, keep, <float*>self.partial(first),
                        stride)
        else:
            gemm(False, False, n_rows, self.count, k - since, <double*>left, self.n_stored,
                 <double*>self.at(STATE + since), stride, keep, <double*>self.partial(first),
                 stride)

    cdef void* dense_partial(self, Py_ssize_t k, bint stale) noexcept nogil:
        cdef Py_ssize_t i, j, row = self.row
        if stale or k == self.outer + OUTER:
            self.outer = self.inner = k
            self.base = 0 if self.n_partial == self.m else self.starts[row, k]
            if k:
                self.add_block(k, OUTER, 0)
        elif k == self.inner + INNER:
            self.inner = k
            if self.outer == 0 and self.adjoints is None:  # the same few rows again, still in cache
                self.base = self.starts[row, k]
            self.add_block(k, INNER, self.outer)
        for j in range(self.inner, k):
            self.terms[j - self.inner] = self.at(STATE + j)
        for i in range(self.starts[row, k], self.starts[row, k + 1]):
            self.precision.combine(&self.factor[row, i, self.inner], self.terms, k - self.inner,
                                   self.partial(i) if self.inner else NULL, self.partial(i),
                                   self.count)
        return self.partial(self.starts[row, k])

    cdef void* sparse_partial(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t j, first = self.edge_starts[k], n_parents = self.edge_starts[k + 1] - first
        if self.field is not None:
            self.field.conditional_mean(k, self.partial(0))
            return self.partial(0)
        for j in range(n_parents):
            self.terms[j] = self.at(STATE + self.slots[self.parents[first + j]])
        self.precision.combine(&self.coef[self.row, first] if n_parents else NULL, self.terms,
                               n_parents, NULL, self.partial(0), self.count)
        return self.partial(0)

    cdef void store_node(self, Py_ssize_t k) noexcept nogil:
        # The value of a sparse node, from its partial sum and its standard normal.
        cdef void* value = self.at(STATE + self.slots[k])
        cdef double origin = self.rows[k].mean[0]
        cdef Py_ssize_t edge
        if k < self.n_factors and not self.keep:
            self.field.stretch(STRETCH / sqrt(self.n_factors), self.rows + k, self.at(SCALE),
                               self.at(ZETA))
        self.terms[0] = self.at(ZETA)
        self.precision.combine(&self.rows[k].cond_sd, self.terms, 1, self.partial(0), value,
                               self.count)
        if k % INNER == 0:
            self.precision.restrain(value, self.count)
        if self.field is not None:
            self.field.stored(k, self.rows + k, self.at(ZETA))
        if self.summing:
            for edge in range(self.edge_starts[k], self.edge_starts[k + 1]):
                origin -= self.coef[self.row, edge] * self.rows[self.parents[edge]].mean[0]
            self.precision.add_scale_sums(
                self.rows + k, origin / self.rows[k].cond_sd, value, self.at(ZETA), self.at(SCALE),
                self.at(LINEAR), self.at(SQUARE), self.count)

    cdef void step(self, Py_ssize_t k, bint stale, Points points, Py_ssize_t coordinate,
                   Py_ssize_t skip) noexcept nogil:
        cdef Py_ssize_t first = self.starts[self.row, k]
        cdef Py_ssize_t n_rows = self.starts[self.row, k + 1] - first
        cdef void* partial = self.sparse_partial(k) if self.sparse else self.dense_partial(k, stale)
        cdef void* zeta = self.at(ZETA if self.sparse else STATE + k)
        cdef void* uniform = self.at(UNIFORM)
        cdef void* log_mass = NULL
        cdef bint draws = self.keep or k + 1 < self.n_steps
        if self.sparse:
            draws = self.is_read[k] or (draws and self.summing)
        if self.adjoints is not None:
            uniform, log_mass = &self.adjoints.uniform[k, 0], &self.adjoints.log_mass[k, 0]
        if draws:
            points.fill(self.precision, self.key, coordinate, skip, uniform, self.jacobian(),
                        self.count)
        if k == 0 and draws and self.symmetric and self.scaled:  # the lower half stands for both
            self.terms[0] = uniform
            self.precision.combine(&HALF, self.terms, 1, NULL, uniform, self.count)
        self.precision.step(self.rows + first, n_rows, partial, self.now.stride, self.at(SCALE),
                            uniform if draws else NULL, zeta, log_mass, self.at(LOG_WEIGHT),
                            self.count)
        if self.sparse and draws:
            self.store_node(k)
        if self.single and k % INNER == INNER - 1:
            self.offset += self.precision.recentre(self.at(LOG_WEIGHT), self.count)
            self.check_digits()
        if self.past.start != NULL:
            self.remember(k, partial)
        self.work += self.count * n_rows + 64

    cdef void check_digits(self) noexcept nogil:
        # At an extreme scale, a log weight can be huge until later steps cancel it. Singles that
        # were centred on such a particle have rounded away the weights of the rest.
        cdef float* log_weight = <float*>self.at(LOG_WEIGHT)
        cdef Py_ssize_t i, near = 0, far = 0
        if not (self.single and self.scaled):
            return
        for i in range(0, self.count, 15):  # an odd stride, as the points have patterns in twos
            near += log_weight[i] >= -FAR_BELOW
            far += -INFINITY < log_weight[i] < -FAR_BELOW
        self.lost_digits |= far > near

    cdef double effective_share(self, Py_ssize_t k) noexcept nogil:
        # The first tile decides on the first renewal, so that the others need not wait for it.
        cdef Py_ssize_t count = self.count if self.n_renewals else min(self.count, TILE)
        cdef void* judged = self.at(LOG_WEIGHT)
        if self.looks_ahead:  # a scale is judged with what the later steps should make of it
            self.precision.look_ahead(&self.ahead[self.row, k, 0], self.ahead.shape[2],
                                      self.at(POSITION), judged, self.at(WEIGHT), count)
            judged = self.at(WEIGHT)
        return share_of(self.precision.weigh(judged, self.jacobian(), count))

    cdef Weights weights(self) noexcept nogil:
        cdef Weights found = self.precision.weigh(self.at(LOG_WEIGHT), self.jacobian(), self.count)
        found.top += self.offset
        return found

    cdef void absorb_jacobian(self) noexcept nogil:
        # Into the doubles that are shown. The later points are then plain.
        cdef Py_ssize_t i
        cdef double* log_weight = <double*>self.at(LOG_WEIGHT)
        cdef double* slope = <double*>self.at(JACOBIAN)
        if self.single:
            log_weight, slope = &self.shown[LOG_WEIGHT, 0], &self.shown[JACOBIAN, 0]
        for i in range(self.count * self.periodised):
            log_weight[i] += log(slope[i])
        self.periodised = False

    cdef void exchange(self, Py_ssize_t n_states, bint outwards) noexcept nogil:
        # Copies singles to the doubles that are shown, or back.
        cdef Py_ssize_t line
        n_states *= self.field is None
        if self.single and not outwards:
            self.offset += loops().doubles.recentre(&self.shown[LOG_WEIGHT, 0], self.n)
        for line in range((STATE + n_states) * self.single):
            if N_SHOWN <= line < STATE:
                continue
            if outwards:
                self.precision.to_doubles(self.at(line), &self.shown[line, 0], self.n)
            else:
                self.precision.from_doubles(&self.shown[line, 0], 0.0, self.at(line), self.n)

    cdef int renew(self, Py_ssize_t n_done, object watcher) except -1 nogil:
        if self.whole.start == NULL:
            with gil:
                self.make_whole()
        self.exchange(min(n_done, self.n_stored), True)
        self.absorb_jacobian()
        with gil:
            watcher.renew(self.row, n_done)
        self.exchange(min(n_done, self.n_stored), False)
        self.check_digits()
        self.n_renewals += 1
        return 0

    cdef void begin(self, Points points, const double* start, Py_ssize_t apart,
                    Py_ssize_t skip) noexcept nogil:
        # The three arrays of `start` are `apart` numbers from each other.
        cdef Py_ssize_t i, line
        self.offset, self.periodised = 0.0, points.n_periodised > 0
        for line in range(N_SHOWN):
            self.precision.fill(line == SCALE or line == JACOBIAN, self.at(line), self.count)
        if self.field is not None:
            self.field.begin(self.row, self.at(STATE), self.now.pitch, self.count)
        if start == NULL:
            return
        start += skip
        if self.single:
            self.offset = max(start[0], -1e300)
            for i in range(0, self.count, 16):  # one near the largest will do
                self.offset = max(self.offset, start[i])
        self.precision.from_doubles(start, self.offset, self.at(LOG_WEIGHT), self.count)
        self.check_digits()
        self.precision.from_doubles(start + apart, 0.0, self.at(SCALE), self.count)
        self.precision.from_doubles(start + 2 * apart, 0.0, self.at(POSITION), self.count)
        if self.periodised:  # for the jacobian of the scale's coordinate
            points.fill(self.precision, self.key, 0, skip, self.at(UNIFORM), self.jacobian(),
                        self.count)

    cdef inline Py_ssize_t coordinate_of(self, Py_ssize_t k) noexcept nogil:
        # Faint noises are drawn first, but leave the best coordinates to the steps that matter.
        if k < self.n_noises:
            return self.n_steps - 2 - k
        return k - self.n_noises if k + 1 < self.n_steps else k

    cdef int walk(self, Points points, Py_ssize_t skip, double threshold, double* trace,
                  double* progress, object watcher) except -1 nogil:
        # Returns 0 if it stopped because this tile alone cannot be renewed.
        cdef Py_ssize_t k
        cdef Weights found
        cdef double share
        cdef bint stale = True
        for k in range(self.n_steps):
            self.step(k, stale, points, self.scaled + self.coordinate_of(k), skip)
            if progress != NULL:
                found = self.weights()
                progress[k] = found.top + log(found.sum / self.n)
            stale = False
            if skip == 0 and (trace != NULL or threshold > 0.0):
                share = self.effective_share(k)
                if trace != NULL:
                    trace[k] = share
                stale = 0.0 < share and (share < threshold or threshold == 1)
                stale &= k + 1 < self.n_steps
            if stale and self.count < self.n:
                return 0
            if stale:
                self.renew(k + 1, watcher)
            if self.work > POLL_WORK:
                self.work = 0
                with gil:
                    watcher.poll()
        if self.field is not None:
            self.field.end(self.at(LOG_WEIGHT))
        return 1

    cdef void differentiate(self, double log_sum) noexcept nogil:
        cdef const char* factor = <char*>&self.factor[self.row, 0, 0]
        if self.single:
            factor = <char*>self.single_factor
        cdef Run run = Run(precision=self.precision, rows=self.rows, factor=factor,
                           zeta=<char*>self.at(STATE), partial=<char*>self.partial(0),
                           scale=self.at(SCALE), log_weight=self.at(LOG_WEIGHT),
                           jacobian=self.jacobian(), n=self.count, stride=self.now.stride)
        self.adjoints.add(&run, log_sum)
        self.adjoints.lost_digits[self.adjoints.slot] |= self.lost_digits

    cdef void hand_over(self, double* out) noexcept nogil:
        cdef Py_ssize_t k, size = self.n * sizeof(double)
        memcpy(out, self.at(LOG_WEIGHT), size)
        memcpy(out + self.n, self.at(SCALE), size)
        for k in range(self.n_steps):
            memcpy(out + (2 + k) * self.n, self.at(STATE + k), size)

    cdef int one_run(self, Points points, const double* start, Py_ssize_t apart, double threshold,
                     double* trace, double* progress, object watcher,
                     Weights* total) except -1 nogil:
        cdef Py_ssize_t skip = 0
        cdef Weights found
        cdef bint tiled = self.tile.start != NULL
        self.scaled, self.lost_digits = start != NULL, False
        total[0] = Weights(top=-INFINITY, count=0.0, sum=0.0, squares=0.0)
        if self.adjoints is not None:
            self.adjoints.begin_run(self.row)
        while skip < self.n:
            self.now = self.tile if tiled else self.whole
            self.count = min(self.n - skip, TILE) if tiled else self.n
            self.begin(points, start, apart, skip)
            if not self.walk(points, skip, threshold, trace, progress, watcher):
                tiled = False
                if self.whole.start == NULL:
                    with gil:
                        self.make_whole()
                continue
            found = self.weights()
            total[0] = merged(total[0], found)
            if self.adjoints is not None:
                self.differentiate(found.top + log(found.sum))
            skip += self.count
        return 0

    def run(self, const uint64_t[:, ::1] keys, Points points, const double[:, :, :, ::1] start,
            double threshold, watcher, double[:, ::1] trace=None, double[:, :, ::1] progress=None,
            double[:, :, :, ::1] kept=None):
        """One run for each plan (row of `keys`) and repeat (column).

        `start` holds each particle's log weight, scale and position in the scale's table, or is
        None for the normal. When the effective share of particles falls below `threshold`,
        `watcher.renew(row, steps_done)` resamples in place. `watcher.finish()` then gives that
        run's last two results. `trace` receives the first plan's effective shares. For at most one
        tile, `progress` (plans, repeats, steps) receives every run's log mean weight at each step.
        With `keep`, `kept` (plans, repeats, 2 + steps, n) receives every run's log weights, scales
        and state.

        Returns each run's log mean weight, sum of squared normalised weights, and concentration:
        the same sum once the weights of particles with a common ancestor are pooled. The first is
        NaN for a run that needs double precision and did not have it.
        """
        result = np.empty((3, keys.shape[0], keys.shape[1]))
        cdef double[:, :, ::1] out = result
        cdef Py_ssize_t row, repeat, apart = keys.shape[0] * keys.shape[1] * self.n
        cdef Weights total
        if self.n_factors:  # they decide the weights alone, and resampling could only lose some
            threshold, points.n_nested = 0.0, self.n_factors + 1
        with nogil:
            for row in range(keys.shape[0]):
                self.load(row)
                # Mirror images have equal weights here, so only one of each is drawn. With a scale
                # a lattice's pairs differ in that too, and the first step is halved instead.
                self.symmetric = points.has_cosets and self.is_symmetric()
                points.halved = self.symmetric and start is None
                for repeat in range(keys.shape[1]):
                    self.key, self.repeat, self.n_renewals = keys[row, repeat], repeat, 0
                    self.one_run(points, &start[0, row, repeat, 0] if start is not None else NULL,
                                 apart, threshold,
                                 &trace[repeat, 0] if trace is not None and row == 0 else NULL,
                                 &progress[row, repeat, 0] if progress is not None else NULL,
                                 watcher, &total)
                    out[0, row, repeat] = total.top + log(total.sum / self.n)
                    if self.lost_digits:
                        out[0, row, repeat] = NAN
                    out[1, row, repeat] = 1.0 / max(self.n * share_of(total), 1.0)
                    out[2, row, repeat] = out[1, row, repeat]
                    if kept is not None:
                        self.hand_over(&kept[row, repeat, 0, 0])
                    if self.n_renewals:
                        self.exchange(0, True)
                        with gil:
                            out[1, row, repeat], out[2, row, repeat] = watcher.finish()
        return result
