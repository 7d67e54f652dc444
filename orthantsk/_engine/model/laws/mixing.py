"""A scale whose law the caller gives."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from orthantsk._engine.model.laws.landmarks import find_landmarks
from orthantsk._engine.model.laws.mixture import Mixture, survey_points
from orthantsk._kernels.curves import LOG_RANGE
from orthantsk._typing import Array


@dataclass(frozen=True, eq=False)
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
        return survey_points(low, high, centre=quartiles[1], spread=spread)

    @cached_property
    def landmarks(self) -> Array:
        def above(t: Array) -> Array:
            return self.distribution.cdf(np.exp(-t))

        with np.errstate(all="ignore"):
            return find_landmarks(self.log_density, above, self.survey)

    def log_tail_floor(self, level: Array) -> Array:
        return np.log(0.5) + special.log_ndtr(-level / self._quantile(0.5))

    def thin_effect(self, energy: Array) -> tuple[Array, Array]:
        negligible = energy / self._quantile(1e-6) ** 2 < 1e-8
        return np.where(negligible, 0, np.nan), np.ones_like(energy)
