"""Draws for every problem of a batch, each independent of the others'."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from orthantsk._engine import streams, tuning
from orthantsk._engine.chunking import spans_of
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.frame import restore
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.sampling.stack import StackDraws
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.draws import EventSampler, require_room_for_draws
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

_TASK_NUMBERS = 2**18  # in one task's matrices and draws
_TASK_ROWS_WITH_SCALE = 1024  # each may need a table, which is probed at a thousand points


def n_nodes(event: Event) -> int:
    """How many nodes the event's box has, if it is standardised `with_values`."""
    return event.dim + (0 if event.constraints is None else event.n_limits)


def stacked_spans(event: Event, numbers_each: int) -> list[range]:
    """Ranges of problems, each small enough for one task."""
    n, step = event.n_problems, max(_TASK_NUMBERS // (n_nodes(event) ** 2 + numbers_each), 1)
    step = min(step, _TASK_ROWS_WITH_SCALE) if event.law.is_mixture else step
    return spans_of(n, step)


@contextmanager
def naming(position: int | None) -> Iterator[None]:
    """Say which problem of a batch an error is about."""
    try:
        yield
    except ValueError as error:
        if position is None:
            raise
        raise ValueError(f"At position {position} of the batch: {error}") from None


def by_draw(parts: Sequence[Array], event: Event) -> Array:
    """From arrays (some problems, n, dim) to one (n, *batch, dim)."""
    values = np.concatenate([part.swapaxes(0, 1) for part in parts], axis=1)
    return np.ascontiguousarray(values).reshape(-1, *event.batch_shape, event.dim)


def _stacked(event: Event, n: int, keys: Array, poll: Poll) -> tuple[Array, Array]:
    """Draws (problems, n, dim), and how many of each problem's have been made."""
    event = event.dense("A small problem")
    standard = standardise(event, range(event.n_problems), with_values=True)
    found = StackDraws(standard.box, n, keys, poll)
    failed = standard.impossible | ~np.isfinite(found.values).all(axis=(1, 2))
    made = np.arange(n) < np.where(failed, 0, found.filled)[:, None]
    found.values[~made] = np.nan
    key = streams.subkey(int(keys[0]), streams.Branch.NARROW)
    values, missed = restore(event, standard, found.values, key)
    return values, np.where((missed & made).any(axis=1), 0, made.sum(axis=1))


def draw_rows(
    event: Event,
    positions: Array | None,
    method: str,
    settings: Settings,
    n: int,
    keys: Array,
    poll: Poll,
) -> tuple[Array, bool]:
    """Draws (problems, n, dim) under `keys` (problems,), and whether any particles collapsed.

    What the stack leaves undone goes to the sampler of one problem. An error names the problem's
    entry in `positions`.
    """
    values, filled = np.empty((len(keys), n, event.dim)), np.zeros(len(keys), dtype=np.intp)
    if method in ("auto", "exact") and n_nodes(event) <= tuning.LARGEST_STACKED:
        values, filled = _stacked(event, n, keys, poll)
    collapsed = False
    for row in np.flatnonzero(filled < n).tolist():
        first, second = (streams.subkey(keys[row], streams.Branch.SAMPLER + k) for k in (0, 1))
        with naming(None if positions is None else positions[row]):
            sampler = EventSampler(event.single(row), method, settings, first, poll)
            values[row, filled[row] :] = sampler.draw_here(n - int(filled[row]), second, poll)
        collapsed |= sampler.collapsed
    return values, collapsed


class BatchSampler:
    """Keeps no plans, which would take more memory than the draws.

    `collapsed` refers to the latest draws.
    """

    def __init__(self, event: Event, method: str, settings: Settings) -> None:
        self.event, self.method, self.settings = event, method, settings
        self.collapsed = False

    def check(self, n: int) -> None:
        """Refuses nothing, since a problem's cost is only known once it has been tried."""

    def draw(self, n: int, key: int, workers: Workers) -> Array:
        """An array (n, *batch, dim)."""
        event = self.event
        require_room_for_draws(n, event.n_problems * n_nodes(event), copies=2)
        spans = stacked_spans(event, n * event.dim)
        tasks = (
            partial(
                draw_rows,
                event.part(rows),
                np.array(rows),
                self.method,
                self.settings,
                n,
                streams.spawn(key, rows)[0],
            )
            for rows in spans
        )
        values, collapses = zip(*workers.map(tasks, len(spans), "Draws"))
        self.collapsed = any(collapses)
        return by_draw(values, event)
