"""Plain simulation, which suits any law and size, but says nothing of what is rare."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from orthantsk._engine import streams, tuning
from orthantsk._engine.methods.questions.interface import EventQuestion, RowByRow
from orthantsk._engine.model.event import Event
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array

_NUMBERS_AT_ONCE = 2**22
_FEWEST_HITS = 25  # with fewer, the error of a share's logarithm is itself too uncertain
_ENOUGH = 0.02  # a later method may improve on a larger error than this

Tally = Callable[[Event, Array], Array]
"""From a problem and its draws in rows, to how many of them fall in each entry."""


def _is_inside(event: Event, draws: Array) -> Array:
    return (event.lower < draws) & (draws < event.upper)


def tally_winners(event: Event, draws: Array) -> Array:
    """Coordinates that are equal but for rounding share the win."""
    draws = np.where(event.mean > -np.inf, draws, -np.inf)
    best = draws.max(axis=1, keepdims=True)
    is_best = draws >= best - 1e-13 * np.abs(best)
    return (1 / is_best.sum(axis=1)) @ is_best


def tally_counts(event: Event, draws: Array) -> Array:
    return np.bincount(_is_inside(event, draws).sum(axis=1), minlength=event.dim + 1)


def tally_prefixes(event: Event, draws: Array) -> Array:
    return np.logical_and.accumulate(_is_inside(event, draws), axis=1).sum(axis=0)


def _from_hits(hits: Array, n_draws: int, n_repeats: int) -> Answers:
    share = hits / n_draws
    answers = Answers.exact(np.log(share), np.sqrt((1 - share + 1 / n_draws) / hits), n_repeats)
    answers.n_points[:], answers.effective_size[:] = n_draws, hits
    answers.verdict[hits < _FEWEST_HITS] = Verdict.COLLAPSED
    return answers


class Draws(RowByRow):
    name, reason = "draws", "It is a share of plain draws."
    only_fills_gaps = True

    def __init__(self, tally: Tally) -> None:
        self.tally = tally

    def _answer_one(self, event: Event, wanted: Array, question: EventQuestion) -> Answers | None:
        settings, no_limit = question.settings, np.full(event.dim, np.inf)
        mean = np.where(event.mean > -np.inf, event.mean, 0)
        free = replace(event, lower=-no_limit, upper=no_limit, mean=mean)
        draw = question.tasks.draws(free, question.key, question.workers)
        n_draws, more = 0, tuning.plain_draws(event.dim, settings)
        hits, step = np.zeros(len(wanted)), max(_NUMBERS_AT_ONCE // event.dim, 1)
        while True:
            for start in range(n_draws, n_draws + more, step):
                key = streams.subkey(question.key, streams.Branch.DRAWS + start)
                hits += self.tally(event, draw(min(step, n_draws + more - start), key))[wanted]
            n_draws = more = n_draws + more
            answers = _from_hits(hits, n_draws, settings.n_repeats)
            if settings.rtol is None:
                return answers
            missed = (answers.std_error > settings.rtol) & (answers.verdict == Verdict.SOUND)
            # More draws are only worth it for the entries that they can bring within rtol.
            in_reach = answers.std_error * np.sqrt(n_draws / settings.max_points) < settings.rtol
            if not (missed & in_reach).any() or 2 * n_draws > settings.max_points:
                answers.verdict[missed] = Verdict.CAPPED
                return answers

    def settles(self, answers: Answers) -> Array:
        return super().settles(answers) & (answers.std_error <= _ENOUGH)
