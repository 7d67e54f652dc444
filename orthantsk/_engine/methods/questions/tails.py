"""The chance that the largest of some test statistics exceeds each of many levels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.questions import largest, ranges
from orthantsk._engine.methods.questions.interface import (
    Question,
    QuestionMethod,
    Tasks,
    unanswered,
)
from orthantsk._engine.methods.questions.interpolation import interpolated
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.pairs import BoundedGroups, Pairs
from orthantsk._engine.model.statistics import Statistics
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import gathered, replace
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class TailQuestion(Question):
    """It has one row. The settings ask for complements."""

    statistics: Statistics
    levels: Array
    """Distinct and increasing, unless they are `nested`."""
    nested: bool
    """Whether level k is for the statistics from k on, as in a step-down test, or for all."""
    tasks: Tasks


class TailsOfARange(QuestionMethod[TailQuestion]):
    """For all the pairs among groups of equal size."""

    name, reason = ranges.NAME, ranges.REASON

    def answer(self, question: TailQuestion) -> Iterator[tuple[Array, Answers]]:
        statistics, settings = question.statistics, question.settings
        pairs = None if question.nested else Pairs.of(statistics.contrasts)
        if pairs is None or (variances := pairs.variances(statistics.cov)) is None:
            return
        ones, means = np.ones(len(statistics)), np.zeros(len(variances))
        bounds = pairs.bounds(-ones if statistics.two_sided else -np.inf * ones, ones)
        if (span := BoundedGroups(means, variances, bounds).span()) is None:
            return

        def tails_at(levels: Array) -> Answers:
            form = ranges.RangeForm.of(means, variances, span * levels, statistics.law)
            found = ranges.range_chances(form, settings, question.workers.poll)
            return found or unanswered(len(levels), settings)

        if len(entries := np.flatnonzero(question.wanted[0] & (question.levels > 0))):
            yield entries, interpolated(tails_at, statistics.log_tail, question.levels[entries])


def _boxes(statistics: Statistics, corr: Array, upper: Array) -> Event:
    """One for each row of limits (n, m) or (n, 1)."""
    m = len(statistics)
    upper = np.broadcast_to(upper, (len(upper), m))
    return Event(
        gaussian=Dense(corr[None]),
        gaussian_shape=(),
        law=statistics.law,
        lower=-upper if statistics.two_sided else np.full(m, -np.inf),
        upper=upper,
        mean=np.zeros(m),
        constraints=None,
        batch_shape=(len(upper),),
    )


def _tails_of_boxes(question: TailQuestion, corr: Array, is_exact: bool, upper: Array) -> Answers:
    """If they are simulated, the points go where the error is largest: to the larger p-values.

    Those need no look-ahead, and plain GHK has their error in a quarter of the time.
    """

    def estimate(rows: Array, settings: Settings) -> Answers:
        boxes = _boxes(question.statistics, corr, upper[rows])
        return question.tasks.estimate(boxes, settings, question.key, question.workers)

    settings, parts = question.settings, []
    if is_exact or settings.rtol is not None:
        return estimate(np.arange(len(upper)), settings)
    is_small = question.statistics.log_tail(upper.min(axis=1)) < np.log(tuning.SMALL_PLAIN_P_VALUE)
    if len(rows := np.flatnonzero(is_small)):
        fewer = replace(settings, n_particles=max(settings.n_particles // 4, 1))
        parts.append((rows, estimate(rows, fewer)))
    if len(rows := np.flatnonzero(~is_small)):
        plain = replace(settings, complement=False, tilt=None, ess_threshold=0.0)
        parts.append((rows, estimate(rows, plain).opposite()))
    return gathered(len(upper), parts)


class TailsByBoxes(QuestionMethod[TailQuestion]):
    """Where the boxes are few, or have a quadrature. Otherwise one simulation is quicker."""

    def answer(self, question: TailQuestion) -> Iterator[tuple[Array, Answers]]:
        statistics, m = question.statistics, len(question.statistics)
        if m > tuning.most_statistics_in_a_box(statistics.law.is_mixture, question.nested):
            return
        corr, entries = statistics.corr(), np.flatnonzero(question.wanted[0])
        usual = _boxes(statistics, corr, np.full((1, 1), tuning.USUAL_LEVEL))
        is_exact = question.tasks.is_exact(usual, question.settings)
        if not is_exact and m > tuning.FEW_STATISTICS:
            return
        tails_of, levels = (
            partial(_tails_of_boxes, question, corr, is_exact),
            question.levels[entries],
        )
        if question.nested:
            is_left = np.arange(m) >= entries[:, None]
            yield entries, tails_of(np.where(is_left, levels[:, None], np.inf))
        else:
            yield entries, interpolated(lambda x: tails_of(x[:, None]), statistics.log_tail, levels)


class TailsBySimulation(QuestionMethod[TailQuestion]):
    name, reason = largest.NAME, largest.REASON

    def answer(self, question: TailQuestion) -> Iterator[tuple[Array, Answers]]:
        found = largest.simulate_tails(
            question.statistics, question.levels, question.nested, question
        )
        yield np.arange(len(question.levels)), found
