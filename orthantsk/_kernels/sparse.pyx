"""Autoregressions on a graph, in time linear in its nodes.

The edges into node k are numbered from starts[k] to starts[k + 1], and come from the earlier nodes
parents[edge], in increasing order. Then x[k] is the sum of coef[edge] x[parents[edge]], plus
noise[k] times a standard normal. `coef` and `noise` have a row for each problem of a stack.

The graph must be closed: of any two parents of a node, the earlier is a parent of the later.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t

from .interval cimport larger
from .solver cimport Conditioner


cdef inline Py_ssize_t find_edge(const Py_ssize_t* starts, const int32_t* parents, Py_ssize_t node,
                                 Py_ssize_t parent, Py_ssize_t edge) noexcept nogil:
    # The edge from `parent` into `node`. It is often `edge` itself, and never an earlier one.
    cdef Py_ssize_t half, left = starts[node + 1] - edge
    if parents[edge] == parent:
        return edge
    while left > 1:
        half = left // 2
        edge += half * (parents[edge + half] <= parent)
        left -= half
    return edge


cdef inline Py_ssize_t run_of_edges(const Py_ssize_t* starts, const int32_t* parents,
                                    const int32_t* siblings, Py_ssize_t i) noexcept nogil:
    # The first of the edges from siblings[:i] into siblings[i] if they are that node's last, as in
    # a band. Otherwise -1, and each must be looked up.
    cdef Py_ssize_t first = starts[siblings[i] + 1] - i
    return first if i == 0 or parents[first] == siblings[0] else -1


cdef void tilt_one(Pattern graph, const double* coef, const double* noise, const double* tau,
                   double* out, double* new_noise, double* spare) noexcept nogil:
    # A backward information filter: the prior precision is never formed, so very unequal noise
    # scales do not cancel. Until its node is reached, an edge of `out` holds the information that
    # ties its two ends. `spare` has room for two numbers for each node.
    cdef Py_ssize_t k, i, j, edge, first
    cdef double* information = spare
    cdef double* cross = spare + graph.size
    cdef double own, variance, shrink, pull, tilted
    cdef const double* prior
    cdef const int32_t* siblings
    for k in range(graph.size):
        information[k] = 0.0
    for edge in range(graph.starts[graph.size]):
        out[edge] = 0.0
    for k in range(graph.size - 1, -1, -1):
        variance = noise[k] * noise[k]
        own = information[k] + tau[k]
        shrink = 1.0 / (1.0 + variance * own)
        new_noise[k] = noise[k] * sqrt(shrink)
        for i in range(graph.starts[k + 1] - graph.starts[k]):
            prior, siblings = coef + graph.starts[k], graph.parents + graph.starts[k]
            cross[i] = out[graph.starts[k] + i]
            tilted = out[graph.starts[k] + i] = shrink * (prior[i] - variance * cross[i])
            pull = shrink * (own * prior[i] + cross[i])
            information[siblings[i]] += pull * prior[i] + tilted * cross[i]
            first = run_of_edges(graph.starts, graph.parents, siblings, i)
            if first >= 0:
                for j in range(i):
                    out[first + j] += pull * prior[j] + tilted * cross[j]
                continue
            edge = graph.starts[siblings[i]] - 1
            for j in range(i):
                edge = find_edge(graph.starts, graph.parents, siblings[i], siblings[j], edge + 1)
                out[edge] += pull * prior[j] + tilted * cross[j]


cdef void variances_of_one(Pattern graph, const double* coef, const double* noise,
                           double* variances, double* across,
                           const double* sources=NULL) noexcept nogil:
    # On the way it finds the covariance `across` each edge, and no others. With `sources`, each
    # node's noise has those covariances with its parents, and `noise` holds those with the node.
    cdef Py_ssize_t k, i, j, edge, first, count
    cdef double total, own
    cdef const double* prior
    cdef double* out
    cdef const int32_t* siblings
    for k in range(graph.size):
        own = noise[k] * noise[k] if sources == NULL else noise[k]
        count = graph.starts[k + 1] - graph.starts[k]
        if count:
            prior, siblings = coef + graph.starts[k], graph.parents + graph.starts[k]
            out = across + graph.starts[k]
        for i in range(count):
            total, first = 0.0, run_of_edges(graph.starts, graph.parents, siblings, i)
            if first >= 0:
                for j in range(i):
                    total += across[first + j] * prior[j]
                    out[j] += across[first + j] * prior[i]
            else:
                edge = graph.starts[siblings[i]] - 1
                for j in range(i):
                    edge = find_edge(graph.starts, graph.parents, siblings[i], siblings[j],
                                     edge + 1)
                    total += across[edge] * prior[j]
                    out[j] += across[edge] * prior[i]
            out[i] = total + variances[siblings[i]] * prior[i]
            if sources != NULL:
                out[i] += sources[graph.starts[k] + i]
        for i in range(count):
            own += out[i] * prior[i]
        variances[k] = own


cdef void multiply_one(Pattern graph, const double* coef, const double* noise,
                       double* x) noexcept nogil:
    cdef Py_ssize_t k, edge
    cdef double value
    for k in range(graph.size - 1, -1, -1):
        value = x[k] = 0.0 if fabs(x[k]) < 1e-200 else x[k]  # no slow subnormals
        for edge in range(graph.starts[k], graph.starts[k + 1]):
            x[graph.parents[edge]] += coef[edge] * value
    for k in range(graph.size):
        value = x[k] * (noise[k] * noise[k])
        for edge in range(graph.starts[k], graph.starts[k + 1]):
            value += coef[edge] * x[graph.parents[edge]]
        x[k] = 0.0 if fabs(value) < 1e-200 else value


def tilt(starts, parents, const double[:, ::1] coef, const double[:, ::1] noise,
         const double[:, ::1] tau):
    """`coef` and `noise` of the autoregressions whose precisions are larger by diag(tau)."""
    cdef Pattern graph = pattern_of(starts, parents)
    cdef double[:, ::1] new_coef = np.empty((coef.shape[0], coef.shape[1]))
    cdef double[:, ::1] new_noise = np.empty((noise.shape[0], graph.size))
    cdef double[::1] spare = np.empty(2 * graph.size)
    cdef Py_ssize_t row
    with nogil:
        for row in range(noise.shape[0]):
            tilt_one(graph, row_of(coef, row), &noise[row, 0], &tau[row, 0], row_of(new_coef, row),
                     &new_noise[row, 0], &spare[0])
    return np.asarray(new_coef), np.asarray(new_noise)


def marginal_variances(starts, parents, const double[:, ::1] coef, const double[:, ::1] noise):
    """Of each node."""
    cdef Pattern graph = pattern_of(starts, parents)
    cdef double[:, ::1] variances = np.empty((noise.shape[0], graph.size))
    cdef double[::1] across = np.empty(coef.shape[1] + 1)
    cdef Py_ssize_t row
    with nogil:
        for row in range(noise.shape[0]):
            variances_of_one(graph, row_of(coef, row), &noise[row, 0], &variances[row, 0],
                             &across[0])
    return np.asarray(variances)


def second_moments(starts, parents, const double[::1] coef, const double[::1] with_node,
                   const double[::1] with_parents):
    """The mean squares (d,) of the nodes, and their mean products along the edges.

    They follow from the mean products of each node's noise with the node and with its parents.
    """
    cdef Pattern graph = pattern_of(starts, parents)
    cdef double[::1] squares = np.empty(graph.size), across = np.empty(coef.shape[0] + 1)
    cdef bint has_edges = coef.shape[0] > 0
    with nogil:
        variances_of_one(graph, &coef[0] if has_edges else NULL, &with_node[0], &squares[0],
                         &across[0], &with_parents[0] if has_edges else &across[0])
    return np.asarray(squares), np.asarray(across)[: coef.shape[0]]


def covariance_product(starts, parents, const double[:, ::1] coef, const double[:, ::1] noise,
                       vectors):
    """Each problem's covariance times its vector. The graph need not be closed."""
    cdef Pattern graph = pattern_of(starts, parents)
    cdef double[:, ::1] x = np.array(vectors, order="C")
    cdef Py_ssize_t row
    with nogil:
        for row in range(noise.shape[0]):
            multiply_one(graph, row_of(coef, row), &noise[row, 0], &x[row, 0])
    return np.asarray(x)


