"""From runs to an answer: the mean of the repeats, its error, and whether to believe that error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import ndtr, stdtr

from .._typing import Array
from .feasibility import is_empty
from .plan import Plan
from .runs import Runs
from .settings import Settings

# Beyond this the repeats are so skewed that their spread understates the error.
_MAX_ERROR = 0.25
_MAX_INBRED_ERROR = 0.1  # the same limit, once the particles descend from few founders
_FEW = 10  # an event seen fewer times than this may as well have been missed


class Verdict(IntEnum):
    """The first fault that applies, or none. Larger is worse."""

    SOUND = 0
    CAPPED = 1
    SCATTERED = 2
    COLLAPSED = 3
    EXTINCT = 4


@dataclass(frozen=True)
class Pooled:
    """Arrays with one row for each problem."""

    log_prob: Array
    std_error: Array
    repeats: Array
    effective_size: Array
    n_points: Array
    log_bound: Array
    tilt: Array
    verdict: Array

    @classmethod
    def exact(cls, log_prob: Array, error: Array, n_repeats: int) -> Pooled:
        n = len(log_prob)
        return cls(
            log_prob, error, np.repeat(log_prob[:, None], n_repeats, axis=1), np.full(n, np.inf),
            np.zeros(n, dtype=np.int64), np.full(n, np.inf), np.full(n, "none", "U7"),
            np.zeros(n, dtype=np.int8),
        )  # fmt: skip

    @classmethod
    def stack(cls, parts: list[Pooled]) -> Pooled:
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def put(self, rows: Array, other: Pooled) -> None:
        for field, new in zip(vars(self).values(), vars(other).values()):
            field[rows] = new

    def product(self) -> Pooled:
        """The one problem whose independent blocks these are."""
        if len(self.log_prob) == 1:
            return self
        bounds = np.where(self.n_points == 0, self.log_prob, self.log_bound)
        if (self.log_prob[self.verdict == Verdict.SOUND] == -np.inf).any():
            return Pooled.exact(np.array([-np.inf]), np.zeros(1), self.repeats.shape[1])
        fields = (
            self.log_prob.sum(), np.linalg.norm(self.std_error), self.repeats.sum(axis=0),
            self.effective_size.min(), self.n_points.max(),
            bounds.sum() if self.n_points.any() else np.inf,
            self.tilt[self.std_error.argmax()], self.verdict.max(),
        )  # fmt: skip
        return Pooled(*(np.array([field]) for field in fields))


def _unseen_error(plan: Plan, log_prob: Array, n_points: int) -> Array:
    """The error that the repeats' spread cannot show: rounding, and events too rare to hit."""
    shrink = plan.tau * plan.gains**2
    rounding = (1 + shrink).sum(axis=1) + np.abs(plan.log_norm).sum(axis=(1, 2)) - log_prob
    if plan.banded:
        return 1e-15 * rounding
    # A nearly determined constraint can cut off a sliver as thick as its conditional deviation.
    limited = np.isfinite(plan.lower) | np.isfinite(plan.upper)
    slivers = (plan.gains * (limited & (plan.gains * n_points < _FEW))).sum(axis=1)
    # Near P = 1 few points ever leave the box, and only the union bound limits what they missed.
    rare = np.flatnonzero(-log_prob * n_points < _FEW)
    if len(rare):
        ends = np.hstack([plan.lower[rare], -plan.upper[rare]])
        outside = ndtr(ends) if plan.law is None else stdtr(plan.law.df or 1.0, ends)
        slivers[rare] += np.maximum(outside.sum(axis=1) + log_prob[rare], 0)
    return 1e-15 * rounding + np.minimum(slivers, 1 / n_points) / 2


def pool(plan: Plan, runs: Runs) -> Pooled:
    """Average the repeats' probabilities, not their logs."""
    n, n_repeats = runs.log_mean.shape
    n_points = runs.n_points * n_repeats
    top = runs.log_mean.max(axis=1)
    alive = top > -np.inf
    top = np.where(alive, top, 0)
    shares = np.where(alive[:, None], np.exp(runs.log_mean - top[:, None]), 1)
    total = shares.sum(axis=1)
    shares /= total[:, None]
    log_prob = np.minimum(top + np.log(total / n_repeats), 0)
    size = 1 / (shares**2 * runs.squares).sum(axis=1)
    lineages = 1 / (shares**2 * runs.concentration).sum(axis=1)

    # Independent founders would give this variance. It needs no repeats, but ignores the gain
    # from quasi-random points and from moves.
    variance = np.maximum(1 / lineages - 1 / n_points, 0) if n_points > 1 else np.ones(n)
    if n_repeats > 1:
        spread = ((shares - 1 / n_repeats) ** 2).sum(axis=1) * n_repeats / (n_repeats - 1)
        lucky = (lineages < _FEW) & (n_repeats < 5)  # a few collapsed repeats can agree by chance
        variance = np.maximum(spread, lucky * variance)
    error = np.hypot(np.sqrt(variance), _unseen_error(plan, log_prob, n_points))

    verdict = np.where(error > _MAX_ERROR, Verdict.SCATTERED, Verdict.SOUND).astype(np.int8)
    if not plan.banded:  # the later steps of a dense plan still depend on the founders' draws
        verdict[(lineages < min(5 * _FEW, n_points / 10)) & (error > _MAX_INBRED_ERROR)] = (
            Verdict.SCATTERED
        )
    verdict[size < min(np.sqrt(n_points), n_points / 10)] = Verdict.COLLAPSED
    for row in np.flatnonzero(~alive):
        empty = is_empty(plan, int(row))
        log_prob[row], size[row] = -np.inf, 0
        error[row], verdict[row] = (0, Verdict.SOUND) if empty else (np.inf, Verdict.EXTINCT)
    bound = np.full(n, np.inf) if plan.log_bound is None else plan.log_bound.copy()
    counts = np.full(n, n_points, dtype=np.int64)
    return Pooled(
        log_prob, error, runs.log_mean.copy(), size, counts, bound, plan.tilt.copy(), verdict
    )


Runner = Callable[[Plan, Array, range], Runs]
"""Runs a plan for keys (problems, repeats) on a span of points."""


def run_to_tolerance(
    plan: Plan, settings: Settings, keys: Array, runner: Runner
) -> tuple[Pooled, Runs]:
    """Pool the first runs, returned too, then double the points of problems that miss `rtol`.

    Each repeat goes on along its own quasi-random sequence, which gains more than new repeats.
    """
    first = runs = runner(plan, keys, range(settings.n_particles))
    result = latest = pool(plan, runs)
    if settings.rtol is None:
        return result, first
    rows = np.arange(len(keys))
    while True:
        doubtful = (latest.std_error > settings.rtol) | (latest.verdict != Verdict.SOUND)
        left = np.flatnonzero(doubtful)
        if not len(left):
            return result, first
        rows = rows[left]
        if 2 * runs.n_points * settings.n_repeats > settings.max_points:
            result.verdict[rows] = np.maximum(result.verdict[rows], Verdict.CAPPED)
            return result, first
        plan, before = plan.take(left), np.nan_to_num(latest.std_error[left], posinf=0)
        more = runner(plan, keys[rows], range(runs.n_points, 2 * runs.n_points))
        runs = runs.take(left).extended(more)
        latest = pool(plan, runs)
        # Stopping at the first small estimate would favour lucky ones, so it may at most halve.
        np.maximum(latest.std_error, before / 2, out=latest.std_error)
        result.put(rows, latest)
