"""Conditioning a factor model: the observed values only change the law of the factors."""

from __future__ import annotations

import numpy as np

from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.gaussians.sparse.stored import from_factors
from orthantsk._engine.results.derivatives import length
from orthantsk._engine.stacks import times
from orthantsk._input.conditioning.interface import Given, Rounding, indices_of
from orthantsk._input.conditioning.uncertain import EPSILON
from orthantsk._typing import Array


class GivenFactors(Given):
    """The rows (d, r + 1) of `from_factors`, given `values` (n, k) where `observed` (n, d).

    It is a ridge regression of the values on their loadings. QR keeps the digits that the normal
    equations would lose to a faint noise.
    """

    def __init__(self, table: Array, observed: Array, values: Array) -> None:
        (n, k), rank = values.shape, table.shape[1] - 1
        self.table, self.seen, self.others = table, indices_of(observed), indices_of(~observed)
        self.sd, self.own = table[self.seen, -1], table[self.others, :-1]
        self.design = table[self.seen, :-1] / self.sd[:, :, None]
        self.targets = values / self.sd
        ridge = np.broadcast_to(np.eye(rank), (n, rank, rank))
        basis, triangle = np.linalg.qr(np.concatenate([self.design, ridge], axis=1))
        signs = np.sign(triangle.diagonal(0, 1, 2))  # a fixed sign keeps the loadings smooth
        # The basis of the ridge's rows is the inverse triangle: a root of the factors' covariance.
        self.basis, self.root = np.split(basis * signs[:, None], [k], axis=1)
        self.scores = times(self.root, times(self.basis.transpose(0, 2, 1), self.targets))
        self.residuals = self.targets - times(self.design, self.scores)

        self.radius = length(np.hstack([self.residuals, self.scores]), axis=1)
        self._logs = np.log(np.hstack([self.sd, triangle.diagonal(0, 1, 2) * signs]))
        self.log_volume = self._logs.sum(axis=1)
        self.shift = times(self.own, self.scores)
        self.loadings = self.own @ self.root

    def gaussian(self) -> Sparse:
        n, size, rank = self.loadings.shape
        graph = from_factors(np.ones((size, rank + 1))).graph
        among = np.zeros((n, len(graph.parents) - size * rank))
        coef = np.hstack([among, self.loadings.reshape(n, -1)])
        noise = np.hstack([np.ones((n, rank)), self.table[self.others, -1]])
        return Sparse(Autoregression(graph=graph, coef=coef, noise=noise))

    def condition(self) -> Array:
        """(n,): by how much the regression may magnify a relative change in its design."""
        columns = np.hypot(1, length(self.design, axis=1))
        return times(np.abs(self.root).transpose(0, 2, 1), columns).sum(axis=1)

    def rounding(self, lower: Array, upper: Array, mean: Array) -> Rounding:
        noise = EPSILON * (2 + np.sqrt(self.seen.shape[1]) / 2)
        terms = np.abs(self.targets) + times(np.abs(self.design), np.abs(self.scores))
        share = noise * self.condition()
        missed = noise * length(terms, axis=1) + share * self.radius
        relative = np.where(self.radius > 0, missed / self.radius, 0)
        limited = np.isfinite(lower) | np.isfinite(upper)
        coarseness = EPSILON * (np.abs(mean) + times(np.abs(self.own), np.abs(self.scores)))
        coarseness *= limited / self.table[self.others, -1]
        return Rounding(
            log_volume=share + EPSILON * (1 + np.abs(self._logs)).sum(axis=1),
            distance=relative * (2 + relative),
            drift=missed + np.hypot.reduce(coarseness, axis=1, initial=0),
            stretch=2 * share,
        )
