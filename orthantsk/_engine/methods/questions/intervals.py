"""Chances that depend on each coordinate's interval, averaged over the factors and the scale."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.questions import latents
from orthantsk._engine.methods.questions.interface import Question
from orthantsk._engine.methods.questions.lattice import Integrals, TooCostly
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.factor_model import factor_model
from orthantsk._engine.model.laws.build import is_normal_or_student
from orthantsk._engine.results.answers import Answers
from orthantsk._typing import Array

_MOST_DEVIATIONS = 1e100  # from here on a log chance could overflow


def over_factors(
    log_chances: Callable[[Array, Array, Array], Array],
    n_entries: int,
    event: Event,
    coordinates: Array,
    work: tuple[float, float],
    question: Question,
) -> Answers | None:
    """The mean of `log_chances`, if the event has factors and that is affordable.

    That function takes the lower ends, upper ends and widths (n, d) of the `coordinates`' intervals
    for independent standard normals, and returns (n, `n_entries`). `work` is its cost at one node,
    and the most that may be spent at one scale.
    """
    model = factor_model(event.gaussian) if is_normal_or_student(event.law) else None
    if model is None or (model := model.take(coordinates).on_principal_axes()) is None:
        return None
    noise, slopes = model.noise, model.loadings / model.noise[:, None]
    lower, upper, mean = (x[coordinates] for x in (event.lower, event.upper, event.mean))
    low, high, width = (lower - mean) / noise, (upper - mean) / noise, (upper - lower) / noise
    shift = 0 if event.shift is None else event.shift[coordinates] / noise
    furthest = latents.furthest_of(low, high)
    if not (furthest < _MOST_DEVIATIONS and width.min() > 1 / _MOST_DEVIATIONS):
        return None

    def given(scales: Array, factors: Array, sizes: Array) -> Integrals:
        scales, moved = np.maximum(scales, 1e-200), factors @ slopes.T + shift
        found = log_chances(low * scales - moved, high * scales - moved, width * scales)
        return Integrals(found, np.full((1, 1), 1e-14 + 2e-15 * len(noise)))

    problem = latents.Latents(
        given=given,
        slopes=slopes,
        n_at_once=len(noise),
        furthest=furthest,
        node_work=work[0],
        most_work=work[1],
    )
    goal, sizes = (
        tuning.lattice_goal(slopes.shape[1], len(noise), question.settings),
        np.full(n_entries, -np.inf),
    )
    with suppress(TooCostly):
        value, error = latents.over_latents(problem, event.law, sizes, goal, question.workers.poll)
        return latents.as_answers(Integrals(value, error + model.error(value)), question.settings)
    return None
