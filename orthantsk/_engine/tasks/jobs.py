"""What the estimators ask for, sent to the task that suits the event."""

from functools import partial

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.sampling.weighted import weighted_particles
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.batch_draws import BatchSampler
from orthantsk._engine.tasks.draws import EventSampler
from orthantsk._engine.tasks.estimate import evaluate
from orthantsk._engine.tasks.gradient import USUAL, Differentiated, gradient_of
from orthantsk._engine.tasks.grouped import (
    GroupSampler,
    Sampler,
    estimate_groups,
    gradient_of_groups,
)
from orthantsk._engine.tasks.noncentral.draws import NoncentralSampler
from orthantsk._engine.tasks.noncentral.estimate import evaluate_noncentral
from orthantsk._engine.tasks.noncentral.gradient import gradient_of_noncentral
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array


def estimate(
    event: Event | Groups, settings: Settings, key: int, workers: Workers
) -> tuple[Answers, Runs | None]:
    """The answer for each problem, flattened, and the first runs if there is a single one."""
    if isinstance(event, Groups):
        return estimate_groups(estimate, event, settings, key, workers), None
    if event.shift is None:
        return evaluate(event, settings, key, workers)
    return evaluate_noncentral(event, settings, key, workers), None


def gradient(
    event: Event | Groups,
    settings: Settings,
    key: int,
    workers: Workers,
    names: tuple[str, ...] = USUAL,
) -> Differentiated:
    """The derivatives with these `names`: any of the usual four, "df", "A" and "precision"."""
    if isinstance(event, Groups):
        return gradient_of_groups(partial(gradient, names=names), event, settings, key, workers)
    task = gradient_of if event.shift is None else gradient_of_noncentral
    return task(event, settings, key, workers, names)


def sampler(
    event: Event | Groups, method: str, settings: Settings, key: int, workers: Workers
) -> Sampler:
    if isinstance(event, Groups):
        return GroupSampler(
            event, lambda one, own: sampler(one, method, settings, own, workers), key
        )
    select.require_memory(event, settings, workers)
    if event.shift is not None:
        return NoncentralSampler(event, method, settings, key, workers)
    if event.batch_shape:
        return BatchSampler(event, method, settings)
    return EventSampler(event, method, settings, key, workers.poll)


def particles(event: Event, settings: Settings, key: int, workers: Workers) -> tuple[Array, Array]:
    """One problem's particles as rows, and weights that sum to 1."""
    if event.shift is None:
        return weighted_particles(event, settings, key, workers)
    n = settings.n_particles * settings.n_repeats
    return sampler(event, "auto", settings, key, workers).draw(n, key, workers), np.full(n, 1 / n)
