"""What a pass needs on a graph that is no band, where a step may read nodes from long ago."""

import numpy as np

cimport cython
from libc.math cimport log, sqrt
from libc.string cimport memcpy, memset

from .dispatch cimport loops
from .sparse cimport pattern_of, row_of

cdef enum:
    MAX_GENERATIONS = 256  # then every row is brought up to date, and the count starts again


@cython.final
cdef class Field:
    """Looks after the values of at most n particles, in the rows of a `Pass` that `slots` names.

    A resampling copies nothing: a row follows its ancestors when it is next read. Its stamp is the
    generation that it belongs to, and ancestors[g] leads from generation reach[g] back to g.

    If the factor's tilt is inexact, each particle has a `misfit`: the log of the prior times the
    sites, over the factor's own density. Its latest terms cancel against those to come, so it is
    kept out of the weight until the end.
    """

    def __init__(self, factor, slots, Py_ssize_t n, bint single):
        self.arrays = graph = factor.gaussian.graph
        self.graph = pattern_of(graph.starts, graph.parents)
        self.precision = loops().singles if single else loops().doubles
        self.rows, self.coef, self.inexact = slots, factor.gaussian.coef, factor.prior is not None
        if self.inexact:
            self.prior_coef, self.prior_noise = factor.prior.coef, factor.prior.noise
        self.terms, self.weights = np.empty(graph.size, np.uintp), np.empty(graph.size)
        self.misfits, self.from_parents, self.spare = np.empty((3, n))
        self.stamps = np.empty(slots.max() + 1, np.int32)
        self.ancestors = np.empty((0, n), np.int32)
        self.reach = np.empty(MAX_GENERATIONS, np.int32)

    @property
    def slots(self):
        return np.asarray(self.rows)

    @property
    def misfit(self):
        return np.asarray(self.misfits)

    cdef void begin(self, Py_ssize_t problem, void* state, Py_ssize_t pitch,
                    Py_ssize_t count) noexcept nogil:
        self.problem, self.state, self.pitch, self.count = problem, <char*>state, pitch, count
        self.generation = 0
        memset(&self.stamps[0], 0, self.stamps.shape[0] * sizeof(int32_t))
        memset(&self.misfits[0], 0, count * sizeof(double))

    cdef const int32_t* ancestry(self, Py_ssize_t generation) noexcept nogil:
        # Each present particle's ancestor in an earlier generation.
        cdef int32_t* own = &self.ancestors[generation, 0]
        cdef int32_t* old = &self.ancestors[MAX_GENERATIONS, 0]
        cdef const int32_t* later
        cdef Py_ssize_t i
        if self.reach[generation] < self.generation:
            later = self.ancestry(self.reach[generation])
            memcpy(old, own, self.count * sizeof(int32_t))
            for i in range(self.count):
                own[i] = old[later[i]]
            self.reach[generation] = self.generation
        return own

    cdef void* values(self, Py_ssize_t slot) noexcept nogil:
        cdef char* own = self.state + slot * self.pitch
        if self.stamps[slot] < self.generation:
            self.precision.select(self.ancestry(self.stamps[slot]), own, &self.spare[0], self.count)
            self.stamps[slot] = self.generation
        return own

    cdef void conditional_mean(self, Py_ssize_t k, void* out) noexcept nogil:
        cdef Py_ssize_t i, first = self.graph.starts[k], count = self.graph.starts[k + 1] - first
        cdef const double* coef = row_of(self.coef, self.problem) + first if count else NULL
        cdef const void** terms = <const void**>&self.terms[0]
        for i in range(count):
            terms[i] = self.values(self.rows[self.graph.parents[first + i]])
        self.precision.combine(coef, terms, count, NULL, out, self.count)
        if not self.inexact:
            return
        # The parents' part in the prior's standard normal. Node k may overwrite one of them.
        for i in range(count):
            self.weights[i] = coef[i] - self.prior_coef[self.problem, first + i]
            self.weights[i] /= self.prior_noise[self.problem, k]
        self.precision.combine(&self.weights[0], terms, count, NULL, &self.from_parents[0],
                               self.count)

    cdef void stored(self, Py_ssize_t k, const Row* row, const void* zeta) noexcept nogil:
        # Node k has been drawn, with this standard normal.
        self.stamps[self.rows[k]] = self.generation
        if self.inexact:
            self.precision.add_misfit(
                row.cond_sd / self.prior_noise[self.problem, k] - 1.0, row.tau,
                &self.from_parents[0],
                zeta, self.values(self.rows[k]), &self.misfits[0], self.count)

    cdef void stretch(self, double amount, const Row* row, const void* scale,
                      void* zeta) noexcept nogil:
        # Gives a free node's standard normal z exponential tails, as z sqrt(1 + amount z^2).
        cdef double* draws = &self.spare[0]
        cdef double* r = &self.from_parents[0]
        cdef double centre, z, growth
        cdef Py_ssize_t i
        self.precision.to_doubles(zeta, draws, self.count)
        self.precision.to_doubles(scale, r, self.count)
        for i in range(self.count):
            centre = -row.cond_sd * (row.beta[0] + row.beta[1] * r[i])
            z = draws[i] - centre
            growth = amount * z * z
            draws[i] = centre + z * sqrt(1.0 + growth)
            self.misfits[i] += log((1.0 + 2.0 * growth) / sqrt(1.0 + growth)) - growth * z * z / 2
        self.precision.from_doubles(draws, 0.0, zeta, self.count)
        self.stretched = True

    cdef void end(self, void* log_weight) noexcept nogil:
        cdef double one = 1.0
        cdef const void* term = &self.spare[0]
        if self.inexact or self.stretched:
            self.precision.from_doubles(&self.misfits[0], 0.0, &self.spare[0], self.count)
            self.precision.combine(&one, &term, 1, log_weight, log_weight, self.count)

    def inherit(self, ancestors):
        """Give each particle the past of its ancestor."""
        if not self.ancestors.shape[0]:
            self.ancestors = np.empty((MAX_GENERATIONS + 1, self.count), np.int32)
        if self.generation == MAX_GENERATIONS:
            self.catch_up(np.arange(self.stamps.shape[0], dtype=np.intp))
            self.stamps[:] = 0
            self.generation = 0
        np.asarray(self.ancestors)[self.generation] = ancestors
        self.reach[self.generation] = self.generation + 1
        self.generation += 1
        self.misfit[:] = self.misfit[ancestors]

    def catch_up(self, const Py_ssize_t[::1] slots):
        """Bring these rows up to date, so that the pass's `state` may be read."""
        cdef Py_ssize_t i
        with nogil:
            for i in range(slots.shape[0]):
                self.values(slots[i])
