"""The dense Gaussian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.linalg import eigh
from scipy.sparse import csr_array

from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.model.gaussians.dense.ordering import variable_ordering
from orthantsk._engine.model.gaussians.dense.rank import implied_pins
from orthantsk._engine.model.gaussians.interface import Gaussian, Limits
from orthantsk._kernels.boxes import standard_matrices
from orthantsk._typing import Array, Poll


def deviations(cov: Array) -> Array:
    """(n, d), for covariances (n, d, d)."""
    return np.sqrt(cov.diagonal(0, 1, 2))


def correlations(cov: Array, sd: Array) -> Array:
    """For covariances (n, d, d). A coordinate whose `sd` (n, d) is 0 is independent of the rest."""
    inverse = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    corr = cov * inverse[:, :, None]
    corr *= inverse[:, None, :]
    corr[:, np.arange(sd.shape[1]), np.arange(sd.shape[1])] = 1
    return corr


@dataclass(frozen=True)
class Dense(Gaussian):
    """Covariances (n, d, d). The engine works with their correlations."""

    cov: Array
    has_matrices = True

    @property
    def size(self) -> int:
        return self.cov.shape[1]

    def take(self, rows: Array) -> Dense:
        return self if len(rows) == len(self.cov) == 1 else Dense(self.cov.take(rows, axis=0))

    def n_numbers(self) -> int:
        return self.size**2

    def matrices(self, purpose: str) -> Array:
        return self.cov

    def standardised(self) -> tuple[Dense, Array]:
        corr, unit = standard_matrices(self.cov)
        return Dense(corr), unit

    def variances(self) -> Array:
        return self.cov.diagonal(0, 1, 2).copy()

    def deviations(self) -> Array:
        return deviations(self.cov)

    def factorise(
        self, limits: Limits, gibson: Array, poll: Poll, preset: Array | None = None
    ) -> DenseFactor:
        return variable_ordering(self.cov, limits, gibson, poll, preset)

    def distances(self, centred: Array) -> tuple[Array, float, int]:
        sd = self.deviations()[0]
        divisor = np.where(sd > 0, sd, 1)
        values, vectors = eigh(self.cov[0] / divisor / divisor[:, None])
        kept = values > 1e-14 * self.size
        rotated = centred / divisor @ vectors
        distance = (rotated[:, kept] ** 2 / values[kept]).sum(axis=1)
        distance[np.abs(rotated[:, ~kept]).sum(axis=1) > 1e-6 * (1 + np.sqrt(distance))] = np.inf
        # The log volume that `sd` gives the support. At full rank it is the log of their product.
        volume = np.log(divisor).sum()
        if not kept.all():
            triangle = np.asarray(np.linalg.qr(vectors[:, kept] * sd[:, None], "r"))
            volume = np.log(np.abs(np.diag(triangle))).sum()
        return distance, volume + np.log(values[kept]).sum() / 2, int(kept.sum())

    def independent_sets(self, nodes: Array) -> list[Array]:
        cov = self.cov[0]
        if np.count_nonzero(cov) == cov.size or cov[nodes[:-1], nodes[1:]].all():
            return [nodes[None]]
        links = csr_array((cov != 0)[np.ix_(nodes, nodes)])
        labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        order = np.argsort(labels, kind="stable")
        sizes = np.bincount(labels)[labels[order]]
        return [nodes[order[sizes == size]].reshape(-1, size) for size in np.unique(sizes)]

    def implied_pins(self, pins: Array, values: Array) -> tuple[Array, bool]:
        implied, agree = implied_pins(self.cov[0][np.ix_(pins, pins)], values)
        return pins[implied], agree
