"""Sites on an autoregression whose graph is not closed. `sparse.pyx` has the layout.

The exact tilt would link every two parents of a node. Here the links that the graph lacks are left
out, as in an incomplete Cholesky factorisation, and the pass's weights make up for that.
"""

import numpy as np

from libc.math cimport exp, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from .dispatch cimport derive, loops
from .interval cimport larger
from .solver cimport Conditioner
from .sparse cimport Pattern, log_ratio, multiply_one, pattern_of, row_of

cdef enum:
    LANES = 64  # draws at a time: one for each bit of a hash
    N_GROUPS = 2  # of so many draws. The variances are then good to an eighth
    MAX_ITERATIONS = 30

cdef double RESIDUAL = 1e-3  # of a solve, relative to the force; the solver's steps mend the rest
cdef double ROUGH = 4.0  # set by hand, for the least spread of the pass's misfit


cdef void tilt_one(Pattern graph, const double* coef, const double* noise, const double* level,
                   const double* tau, double* out, double* new_noise, double* spare) noexcept nogil:
    # The filter of `sparse.pyx`. Where the field is smooth, a node's parents are nearly equal in
    # units of `level`. There the links that are left out are moved to the diagonal, which keeps the
    # information exact for a shift by `level`. `spare` has room for four numbers for each node.
    cdef Py_ssize_t k, i, edge, node, other
    cdef double* information = spare
    cdef double* row_sum = spare + graph.size  # the exact information times `level`
    cdef double* pair = spare + 2 * graph.size  # of the present node's parents; 0 for other nodes
    cdef double own, smooth, variance, shrink, pull, tilted, prior, cross, prior_sum, cross_sum
    memset(spare, 0, 4 * graph.size * sizeof(double))
    memset(out, 0, graph.starts[graph.size] * sizeof(double))
    for k in range(graph.size - 1, -1, -1):
        prior_sum = cross_sum = 0.0
        for edge in range(graph.starts[k], graph.starts[k + 1]):
            node = graph.parents[edge]
            pair[2 * node], pair[2 * node + 1] = coef[edge], out[edge]
            prior_sum += coef[edge] * level[node]
            cross_sum += out[edge] * level[node]
        variance = noise[k] * noise[k]
        smooth = exp(-ROUGH * noise[k] / level[k])
        own = smooth * (row_sum[k] - cross_sum) / level[k] + (1.0 - smooth) * information[k]
        own = larger(own, 0.0) + tau[k]
        shrink = 1.0 / (1.0 + variance * own)
        new_noise[k] = noise[k] * sqrt(shrink)
        for edge in range(graph.starts[k], graph.starts[k + 1]):
            node, prior, cross = graph.parents[edge], coef[edge], out[edge]
            tilted = out[edge] = shrink * (prior - variance * cross)
            pull = shrink * (own * prior + cross)
            information[node] += pull * prior + tilted * cross
            row_sum[node] += pull * prior_sum + tilted * cross_sum - cross * level[k]
            for i in range(graph.starts[node], graph.starts[node + 1]):
                other = graph.parents[i]
                out[i] += pull * pair[2 * other] + tilted * pair[2 * other + 1]
        for edge in range(graph.starts[k], graph.starts[k + 1]):
            node = graph.parents[edge]
            pair[2 * node] = pair[2 * node + 1] = 0.0


cdef void sample_variances(Pattern graph, const double* coef, const double* noise,
                           double* variances, float* draws, const void** terms) noexcept nogil:
    # From fixed draws whose noise is random signs. `draws` has room for LANES of each node.
    cdef Py_ssize_t group, k, i, first, count
    cdef uint64_t signs
    cdef float* x
    cdef double total
    for k in range(graph.size):
        variances[k] = noise[k] * noise[k]
    for group in range(N_GROUPS):
        for k in range(graph.size):
            first, count = graph.starts[k], graph.starts[k + 1] - graph.starts[k]
            for i in range(count):
                terms[i] = draws + <Py_ssize_t>graph.parents[first + i] * LANES
            x, signs, total = draws + k * LANES, derive(group, k), 0.0
            loops().singles.combine(coef + first, terms, count, NULL, x, LANES)
            for i in range(LANES):
                total += <double>x[i] * x[i]
                x[i] += <float>noise[k] * (2 * <int>((signs >> i) & 1) - 1)
            variances[k] += total / (N_GROUPS * LANES)


cdef void apply_precision(Pattern graph, const double* coef, const double* noise, const double* x,
                          double* out) noexcept nogil:
    cdef Py_ssize_t k, edge
    cdef double value
    for k in range(graph.size):
        value = x[k]
        for edge in range(graph.starts[k], graph.starts[k + 1]):
            value -= coef[edge] * x[graph.parents[edge]]
        value = out[k] = value / (noise[k] * noise[k])
        for edge in range(graph.starts[k], graph.starts[k + 1]):
            out[graph.parents[edge]] -= coef[edge] * value


