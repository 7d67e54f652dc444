"""Problems whose constraints are the differences between independent groups."""

import numpy as np

from orthantsk._engine import select, tuning
from orthantsk._engine.methods.questions.interface import unanswered
from orthantsk._engine.methods.questions.pairs import PairsQuestion
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.pairs import BoundedGroups, Pairs
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import Settings
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array


def _groups(event: Event, pairs: Pairs) -> BoundedGroups | None:
    variances = pairs.variances(event.gaussian.matrices("A constraint")[0])
    if variances is None or (event.lower == event.upper).any():
        return None
    return BoundedGroups(pairs.means(event.mean), variances, pairs.bounds(event.lower, event.upper))


def evaluate_pairs(
    event: Event, settings: Settings, key: int, workers: Workers
) -> tuple[Answers, Array] | None:
    """If the constraints are such pairs: the answers, and the rows that still need a box."""
    if event.constraints is None or settings.smooth or event.n_limits < event.dim:
        return None
    if (pairs := Pairs.of(event.constraints)) is None:
        return None
    answers, wanted = unanswered(event.n_problems, settings), np.ones((1, 1), dtype=bool)
    for row in range(event.n_problems):
        if groups := _groups(event.single(row), pairs):
            question = PairsQuestion(
                groups=groups,
                law=event.law,
                wanted=wanted,
                settings=settings,
                key=key,
                workers=workers,
            )
            answers.put(np.array([row]), select.answer(select.PAIRS, question))
    is_poor = (answers.verdict != Verdict.SOUND) | (answers.std_error > tuning.PAIRS_ERROR)
    is_poor &= event.n_limits <= tuning.MOST_PAIRS_IN_A_MATRIX
    return answers, np.flatnonzero(is_poor | np.isnan(answers.log_prob))
