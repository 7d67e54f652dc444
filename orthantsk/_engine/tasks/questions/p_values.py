"""The adjusted p-values and the critical value of some statistics, by the law of their largest."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from orthantsk._engine import select
from orthantsk._engine.methods.questions.tails import TailQuestion
from orthantsk._engine.methods.trivial import certain
from orthantsk._engine.model.statistics import Statistics
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.questions.asking import TASKS
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_N_LEVELS = 200  # among which a critical value is interpolated
_UNDERFLOW = -800.0  # a plain p-value with a smaller log is 0 in doubles, however it is adjusted


def _tails(
    statistics: Statistics,
    levels: Array,
    nested: bool,
    settings: Settings,
    key: int,
    workers: Workers,
) -> Answers:
    """Each is kept between the plain p-value and Bonferroni's."""
    settings, log_plain = replace(settings, complement=True), statistics.log_tail(levels)
    n_statistics = len(statistics) - nested * np.arange(len(levels))
    wanted = (log_plain > _UNDERFLOW) & (log_plain < 0) & (n_statistics > 1)
    question = TailQuestion(
        statistics=statistics,
        levels=levels,
        nested=nested,
        tasks=TASKS,
        wanted=wanted[None],
        settings=settings,
        key=key,
        workers=workers,
    )
    answers, known = select.answer(select.TAILS, question), np.flatnonzero(~wanted)
    answers.put(known, certain(np.zeros(len(known), dtype=bool), settings))
    bonferroni = np.minimum(log_plain + np.log(n_statistics), 0)
    return replace(answers, log_prob=np.clip(answers.log_prob, log_plain, bonferroni))


def single_step(
    statistics: Statistics, observed: Array, settings: Settings, key: int, workers: Workers
) -> Answers:
    """The chance that the largest statistic exceeds each `observed` one (m,)."""
    levels, places = np.unique(observed, return_inverse=True)
    return _tails(statistics, levels, False, settings, key, workers).never_rising().take(places)


def step_down(
    statistics: Statistics,
    observed: Array,
    single: Answers,
    settings: Settings,
    key: int,
    workers: Workers,
) -> Answers:
    """As `single_step`, whose answers are given, but each leaves out the larger statistics."""
    order = np.argsort(-observed, kind="stable")
    ordered = replace(statistics, contrasts=statistics.contrasts[order])
    steps, single = (
        _tails(ordered, observed[order], True, settings, key, workers),
        single.take(order),
    )
    # The first step is the single-step test, and no later one may be less significant than that.
    is_single = (steps.log_prob > single.log_prob) | (np.arange(len(order)) == 0)
    steps.put(np.flatnonzero(is_single), single.take(is_single))
    # A step that accepts stops the test, so each p-value is the largest so far.
    is_record = steps.log_prob >= np.maximum.accumulate(steps.log_prob)
    deciding = np.maximum.accumulate(is_record * np.arange(len(order)))
    last_equal = np.searchsorted(-observed[order], -observed, side="right") - 1
    return steps.take(deciding[last_equal])


def critical_value(
    statistics: Statistics, alpha: float, settings: Settings, key: int, workers: Workers
) -> tuple[float, bool]:
    """The level that the largest statistic exceeds with the chance alpha, and if it is reliable."""
    plain, bonferroni = (statistics.level_at(alpha / n) for n in (1, len(statistics)))
    if not np.isfinite(bonferroni - plain) or bonferroni - plain <= 1e-12 * abs(plain):
        return bonferroni, True
    x = np.linspace(np.arcsinh(plain), np.arcsinh(bonferroni), _N_LEVELS)
    answers = _tails(statistics, np.sinh(x), False, settings, key, workers).never_rising()
    excess = answers.log_prob - np.log(alpha)
    is_reliable = bool(answers.verdict[np.abs(excess).argmin()] == Verdict.SOUND)
    if excess[0] <= 0 or excess[-1] >= 0:
        return plain if excess[0] <= 0 else bonferroni, is_reliable
    return float(np.sinh(brentq(CubicSpline(x, excess), x[0], x[-1], xtol=1e-14))), is_reliable
