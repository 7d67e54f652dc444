"""Pooling the runs of a simulation that gives many probabilities at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.questions.interface import Question
from orthantsk._engine.methods.simulation.pooling import average
from orthantsk._engine.methods.simulation.tolerance import run_to_tolerance
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._typing import Array, Poll

Repeat = Callable[[int, range, Poll], Runs]
"""One repeat, from its key and a span of points. Its result has a row for each entry."""


class _Entries(NamedTuple):
    """In place of a plan: the entries that still need more points."""

    positions: Array

    def take(self, rows: Array) -> _Entries:
        return _Entries(self.positions[rows])


def one_run(
    log_mean: Array, squares: Array, n_points: int, concentration: Array | None = None
) -> Runs:
    """From one repeat's vectors, as `Runs` defines them."""
    squares = np.where(log_mean == -np.inf, 1, squares)[:, None]
    concentration = (
        squares if concentration is None else np.maximum(concentration[:, None], squares)
    )
    return Runs(
        n_points=n_points, log_mean=log_mean[:, None], squares=squares, concentration=concentration
    )


def in_blocks(run: Callable[[int, int], Runs], span: range, size: int) -> Runs:
    """A span of points, in blocks of a `size`. `run` takes the first point and their number."""
    return reduce(
        Runs.extended, (run(first, min(size, span.stop - first)) for first in span[::size])
    )


def run_repeats(repeat: Repeat, question: Question, span: range) -> Runs:
    keys = streams.spawn(question.key, range(question.settings.n_repeats))[0].tolist()
    tasks = (partial(repeat, key, span) for key in keys)
    return reduce(Runs.beside, question.workers.map(tasks, len(keys), "Repeats"))


def simulated(
    repeat: Repeat,
    question: Question,
    entries: Array,
    bias_bound: Callable[[Array, Array, int], Array],
    first_runs: Runs | None = None,
) -> Answers:
    """The answers for some `entries`, with more points if `rtol` asks for them.

    `bias_bound` takes entries, their log probabilities and the number of points.
    """

    def runner(some: _Entries, keys: Array, span: range) -> Runs:
        known = first_runs if span.start == 0 else None
        return (known or run_repeats(repeat, question, span)).take(some.positions)

    def pool(some: _Entries, runs: Runs) -> Answers:
        n = len(some.positions)
        bound = partial(bias_bound, some.positions)
        found = average(runs, bound, np.full(n, "none", "U7"), np.full(n, np.inf), True)
        found.std_error[found.log_prob == -np.inf] = np.inf
        return found

    return run_to_tolerance(_Entries(entries), question.settings, entries, runner, pool)
