"""Adding points until the error is small enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._typing import Array


class Stack(Protocol):
    """A plan for several problems, of either simulation."""

    def take(self, rows: Array) -> Self: ...


AnyPlan = TypeVar("AnyPlan", bound=Stack)

# Without rtol, a complement gets 50% more points at a time while the relative deviation for one
# point is above the first number, up to the second times the points. With the default points that
# keeps its error under 0.6%, where 1% is promised, and nearly always for less than twice the cost.
_COMPLEMENT_SPREAD = 0.6
_COMPLEMENT_GROWTH = 4


def run_to_tolerance(
    plan: AnyPlan,
    settings: Settings,
    keys: Array,
    runner: Callable[[AnyPlan, Array, range], Runs],
    pool: Callable[[AnyPlan, Runs], Answers],
) -> Answers:
    """Pool the first runs, then add points to the problems that need them.

    A miss of `rtol` doubles them, and without it a noisy complement gets half as many again.
    `runner` runs a plan for keys (problems, repeats) on a span of points. Each repeat goes on along
    its own quasi-random sequence, which gains more than new repeats.
    """
    runs = runner(plan, keys, range(tuning.first_points(settings)))
    result = latest = pool(plan, runs)
    goal, most = settings.rtol, settings.max_points
    if goal is None and settings.complement:
        n_points = settings.n_particles * settings.n_repeats
        goal = _COMPLEMENT_SPREAD / math.sqrt(n_points)
        most = min(_COMPLEMENT_GROWTH * n_points, most)
    if goal is None:
        return result
    rows = np.arange(len(keys))
    while True:
        left = np.flatnonzero((latest.std_error > goal) | (latest.verdict != Verdict.SOUND))
        if not len(left):
            return result
        rows = rows[left]
        n_more = runs.n_points if settings.rtol else max(runs.n_points // 2, 1)
        if (runs.n_points + n_more) * settings.n_repeats > most:
            if settings.rtol is not None:
                result.verdict[rows] = np.maximum(result.verdict[rows], Verdict.CAPPED)
            return result
        plan, before = plan.take(left), np.nan_to_num(latest.std_error[left], posinf=0)
        more = runner(plan, keys[rows], range(runs.n_points, runs.n_points + n_more))
        runs = runs.take(left).extended(more)
        latest = pool(plan, runs)
        # Stopping at the first small error would favour lucky runs, so the error may at most halve
        # in a round.
        np.maximum(latest.std_error, before / 2, out=latest.std_error)
        result.put(rows, latest)
