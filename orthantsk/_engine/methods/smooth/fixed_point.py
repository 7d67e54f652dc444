"""The fixed point of expectation propagation, to rounding, with its implicit derivatives.

The unknowns are each cavity's mean and log variance, and the log of the scale at which they are
solved. For a Student that is the mode of log r given the box, and for the normal it is 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine.methods.sequential.gradient.pathwise import (
    PathDerivatives,
    root_of,
)
from orthantsk._engine.methods.sequential.planning.solve import ep_from, first_sites
from orthantsk._engine.methods.sequential.proposal.sites import Sites
from orthantsk._engine.methods.smooth import matching
from orthantsk._engine.methods.smooth.matching import GROWTH, NU, SKEWNESS, TAU, Cavities
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.model.structure import typical_scale
from orthantsk._engine.stacks import flip, replace, times
from orthantsk._typing import Array, Poll

_MOST_SCALES = 20  # that the rough solver tries before Newton's method takes over
_NEAR_SCALE = 0.02  # in log r: close enough for that
_MOST_STEPS = 40  # of Newton's method, which usually takes three or four
# A step under the first length leaves only rounding. So do two in a row under the second, as where
# rounding keeps them from being shorter.
_SETTLED, _NEARLY_SETTLED = 1e-8, 1e-6


@dataclass(frozen=True)
class Posterior:
    """The prior times the sites that match some cavities. Nodes are in the box's order."""

    box: Box
    prior: DenseFactor
    cavities: Cavities

    @cached_property
    def sites(self) -> Array:
        return matching.matched(self.box, self.cavities)

    @cached_property
    def cov(self) -> Array:
        root = root_of(self.prior.tilted(self.prior.arrange(self.sites[TAU])))
        return root @ flip(root)

    @cached_property
    def mean(self) -> Array:
        return times(self.cov, self.sites[NU])

    @cached_property
    def beta(self) -> Array:
        """The prior's precision times the mean."""
        return np.asarray(self.sites[NU] - self.sites[TAU] * self.mean)

    @cached_property
    def widening(self) -> Array:
        """The factor by which each node's variance grows without its own site."""
        return np.asarray(1 / (1 - self.sites[TAU] * self.cov.diagonal(0, 1, 2)))

    @cached_property
    def variance(self) -> Array:
        """Of the cavities that these sites give."""
        return self.widening * self.cov.diagonal(0, 1, 2)

    @cached_property
    def links(self) -> Array:
        """Row i has node i's covariances with the others, without its own site."""
        return self.widening[:, :, None] * self.cov * (1 - np.eye(self.box.size))

    def residual(self) -> Array:
        """(n, 2 d + 1): zero at the fixed point."""
        cavities, law = self.cavities, self.box.law
        slope = np.zeros(len(self.box))
        if isinstance(law, Student):
            slope = self.sites[GROWTH].sum(axis=1) - law.df * np.expm1(2 * cavities.log_scale)
        in_mean = self.mean - self.variance * self.beta - cavities.mean
        return np.column_stack([in_mean, np.log(self.variance) - cavities.log_variance, slope])

    def residual_in_sites(self) -> Array:
        """Its derivatives (4, n, 2 d + 1, d) in the outputs of `matching`, but for the shapes."""
        links, size = self.links, self.box.size
        result = np.zeros((SKEWNESS, len(links), 2 * size + 1, size))
        result[NU, :, :size] = links
        result[TAU, :, :size] = links * (links * self.beta[:, :, None] - self.mean[:, None])
        result[TAU, :, size:-1] = -(links**2) / self.variance[:, :, None]
        result[GROWTH, :, -1] = isinstance(self.box.law, Student)
        return result

    def jacobian(self) -> Array:
        """Its derivatives (n, 2 d + 1, 2 d + 1) in the unknowns."""
        local, law = matching.sensitivities(self.box, self.cavities, 3)[:SKEWNESS], self.box.law
        in_mean, in_variance, in_scale = np.einsum(
            "onrd,oind->inrd", self.residual_in_sites(), local
        )
        result = np.concatenate([in_mean, in_variance, in_scale.sum(2, keepdims=True)], axis=2)
        if isinstance(law, Student):
            result[:, -1, -1] += 1 - 2 * law.df * np.exp(2 * self.cavities.log_scale)
        return result - np.eye(result.shape[1])

    def take(self, rows: Array) -> Posterior:
        if len(rows) == len(self.box):
            return self
        cavities = Cavities(*(x[rows] for x in self.cavities))
        return Posterior(self.box.take(rows), self.prior.take(rows), cavities)


def _cavities_of(sites: Sites) -> Cavities:
    mean = sites.at(sites.mean) - sites.variance * sites.at(sites.beta)
    return Cavities(mean, np.log(sites.variance), np.log(sites.scale))