cdef inline double dot(const double* first, const double* second, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0.0
    for k in range(n):
        total += first[k] * second[k]
    return total


def tilt(starts, parents, const double[:, ::1] coef, const double[:, ::1] noise,
         const double[:, ::1] level, const double[:, ::1] tau):
    """`coef` and `noise` of autoregressions whose precisions are larger by about diag(tau).

    `level` holds the deviations of the nodes, roughly.
    """
    cdef Pattern graph = pattern_of(starts, parents)
    cdef double[:, ::1] new_coef = np.empty((coef.shape[0], coef.shape[1]))
    cdef double[:, ::1] new_noise = np.empty((noise.shape[0], graph.size))
    cdef double[::1] spare = np.empty(4 * graph.size)
    cdef Py_ssize_t row
    with nogil:
        for row in range(noise.shape[0]):
            tilt_one(graph, row_of(coef, row), &noise[row, 0], &level[row, 0], &tau[row, 0],
                     row_of(new_coef, row), &new_noise[row, 0], &spare[0])
    return np.asarray(new_coef), np.asarray(new_noise)


def sampled_variances(starts, parents, const double[:, ::1] coef, const double[:, ::1] noise):
    """Of each node, from draws that are always the same."""
    cdef Pattern graph = pattern_of(starts, parents)
    cdef double[:, ::1] variances = np.empty((noise.shape[0], graph.size))
    cdef float[::1] draws = np.empty(graph.size * LANES, np.float32)
    cdef size_t[::1] terms = np.empty(graph.size, np.uintp)
    cdef Py_ssize_t row
    with nogil:
        for row in range(noise.shape[0]):
            sample_variances(graph, row_of(coef, row), &noise[row, 0], &variances[row, 0],
                             &draws[0], <const void**>&terms[0])
    return np.asarray(variances)


cdef class IncompleteConditioner(Conditioner):
    """Variances come from draws of the incomplete tilt, and means from conjugate gradients."""

    cdef object arrays  # that `graph` points into
    cdef Pattern graph
    cdef Py_ssize_t row
    cdef const double[:, ::1] coef, noise, level
    cdef double[::1] new_coef, new_noise, tau, spare
    cdef float[::1] draws
    cdef size_t[::1] terms

    def __init__(self, starts, parents, coef, noise, level):
        self.arrays, self.graph = (starts, parents), pattern_of(starts, parents)
        self.coef, self.noise, self.level, self.size = coef, noise, level, self.graph.size
        self.new_coef, self.spare = np.empty(len(parents) + 1), np.empty(4 * self.size)
        self.new_noise, self.tau = np.empty((2, self.size))
        self.draws = np.empty(self.size * LANES, np.float32)
        self.terms = np.empty(self.size, np.uintp)

    cdef bint condition(self, Py_ssize_t row, const double* tau, double* cavity) noexcept nogil:
        cdef Py_ssize_t k
        self.row = row
        tilt_one(self.graph, row_of(self.coef, row), &self.noise[row, 0], &self.level[row, 0], tau,
                 &self.new_coef[0], &self.new_noise[0], &self.spare[0])
        sample_variances(self.graph, &self.new_coef[0], &self.new_noise[0], cavity, &self.draws[0],
                         <const void**>&self.terms[0])
        for k in range(self.size):
            self.tau[k] = tau[k]
            cavity[k] = 1.0 / larger(1.0 / cavity[k] - tau[k], self.level[row, k] ** -2)
        return True

    cdef double log_shrinkage(self) noexcept nogil:
        return log_ratio(&self.new_noise[0], &self.noise[self.row, 0], self.size)

    cdef void respond(self, const double* force, double* mean, double* beta) noexcept nogil:
        # However soon it stops, beta is exactly inv(cov) @ mean. The weights rely on that.
        cdef Py_ssize_t k, iteration, size = self.size
        cdef double* residual = &self.spare[0]
        cdef double* guided = residual + size
        cdef double* direction = guided + size
        cdef double* product = direction + size
        cdef double step, curvature, before = 1.0, first = 0.0, left
        for k in range(size):
            residual[k] = force[k]
            mean[k] = beta[k] = direction[k] = 0.0
        for iteration in range(MAX_ITERATIONS):
            memcpy(guided, residual, size * sizeof(double))
            multiply_one(self.graph, &self.new_coef[0], &self.new_noise[0], guided)
            left = dot(residual, guided, size)
            first = left if iteration == 0 else first
            if not left > RESIDUAL * RESIDUAL * first:
                return
            curvature = 0.0
            for k in range(size):
                direction[k] = guided[k] + left / before * direction[k]
                curvature += self.tau[k] * direction[k] * direction[k]
            apply_precision(self.graph, row_of(self.coef, self.row), &self.noise[self.row, 0],
                            direction, product)
            step, before = left / (curvature + dot(direction, product, size)), left
            for k in range(size):
                mean[k] += step * direction[k]
                beta[k] += step * product[k]
                residual[k] -= step * (product[k] + self.tau[k] * direction[k])

    cdef void covariances(self, const Py_ssize_t* nodes, Py_ssize_t count, double* out,
                          double* spare) noexcept nogil:
        cdef Py_ssize_t k
        memset(out, 0, count * self.size * sizeof(double))
        for k in range(count):
            out[k * self.size + nodes[k]] = 1.0
            multiply_one(self.graph, &self.new_coef[0], &self.new_noise[0], out + k * self.size)
