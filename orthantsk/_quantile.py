"""Root finding for the equicoordinate quantile, on estimates that share their random numbers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from ._typing import Array
from .estimate import Estimate
from .estimators.probability import SMCEstimator


@dataclass(frozen=True)
class QuantileSearch:
    """For a covariance whose largest variance is 1."""

    cov: Array
    df: float | None
    p: float
    two_sided: bool
    seed: int
    n_jobs: int | None

    def _estimate(self, c: float, rtol: float | None = None, max_points: int = 1) -> Estimate:
        estimator = SMCEstimator(
            rtol=rtol, max_points=max_points, random_state=self.seed, n_jobs=self.n_jobs
        )
        lower = -c if self.two_sided else -np.inf
        return estimator.estimate(self.cov, lower=lower, upper=c, df=self.df)

    def _marginal(self, outside: float, inside: float) -> float:
        """The largest c at which some single coordinate is outside with this probability."""
        tail = outside / 2 if self.two_sided else min(outside, inside)
        z = -float(ndtri(tail) if self.df is None else stdtrit(self.df, tail))
        if self.two_sided:
            return max(z, inside)
        return z if outside < inside else -z * math.sqrt(np.diag(self.cov).min())

    def _gap(self, log_prob: float) -> float:
        """The miss on the log(-log) scale, where it is nearly linear in c."""
        return math.log(-math.log(self.p)) - math.log(min(max(-log_prob, 1e-300), 1e300))

    def solve(self, tol: float, work: float) -> tuple[float, float]:
        """The quantile and its standard error, within `work` points times constraints."""
        size, outside = len(self.cov), 1 - self.p
        low = self._marginal(outside, self.p)
        high = self._marginal(outside / size, self.p + outside * (1 - 1 / size))  # Bonferroni
        if size == 1:
            return low, 0.0

        def rough(c: float) -> float:
            return self._gap(self._estimate(c).log_prob)

        if rough(low) >= 0:  # noise can put the root just outside its bounds
            c = low
        elif rough(high) <= 0:
            c = high
        else:
            c = brentq(rough, low, high, xtol=1e-12, rtol=1e-3 if size > 2 else 1e-12)
        step = 0.02 * (c if self.two_sided else max(abs(c), 1))
        slope = (rough(c + step) - rough(c - step)) / (2 * step)
        if not slope > 0:
            return c, math.inf
        # Newton steps on precise estimates. The rough slope is good to a few per cent.
        sensitivity = slope * -math.log(self.p)
        for _ in range(4):
            found = self._estimate(c, tol * sensitivity, max(int(work / size), 1))
            move = self._gap(found.log_prob) / slope
            c, error = min(max(c - move, low), high), found.std_error / sensitivity
            if abs(move) < 30 * max(tol, error):
                break
        return c, min(error, high - low)
