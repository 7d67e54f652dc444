"""Conditioning a chain or a sparse precision, in the time that one factorisation takes.

On a closed graph a site keeps the graph, and an observation is a site of infinite precision.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.gaussians.sparse.graph import Graph
from orthantsk._engine.results.derivatives import length
from orthantsk._engine.stacks import replace
from orthantsk._input.conditioning.interface import Given, Rounding, indices_of
from orthantsk._input.conditioning.uncertain import EPSILON
from orthantsk._typing import Array

_INFINITE = 1e150  # a precision, in units of a node's own noise


def _subgraph(graph: Graph, free: Array) -> tuple[Graph, Array, Array, Array]:
    """A graph for the `free` nodes (n, d) of every row, and the edges that remain.

    Those are given by their row, their number in `graph`, and their number in the new one. A band
    stays one whichever nodes go. On any other graph the rows must have the same free nodes.
    """
    children, size = graph.children(), int(np.count_nonzero(free[0]))
    rows, edges = np.nonzero(free[:, children] & free[:, graph.parents])
    place = free.cumsum(axis=1) - 1
    child, parent = place[rows, children[edges]], place[rows, graph.parents[edges]]
    if graph.kind == "band":
        band = Graph.band(size, max(int(np.diff(graph.starts).max()), 1))
        return band, rows, edges, band.starts[child + 1] - (child - parent)
    first = rows == 0
    starts = np.append(0, np.bincount(child[first], minlength=size)).cumsum(dtype=np.intp)
    field = Graph(starts=starts, parents=parent[first].astype(np.int32))
    return field, rows, edges, np.tile(np.arange(len(field.parents)), len(free))


class GivenGraph(Given):
    """One autoregression without latent nodes, given `values` (n, k) where `observed` (n, d).

    The work is done on the nodes, each in units of its own noise. `is_factorised` says that the
    autoregression came from a precision, whose rounding then counts too.
    """

    def __init__(
        self, process: Autoregression, observed: Array, values: Array, is_factorised: bool
    ) -> None:
        graph, n = process.graph, len(values)
        nodes = np.arange(graph.size) if graph.coordinates is None else graph.coordinates
        coordinate = nodes.argsort()
        self.is_factorised, self.unit = is_factorised, process.noise[0]
        self.prior = process.divided_by(process.noise)
        self.steps = self.prior.innovations()
        self.free = ~observed.take(coordinate, axis=1)
        self.pins = nodes[indices_of(observed)]
        self.others = coordinate[indices_of(self.free)]

        tilted = self.prior.take(np.zeros(n, dtype=np.intp)).tilted(_INFINITE * ~self.free)
        self.kept = self.free[:, graph.children()] & self.free[:, graph.parents]
        coef = np.ascontiguousarray(np.where(self.kept, tilted.coef, 0))
        noise = np.ascontiguousarray(np.where(self.free, tilted.noise, 0))
        self.posterior = replace(tilted, coef=coef, noise=noise)

        self.mode = np.zeros(self.free.shape)
        np.put_along_axis(self.mode, self.pins, values / self.unit[self.pins], axis=1)
        for _ in range(2):  # the second round mends what the precision's product lost
            self.mode -= self.posterior.times(self.force(self.mode))
        self.normals = self.innovations(self.mode)
        self.radius = length(self.normals, axis=1)
        logs = np.where(self.free, -np.log(noise), np.log(self.unit))
        self.log_volume, self._log_sizes = logs.sum(axis=1), np.abs(logs).sum(axis=1)
        self.shift = self.at_others(self.mode * self.unit)

    def innovations(self, vectors: Array) -> Array:
        return np.ascontiguousarray((self.steps @ vectors.T).T)

    def force(self, vectors: Array) -> Array:
        """The prior precision times each of `vectors` (n, d)."""
        return np.ascontiguousarray((self.steps.T @ (self.steps @ vectors.T)).T)

    def at_others(self, vectors: Array) -> Array:
        return np.broadcast_to(vectors, self.free.shape)[self.free].reshape(len(self.free), -1)

    def gaussian(self) -> Sparse:
        graph, rows, edges, new_edges = _subgraph(self.prior.graph, self.free)
        coef = np.zeros((len(self.free), len(graph.parents)))
        coef[rows, new_edges] = self.posterior.coef[rows, edges]
        noise = self.at_others(self.posterior.noise)
        standard = Autoregression(graph=graph, coef=coef, noise=noise)
        return Sparse(standard.divided_by(1 / self.at_others(self.unit)))

    def rounding(self, lower: Array, upper: Array, mean: Array) -> Rounding:
        sizes = abs(self.steps)
        diagonal = np.asarray(sparse.csr_array(sizes.multiply(sizes)).sum(axis=0)).ravel()
        blur = 2 * EPSILON * (sizes @ np.abs(self.mode).T).T  # in each standard normal
        relative, left = blur / self.radius[:, None], self.force(self.mode)
        missed = np.sqrt(np.abs((left * self.posterior.times(left)).sum(axis=1)))
        distance = 2 * (relative * np.abs(self.normals) / self.radius[:, None]).sum(axis=1)
        distance += (missed / self.radius) ** 2

        # A chain's filter only adds positive terms. A precision's pivots are differences.
        gain, prior_gain = 1.0 * self.free, self.free.shape[1]
        drift = missed + length(blur, axis=1)
        if self.is_factorised:
            gain = diagonal * self.posterior.marginal_variances()
            prior_gain = (diagonal * self.prior.marginal_variances()).sum()
            distance += np.square(relative).sum(axis=1) / EPSILON
            push = (sizes.T @ blur.T).T
            drift += length(push * np.sqrt(gain / diagonal), axis=1)
        limited = np.isfinite(lower) | np.isfinite(upper)
        coarseness = EPSILON * np.abs(mean) * self.at_others(np.sqrt(diagonal) / self.unit)
        return Rounding(
            log_volume=2 * EPSILON * (gain.sum(axis=1) + prior_gain + self._log_sizes),
            distance=np.where(self.radius > 0, distance, 0),
            drift=drift + np.hypot.reduce(coarseness * limited, axis=1, initial=0),
            stretch=4 * EPSILON * length(gain, axis=1),
        )
