"""Scale mixtures. X = Z / r, so r multiplies the limits; its law is held as that of t = log r."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array

_LOG_RANGE = (-660.0, 230.0)  # beyond these, r times a limit or r squared leaves the doubles


def to_scale(t: Array) -> Array:
    return np.exp(np.clip(t, *_LOG_RANGE))


@dataclass(frozen=True)
class ScaleLaw:
    """A Student law with `df` degrees of freedom, or 1 / r from the frozen law `mixing`."""

    df: float | None = None
    mixing: Any = None

    def log_density(self, t: Array) -> Array:
        if self.df is None:
            with np.errstate(all="ignore"):
                density = self.mixing.logpdf(np.exp(-t)) - t
            return np.where(np.isfinite(density), density, -np.inf)
        half = self.df / 2
        if half < 1e3:
            constant = math.log(2) + half * (math.log(half) - 1) - math.lgamma(half)
        else:  # Stirling's series, since the terms above cancel
            constant = math.log(2 * half / math.pi) / 2 - (1 - 1 / (30 * half**2)) / (12 * half)
        return constant - half * (np.expm1(2 * t) - 2 * t)

    @cached_property
    def survey(self) -> Array:
        """Values of t across the whole support, densest where the law has its mass."""
        if self.df is not None:
            low, high = _LOG_RANGE[0] - 100 / self.df, _LOG_RANGE[1]
            centre, spread = 0.0, min((2 * self.df) ** -0.5, 1.0)
        else:
            with np.errstate(all="ignore"):
                ends = -np.log(np.array(self.mixing.support(), dtype=float))
                quartiles = -np.log(self.mixing.ppf([0.75, 0.5, 0.25]))
            high, low = np.clip(ends, *_LOG_RANGE)
            inset = 1e-15 * max(abs(low), abs(high), 1)  # exp(-t) must not round out of the support
            low, high = low + inset, high - inset
            centre, spread = quartiles[1], max((quartiles[2] - quartiles[0]) / 2, 1e-12)
        reach = np.arcsinh((np.array([low, high]) - centre) / spread)
        return np.clip(centre + spread * np.sinh(np.linspace(reach[0], reach[1], 65)), low, high)
