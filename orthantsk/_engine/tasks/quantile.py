"""Root finding for the equicoordinate quantile.

The search treats log(-log P) as a function of the value that it would have for independent
coordinates. That function is nearly linear, from P = 1e-300 to 1 - 1e-15 and for any degrees of
freedom.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.results.answers import Verdict
from orthantsk._engine.settings import AUTO, DEFAULT_SMC, Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.estimate import evaluate_box
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_ROUGH = replace(DEFAULT_SMC, n_particles=256, equal_points=True, policy=AUTO)
# The ranges of log c or asinh c that are searched in turn. The last is about that of the doubles.
_REACHES = (3.0, 30.0, 700.0)
_STEP_ERRORS = 30  # the slope is taken over this many rough errors on each side...
_SLOPE_ERROR = 0.03  # ...which leaves it about this relative error

# The default effort. The search aims at an error of _AIM standard deviations, with the points that
# about _BUDGET ordinary estimates would cost. It goes on to _WORK only if the error is still above
# _RELATIVE times the quantile. That gives an error within 0.1%, at typically under 15 times the
# cost of an estimate.
_AIM = 1e-4
_BUDGET = 14
_SET_UP = 4  # an estimate's set-up costs as much as the points of this many more coordinates
_RELATIVE = 3e-4
_NEAR_ZERO = 0.25  # no quantile is held to more digits than one of this size
_WORK = 4e8  # points times coordinates: a few seconds
_PATIENT_WORK = 1e10  # the same, for a caller who names a tolerance


class Root(NamedTuple):
    """A quantile, in units of the largest deviation."""

    value: float
    std_error: float
    """Infinite if the search failed."""
    bonferroni: float
    """The quantile is at most this."""


def _log_rate(log_prob: float) -> float:
    return math.log(min(max(-log_prob, 1e-300), 1e300))


class Margins:
    """Each coordinate's own chance of being below c, or within it."""

    def __init__(self, mean: Array, sd: Array, law: ScaleLaw, two_sided: bool) -> None:
        pairs, self.counts = np.unique(np.stack([mean, sd]), axis=1, return_counts=True)
        (self.mean, self.sd), self.law, self.two_sided = pairs, law, two_sided

    def log_inside(self, c: float) -> Array:
        high, low = (c - self.mean) / self.sd, np.full(len(self.sd), -np.inf)
        width = -low
        if self.two_sided:  # mirrored so that the mean is above, where the lower tail is accurate
            high, width = (c - np.abs(self.mean)) / self.sd, 2 * c / self.sd
            low = high - width
        return self.law.log_margin(low, high, width)

    def log_rate(self, c: float) -> float:
        """log(-log P) if the coordinates were independent."""
        return _log_rate(float(self.counts @ self.log_inside(c)))

    def crossing(self, excess: Callable[[float], float]) -> float:
        """Where a decreasing function of c passes zero. Infinite if it does so out of range."""
        expand = math.exp if self.two_sided else math.sinh
        for reach in _REACHES:
            above, below = excess(expand(reach)) > 0, excess(expand(-reach)) < 0
            if not above and not below:
                root = scipy.optimize.brentq(
                    lambda y: excess(expand(y)), -reach, reach, xtol=1e-15, maxiter=500
                )
                return expand(root)
        return math.inf if above else 0.0 if self.two_sided else -math.inf

    def at_log_rate(self, wanted: float) -> float:
        return self.crossing(lambda c: self.log_rate(c) - wanted)

    def bounds(self, p: float) -> tuple[float, float]:
        """Where the least likely coordinate alone has probability p, and Bonferroni's bound."""

        def union_excess(c: float) -> float:
            total = float(self.counts @ -np.expm1(self.log_inside(c)))
            return math.log(max(total, 1e-300) / (1 - p))

        low = self.crossing(lambda c: _log_rate(self.log_inside(c).min()) - _log_rate(math.log(p)))
        return low, low if self.counts.sum() == 1 else max(self.crossing(union_excess), low)


