"""Integrals over any random scale, given only the density of t = log r."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np

from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.adaptive import adaptive_rule
from orthantsk._engine.model.laws.interface import (
    Extent,
    LogValue,
    Noise,
    Rule,
    ScaleLaw,
    log_kernel,
    to_scale,
)
from orthantsk._engine.model.laws.knots import LogDensity, bracket
from orthantsk._typing import Array, Poll

_CHUNK = 512  # integrals over the scale at a time, so that their nodes stay in cache
_NEGLIGIBLE_MASS = 1e-11
_NO_LANDMARKS = np.zeros(0)


class Mixture(ScaleLaw, ABC):
    """A subclass gives the density and its `survey`, and may add closed forms."""

    is_mixture = True
    n_nodes = 400

    @abstractmethod
    def log_density(self, t: Array) -> Array:
        """The log density of t, for an array of any shape."""

    @property
    @abstractmethod
    def survey(self) -> Array:
        """Values of t (65,) across the whole support, densest where the law has its mass."""

    @property
    def landmarks(self) -> Array:
        """Values of t that every grid must include, lest it step over a jump or a narrow mode."""
        return _NO_LANDMARKS

    @property
    def is_smooth(self) -> bool:
        return not len(self.landmarks)

    def bracket(self, log_density: LogDensity, n: int) -> tuple[Array, Array]:
        """`knots.bracket` for n densities of t, each within this law's support."""
        return bracket(log_density, self.survey[None].repeat(n, axis=0), self.landmarks)

    def _adaptive_rule(self, log_value: LogValue, noise: Noise, n: int, poll: Poll) -> Rule:
        def log_integrand(rows: Array, t: Array) -> Array:
            poll()
            return np.fmax(self.log_density(t) + log_value(rows, t), -1e300)

        knots, values = self.bracket(partial(log_integrand, np.arange(n)), n)
        return adaptive_rule(log_integrand, noise, knots, values, self.landmarks)

    def average(self, log_value: LogValue, n: int, poll: Poll) -> tuple[Array, Array]:
        rule = self._adaptive_rule(log_value, partial(np.zeros, n), n, poll)
        return rule.log_sums(rule.log_term), rule.error

    def rule(self, log_value: LogValue, noise: Noise, extent: Extent, poll: Poll) -> Rule:
        rule = self._adaptive_rule(log_value, noise, len(extent.nearest), poll)
        if self._lost_mass > _NEGLIGIBLE_MASS:
            # The lost mass lies at the jumps, where the chance is typical, or at a pole at either
            # end.
            ends = self.survey[[0, -1]]
            ends = np.tile(ends[self.log_density(ends) > -50], (len(rule.error), 1))
            at_ends = log_value(np.arange(len(ends)), ends) if ends.size else ends
            log_odds = at_ends - rule.log_sums(rule.log_term)[:, None]
            rule.error[:] += 2 * self._lost_mass * np.exp(np.fmax(log_odds, 0).max(1, initial=0))
        return rule

    @cached_property
    def _lost_mass(self) -> float:
        """By how much a rule misses the law's total of 1."""
        return abs(math.expm1(self.average(lambda _, t: np.zeros(t.shape), 1, lambda: None)[0][0]))

    def log_mean_kernel(self, radius: Array, power: int, poll: Poll) -> Array:
        distinct, position = np.unique(radius, return_inverse=True)
        result = np.full(len(distinct), -np.inf)
        finite = np.flatnonzero(np.isfinite(distinct))
        for start in range(0, len(finite), _CHUNK):
            some = finite[start : start + _CHUNK]

            def log_value(rows: Array, t: Array, radii: Array = distinct[some]) -> Array:
                return log_kernel(radii[rows, None], power, t)

            result[some] = self.average(log_value, len(some), poll)[0]
        return result[position].reshape(radius.shape)

    def log_margin(self, low: Array, high: Array, width: Array) -> Array:
        def log_value(rows: Array, t: Array) -> Array:
            return log_mass(*(x[rows, None] * to_scale(t) for x in (low, high, width)))

        return self.average(log_value, len(low), lambda: None)[0]

    def remote_limit(self, complement: bool) -> float:
        return math.inf if complement else super().remote_limit(complement)


def survey_points(low: float, high: float, centre: float, spread: float) -> Array:
    """65 values of t from `low` to `high`, densest within a `spread` of the `centre`."""
    reach = np.arcsinh((np.array([low, high]) - centre) / spread)
    return np.clip(centre + spread * np.sinh(np.linspace(reach[0], reach[1], 65)), low, high)