def _at_the_mode(box: Box, df: float, sites: Sites, poll: Poll) -> Sites:
    """Sites near the mode of log r. There is only one, so each slope's sign narrows a bracket."""
    low, high = np.full(len(box), -np.inf), np.full(len(box), np.inf)
    for _ in range(_MOST_SCALES):
        cavities = _cavities_of(sites)
        growth, t = matching.matched(box, cavities)[GROWTH], cavities.log_scale
        # This step is exact if each log mass is a multiple of log r or of r².
        rise = df + np.maximum(growth, 0).sum(axis=1)
        fall = df * sites.scale**2 + np.maximum(-growth, 0).sum(axis=1)
        step = np.nan_to_num(np.log(rise / fall) / 2)
        low, high = np.where(step > 0, t, low), np.where(step > 0, high, t)
        step = np.clip(step, (low - t) / 2, (high - t) / 2)
        if not len(rows := np.flatnonzero(np.abs(step) > _NEAR_SCALE)):
            break
        start = replace(sites, scale=sites.scale * np.exp(step)).take(rows)
        sites = sites.patched(rows, ep_from(box.take(rows), start, poll))
    return sites


def _rough(box: Box, poll: Poll) -> Cavities:
    """From the compiled solver, which is quick and sturdy but stops short."""
    sites = first_sites(box, typical_scale(box), poll)
    if isinstance(box.law, Student):
        sites = _at_the_mode(box, box.law.df, sites, poll)
    return _cavities_of(sites)


def _solved(matrices: Array, right: Array) -> Array:
    """NaN for a problem whose system is singular or not finite."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(right, np.nan)
        return np.concatenate([_solved(a[None], b[None]) for a, b in zip(matrices, right)])


def _newton_step(now: Posterior) -> tuple[Cavities, Array]:
    """A step of at most a deviation, or a unit of the logs; and the full step's length (n,)."""
    size = now.box.size
    step = _solved(now.jacobian(), -now.residual()[:, :, None])[:, :, 0]
    unit = np.ones_like(step)
    # Far in a tail, a cavity's mean matters only in proportion to its distance.
    unit[:, :size] = np.sqrt(now.variance) + np.abs(now.variance * now.beta) + np.abs(now.mean)
    length = np.abs(step / unit).max(axis=1)
    step /= np.maximum(length, 1)[:, None]
    return Cavities(step[:, :size], step[:, size:-1], step[:, -1]), length


def solve(box: Box, prior: DenseFactor, poll: Poll) -> tuple[Posterior, Array]:
    """The fixed point, and whether each problem (n,) reached it. The rest keep rough sites."""
    rough = _rough(box, poll)
    cavities = Cavities(*(x.copy() for x in rough))
    rows, settled = np.arange(len(box)), np.zeros(len(box), dtype=bool)
    before = np.full(len(box), np.inf)
    for _ in range(_MOST_STEPS):
        poll()
        steps, length = _newton_step(Posterior(box, prior, cavities).take(rows))
        for values, step in zip(cavities, steps):
            values[rows] += step
        settled[rows] = (length < _SETTLED) | (np.maximum(length, before[rows]) < _NEARLY_SETTLED)
        before[rows] = length
        if not len(rows := rows[~settled[rows] & np.isfinite(length)]):
            break
    for values, start in zip(cavities, rough):
        values[~settled] = start[~settled]
    return Posterior(box, prior, cavities), settled


def pull_back(at: Posterior, outputs: Array, log_scale: Array) -> PathDerivatives:
    """From derivatives in the sites (outputs, parts, n, d) and their scale, to those in the box."""
    size, local = at.box.size, matching.sensitivities(at.box, at.cavities)
    inputs = np.einsum("opnd,oind->ipnd", outputs, local)
    in_scale = (inputs[matching.LOG_SCALE].sum(axis=-1) + log_scale)[..., None]
    unknowns = np.concatenate([inputs[matching.MEAN], inputs[matching.LOG_VARIANCE], in_scale], -1)
    # The implicit function theorem: the unknowns move so that the residual stays 0.
    residual = -_solved(flip(at.jacobian()), unknowns.transpose(1, 2, 0)).transpose(0, 2, 1)

    outputs[:SKEWNESS] += (residual @ at.residual_in_sites()).swapaxes(1, 2)
    inputs = np.einsum("opnd,oind->ipnd", outputs, local)
    residual = residual.swapaxes(0, 1)
    in_mean, in_variance = residual[..., :size], residual[..., size:-1] / at.variance
    # Row i is the prior's precision times node i's covariances without its own site.
    carry = np.eye(size) - at.links * at.sites[TAU][:, None]
    own = (in_variance - in_mean * at.beta)[..., None] * carry
    cov = flip(carry) @ (own + in_mean[..., None] * at.beta[:, None])
    return PathDerivatives(cov=cov, shift=inputs[matching.SHIFT], upper=inputs[matching.UPPER])
