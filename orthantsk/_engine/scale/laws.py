"""The laws of t = log r: the Student's, and any that the caller gives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special, stats

from orthantsk._engine.law import Extent, LogValue, Rule, ScaleLaw, WallScales
from orthantsk._engine.problem.box import NORMAL
from orthantsk._engine.scale.landmarks import find_landmarks
from orthantsk._engine.scale.mixture import Mixture
from orthantsk._engine.scale.trapezoid import trapezoid_rule
from orthantsk._kernels.curves import LOG_RANGE
from orthantsk._kernels.student import log_rectangles
from orthantsk._kernels.tables import student_log_density
from orthantsk._typing import Array, Poll

_NORMAL_DF = 1e15  # from here the scale differs from 1 by less than the doubles resolve well
# Beyond this many deviations a Student's tail is a power law to rounding. Nearer walls keep the
# scales at which they fail within the range of the doubles.
_POWER_LAW = 1e60


def law_for(df: float | None, mixing: Any) -> ScaleLaw:
    """From checked arguments. `mixing` has `logpdf`, `cdf`, `support`, and `ppf` or `icdf`."""
    if mixing is not None:
        return Mixing(mixing)
    return NORMAL if df is None or df > _NORMAL_DF else _student(df)


@lru_cache(maxsize=64)
def _student(df: float) -> Student:
    return Student(df)  # shared, so that its survey is made once


def _survey(low: float, high: float, centre: float, spread: float) -> Array:
    reach = np.arcsinh((np.array([low, high]) - centre) / spread)
    return np.clip(centre + spread * np.sinh(np.linspace(reach[0], reach[1], 65)), low, high)


@dataclass(frozen=True)
class Student(Mixture):
    """r**2 is a chi-square over its degrees of freedom. Most integrals have closed forms."""

    df: float
    n_nodes = 60

    @property
    def tail_index(self) -> float:
        return self.df

    @cached_property
    def _log_peak(self) -> float:
        half = self.df / 2
        if half < 1e3:
            return math.log(2) + half * (math.log(half) - 1) - math.lgamma(half)
        # Stirling's series, since the terms above cancel.
        return math.log(2 * half / math.pi) / 2 - (1 - 1 / (30 * half**2)) / (12 * half)

    def log_density(self, t: Array) -> Array:
        return student_log_density(t.ravel(), self.df, self._log_peak).reshape(t.shape)

    @cached_property
    def survey(self) -> Array:
        low, high = LOG_RANGE[0] - 100 / self.df, LOG_RANGE[1]
        return _survey(low, high, centre=0.0, spread=min((2 * self.df) ** -0.5, 1.0))

    def rule(self, log_value: LogValue, extent: Extent, poll: Poll) -> Rule:
        return trapezoid_rule(self, log_value, extent, poll)

    def log_rectangles(self, limits: tuple[Array, ...], rho: Array) -> Array:
        return log_rectangles(limits, rho, self.df)

    def log_mean_kernel(self, radius: Array, power: int, poll: Poll) -> Array:
        half, shift = self.df / 2, power / 2
        if power <= 2:
            log_rise = math.log(special.poch(half, shift))
        else:  # the rising factorial could overflow
            log_rise = special.gammaln(shift) - special.betaln(half, shift)
        growth = np.logaddexp(0, 2 * np.log(radius) - math.log(self.df))
        return log_rise - shift * math.log(half) - (half + shift) * growth

    def _cdf(self, x: Array) -> Array:
        """SciPy's overflows beyond 1e154, where the tail has long been a power law."""
        size = np.abs(x)
        tail = special.stdtr(self.df, -np.minimum(size, 1e100))
        tail *= np.maximum(size / 1e100, 1) ** -self.df
        return np.where(x < 0, tail, 1 - tail)

    def log_margin(self, low: Array, high: Array, width: Array) -> Array:
        below = self._cdf(low)
        outside, inside = below + self._cdf(-high), self._cdf(high) - below
        narrow = width < 1e-5  # the difference has lost more than the midpoint rule would
        if narrow.any():
            inside = np.where(narrow, width * stats.t.pdf(high - width / 2, self.df), inside)
        return np.where(outside < 0.5, np.log1p(-outside), np.log(inside))

    def log_tail_floor(self, level: Array) -> Array:
        return np.log(special.stdtr(self.df, -level))

    def remote_limit(self, complement: bool) -> float:
        return super().remote_limit(complement or self.df <= 0.2)

    def thin_effect(self, energy: Array) -> tuple[Array, Array]:
        return -self.df / 2 * np.log1p(energy / self.df), np.sqrt(1 + energy / self.df)

    def nearer_walls(self, nearest: Array) -> tuple[Array, Array]:
        shrink = np.where((nearest > _POWER_LAW) & (nearest < np.inf), _POWER_LAW / nearest, 1)
        return shrink, self.df * np.log(shrink)

    def scales_at_walls(self, uniforms: Array, power: int) -> WallScales:
        # Under that weight, r**2 (df + radius**2) is a chi-square.
        chi = np.sqrt(2 * special.gammaincinv((self.df + power) / 2, uniforms))

        def draw(pick: Any, radius: Array, poll: Poll) -> tuple[Array, None]:
            scales = pick(chi) / np.hypot(math.sqrt(self.df), radius)[:, None, None]
            return np.ascontiguousarray(scales), None

        return draw


@dataclass(frozen=True)
class Mixing(Mixture):
    """1 / r has the caller's distribution."""

    distribution: Any

    def _quantile(self, level: Any) -> Any:
        law = self.distribution
        return law.ppf(level) if hasattr(law, "ppf") else law.icdf(np.asarray(level))

    @property
    def tail_index(self) -> float:
        # A power law has long been reached at e**30 times the median.
        near, far = self.log_density(-np.log(self._quantile(0.5)) - np.array([30.0, 31.0]))
        return round(near - far, 6) if far > -np.inf else math.inf

    def log_density(self, t: Array) -> Array:
        with np.errstate(all="ignore"):
            density = self.distribution.logpdf(np.exp(-t)) - t
        return np.where(np.isfinite(density), density, -np.inf)

    @cached_property
    def survey(self) -> Array:
        with np.errstate(all="ignore"):
            ends = -np.log(np.array(self.distribution.support(), dtype=float))
            quartiles = -np.log(self._quantile([0.75, 0.5, 0.25]))
        high, low = np.clip(ends, *LOG_RANGE)
        # exp(-t) must not round out of the support.
        low, high = low + 1e-15 * max(abs(low), 1), high - 1e-15 * max(abs(high), 1)
        spread = max((quartiles[2] - quartiles[0]) / 2, 1e-12)
        return _survey(low, high, centre=quartiles[1], spread=spread)

    @cached_property
    def landmarks(self) -> Array:
        def above(t: Array) -> Array:
            return self.distribution.cdf(np.exp(-t))

        with np.errstate(all="ignore"):
            return find_landmarks(self.log_density, above, self.survey)

    def log_tail_floor(self, level: Array) -> Array:
        return np.log(0.5) + special.log_ndtr(-level / self._quantile(0.5))

    def log_tail_cap(self, level: Array) -> Array:
        return Student(1.0).log_tail_cap(level)

    def thin_effect(self, energy: Array) -> tuple[Array, Array]:
        negligible = energy / self._quantile(1e-6) ** 2 < 1e-8
        return np.where(negligible, 0, np.nan), np.ones_like(energy)
