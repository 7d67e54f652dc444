"""Estimating one problem or a batch: splitting it into tasks and putting their results together."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial, reduce
from typing import Any

import numpy as np

from orthantsk._engine import select, streams, tuning
from orthantsk._engine.chunking import chunks
from orthantsk._engine.methods.interface import Job, PlainBox, no_poll
from orthantsk._engine.methods.trivial import certain
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.laws.interface import NORMAL
from orthantsk._engine.model.standardise import Standardised, standardise
from orthantsk._engine.model.structure import independent_blocks
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import gathered, replace
from orthantsk._engine.tasks.pairs import evaluate_pairs
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

_PROGRESS_TASKS = 20  # with a progress bar, the repeats are cut into up to this many tasks
_TASK_STEPS = 2**21  # of one particle: a few milliseconds, beside which a task's own cost is small


def _batch_chunks(event: Event, settings: Settings) -> list[range]:
    numbers = event.gaussian.n_numbers()
    if event.constraints is not None:
        numbers = max(numbers, event.n_limits**2)
    if event.n_limits <= tuning.largest_small(settings):
        settings = replace(settings, n_particles=1, n_repeats=1)
    # The pass may turn it into a dense matrix.
    elif not event.gaussian.has_matrices and event.dim < 2000:
        numbers = max(numbers, event.dim**2)
    return chunks(event.n_problems, numbers, settings, event.law)


def _stack(box: Box, settings: Settings, keys: Array, poll: Poll) -> Answers:
    return select.estimate(Job(box=box, settings=settings, keys=keys, poll=poll))


def _rows(standard: Standardised, settings: Settings, keys: Array, poll: Poll) -> Answers:
    parts, rows = [], (~standard.null).nonzero()[0]
    if len(rows) < len(standard.box):
        parts.append((np.arange(len(standard.box)), certain(~standard.null, settings)))
    if len(rows):
        keys = keys.repeat(len(rows), axis=0)
        parts.append((rows, _stack(standard.box.take(rows), settings.for_rows(rows), keys, poll)))
    result = gathered(len(standard.box), parts)
    return result.scaled(standard.log_factor, standard.error)


def _repeats(
    runner: Callable[..., Runs], settings: Settings, keys: Array, span: range, plan: Any, poll: Poll
) -> Runs:
    return runner(plan, settings, keys, span, poll, traced=span.start == 0)


def _shared(
    box: Box, settings: Settings, keys: Array, workers: Workers, passed_over: str | None = None
) -> tuple[Answers, Runs | None]:
    """One problem's answer and, if it was simulated, its first runs. Workers share its repeats."""
    n_tasks = min(max(workers.n_jobs, _PROGRESS_TASKS * bool(workers.verbose)), keys.shape[1])
    sent: list[Any] = []
    first_runs = None

    def in_workers(runner: Callable[..., Runs], plan: Any, keys: Array, span: range) -> Runs:
        if n_tasks == 1 and not workers.verbose:
            return _repeats(runner, settings, keys, span, plan, workers.poll)
        if span.start == 0:  # later rounds go on with the same plan
            sent[:] = [parcels.enter_context(workers.parcel(plan, n_tasks))]
        n_parts = n_tasks
        if workers.uses_threads:  # a faster thread can then take more of them
            n_steps = min(len(span), settings.n_particles) * keys.shape[1] * box.size
            n_parts = min(max(n_steps // _TASK_STEPS, n_tasks), keys.shape[1])
        parts = np.array_split(keys, n_parts, axis=1)
        tasks = (partial(_repeats, runner, settings, part, span) for part in parts)
        return reduce(Runs.beside, workers.map(tasks, n_parts, "Repeats", *sent))

    def spread(runner: Callable[..., Runs], plan: Any, keys: Array, span: range) -> Runs:
        nonlocal first_runs
        runs = in_workers(runner, plan, keys, span)
        first_runs = runs if span.start == 0 else first_runs
        return runs

    job = Job(
        box=box,
        settings=settings,
        keys=keys,
        poll=workers.poll,
        alone=True,
        spread=spread,
        passed_over=passed_over,
    )
    with ExitStack() as parcels:
        answers = select.estimate(job)
    return answers, first_runs


def _blocks(box: Box, groups: list[Array]) -> Iterator[Box]:
    for members in groups:
        yield box if members.shape == (1, box.size) else box.marginals(members)


def evaluate_box(
    box: Box, settings: Settings, key: int, workers: Workers
) -> tuple[Answers, Runs | None]:
    """One problem's result, and the first runs of its largest block that is alone in its size."""
    keys = streams.spawn(key, range(settings.n_repeats))
    limited = (~box.free[0]).nonzero()[0]
    if not len(limited):
        return certain(np.array([True]), settings), None
    if settings.smooth:  # blocks would part and join as a covariance passed through 0
        return _shared(box, settings, keys, workers)
    groups = independent_blocks(box, limited)
    n_random = sum(
        len(members) for members in groups if members.shape[1] > tuning.largest_small(settings)
    )
    # The relative errors of a product add in quadrature, while a union's is at most its worst
    # part's.
    if settings.rtol and n_random and not settings.complement:
        settings = replace(settings, rtol=settings.rtol / math.sqrt(n_random))
    parts, runs = [], None
    for blocks in _blocks(box, groups):
        if len(groups) > 1 or len(blocks) > 1:  # the blocks' errors must be independent
            branch = streams.subkey(key, streams.Branch.BLOCKS + blocks.size)
            own = streams.spawn(branch, range(len(blocks)))[0]
            keys = streams.spawn(own, range(settings.n_repeats))
        if len(blocks) == 1 and blocks.size > tuning.largest_small(settings):
            answers, runs = _shared(blocks, settings, keys, workers)
            parts.append(answers)
            continue
        spans = chunks(len(blocks), blocks.size**2, settings, NORMAL)
        tasks = (partial(_stack, blocks.take(np.array(s)), settings, keys[s]) for s in spans)
        parts += workers.map(tasks, len(spans), "Blocks")
    each = Answers.stack(parts)
    return each.any() if settings.complement else each.all(), runs


def evaluate_plain(
    plain: PlainBox, passed_over: str | None, settings: Settings, key: int, workers: Workers
) -> tuple[Answers, Runs | None]:
    """As `evaluate`, for a plain matrix, which is already standard and is a single block."""
    assert plain.corr is not None
    lower, upper, width = plain.limits
    box = Box(gaussian=Dense(plain.corr), lower=lower, upper=upper, width=width, law=NORMAL)
    keys = streams.spawn(key, range(settings.n_repeats))
    return _shared(box, settings, keys, workers, passed_over)


def evaluate(
    event: Event, settings: Settings, key: int, workers: Workers
) -> tuple[Answers, Runs | None]:
    """The answer for each problem, flattened, and the first runs if there is a single one.

    The rows of a batch all use the same points, so none depends on its position.
    """
    on_pairs = evaluate_pairs(event, settings, key, workers)
    if on_pairs is None:
        return _as_boxes(event, settings, key, workers)
    answers, left = on_pairs
    if len(left) == event.n_problems:
        return _as_boxes(event, settings, key, workers)
    if len(left):
        answers.put(left, _as_boxes(event.part(left), settings, key, workers)[0])
    return answers, None


def is_exact(event: Event, settings: Settings) -> bool:
    """Whether the rows of a small batch would all be answered without simulating."""
    box = standardise(event, range(event.n_problems), complement=settings.complement).box
    keys = np.zeros((len(box), settings.n_repeats), dtype=np.uint64)
    return select.is_exact(Job(box=box, settings=settings, keys=keys, poll=no_poll))


def _as_boxes(
    event: Event, settings: Settings, key: int, workers: Workers
) -> tuple[Answers, Runs | None]:
    select.require_memory(event, settings, workers)
    event = select.with_small_matrices(event, settings)
    standardised = partial(standardise, event, complement=settings.complement)
    if not event.batch_shape:
        standard = standardised()
        if standard.null[0]:
            return certain(~standard.null, settings), None
        answers, runs = evaluate_box(standard.box, settings, key, workers)
        return answers.scaled(standard.log_factor, standard.error), runs
    keys, spans = streams.spawn(key, range(settings.n_repeats)), _batch_chunks(event, settings)
    tasks = (partial(_rows, standardised(rows), settings.for_rows(rows), keys) for rows in spans)
    return Answers.stack(workers.map(tasks, len(spans), "Batch")), None
