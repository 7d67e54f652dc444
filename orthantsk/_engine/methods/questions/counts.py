"""The chance that exactly k coordinates are inside: given the factors, or as a sum of boxes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.questions import latents
from orthantsk._engine.methods.questions.interface import EventQuestion, RowByRow, unanswered
from orthantsk._engine.methods.questions.intervals import over_factors
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.intervals import log_mass, log_outside
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.stacks import replace
from orthantsk._kernels.counts import count_ratios
from orthantsk._typing import Array


def uncertain(event: Event) -> tuple[Array, int]:
    """The coordinates that may be inside or not, and how many others surely are."""
    is_free = (event.lower == -np.inf) & (event.upper == np.inf)
    return np.flatnonzero(~is_free & (event.lower < event.upper)), int(is_free.sum())


def log_counts(low: Array, high: Array, width: Array) -> Array:
    """(n, d + 1), for independent standard normals and their intervals (n, d)."""
    inside, outside = log_mass(low, high, width), log_outside(low, high)
    order = np.argsort(outside - inside, axis=1)
    inside, outside = (np.take_along_axis(x, order, axis=1) for x in (inside, outside))
    log_odds = inside - outside
    ratios = count_ratios(np.exp(np.diff(log_odds, axis=1, prepend=log_odds[:, :1])))
    found = np.zeros((len(low), low.shape[1] + 1))
    found[:, 1:] = (inside + np.log(ratios)).cumsum(axis=1)
    found[:, :-1] += outside[:, ::-1].cumsum(axis=1)[:, ::-1]
    return found


class CountsOverFactors(RowByRow):
    name, reason = "factors", latents.GIVEN_FACTORS
    is_exact = True

    def _answer_one(self, event: Event, wanted: Array, question: EventQuestion) -> Answers | None:
        coordinates, n_sure = uncertain(event)
        size = len(coordinates)
        work = tuning.work_of_a_count(size), tuning.MOST_LATTICE_WORK / event.law.n_nodes
        found = over_factors(log_counts, size + 1, event, coordinates, work, question)
        return found and found.take(wanted - n_sure)


def _n_boxes(n_sides: Array) -> Array:
    """For each number of coordinates that are outside, given each one's number of limits."""
    counts = np.ones(1)
    for n in n_sides.tolist():
        counts = np.minimum(np.convolve(counts, [1, n]), 1e100)
    return counts


def _boxes_with(event: Event, coordinates: Array, n_outside: int) -> Iterator[Array]:
    """The limits (2, d) of each box in which this many are outside."""
    inside = np.full((2, event.dim), [[-np.inf], [np.inf]])
    inside[:, coordinates] = event.lower[coordinates], event.upper[coordinates]
    beyond = {
        j: [ends for ends in ((-np.inf, low), (high, np.inf)) if ends[0] < ends[1]]
        for j, low, high in zip(coordinates.tolist(), *inside[:, coordinates].tolist())
    }
    for outside in combinations(beyond, n_outside):
        for sides in product(*(beyond[j] for j in outside)):
            limits = inside.copy()
            limits[:, list(outside)] = np.reshape(sides, (-1, 2)).T
            yield limits


class CountsByBoxes(RowByRow):
    """All the counts if the boxes are few, and otherwise only those that are a single box."""

    def __init__(self, largest: float = math.inf) -> None:
        self.largest = largest

    def _answer_one(self, event: Event, wanted: Array, question: EventQuestion) -> Answers | None:
        coordinates, n_sure = uncertain(event)
        if len(coordinates) > self.largest:
            return None
        n_outside = len(coordinates) + n_sure - wanted
        n_sides = np.isfinite([event.lower[coordinates], event.upper[coordinates]]).sum(axis=0)
        n_boxes = _n_boxes(n_sides)[n_outside]
        is_cheap = n_boxes <= (math.inf if n_boxes.sum() <= tuning.MOST_COUNTED_BOXES else 1)
        if not is_cheap.any():
            return None
        entries, settings = np.flatnonzero(is_cheap), question.settings
        limits = np.array(
            [x for n in n_outside[entries] for x in _boxes_with(event, coordinates, n)]
        )
        boxes = replace(event, lower=limits[:, 0], upper=limits[:, 1], batch_shape=(len(limits),))
        found = question.tasks.estimate(boxes, settings, question.key, question.workers)
        answers, ends = unanswered(len(wanted), settings), n_boxes[entries].cumsum().astype(int)
        for entry, own in zip(entries, np.split(np.arange(len(limits)), ends[:-1])):
            answers.put(np.array([entry]), found.take(own).total(found.unaccounted()))
        return answers
