"""The dense Gaussian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from orthantsk._engine.gaussians.dense.clusters import DenseClusters
from orthantsk._engine.gaussians.dense.factor import DenseFactor
from orthantsk._engine.gaussians.dense.markov import as_chain
from orthantsk._engine.gaussians.dense.ordering import variable_ordering
from orthantsk._engine.gaussians.dense.rank import implied_pins
from orthantsk._engine.gaussians.interface import Gaussian, Links
from orthantsk._kernels.boxes import recognise, standard_matrices
from orthantsk._kernels.dense import DenseConditioner
from orthantsk._kernels.ordering import explaining_orders
from orthantsk._typing import Array, Poll

if TYPE_CHECKING:
    from orthantsk._engine.problem.box import Box

_MOST_EXPLAINED = 256  # nodes: a larger search leaves the cache, and costs more than it gains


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

    def numbers_per_particle(self, n_limits: int, n_moved: int) -> int:
        return 2 * n_limits + 6 * n_moved

    def dense(self, purpose: str) -> Dense:
        return self

    def standardised(self) -> tuple[Dense, Array]:
        corr, unit = standard_matrices(self.cov)
        return Dense(corr), unit

    def variances(self) -> Array:
        return self.cov.diagonal(0, 1, 2).copy()

    def deviations(self) -> Array:
        return deviations(self.cov)

    def conditioner(self) -> DenseConditioner:
        return DenseConditioner(self.cov)

    def explaining_orders(self, tau: Array, width: Array) -> tuple[Array, Array] | None:
        if self.size > _MOST_EXPLAINED:
            return None
        return explaining_orders(self.conditioner(), tau, width)

    def factorise(
        self, box: Box, gibson: Array, poll: Poll, preset: Array | None = None
    ) -> DenseFactor:
        return variable_ordering(self.cov, box.limits, gibson, poll, preset)

    def relative_cond_sds(self, poll: Poll) -> Array:
        # Unit limits make Gibson's order put the largest conditional variance next.
        n, ones = len(self.cov), np.ones(self.cov.shape[:2])
        regular = self.cov + 1e-10 * np.eye(self.size)
        factor = variable_ordering(regular, (-ones, ones, 2 * ones), np.ones(n, bool), poll)
        return factor.cond_sds()

    def clusters(self, level: Array, poll: Poll) -> DenseClusters:
        return DenseClusters.of(self.cov, level, poll)

    def distances(self, centred: Array) -> tuple[Array, float, int]:
        sd = self.deviations()[0]
        divisor = np.where(sd > 0, sd, 1)
        values, vectors = eigh(self.cov[0] / divisor / divisor[:, None])
        kept = values > 1e-14 * self.size
        rotated = centred / divisor @ vectors
        distance = (rotated[:, kept] ** 2 / values[kept]).sum(axis=1)
        distance[np.abs(rotated[:, ~kept]).sum(axis=1) > 1e-6 * (1 + np.sqrt(distance))] = np.inf
        # The volume of the support's own coordinates: the product of sd if that is everything.
        volume = np.log(divisor).sum()
        if not kept.all():
            triangle = np.asarray(np.linalg.qr(vectors[:, kept] * sd[:, None], "r"))
            volume = np.log(np.abs(np.diag(triangle))).sum()
        return distance, volume + np.log(values[kept]).sum() / 2, int(kept.sum())

    def joint_set(self, nodes: Array) -> Array:
        return nodes

    def independent_sets(self, nodes: Array) -> list[Array]:
        cov = self.cov[0]
        if np.count_nonzero(cov) == cov.size or cov[nodes[:-1], nodes[1:]].all():
            return [nodes[None]]
        links = csr_array((cov != 0)[np.ix_(nodes, nodes)])
        labels = connected_components(links, directed=False)[1]
        order = np.argsort(labels, kind="stable")
        sizes = np.bincount(labels)[labels[order]]
        return [nodes[order[sizes == size]].reshape(-1, size) for size in np.unique(sizes)]

    def links(self, as_chain: bool) -> Links:
        link, noise, misfit = recognise(self.cov, as_chain)
        return Links(link, noise, misfit, unit=np.ones(link.shape), nodes=slice(None))

    def for_pass(self, needs_moves: bool, alone: bool) -> tuple[Gaussian, Array] | None:
        return as_chain(self.cov, needs_moves) if alone else None

    def implied_pins(self, pins: Array, values: Array) -> tuple[Array, bool]:
        implied, agree = implied_pins(self.cov[0][np.ix_(pins, pins)], values)
        return pins[implied], agree
