"""Each coordinate's chance of being the largest, and its derivatives.

A coordinate whose mean is -inf takes no part.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.methods.questions.argmax import key_of_box, winning_box
from orthantsk._engine.methods.trivial import certain
from orthantsk._engine.model.event import Event
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks import jobs
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.questions.asking import ask, normalised
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array


def argmax(event: Event, settings: Settings, key: int, workers: Workers) -> Answers:
    """For a batch with one axis: a row for each coordinate of each problem."""
    is_present = event.mean > -np.inf
    is_alone = is_present & (np.count_nonzero(is_present, axis=1) == 1)[:, None]
    answers = ask(select.ARGMAX, event, is_present & ~is_alone, settings, key, workers)
    if len(alone := np.flatnonzero(is_alone)):
        answers.put(alone, certain(np.ones(len(alone), dtype=bool), settings))
    return normalised(answers, event.n_problems)


class _Derivative(NamedTuple):
    """Of each coordinate's log chance: (n, K) and then the axes of an argument."""

    value: Array
    error: Array

    def less_its_mean(self, shares: Array) -> _Derivative:
        """That of the chances once they are made to sum to 1."""
        shares = shares.reshape(shares.shape + (1,) * (self.value.ndim - 2))
        value = self.value - (shares * self.value).sum(axis=1, keepdims=True)
        others = (np.where(shares > 0, shares * self.error, 0) ** 2).sum(axis=1, keepdims=True)
        return _Derivative(value * (shares > 0), np.sqrt(self.error**2 + others) * (shares > 0))


def argmax_gradient(
    event: Event, settings: Settings, key: int, workers: Workers, names: tuple[str, ...]
) -> Differentiated:
    """`argmax`, with the derivatives of each of its rows in "mean" or "cov"."""
    n, size = event.n_problems, event.dim
    shapes = {name: (n, size) + (size,) * (1 + (name == "cov")) for name in names}
    memory.require(
        6 * sum(np.prod(shape, dtype=float) for shape in shapes.values()),
        f"The derivatives of {size} chances for {n} problem(s)",
        'Pass the batch in parts, or ask only for wrt="mean".',
    )
    answers, noise = argmax(event, settings, key, workers), np.zeros((n, size))
    settings = replace(settings, stated=settings.stated or not event.gaussian.has_matrices)
    event, log_prob = event.dense("The gradient"), answers.log_prob.reshape(n, size)
    found = {name: _Derivative(*np.zeros((2, *shape))) for name, shape in shapes.items()}
    is_possible = (log_prob > -np.inf) | (answers.std_error.reshape(n, size) > 0)
    for k in np.flatnonzero(is_possible.any(axis=0) & (size > 1)).tolist():
        rows = np.flatnonzero(is_possible[:, k])
        box, n_equals = winning_box(event.single(0) if n == 1 else event.part(rows), k)
        if (n_equals > 1).any():
            raise ValueError(
                f"Coordinate {k} is always equal to another, so its chance of being the largest "
                "jumps with its mean, and has no derivative. Drop one of the two."
            )
        own = jobs.gradient(box, settings, key_of_box(key, k), workers, names)
        noise[rows, k] = own.noise
        for name, (value, error) in found.items():
            value[rows, k], error[rows, k] = (
                own.derivatives[name],
                own.derivatives[f"{name}_std_error"],
            )
    derivatives: dict[str, Array] = {}
    for name, derivative in found.items():
        shares = np.where(is_possible, np.maximum(np.exp(log_prob), 1e-300), 0)
        value, error = (x.reshape(-1, *x.shape[2:]) for x in derivative.less_its_mean(shares))
        derivatives |= {name: value, f"{name}_std_error": error}
    return Differentiated(derivatives, answers, noise.ravel())
