"""The derivatives in the stored entries of a sparse precision.

Each is half of what the limits take off the mean product of two coordinates. The derivatives on the
graph are what they add to the products of each node's noise with the node and its parents, so
Takahashi's recursion leads from those to these.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthantsk._engine.model.gaussians.sparse import stored
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.tasks.structured.interface import Linear, Structure
from orthantsk._input.precision import factorised
from orthantsk._kernels.sparse import second_moments
from orthantsk._typing import Array, Poll

_FAINT = 1e-30  # a partial correlation that keeps an entry in the factor, and changes no digit


def _places(process: Autoregression, entries: sparse.coo_array) -> Array:
    """Each entry's place among the nodes and then the edges, or -1 if the graph lacks it."""
    graph, size = process.graph, process.size
    nodes = np.arange(size, dtype=np.int64)[Sparse(process).coordinates]
    ends = nodes[entries.row], nodes[entries.col]
    child, parent = np.maximum(*ends), np.minimum(*ends)
    edges = np.append(graph.children().astype(np.int64) * size + graph.parents, size**2)
    edge = edges.searchsorted(child * size + parent)
    has_edge = edges[edge] == child * size + parent
    return np.where(child == parent, child, np.where(has_edge, size + edge, -1))


@dataclass(frozen=True)
class PrecisionArguments(Structure):
    """The derivative has one value for each stored entry of the `matrix`."""

    process: Autoregression
    matrix: sparse.csr_array

    def covering_zeros(self) -> PrecisionArguments:
        """The same law on a graph that has an edge for every stored zero."""
        entries = self.matrix.tocoo()
        if (_places(self.process, entries) >= 0).all():
            return self
        # Every entry is linked, since a new factor could drop a zero that the old one covered.
        rows, columns, root = entries.row, entries.col, self._roots()
        links = sparse.csr_array(
            (_FAINT * root[rows] * root[columns], (rows, columns)), entries.shape
        )
        found = factorised((self.matrix + self.matrix.T) / 2 + links + links.T)
        if "coordinates" in found:
            return PrecisionArguments(stored.from_arrays(found), self.matrix)
        return PrecisionArguments(stored.from_band(found["band"]), self.matrix)

    def as_matrices(self, values: Array) -> Array:
        """An object array (n,) of sparse matrices, from values (n, entries)."""
        matrices, pattern = np.empty(len(values), dtype=object), self.matrix
        for row, data in enumerate(values):
            arrays = data, pattern.indices, pattern.indptr
            matrices[row] = sparse.csr_array(arrays, shape=pattern.shape, copy=True)
        return matrices

    def _roots(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    def _added_products(self, log_noise: Array, coef: Array) -> Array:
        """For the nodes and then the edges, from one vector of each kind of derivative."""
        graph, prior, variance = (
            self.process.graph,
            self.process.coef[0],
            self.process.noise[0] ** 2,
        )
        children = graph.children()
        with_parents = coef * variance[children]
        with_node = log_noise * variance + np.bincount(children, prior * with_parents, graph.size)
        return np.append(
            *second_moments(graph.starts, graph.parents, prior, with_node, with_parents)
        )

    def from_graph(
        self, names: tuple[str, ...], log_noise: Linear, coef: Linear, poll: Poll
    ) -> dict[str, Linear]:
        entries, nodes = self.matrix.tocoo(), Sparse(self.process).coordinates
        places, no_coef = _places(self.process, entries), np.zeros(coef.bound.shape[1])
        rows = np.empty((*log_noise.rows.shape[:2], len(places)))
        for index in np.ndindex(rows.shape[:2]):
            poll()
            rows[index] = self._added_products(log_noise.rows[index], coef.rows[index])[places]
        # A bound on every coefficient would grow without limit in the recursion. Those on the
        # noises are as large, and give a covariance, whose diagonal bounds its other entries.
        squares = [self._added_products(x, no_coef)[: self.process.size] for x in log_noise.bound]
        sd = np.sqrt(squares)[:, nodes]
        return {"precision": Linear(rows, sd[:, entries.row] * sd[:, entries.col]).times(-0.5)}

    def from_matrix(self, names: tuple[str, ...], cov: Linear, poll: Poll) -> dict[str, Linear]:
        entries, prior = self.matrix.tocoo(), Sparse(self.process).matrices("The gradient")[0]
        whole = Linear(-prior @ cov.rows @ prior, np.abs(prior) @ cov.bound @ np.abs(prior))
        ends = entries.row, entries.col
        # Rounding must not break the symmetry.
        return {"precision": whole.each(lambda x: x[..., np.maximum(*ends), np.minimum(*ends)])}

    def unit(self, name: str, sd: Array) -> Array:
        entries = self.matrix.tocoo()
        return 1 / sd[entries.row] / sd[entries.col]