cdef class SparseConditioner(Conditioner):
    """Under sites, an autoregression stays one on the same graph."""

    cdef object arrays  # that `graph` points into
    cdef Pattern graph
    cdef Py_ssize_t row
    cdef const double[:, ::1] coef, noise
    cdef double[::1] new_coef, across, new_noise, tau, spare

    def __init__(self, starts, parents, coef, noise):
        self.arrays, self.graph = (starts, parents), pattern_of(starts, parents)
        self.coef, self.noise, self.size = coef, noise, self.graph.size
        self.new_coef, self.across = np.empty((2, len(parents) + 1))
        self.new_noise, self.tau = np.empty((2, self.size))
        self.spare = np.empty(2 * self.size)

    cdef bint condition(self, Py_ssize_t row, const double* tau, double* cavity) noexcept nogil:
        cdef Py_ssize_t k
        cdef double precision
        self.row = row
        tilt_one(self.graph, row_of(self.coef, row), &self.noise[row, 0], tau, &self.new_coef[0],
                 &self.new_noise[0], &self.spare[0])
        variances_of_one(self.graph, &self.new_coef[0], &self.new_noise[0], cavity, &self.across[0])
        for k in range(self.size):
            self.tau[k], precision = tau[k], 1.0 / cavity[k]
            cavity[k] = 1.0 / larger(1e-14 * precision, precision - tau[k])
        return True

    cdef double log_shrinkage(self) noexcept nogil:
        return log_ratio(&self.new_noise[0], &self.noise[self.row, 0], self.size)

    cdef void respond(self, const double* force, double* mean, double* beta) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.size):
            mean[k] = force[k]
        multiply_one(self.graph, &self.new_coef[0], &self.new_noise[0], mean)
        for k in range(self.size):
            beta[k] = force[k] - self.tau[k] * mean[k]
