"""The iteration that finds the sites, and the log P and derivatives that they give.

The event is lower < f + e < upper, for a centred normal f and independent normal noise e. The site
exp(nu f - tau f² / 2) stands in for each coordinate's limits.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from orthantsk._engine.model.intervals import log_mass
from orthantsk._kernels.normal import match_moments
from orthantsk._typing import Array

_MOST_SWEEPS = 300
_MEMORY = 6  # sweeps, from which Anderson's method extrapolates
_LEAST_DAMPING = 0.2
_SETBACK = 2.0  # a sweep has done harm if the mismatch grows by this factor


class Posterior(Protocol):
    """Of f, under the prior times the sites."""

    mean: Array
    variance: Array
    log_det: float
    """Of the identity plus the prior's covariance times diag(tau)."""


P = TypeVar("P", bound=Posterior, covariant=True)


class Prior(Protocol[P]):
    noise: float
    """The variance of e, which may be 0."""
    least_tau: Array | float

    def given(self, tau: Array, nu: Array) -> P:
        """It may raise `SingularError`."""


@dataclass(frozen=True, kw_only=True)
class Propagated(Generic[P]):
    limits: Array
    """(3, n): the lower and the upper ones, and the widths."""
    noise: float
    sites: Array
    """(2, n): tau and nu."""
    posterior: P
    log_prob: float
    grad_mean: Array
    """In a mean that is added to f."""
    grad_upper: Array
    converged: bool


class Cavities(NamedTuple):
    """Each coordinate's law under the prior and the other sites."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, mean: Array, variance: Array, sites: Array) -> Cavities:
        """From the moments under all the sites."""
        left = np.maximum(1 - sites[0] * variance, 1e-12)
        return cls((mean - sites[1] * variance) / left, variance / left)

    def matched(self, limits: Array, prior: Prior) -> tuple[Array, Array]:
        """The sites that match each truncated law's moments, and the log masses' slopes."""
        total = self.variance + prior.noise
        lower, upper, width = limits[:, None]
        shift, share = match_moments(lower, upper, width, self.mean[None], total[None])[:, 0]
        tau = np.maximum((1 - share) / (prior.noise + self.variance * share), prior.least_tau)
        slope = shift / total
        return np.array([tau, tau * self.mean + slope * (1 + self.variance * tau)]), slope

    def log_masses(self, limits: Array, noise: float) -> Array:
        deviation = np.sqrt(self.variance + noise)
        low, high = (limits[:2] - self.mean) / deviation
        return log_mass(low, high, limits[2] / deviation)

    def log_site_means(self, sites: Array) -> Array:
        (mean, variance), (tau, nu) = self, sites
        exponent = (2 * mean * nu + variance * nu**2 - tau * mean**2) / (1 + variance * tau)
        return np.asarray(exponent - np.log1p(variance * tau)) / 2


class _Anderson:
    """Speeds up a fixed-point iteration. Where a sweep does harm, it starts again more slowly."""

    def __init__(self) -> None:
        self.history: list[tuple[Array, Array, Array]] = []
        self.last_size, self.damping = np.inf, 0.9

    def next(self, sites: Array, change: Array, mismatch: Array) -> Array:
        """`mismatch` is the `change` in units that make its entries comparable."""
        size = float(np.linalg.norm(mismatch))
        if size > _SETBACK * self.last_size:
            self.damping = max(0.7 * self.damping, _LEAST_DAMPING)
            if len(self.history) > 1:  # the extrapolation is undone
                self.history = self.history[-1:]
                return self.history[0][0] + self.damping * self.history[0][1]
            self.history = []
        self.last_size = size
        self.history = [*self.history[1 - _MEMORY :], (sites, change, mismatch.ravel())]
        points, changes, mismatches = map(np.array, zip(*self.history))
        steps, differences = points + self.damping * changes, np.diff(mismatches, axis=0)
        if not len(differences):
            return steps[-1]
        gram, target = differences @ differences.T, differences @ mismatches[-1]
        weights = np.linalg.lstsq(gram, target, rcond=1e-12)[0]
        found = steps[-1] - np.tensordot(weights, np.diff(steps, axis=0), 1)
        # An extrapolation may take a small precision below 0.
        return np.where(found[0] > steps[-1, 0] / 4, found, steps[-1])


def propagate(
    prior: Prior[P], lower: Array, upper: Array, start: Array | None, tolerance: float
) -> Propagated[P]:
    """Update all the sites at once, from those of `start`, until they match to `tolerance`.

    The derivatives in parameters are then off by about that many standard errors at most, and log P
    by about its square.
    """
    limits = np.array([lower, upper, upper - lower])
    sites, steps = np.zeros((2, len(lower))) if start is None else start.copy(), _Anderson()
    for sweeps_left in reversed(range(_MOST_SWEEPS)):
        sites[0] = np.maximum(sites[0], prior.least_tau)
        posterior = prior.given(*sites)
        cavities = Cavities.of(posterior.mean, posterior.variance, sites)
        matched, slope = cavities.matched(limits, prior)
        change, spread = matched - sites, posterior.variance + prior.noise
        pull = change[1] - change[0] * posterior.mean
        mismatch = np.array([change[0] * spread, pull * np.sqrt(spread)])
        size = np.linalg.norm(mismatch)
        if not tolerance < size < np.inf or not sweeps_left:
            break
        sites = steps.next(sites, change, mismatch)

    deviation = np.sqrt(cavities.variance + prior.noise)
    high, log_masses = (upper - cavities.mean) / deviation, cavities.log_masses(limits, prior.noise)
    log_normaliser = (sites[1] @ posterior.mean - posterior.log_det) / 2
    return Propagated(
        limits=limits,
        noise=prior.noise,
        sites=sites,
        posterior=posterior,
        log_prob=float(log_normaliser + (log_masses - cavities.log_site_means(sites)).sum()),
        grad_mean=slope,
        grad_upper=np.exp(-high * high / 2 - log_masses) / (np.sqrt(2 * np.pi) * deviation),
        converged=bool(size <= tolerance),
    )
