"""The way that each problem of a structured batch takes to its gradient."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.chunking import chunks
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.df import standardised_for_gradient
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.grouped import gradient_of_groups
from orthantsk._engine.tasks.structured.along_graph import exactly, from_draws
from orthantsk._engine.tasks.structured.interface import Structure
from orthantsk._engine.tasks.structured.through_matrix import through_matrix
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Poll


def _without_quadrature(
    structure: Structure,
    names: tuple[str, ...],
    event: Event,
    settings: Settings,
    key: int,
    workers: Workers,
) -> Differentiated:
    # A smooth value is simulated on the matrix, and its derivatives must be its own.
    if settings.smooth or select.prefers_a_matrix(cast(Sparse, event.gaussian), event.dim):
        return through_matrix(event, structure, names, settings, key, workers)
    arguments = structure, names, select.simulating(settings), key
    if not event.batch_shape:
        return from_draws(event, *arguments, workers)

    def in_this_thread(single: Event, poll: Poll) -> Differentiated:
        return from_draws(single, *arguments, Workers(parent=poll))

    tasks = (partial(in_this_thread, event.single(row)) for row in range(event.n_problems))
    return Differentiated.stack(workers.map(tasks, event.n_problems, "Gradient"))


def structured_gradient(
    structure: Structure,
    names: tuple[str, ...],
    event: Event | Groups,
    settings: Settings,
    key: int,
    workers: Workers,
) -> Differentiated:
    """The derivatives with these names, for each problem of the batch, flattened.

    Each coordinate must have a node of its own.
    """
    if isinstance(event, Groups):
        task = partial(structured_gradient, structure, names)
        return gradient_of_groups(task, event, settings, key, workers)
    event = select.with_small_matrices(event, settings)
    if event.gaussian.has_matrices or event.shift is not None:
        return through_matrix(event, structure, names, settings, key, workers)

    n, numbers = event.n_problems, event.gaussian.n_numbers()
    memory.require(
        4 * n * len(names) * event.dim,
        f"The gradient of {n} problem(s) in {event.dim} dimensions",
        "Pass the batch in parts.",
    )
    spans = chunks(n, numbers, settings, event.law)
    stacks = (standardised_for_gradient(event, rows) for rows in spans)
    tasks = (partial(exactly, stack, structure, names, settings, key) for stack in stacks)
    found = workers.map(tasks, len(spans), "Gradient")
    done = [span.start + rows for span, parts in zip(spans, found) for rows, _ in parts]
    results = [result for parts in found for _, result in parts]
    if len(left := np.delete(np.arange(n), np.concatenate(done) if done else [])):
        rest = event.part(left) if done else event
        results.append(
            _without_quadrature(structure, names, rest, settings.for_rows(left), key, workers)
        )
    return Differentiated.stack(results).take(np.concatenate([*done, left]).argsort())
