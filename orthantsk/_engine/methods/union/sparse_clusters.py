"""How the nodes of an autoregression leave a box together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, softmax

from orthantsk._engine.methods.union.clusters import Clusters, Lines
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.graph import Graph
from orthantsk._typing import Array, Poll

_N_PROBES = 16


def _along_a_band(gaussian: Autoregression, nearer: Array) -> Array:
    """The cluster sizes, from a first-order chain whose correlations are chances of joint failure.

    Near a high wall c, such a chain stays outside for about 4 / (c^2 (1 - rho)) steps.
    """
    rho = np.sqrt(np.maximum(1 - gaussian.noise**2 / gaussian.marginal_variances(), 0))
    capped = np.minimum(nearer, nearer.min(axis=1, keepdims=True) + 1)
    together = rho ** (1 + capped**2 / 2)
    together[:, 0] = 0
    guide = Autoregression(
        graph=Graph.band(gaussian.graph.size, 1),
        coef=together[:, 1:].copy(),
        noise=np.sqrt(1 - together**2),
    )
    return guide.times((nearer < np.inf).astype(float))


def _on_a_field(gaussian: Autoregression, nearer: Array) -> Array:
    """One cluster size for all nodes, from a few that are picked by their chances of failing."""
    nearer, sd = np.minimum(nearer, 1e100), np.sqrt(gaussian.marginal_variances())
    chances, rows = softmax(log_ndtr(-nearer), axis=1).cumsum(axis=1), np.arange(len(nearer))
    inverse = np.zeros(len(nearer))
    for probe in range(_N_PROBES):
        node = (chances < (probe + 0.5) / _N_PROBES).sum(axis=1)
        unit_vectors = np.zeros_like(sd)
        unit_vectors[rows, node] = 1 / sd[rows, node]
        rho = np.minimum(np.abs(gaussian.times(unit_vectors)) / sd, 1)
        wall = nearer[rows, node, None]
        failed = wall + 1 / (np.abs(wall) + 0.8)  # the wall plus about the mean overshoot
        company = ndtr((rho * failed - nearer) / np.sqrt(1 - rho * rho + 1e-12))
        inverse += 1 / np.maximum(company.sum(axis=1), 1) / _N_PROBES
    return np.broadcast_to(1 / inverse[:, None], nearer.shape)


@dataclass(frozen=True, kw_only=True)
class SparseLines(Lines):
    """A peak's line is its own regression line, which the kernel works out from the graph."""

    gaussian: Autoregression

    @property
    def variance_error(self) -> float:
        return 0.0 if self.gaussian.closed else 0.01


@dataclass(frozen=True, kw_only=True)
class SparseClusters(Clusters):
    """The sizes take time linear in the nodes, and are rough unless the graph is a chain."""

    gaussian: Autoregression

    @classmethod
    def of(cls, gaussian: Autoregression, level: Array) -> SparseClusters:
        nearer = np.minimum(*np.split(level, 2, axis=1))
        sizes = _along_a_band if gaussian.graph.kind == "band" else _on_a_field
        return cls(size=np.maximum(sizes(gaussian, nearer), 1), gaussian=gaussian)

    def lines(self, poll: Poll) -> SparseLines:
        n, size = self.size.shape
        standard = self.gaussian.divided_by(np.sqrt(self.gaussian.marginal_variances()))
        return SparseLines(order=np.tile(np.arange(size, dtype=np.intp), (n, 1)), gaussian=standard)
