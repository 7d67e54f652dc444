"""The law of the scale r, with the normal as its plainest case.

A scale mixture is X = Z / r, so r multiplies the limits, and t stands for log r. For the normal,
r is 1. `Mixture` overrides these methods for every other law.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from orthantsk._engine.model.intervals import log_mass
from orthantsk._kernels.curves import LOG_RANGE
from orthantsk._typing import Array, Poll

LogValue = Callable[[Array, Array], Array]
"""Takes the positions (k,) of some problems and values of t (k, points); returns (k, points)."""
Noise = Callable[[], Array]
"""The relative error (n,) of each problem's integrand, judging by its values so far."""


class Extent(NamedTuple):
    """How far n regions in `size` dimensions lie from the centre, in deviations."""

    nearest: Array
    """(n,): roughly the distance to the region."""
    furthest: Array
    """(n,): the distance to its most remote finite limit."""
    size: int


class Rule(NamedTuple):
    """Integrals over t as sums. The first three arrays run over the nodes of all n problems."""

    rows: Array
    t: Array
    log_term: Array
    error: Array
    """(n,): the relative error of each integral."""

    def log_sums(self, log_terms: Array) -> Array:
        """Each problem's log of the sum of exp(log_terms), which has an entry for every node."""
        top = np.full(len(self.error), -1e300)
        np.maximum.at(top, self.rows, log_terms)
        return top + np.log(np.bincount(self.rows, np.exp(log_terms - top[self.rows]), len(top)))


def to_scale(t: Array) -> Array:
    """r, from any array of t."""
    return np.exp(np.minimum(np.maximum(t, LOG_RANGE[0]), LOG_RANGE[1]))  # quicker than clip


def log_kernel(radius: Array, power: int, t: Array) -> Array:
    """log(r**power exp(-(r radius)**2 / 2)): the shape of a normal density at scale r."""
    return power * t - (to_scale(t) * radius) ** 2 / 2


class ScaleLaw:
    """The law of r."""

    is_mixture = False
    """Whether r is random."""
    n_nodes = 1
    """About how many values of r a `rule` takes."""

    @property
    def tail_index(self) -> float:
        """The order from which the moments of 1 / r are infinite."""
        return np.inf

    @property
    def is_smooth(self) -> bool:
        """Whether the density of t is free of jumps, gaps and narrow modes."""
        return True

    def log_density(self, t: Array) -> Array:
        """The log density of t. The normal's law is a point mass, and is only evaluated at 0."""
        return np.zeros(t.shape)

    def average(self, log_value: LogValue, n: int, poll: Poll) -> tuple[Array, Array]:
        """log E[exp(log_value)] for n problems, and its relative error."""
        return log_value(np.arange(n), np.zeros((n, 1)))[:, 0], np.zeros(n)

    def rule(self, log_value: LogValue, noise: Noise, extent: Extent, poll: Poll) -> Rule:
        """The nodes and terms of E[exp(log_value)], where that is the chance of some region."""
        rows, t = np.arange(len(extent.nearest)), np.zeros(len(extent.nearest))
        return Rule(rows=rows, t=t, log_term=log_value(rows, t[:, None])[:, 0], error=t)

    def log_mean_kernel(self, radius: Array, power: int, poll: Poll) -> Array:
        """log E[r**power exp(-(r radius)**2 / 2)], for radii of any shape."""
        return -(radius**2) / 2

    def log_margin(self, low: Array, high: Array, width: Array) -> Array:
        """The log chance (k,) that a coordinate with unit variance is in each of k intervals."""
        return log_mass(low, high, width)

    def log_tail_floor(self, level: Array) -> Array:
        """The log chance that such a coordinate exceeds `level`, or a quick bound below it."""
        return log_ndtr(-level)

    def remote_limit(self, complement: bool) -> float:
        """The distance in deviations beyond which a limit that cuts off only a tail is dropped."""
        return 2e154  # from here on, the log of a normal tail overflows

    def thin_effect(self, energy: Array) -> tuple[Array, Array]:
        """log E[exp(-energy r^2 / 2)], or NaN, and the factor by which that weight stretches X."""
        return -energy / 2, np.ones_like(energy)

    def nearer_walls(self, nearest: Array) -> tuple[Array, Array]:
        """For a complement whose nearest limits (n,) are too remote to compute with.

        Returns a factor to multiply the limits by, and what to add to the log chance in return.
        """
        return np.ones(len(nearest)), np.zeros(len(nearest))


NORMAL = ScaleLaw()
