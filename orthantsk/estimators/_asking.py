"""From one problem to the task that answers a question about it, and back to a public record."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.questions import argmax as argmax_tasks
from orthantsk._engine.tasks.questions import limits
from orthantsk._engine.tasks.questions.asking import Task, for_each_problem
from orthantsk._engine.tasks.questions.maximum import expected_max
from orthantsk._input import arrays
from orthantsk._input.labels import aligned
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array
from orthantsk.estimate import Estimate, ExpectedMax, Gradient, _plain
from orthantsk.estimators._approximation import check_entries
from orthantsk.estimators._report import (
    to_estimate,
    to_gradient,
    warn_if_noisy,
    warn_of_entries,
    warn_of_maxima,
)
from orthantsk.estimators._wrt import names_among
from orthantsk.problem import OrthantProblem

T = TypeVar("T")


def _entries(
    task: Task,
    problem: OrthantProblem,
    event: Event,
    settings: Settings,
    key: int,
    workers: Workers,
    least_log: float = -np.inf,
) -> Estimate:
    answers = for_each_problem(task, problem._under_law(event), settings, key, workers)
    warn_of_entries(answers, settings, least_log)
    estimate = to_estimate(
        answers, (*event.batch_shape, len(answers.log_prob) // event.n_problems), {}
    )
    check_entries(problem, estimate)
    return estimate


def cumulative(problem: OrthantProblem, settings: Settings, key: int, workers: Workers) -> Estimate:
    return _entries(limits.prefixes, problem, problem._without_law(), settings, key, workers)


def count(problem: OrthantProblem, settings: Settings, key: int, workers: Workers) -> Estimate:
    return _entries(limits.counts, problem, problem._without_law(), settings, key, workers)


def _without_limits(problem: OrthantProblem, name: str, batch_shape: tuple[int, ...]) -> Event:
    """Its batch takes in that of one more argument."""
    is_limited = (problem.lower > -np.inf).any() or (problem.upper < np.inf).any()
    if is_limited or problem.constraints is not None:
        raise ValueError(
            "The largest coordinate is that of the whole law, so the problem can have no lower, "
            "upper or constraints. Leave them out; for observed values, call its conditional()."
        )
    shape = arrays.batch_shape({"the problem": problem.batch_shape, name: batch_shape})
    return replace(problem._without_law(), batch_shape=shape)


def _contest(problem: OrthantProblem, available: Any) -> Event:
    """The coordinates that are not available get the mean -inf."""
    if available is None:
        return _without_limits(problem, "available", ())
    given = aligned("available", available, problem._labels, "the problem")
    marks = arrays.vector("available", given, problem.dim)
    if (is_odd := (marks != 0) & (marks != 1)).any():
        raise ValueError(f"{arrays.place('available', is_odd)} must be True or False.")
    if (is_empty := np.asarray(~marks.any(axis=-1))).any():
        raise ValueError(f"{arrays.place('available', is_empty)} leaves no coordinate to win.")
    event = _without_limits(problem, "available", marks.shape[:-1])
    return replace(event, mean=np.where(marks, event.mean, -np.inf))


def argmax(
    problem: OrthantProblem,
    settings: Settings,
    key: int,
    workers: Workers,
    available: Any,
    least_log: float = -np.inf,
) -> Estimate:
    """No warning is given of a probability that is surely under exp(`least_log`)."""
    event = _contest(problem, available)
    return _entries(argmax_tasks.argmax, problem, event, settings, key, workers, least_log)


def _by_law(events: Event | Groups, task: Callable[[Event, Array], T]) -> tuple[list[T], Array]:
    """The task's results for the rows of each law, and where each problem is among all those."""
    groups = Groups.of_list([events])
    parts = [task(x.event.part(range(len(x.positions))), x.positions) for x in groups.members]
    return parts, groups.order


def argmax_gradient(
    problem: OrthantProblem,
    settings: Settings,
    key: int,
    workers: Workers,
    available: Any,
    wrt: Any,
) -> Gradient:
    names = ("mean", "cov") if wrt is None else names_among(["mean", "cov"], wrt)
    event = _contest(problem, available)
    parts, order = _by_law(
        problem._under_law(event),
        lambda part, _: argmax_tasks.argmax_gradient(part, settings, key, workers, names),
    )
    entries = order[:, None] * event.dim + np.arange(event.dim)
    found = Differentiated.stack(parts).take(entries.ravel())
    warn_of_entries(found.answers, settings)
    warn_if_noisy(found.noise, settings)
    return to_gradient(found, (*event.batch_shape, event.dim))


def _check_law_of_maximum(problem: OrthantProblem, names: tuple[str, ...]) -> None:
    if problem.mixing is not None or (problem.noncentrality is not None and problem.df is not None):
        raise ValueError("An expected maximum takes neither mixing nor a Student's noncentrality.")
    df = np.inf if problem.df is None else np.min(problem.df)
    if df <= 1:
        raise ValueError(f"With df={df:g} the maximum has no mean; df must be over 1.")
    if df <= 2 and "cov" in names:
        raise ValueError(f"The derivative in cov needs df over 2, and it is {df:g}.")


def maximum(
    problem: OrthantProblem, settings: Settings, key: int, workers: Workers, floor: Any, wrt: Any
) -> ExpectedMax:
    names = () if wrt is None else names_among(["mean", "cov", "floor"], wrt)
    _check_law_of_maximum(problem, names)
    floors = arrays.numbers("floor", floor, finite=False, absent="use -inf for no floor")
    if (floors == np.inf).any():
        raise ValueError(
            f"{arrays.place('floor', floors == np.inf)} is inf; use -inf for no floor."
        )
    event = _without_limits(problem, "floor", floors.shape)
    floors = np.broadcast_to(floors, event.batch_shape).ravel()
    parts, order = _by_law(
        problem._under_law(event),
        lambda part, rows: expected_max(part, floors[rows], names, settings, key, workers),
    )
    found = {name: np.concatenate([x[name] for x in parts])[order] for name in parts[0]}
    warn_of_maxima(found["reliable"])
    shaped = {name: _plain(x.reshape(event.batch_shape + x.shape[1:])) for name, x in found.items()}
    return ExpectedMax(
        value=shaped["value"],
        std_error=shaped["std_error"],
        reliable=shaped["reliable"],
        derivatives={name: shaped[name] for name in names},
        std_errors={name: shaped[f"{name}_std_error"] for name in names},
    )
