"""Gradients in a structure's arguments from those in its dense covariance."""

from __future__ import annotations

from functools import partial

import numpy as np

from orthantsk._engine.chunking import chunks
from orthantsk._engine.model.box import Box, SingularError
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.standardise import Standardised
from orthantsk._engine.results.derivatives import COV, LOWER, SHIFT, UPPER, n_parts
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks import jobs
from orthantsk._engine.tasks.block_gradient import differentiate_rows
from orthantsk._engine.tasks.df import standardised_for_gradient
from orthantsk._engine.tasks.gradient import USUAL, Differentiated
from orthantsk._engine.tasks.structured.interface import VECTORS, Linear, Structure, differentiated
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

_SINGULAR = (
    "The covariance is singular to rounding, so log P has no derivative in {}. Add more noise, or "
    "a small nugget."
)


def _own(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if name not in VECTORS)


def _missed(box: Box, at_walls: Array) -> Array:
    """What the points that a simulation missed on the walls could add (n,), in an argument's unit.

    Their terms in the covariance are huge where it is nearly singular, but cancel in a structure's
    own arguments. What remains is about each point's distance from the mean.
    """
    limits = np.array([box.lower, box.upper])
    distance = np.abs(np.clip(0, *limits)).max(axis=1, keepdims=True)
    furthest = np.where(np.isfinite(limits), np.abs(limits), 0).max(axis=0)
    return np.asarray((at_walls * (1 + distance + furthest)).sum(axis=1))


def _rows(
    standard: Standardised,
    single: bool,
    structure: Structure,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    poll: Poll,
) -> Differentiated:
    """As in `tasks/gradient.py`, but the deviations are mapped, since their entries cancel."""
    box, sd = standard.box, standard.unit[0]
    answers, derivatives = differentiate_rows(box, single, settings, key, poll)
    table = Linear.of(derivatives.value, derivatives.deviations, derivatives.bias_bound)
    if n_parts(settings) == 1:  # one point says nothing about its own error
        table.bound[answers.n_points > 0] = np.inf

    def line(rows: int | slice) -> Linear:
        return table.each(lambda x: x[..., rows, :]).times(1 / sd)

    found = {"mean": line(SHIFT).times(-1), "lower": line(LOWER), "upper": line(UPPER)}
    found |= structure.from_matrix(_own(names), line(COV).times(1 / sd[:, None]), poll)
    missed = np.where(answers.n_points > 0, _missed(box, table.bound[:, SHIFT]), np.inf)
    for name in set(_own(names)) - set(structure.entrywise):
        bound, unit = found[name].bound, structure.unit(name, sd)
        most = missed.reshape(-1, *[1] * (bound.ndim - 1)) / (1 if unit is None else unit)
        found[name] = found[name]._replace(bound=np.fmin(bound, most))
    return differentiated(found, names, structure, sd, answers)


def _central(
    event: Event,
    structure: Structure,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    workers: Workers,
) -> Differentiated:
    memory.require(
        (8 * n_parts(settings) + 24) * event.dim**2,
        f"This gradient, which needs the covariance in {event.dim} dimensions,",
        "Use fewer coordinates.",
    )
    event, single = event.dense("The gradient"), not event.batch_shape
    spans = chunks(event.n_problems, event.dim**2, settings, event.law)
    stacks = (standardised_for_gradient(event, rows) for rows in spans)
    tasks = (
        partial(_rows, stack, single, structure, names, settings.for_rows(rows), key)
        for stack, rows in zip(stacks, spans)
    )
    try:
        return Differentiated.stack(workers.map(tasks, len(spans), "Gradient"))
    except SingularError:
        raise ValueError(_SINGULAR.format(" or ".join(_own(names)))) from None


def _noncentral(
    event: Event,
    structure: Structure,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    workers: Workers,
) -> Differentiated:
    """Only each entry's own error is known, so those count as if they all had one sign."""
    dense, answers, _ = jobs.gradient(event, settings, key, workers, USUAL)
    found = {name: Linear(dense[name][:, None], dense[f"{name}_std_error"]) for name in USUAL}
    found |= structure.from_matrix(_own(names), found["cov"], workers.poll)
    sd = event.gaussian.deviations()[0, event.gaussian.coordinates]
    return differentiated(found, names, structure, sd, answers)


def through_matrix(
    event: Event,
    structure: Structure,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    workers: Workers,
) -> Differentiated:
    """The derivatives with these names, for each problem of the batch, flattened."""
    mapped = tuple(name for name in names if name != "df")
    if not _own(mapped):
        return jobs.gradient(event, settings, key, workers, names)
    task = _central if event.shift is None else _noncentral
    found = task(event, structure, mapped, settings, key, workers)
    if "df" not in names:
        return found
    in_df, _, noise = jobs.gradient(event, settings, key, workers, ("df",))
    return Differentiated(found.derivatives | in_df, found.answers, np.maximum(found.noise, noise))
