"""Draws from one problem, in the caller's coordinates."""

from functools import partial

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.planning.feasibility import EMPTY
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.frame import Frame
from orthantsk._engine.sampling.blocks import BoxSampler
from orthantsk._engine.sampling.grow import largest_run
from orthantsk._engine.settings import Settings
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

OVERFLOW = "The draws overflow: the limits are too remote, or df is too small."

_TASK_DRAWS = 2**15  # enough to make a task's overhead negligible
# A field's draws cost more, so a task has this many numbers, or the draws of a few small runs.
_FIELD_NUMBERS = 2**21
_FIELD_DRAWS = 50


def require_room_for_draws(n: int, numbers_each: int, copies: int) -> None:
    memory.require(
        n * numbers_each * copies,
        f"n_samples={n}, of {numbers_each} numbers each,",
        "Call sample several times for fewer draws; each call gives fresh ones.",
    )


def _draw(n: int, key: int, source: BoxSampler, poll: Poll) -> tuple[Array, bool]:
    return source.draw(n, key, poll)


class EventSampler:
    """Draws from one problem, in the caller's coordinates. `collapsed` is for the last call."""

    def __init__(self, event: Event, method: str, settings: Settings, key: int, poll: Poll) -> None:
        self.frame = Frame(event.dense('method="hmc"') if method == "hmc" else event)
        if self.frame.standard.impossible[0]:
            raise ValueError(EMPTY)
        box = self.frame.standard.box
        if box.gaussian.is_field:
            memory.require(
                2 * largest_run(box, 1) * box.size,
                f"Drawing in {event.dim} dimensions",
                "Use fewer coordinates.",
            )
        self.box_sampler = BoxSampler(box, method, settings, key, poll)
        self.collapsed = self.box_sampler.collapsed

    def check(self, n: int) -> None:
        """Refuse n draws if they would take too long."""
        self.box_sampler.check(n)

    def draw(self, n: int, key: int, workers: Workers) -> Array:
        """An array (n, dim)."""
        source, step = self.box_sampler, _TASK_DRAWS
        if self.frame.standard.box.gaussian.is_field:
            step = max(_FIELD_NUMBERS // source.size, _FIELD_DRAWS)
        require_room_for_draws(n, source.size, copies=2 if n > step else 1)
        self.check(n)
        starts = range(0, n, step)
        tasks = (partial(_draw, min(step, n - at), streams.subkey(key, at)) for at in starts)
        with workers.parcel(source, len(starts)) as sent:
            parts, collapses = zip(*workers.map(tasks, len(starts), "Draws", sent))
        self.collapsed = any(collapses)
        return self._restored(parts[0] if len(parts) == 1 else np.concatenate(parts), key)

    def draw_here(self, n: int, key: int, poll: Poll) -> Array:
        """As `draw`, from inside a task."""
        self.check(n)
        values, self.collapsed = self.box_sampler.draw(n, key, poll)
        return self._restored(values, key)

    def _restored(self, values: Array, key: int) -> Array:
        if not np.isfinite(values).all():
            raise ValueError(OVERFLOW)
        return self.frame.restore(values, streams.subkey(key, streams.Branch.NARROW))
