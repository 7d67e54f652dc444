"""How the coordinates of a dense Gaussian leave a box together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from orthantsk._engine.methods.union.clusters import Clusters, Lines
from orthantsk._engine.model.gaussians.dense.ordering import (
    largest_variance_first,
)
from orthantsk._typing import Array, Poll

_PAIRS_AT_ONCE = 2**16  # so that the work on pairs stays in cache
_FAINT = 1e-100  # smaller correlations are dropped, since their products would be slow subnormals


def _company(corr: Array, level: Array, poll: Poll) -> Array:
    n, size = corr.shape[:2]
    upper, lower = np.split(np.minimum(level, 1e100), 2, axis=1)
    nearer = np.minimum(upper, lower)
    # Each coordinate is put beyond its nearer wall by about the mean overshoot of a normal tail.
    failed = np.where(upper <= lower, 1, -1) * (nearer + 1 / (nearer + 0.8))
    company, step = np.empty_like(corr), max(_PAIRS_AT_ONCE // (n * size), 1)
    for first in range(0, size, step):
        poll()
        rows = slice(first, first + step)
        rho = corr[:, rows]
        pushed = rho * failed[:, rows, None]
        wall = np.where(pushed > 0, upper[:, None], lower[:, None])
        spread = np.sqrt(np.maximum(1 - rho * rho, 1e-12))
        # Beyond nine deviations the chance is negligible, and tiny products would be slow.
        company[:, rows] = np.sign(rho) * ndtr(np.maximum((np.abs(pushed) - wall) / spread, -9))
    company[:, np.arange(size), np.arange(size)] = 1
    return company


@dataclass(frozen=True, kw_only=True)
class DenseLines(Lines):
    """The lines are worked out in advance, one for each coordinate."""

    factor: Array
    """(n, d, rank), and zero above the diagonal."""
    corr: Array
    """(n, d, d), like the next two."""
    gauge: Array
    """Row k times Z is the standard normal position of Z along the line for a peak at k."""
    direction: Array
    """Row k is the change in Z for a unit move along that line."""


@dataclass(frozen=True, kw_only=True)
class DenseClusters(Clusters):
    """Clusters that are measured by the chances that pairs of coordinates fail together."""

    corr: Array
    company: Array
    """(n, d, d): the chance that column j is outside when row k is, signed as their correlation."""

    @classmethod
    def of(cls, corr: Array, level: Array, poll: Poll) -> DenseClusters:
        company = _company(corr, level, poll)
        return cls(size=np.abs(company).sum(axis=2), corr=corr, company=company)

    def lines(self, poll: Poll) -> DenseLines:
        """A peak's line follows the sum of the coordinates that fail with it.

        That lifts its whole cluster evenly, so it stays the peak for long.
        """
        # In this order the best quasi-random coordinates go to the directions that matter most.
        n, factor = len(self.size), largest_variance_first(self.corr, poll)
        order = factor.order
        pairs = np.arange(n)[:, None, None], order[:, :, None], order[:, None, :]
        corr, gauge = self.corr[pairs], self.company[pairs]
        for matrix in (corr, factor.matrix):
            matrix[np.abs(matrix) < _FAINT] = 0
        direction = gauge @ corr
        deviation = np.sqrt(np.einsum("nkj,nkj->nk", gauge, direction))[:, :, None]
        gauge /= deviation
        direction /= deviation
        return DenseLines(
            order=order, factor=factor.matrix, corr=corr, gauge=gauge, direction=direction
        )
