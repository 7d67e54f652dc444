"""Proposals for the log scale: one density for each problem, log-linear between knots."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orthantsk._kernels.tables import invert_tables, narrowed, relative, respaced
from orthantsk._typing import Array

LogDensity = Callable[[Array], Array]
"""Evaluates each problem's unnormalised log density on its own row of points."""

_LONG_RANGE = 20.0  # of t
_EDGE = np.logspace(-16, -3, 60)
_PROBES = np.concatenate([_EDGE, np.linspace(1e-3, 1 - 1e-3, 1000), 1 - _EDGE])


def with_landmarks(knots: Array, landmarks: Array) -> Array:
    """Each row of knots with a law's landmarks among them. Those beyond its ends repeat an end."""
    if not len(landmarks):
        return knots
    return np.sort(np.hstack([knots, np.clip(landmarks, knots[:, :1], knots[:, -1:])]))


def bracket(log_density: LogDensity, knots: Array, landmarks: Array) -> tuple[Array, Array]:
    """Knots over the range that matters, with the relative log density at each.

    The search starts from `knots`. All three have a row for each problem.
    """
    knots = with_landmarks(knots, landmarks)
    values = relative(log_density(knots))
    for attempt in range(12):
        closer = narrowed(knots, values, attempt == 0)
        if closer is None:
            break
        knots = with_landmarks(closer, landmarks)
        values = relative(log_density(knots))
    # Under a heavy tail the range is so long that even knots step over the peak and its steep side.
    coarse = knots[:, -1:] - knots[:, :1] > _LONG_RANGE
    for _ in range(2 * coarse.any()):
        knots = np.where(coarse, with_landmarks(respaced(knots, values), landmarks), knots)
        values = relative(log_density(knots))
    return knots, values


def thickened(knots: Array, values: Array, smooth: bool) -> Array:
    """Relative log densities with more than their due in the tails, since they are approximate.

    Were that share smaller, the weights would fall off in a region too rare for the error to
    reflect it.
    """
    if not smooth:  # a spike or a pole is no guide to where the tails begin
        masses = np.exp(values) * np.gradient(knots, axis=1)
        values = values - np.average(np.maximum(values, -600), 1, masses, keepdims=True)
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
        """Of those quantiles, among the knots."""
        return self.invert(levels[None].repeat(len(self.knots), axis=0))[1]

    def log_bound(self, log_density: LogDensity) -> Array:
        """(n,): the log of the most by which another density exceeds this one."""
        t, _, log_proposal = self.invert(np.tile(_PROBES, (len(self.knots), 1)))
        return (log_density(t) - log_proposal).max(axis=1) + 5e-3  # for the gaps between the probes

    def invert(self, uniforms: Array) -> Array:
        """For uniforms (n, k): draws, their positions among the knots, and their log densities."""
        return invert_tables(self.knots, self.values, uniforms)