class QuantileSearch:
    """The search for a quantile. `box` has the correlations and law, and the largest `sd` is 1."""

    def __init__(
        self, box: Box, mean: Array, sd: Array, two_sided: bool, key: int, workers: Workers
    ) -> None:
        self.box, self.mean, self.sd, self.key, self.workers = box, mean, sd, key, workers
        self.margins = Margins(mean, sd, box.law, two_sided)

    def _measure(self, c: float, settings: Settings) -> tuple[float, float]:
        """log(-log P) at c and its error, which is infinite if it cannot be trusted."""
        upper = (c - self.mean[None]) / self.sd
        lower, width = np.full_like(upper, -np.inf), np.full_like(upper, np.inf)
        if self.margins.two_sided:
            lower, width = (-c - self.mean[None]) / self.sd, 2 * c / self.sd[None]
        box = replace(self.box, lower=lower, upper=upper, width=width)
        found = evaluate_box(box, settings, self.key, self.workers)[0]
        log_prob, error = found.log_prob.item(), found.std_error.item()
        trusted = found.verdict.item() <= Verdict.CAPPED and -math.inf < log_prob < 0
        return _log_rate(log_prob), error / -log_prob if trusted else math.inf

    def _settings(self, rtol: float, n_points: float) -> Settings:
        """With as many repeats as let the doublings under `rtol` end at about `n_points`."""
        n_blocks = n_points / Settings.n_particles
        n_doublings = int(math.log2(n_blocks / Settings.n_repeats))
        n_repeats = int(n_blocks / 2**n_doublings)
        return replace(
            _ROUGH,
            n_particles=Settings.n_particles,
            n_repeats=n_repeats,
            rtol=rtol,
            max_points=int(n_points),
        )

    def _budgets(self, patient: bool) -> list[float]:
        """The most points for each precise estimate."""
        size = self.box.size
        usual = _BUDGET * Settings.n_particles * Settings.n_repeats * (1 + _SET_UP / size)
        most = max((_PATIENT_WORK if patient else _WORK) / size, usual)
        return [usual, most, most]

    def solve(self, p: float, tol: float | None) -> Root:
        """The c at which the box has probability p, to the error `tol` or by default effort."""
        margins, target = self.margins, _log_rate(math.log(p))
        low, high = margins.bounds(p)
        if low == high:
            return Root(value=low, std_error=0.0, bonferroni=high)
        failed = Root(value=high, std_error=math.inf, bonferroni=high)
        if not math.isfinite(high - low):
            return failed
        least, most = margins.log_rate(high), margins.log_rate(low)

        @cache
        def rough(rate: float) -> tuple[float, float]:
            return self._measure(margins.at_log_rate(rate), _ROUGH)

        def miss(rate: float) -> float:
            value, error = rough(rate)
            return 0.0 if abs(value - target) < 3 * error < 1 else value - target

        # Noise can put the root just outside its bounds.
        rate = least if miss(least) >= 0 else most if miss(most) <= 0 else None
        rate = (
            scipy.optimize.brentq(miss, least, most, xtol=1e-13, disp=False)
            if rate is None
            else rate
        )
        step = min(max(_STEP_ERRORS * rough(rate)[1], 1e-7), 0.25)
        slope = (rough(rate + step)[0] - rough(rate - step)[0]) / (2 * step)
        if not slope > 0:
            return failed
        span = margins.at_log_rate(rate - step) - margins.at_log_rate(rate + step)
        gearing = span / (2 * step * slope)  # the change in c for a unit of log(-log P)

        # Newton steps: one on the rough estimate, then on precise ones.
        rate -= (rough(rate)[0] - target) / slope
        for round_, n_points in enumerate(self._budgets(tol is not None)):
            rate = min(max(rate, least), most)
            c = margins.at_log_rate(rate)
            needed = tol or _RELATIVE * max(abs(c), _NEAR_ZERO)
            aim = needed if tol or round_ else min(_AIM, needed)
            rtol = 0.9 * aim / max(gearing, 1e-300) * -math.log(p)
            value, error = self._measure(c, self._settings(rtol, n_points))
            if error == math.inf:
                return failed
            rate -= (value - target) / slope
            leftover = _SLOPE_ERROR * abs(value - target)
            total = gearing * math.hypot(error, leftover)
            if total <= needed or (round_ and leftover < error / 2):
                break
        c = min(max(margins.at_log_rate(rate), low), high)
        return Root(value=c, std_error=min(total, high - low), bonferroni=high)
