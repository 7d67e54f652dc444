"""Draws and weighted particles in the caller's coordinates."""

from functools import partial

import numpy as np
from scipy.special import softmax

from orthantsk._engine import streams
from orthantsk._engine.problem.event import Event
from orthantsk._engine.problem.standardise import given_pins, standardise, without_redundant_pins
from orthantsk._engine.proposal.feasibility import EMPTY
from orthantsk._engine.proposal.planning import plan_for
from orthantsk._engine.sampling.blocks import BoxSampler
from orthantsk._engine.sampling.grow import grow, largest_run
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.estimate import require_memory
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

_TASK_DRAWS = 2**15  # enough to make a task's overhead negligible
# A field's draws cost more, so a task has this many numbers, or the draws of a few small runs.
_FIELD_NUMBERS = 2**21
_FIELD_DRAWS = 50


class Frame:
    """A single problem's box, with the way back to the caller's coordinates."""

    def __init__(self, event: Event) -> None:
        self.event = event
        standard = without_redundant_pins(standardise(event, with_values=True))
        self.standard, self.offset = given_pins(standard)

    def restore(self, values: Array) -> Array:
        """From the box's values (k, d) to those of X (k, dim), in place where possible."""
        event = self.event
        own = event.gaussian.coordinates if event.constraints is None else slice(-event.dim, None)
        values = np.ascontiguousarray(values[:, own])
        if self.offset is not None:
            values += self.offset[own]
        values *= self.standard.unit[0, own]
        if event.mean.any():
            values += event.mean
        if event.constraints is None:  # rounding may leave a value just outside
            for limit, clip in ((event.lower, np.maximum), (event.upper, np.minimum)):
                if np.isfinite(limit).any():
                    clip(values, limit, out=values)
        return values


def _draw(n: int, key: int, source: BoxSampler, poll: Poll) -> Array:
    return source.draw(n, key, poll)


class EventSampler:
    """Draws from one problem, in the caller's coordinates."""

    def __init__(
        self, event: Event, method: str, settings: Settings, key: int, workers: Workers
    ) -> None:
        self.frame = Frame(event.dense('method="hmc"') if method == "hmc" else event)
        if self.frame.standard.impossible[0]:
            raise ValueError(EMPTY)
        require_memory(event, settings, workers)
        box = self.frame.standard.box
        if box.gaussian.is_field:
            memory.require(
                2 * largest_run(box, 1) * box.size,
                f"Drawing in {event.dim} dimensions",
                "Use fewer coordinates.",
            )
        self.box_sampler = BoxSampler(box, method, settings, key, workers.poll)

    def draw(self, n: int, key: int, workers: Workers) -> Array:
        """An array (n, dim)."""
        source, step = self.box_sampler, _TASK_DRAWS
        if self.frame.standard.box.gaussian.is_field:
            step = max(_FIELD_NUMBERS // source.size, _FIELD_DRAWS)
        memory.require(
            n * source.size * (2 if n > step else 1),
            f"n_samples={n} in {source.size} dimensions",
            "Call sample several times for fewer draws; each call gives fresh ones.",
        )
        source.check(n)
        starts = range(0, n, step)
        tasks = (partial(_draw, min(step, n - at), streams.subkey(key, at)) for at in starts)
        with workers.parcel(source, len(starts)) as sent:
            parts = workers.map(tasks, len(starts), "Draws", sent)
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if not np.isfinite(values).all():
            raise ValueError("The draws overflow: the limits are too remote, or df is too small.")
        return self.frame.restore(values)


def weighted_particles(
    event: Event, settings: Settings, key: int, workers: Workers
) -> tuple[Array, Array]:
    """The particles of all repeats as rows, and weights that sum to 1."""
    frame = Frame(event)
    box, n = frame.standard.box, settings.n_particles
    memory.require(
        3 * n * settings.n_repeats * box.size,
        f"particles_ for {n * settings.n_repeats} particles in {box.size} dimensions",
        "Use fewer particles, or call sample.",
    )
    if frame.standard.impossible[0]:
        raise ValueError(EMPTY)
    plan = plan_for(box, settings, workers.poll)
    keys = streams.spawn(key, range(settings.n_repeats))[0]
    found = [grow(plan, settings, int(one), n, workers.poll) for one in keys]
    log_means = np.array([run.runs.log_mean[0, 0] for run in found])
    if log_means.max() == -np.inf:
        raise ValueError("No particle reached the region: it is empty, or needs more n_particles.")
    weights = np.concatenate([run.weights * share for run, share in zip(found, softmax(log_means))])
    return frame.restore(np.vstack([run.paths.values() for run in found])), weights
