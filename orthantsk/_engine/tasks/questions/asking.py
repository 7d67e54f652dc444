"""Putting a question about each problem of a batch to the selector."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from orthantsk._engine import select, streams
from orthantsk._engine.methods.questions.interface import EventQuestion, Tasks
from orthantsk._engine.methods.trivial import certain
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import DEFAULT_SMC, QUADRATURE, Settings
from orthantsk._engine.stacks import replace, sums_of_others
from orthantsk._engine.tasks import jobs
from orthantsk._engine.tasks.estimate import is_exact
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

_CHUNK_NUMBERS = 2**20  # in the matrices of one task's problems

Task = Callable[[Event, Settings, int, Workers], Answers]
"""For a batch with one axis. It returns a row for each entry of each problem."""


def estimate_boxes(event: Event, settings: Settings, key: int, workers: Workers) -> Answers:
    return jobs.estimate(event, settings, key, workers)[0]


def _draws(event: Event, key: int, workers: Workers) -> Callable[[int, int], Array]:
    sampler = jobs.sampler(
        event, "auto", DEFAULT_SMC, streams.subkey(key, streams.Branch.SAMPLER), workers
    )
    return partial(sampler.draw, workers=workers)


TASKS = Tasks(estimate=estimate_boxes, is_exact=is_exact, draws=_draws)


def ask(
    table: select.Table[EventQuestion],
    event: Event,
    wanted: Array,
    settings: Settings,
    key: int,
    workers: Workers,
) -> Answers:
    """The `wanted` entries (n, m). The others are given the chance 0."""
    settings = replace(settings, stated=settings.stated or not event.gaussian.has_matrices)
    question = EventQuestion(
        event=event, tasks=TASKS, wanted=wanted, settings=settings, key=key, workers=workers
    )
    answers, unwanted = select.answer(table, question), np.flatnonzero(~wanted)
    if len(unwanted):
        answers.put(unwanted, certain(np.zeros(len(unwanted), dtype=bool), settings))
    if np.isnan(answers.log_prob).any():
        if settings.policy == QUADRATURE:
            raise ValueError(select.NO_METHOD)
        raise ValueError("No smooth method applies to this problem. Leave out smooth=True.")
    return answers


def normalised(answers: Answers, n: int) -> Answers:
    """The entries of each of n problems, made to sum to 1. Their errors are independent."""
    log_prob, error = answers.log_prob.reshape(n, -1), answers.std_error.reshape(n, -1)
    log_total = np.logaddexp.reduce(log_prob, axis=1, keepdims=True)
    log_prob = log_prob - log_total
    shares = np.exp(log_prob)
    squares = np.where(error < np.inf, shares * error, 0) ** 2
    # A total further from 1 than the errors allow shows one that was left out.
    excess = np.maximum(np.abs(log_total) - 5 * np.sqrt(squares.sum(axis=1, keepdims=True)), 0)
    own = np.where(answers.n_points.reshape(n, -1) > 0, 1 - shares, 1) * error
    error = np.where(error < np.inf, np.sqrt(own**2 + sums_of_others(squares)) + excess, np.inf)
    error[(log_prob == -np.inf) & (error < np.inf)] = 0
    is_off = np.broadcast_to(~(excess < 0.05), error.shape).ravel()
    return replace(
        answers,
        log_prob=np.minimum(log_prob.ravel(), 0),
        std_error=error.ravel(),
        repeats=answers.repeats - log_total.repeat(log_prob.shape[1])[:, None],
        verdict=np.where(is_off, Verdict.SCATTERED, answers.verdict).astype(np.int8),
    )


def _in_this_thread(task: Task, event: Event, settings: Settings, key: int, poll: Poll) -> Answers:
    return task(event, settings, key, Workers(parent=poll))


def for_each_problem(
    task: Task, event: Event | Groups, settings: Settings, key: int, workers: Workers
) -> Answers:
    """The task's entries for every problem, flattened. All the problems use the same points."""
    if isinstance(event, Groups):
        parts = [for_each_problem(task, x.event, settings, key, workers) for x in event.members]
        found = Answers.stack(parts)
        entries = np.arange(len(found.log_prob)).reshape(event.n_problems, -1)
        return found.take(entries[event.order].ravel())
    n, size = event.n_problems, max(event.dim, event.n_limits)
    memory.require(
        4 * n * size * (settings.n_repeats + 16),
        f"The answers for {n} problems",
        "Pass them in parts.",
    )
    step = max(min(_CHUNK_NUMBERS // size**2, -(-n // workers.n_jobs)), 2)
    if n < 2 * step:
        return task(event.part(range(n)), settings, key, workers)
    # No part has a single row, which would take other points than a row of a batch does.
    spans = [range(*span[[0, -1]] + [0, 1]) for span in np.array_split(np.arange(n), n // step)]
    tasks = (partial(_in_this_thread, task, event.part(rows), settings, key) for rows in spans)
    return Answers.stack(workers.map(tasks, len(spans), "Batch"))
