"""Proposals for the log scale: one density for each problem, log-linear between knots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.laws.knots import LogDensity, relative_to_bulk, with_landmarks
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._kernels.tables import invert_tables, relative, respaced
from orthantsk._typing import Array

_EDGE = np.logspace(-16, -3, 60)
_PROBES = np.concatenate([_EDGE, np.linspace(1e-3, 1 - 1e-3, 1000), 1 - _EDGE])


def thickened(knots: Array, values: Array, smooth: bool) -> Array:
    """Relative log densities with thickened tails, since they are only approximate.

    With thinner tails, the weights could be far off in a region too rare for the error to reflect
    it.
    """
    values = relative_to_bulk(knots, values, smooth)
    return np.logaddexp(values, values / 2 - 2)


@dataclass(frozen=True, kw_only=True)
class Table:
    """Log densities `values` at increasing `knots`, both (n, knots)."""

    knots: Array
    values: Array

    @classmethod
    def of(cls, knots: Array, values: Array) -> Table:
        """From log densities on any scale."""
        return cls(knots=knots, values=np.maximum(relative(values), -600))

    @classmethod
    def fit(cls, log_density: LogDensity, knots: Array, values: Array, landmarks: Array) -> Table:
        """Tabulate a density, starting from the output of `bracket`."""
        for _ in range(2):
            knots = with_landmarks(respaced(knots, values), landmarks)
            values = relative(log_density(knots))
        return cls.of(knots, thickened(knots, values, smooth=not len(landmarks)))

    def take(self, rows: Array | slice) -> Table:
        return Table(knots=self.knots[rows], values=self.values[rows])

    def mode(self) -> Array:
        """The knot of highest density, as a column (problems, 1)."""
        return self.knots[np.arange(len(self.knots)), self.values.argmax(axis=1), None]

    def quantiles(self, levels: Array) -> Array:
        """(problems, levels)."""
        return self.invert(levels[None].repeat(len(self.knots), axis=0))[0]

    def positions(self, levels: Array) -> Array:
        """The fractional positions of those quantiles among the knots: (problems, levels)."""
        return self.invert(levels[None].repeat(len(self.knots), axis=0))[1]

    def log_bound(self, log_density: LogDensity) -> Array:
        """(n,): the log of the most by which another density exceeds this one."""
        t, _, log_proposal = self.invert(np.tile(_PROBES, (len(self.knots), 1)))
        return (log_density(t) - log_proposal).max(axis=1) + 5e-3  # for the gaps between the probes

    def invert(self, uniforms: Array) -> Array:
        """For uniforms (n, k): draws, their positions among the knots, and their log densities."""
        return invert_tables(self.knots, self.values, uniforms)


def table_for(law: Mixture, log_density: LogDensity, n: int) -> Table:
    """Tables of n densities of t, each within the law's support."""
    return Table.fit(log_density, *law.bracket(log_density, n), law.landmarks)


def tabulate(law: Mixture, log_weight: LogDensity, n: int) -> Table:
    """Tables of the law times each of n weights."""
    return table_for(law, lambda t: law.log_density(t) + log_weight(t), n)
