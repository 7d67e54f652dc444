"""The questions about which limits hold: how many of them, and whether the first k do."""

from __future__ import annotations

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.methods.trivial import certain
from orthantsk._engine.model.constraints import constrained
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.questions.asking import ask, normalised
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array


def _of_limited_values(event: Event) -> Event:
    """With the constraints' values for coordinates, and with the limits of constants settled.

    One that is surely inside then has no limits, and one that is surely not has equal limits.
    """
    if not event.gaussian.has_matrices:
        return event
    cov, mapping = event.gaussian.matrices("A constraint"), event.constraints
    sd = event.gaussian.deviations()
    if mapping is not None:
        values = constrained(mapping, cov, event.mean)
        sd, shift = values.sd, None if event.shift is None else event.shift @ mapping.T
        cov = values.cov * (sd > 0)[:, None] * (sd > 0)[:, :, None]
        event = replace(
            event, gaussian=Dense(cov), mean=values.centre, shift=shift, constraints=None
        )
    is_constant = (sd == 0) & (True if event.shift is None else event.shift == 0)
    is_inside = (event.lower <= event.mean) & (event.mean <= event.upper)
    lower = np.where(is_constant, np.where(is_inside, -np.inf, 0), event.lower)
    upper = np.where(is_constant, np.where(is_inside, np.inf, 0), event.upper)
    return replace(event, lower=lower, upper=upper)


def _sure(event: Event) -> tuple[Array, Array]:
    """Which coordinates (n, d) are surely inside, and which are surely not."""
    return (event.lower == -np.inf) & (event.upper == np.inf), event.lower == event.upper


def counts(event: Event, settings: Settings, key: int, workers: Workers) -> Answers:
    """For each problem, the chance that exactly 0, ..., d coordinates are inside."""
    event = _of_limited_values(event)
    least, n_never = (np.count_nonzero(x, axis=1)[:, None] for x in _sure(event))
    most, count = event.dim - n_never, np.arange(event.dim + 1)
    is_possible = (least <= count) & (count <= most)
    answers = ask(select.COUNTS, event, is_possible & (least < most), settings, key, workers)
    known = np.flatnonzero(is_possible & (least == most))
    answers.put(known, certain(np.ones(len(known), dtype=bool), settings))
    return normalised(answers, event.n_problems)


def prefixes(event: Event, settings: Settings, key: int, workers: Workers) -> Answers:
    """For each problem, the chance that the first 1, ..., d coordinates are all inside."""
    event = _of_limited_values(event)
    is_free, is_never = _sure(event)
    is_possible = ~np.logical_or.accumulate(is_never, axis=1)
    wanted, entries = is_possible & ~is_free, np.arange(is_free.size).reshape(is_free.shape)
    answers = ask(select.PREFIXES, event, wanted, settings, key, workers)
    all_free = entries[np.logical_and.accumulate(is_free, axis=1)]
    answers.put(all_free, certain(np.ones(len(all_free), dtype=bool), settings))
    # A coordinate without limits changes nothing.
    is_repeat = is_free & is_possible & (np.arange(event.dim) > 0)
    sources = np.maximum.accumulate(np.where(is_repeat, 0, entries), axis=1)
    curves = answers.log_prob[sources]
    if not settings.smooth:
        for row in np.flatnonzero((curves[:, 1:] > curves[:, :-1]).any(axis=1)):
            own = entries[row, wanted[row]]
            answers.put(own, answers.take(own).never_rising())
    return answers.take(sources.ravel())
