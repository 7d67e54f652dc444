"""The Student's scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy import special

from orthantsk._engine.model.laws.interface import Extent, LogValue, Noise, Rule
from orthantsk._engine.model.laws.mixture import Mixture, survey_points
from orthantsk._engine.model.laws.trapezoid import trapezoid_rule
from orthantsk._kernels.curves import LOG_RANGE
from orthantsk._kernels.tables import student_log_density
from orthantsk._typing import Array, Poll

# Beyond this many deviations a Student's tail is a power law to rounding. `nearer_walls` brings
# walls in to here, so that the scales at which they fail stay within the range of the doubles.
_POWER_LAW = 1e60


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
        return survey_points(low, high, centre=0.0, spread=min((2 * self.df) ** -0.5, 1.0))

    def rule(self, log_value: LogValue, noise: Noise, extent: Extent, poll: Poll) -> Rule:
        return trapezoid_rule(self.df, self.log_density, log_value, extent, poll)

    def log_mean_kernel(self, radius: Array, power: int, poll: Poll) -> Array:
        half, shift = self.df / 2, power / 2
        if power <= 2:
            log_rise = math.log(special.poch(half, shift))
        else:  # the rising factorial could overflow
            log_rise = special.gammaln(shift) - special.betaln(half, shift)
        growth = np.logaddexp(0, 2 * np.log(radius) - math.log(self.df))
        return log_rise - shift * math.log(half) - (half + shift) * growth

    def _cdf(self, x: Array) -> Array:
        """The distribution function. SciPy's overflows beyond 1e154, so a power law extends it."""
        size = np.abs(x)
        tail = special.stdtr(self.df, -np.minimum(size, 1e100))
        tail *= np.maximum(size / 1e100, 1) ** -self.df
        return np.where(x < 0, tail, 1 - tail)

    def log_margin(self, low: Array, high: Array, width: Array) -> Array:
        below = self._cdf(low)
        outside, inside = below + self._cdf(-high), self._cdf(high) - below
        narrow = width < 1e-5  # the difference has lost more than the midpoint rule would
        if narrow.any():
            inside = np.where(narrow, width * scipy.stats.t.pdf(high - width / 2, self.df), inside)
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
