"""Gradients of one problem or a batch, in the caller's terms."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from orthantsk._engine.chunking import chunks
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.model.standardise import Standardised
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import mapped_noise, n_parts, noise
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.arguments import Arguments
from orthantsk._engine.tasks.block_gradient import differentiate_rows
from orthantsk._engine.tasks.df import (
    InDf,
    derivative_in_df,
    require_mass,
    standardised_for_gradient,
)
from orthantsk._engine.tasks.estimate import evaluate
from orthantsk._engine.tasks.singular_gradient import Request
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

USUAL = ("mean", "cov", "lower", "upper")
NAMES = (*USUAL, "A", "precision", "df")


class Differentiated(NamedTuple):
    """Arrays with a row for each problem."""

    derivatives: dict[str, Array]
    """Those of `Gradient` and their errors, by the names of its fields."""
    answers: Answers
    noise: Array
    """The noise of each problem's derivatives, as `results/derivatives.py` defines it."""

    @classmethod
    def stack(cls, parts: list[Differentiated]) -> Differentiated:
        """The problems of all the parts, in order."""
        if len(parts) == 1:
            return parts[0]
        derivatives, answers, noises = zip(*parts)
        return cls(
            {name: np.concatenate([x[name] for x in derivatives]) for name in derivatives[0]},
            Answers.stack(list(answers)),
            np.concatenate(noises),
        )

    def take(self, rows: Array) -> Differentiated:
        derivatives = {name: x[rows] for name, x in self.derivatives.items()}
        return Differentiated(derivatives, self.answers.take(rows), self.noise[rows])

    def with_df(self, found: InDf, df: float) -> Differentiated:
        """These derivatives, and that in the degrees of freedom."""
        return Differentiated(
            self.derivatives | {"df": found.value, "df_std_error": found.error},
            self.answers,
            np.maximum(self.noise, found.noise(df, self.answers.log_prob)),
        )


def _rows(
    problems: tuple[Box, Arguments, Request], single: bool, settings: Settings, key: int, poll: Poll
) -> Differentiated:
    box, arguments, request = problems
    answers, derivatives = differentiate_rows(box, single, settings, key, poll, request)
    error = derivatives.error()
    if n_parts(settings) == 1:  # one point says nothing about its own error
        error[answers.n_points > 0] = np.inf
    noisiness = noise(derivatives.value, error, with_cov=False)
    fields: dict[str, Array] = {}
    for name in request.names:
        value, own_error = arguments.derivative(name, derivatives, error, answers.n_points > 0)
        if np.isnan(value).any():
            raise ValueError("The gradient overflows: lower or upper is too far in the tail.")
        own_error[np.isnan(own_error)] = np.inf  # it overflowed
        fields |= {name: value, f"{name}_std_error": own_error}
        if name not in ("lower", "upper"):
            value, own_error = (arguments.standardised(name, x) for x in (value, own_error))
            noisiness = np.maximum(noisiness, mapped_noise(value, own_error, derivatives.value))
    return Differentiated(fields, answers, noisiness)


def _check_constants(event: Event, rows: range, standard: Standardised, request: Request) -> None:
    """A value without variance has derivatives of 0, unless it lies on a limit."""
    is_constant = standard.unit == 0
    if "cov" in request.names and not request.has_regular_cov:
        raise request.singular_cov()
    for name in ("lower", "upper"):
        on_limit = is_constant & (event.vectors(getattr(event, name), rows) == standard.centre)
        if on_limit.any() and {name, "mean", "A"}.intersection(request.names):
            raise request.refusal(
                f"{name}[{on_limit.any(axis=0).argmax()}] limits a value that has no variance and "
                "equals that limit, so log P jumps there.",
                *(name, "mean", "A"),
            )


def _problems(event: Event, rows: range, names: tuple[str, ...]) -> tuple[Box, Arguments, Request]:
    standard = standardised_for_gradient(event, rows)
    arguments = Arguments.of(event, rows, standard)
    offered = USUAL + ("A",) * (event.constraints is not None)
    offered += ("df",) * isinstance(event.law, Student)
    request = Request(names=names, offered=offered, cov=arguments.cov)
    if not standard.unit.all():
        _check_constants(event, rows, standard, request)
    return standard.box, arguments, request


def _from_tables(
    event: Event, settings: Settings, key: int, workers: Workers, names: tuple[str, ...]
) -> Differentiated:
    n, size = event.n_problems, event.n_limits
    memory.require(
        (4 * n + 6 * n_parts(settings) + 16) * max(size, event.dim) ** 2,
        f"The gradient in cov for {n} problem(s) in {size} dimensions",
        "Pass the batch in parts.",
    )
    settings = replace(settings, stated=settings.stated or not event.gaussian.has_matrices)
    event, single = event.dense("The gradient"), not event.batch_shape
    spans = chunks(n, size * max(size, event.dim), settings, event.law)
    tasks = (
        partial(_rows, _problems(event, rows, names), single, settings.for_rows(rows), key)
        for rows in spans
    )
    return Differentiated.stack(workers.map(tasks, len(spans), "Gradient"))


def gradient_of(
    event: Event, settings: Settings, key: int, workers: Workers, names: tuple[str, ...] = USUAL
) -> Differentiated:
    """The derivatives with these names, for each problem of the batch, flattened."""
    others = tuple(name for name in names if name != "df")
    found = _from_tables(event, settings, key, workers, others) if others else None
    if found and "df" not in names:
        return found
    zeros = np.zeros(event.n_problems)
    if isinstance(event.law, Student):
        df = event.law.df
        answers, in_df = derivative_in_df(event, df, settings, key, workers)
    else:  # the limit of ever more degrees of freedom
        df, in_df = np.inf, InDf(zeros, zeros.copy())
        answers = found.answers if found else evaluate(event, settings, key, workers)[0]
        require_mass(answers)
    return (found or Differentiated({}, answers, zeros)).with_df(in_df, df)
