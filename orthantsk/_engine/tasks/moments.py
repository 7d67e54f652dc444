"""The mean or covariance of one problem or a batch, exactly where that is possible."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from orthantsk._engine import select, streams, tuning
from orthantsk._engine.methods.interface import MomentJob
from orthantsk._engine.methods.sequential.moments import MomentSums
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.frame import own_nodes, restore
from orthantsk._engine.model.gaussians.links import chain_links, factor_links
from orthantsk._engine.model.recession import bounded_directions
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.results.moments import Moments
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import put_rows
from orthantsk._engine.tasks.batch_draws import n_nodes, naming, stacked_spans
from orthantsk._engine.tasks.exact_moments import by_exact_methods
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

DrawGroups = Callable[[int, int, int], Iterator[Array]]
"""From a problem's position, a number of draws and a key, to independent groups (k, dim)."""

_DRAWS = 40_000  # a mean is then good to 0.005 deviations
_DRAWN_NUMBERS = 2**26  # fewer draws in thousands of dimensions
_NONCENTRAL_NUMBERS, _LEAST_DRAWS = 100_000, 400  # far fewer where each draw needs its own plan
# A simulated moment is trusted if the tail index is at least this times its order. The table of the
# scale has thick tails, so the estimate's variance is finite from 4/3 times the order.
_SAFE_INDEX = 1.5
# A smaller relative error must be a quadrature's, since no simulation of such tails reaches it.
_EXACT = 1e-5


def _tail_index(event: Event) -> Array:
    """For each problem (n,), the order from which the moments of X are infinite, if it is low."""
    if event.law.tail_index >= _SAFE_INDEX * 2:
        return np.full(event.n_problems, event.law.tail_index)
    # Each bounded direction thins the tails of the rest like one more degree of freedom.
    return event.law.tail_index + bounded_directions(event)


def too_heavy(event: Event, order: int, value: Array, error: Array) -> tuple[Array, Array]:
    """Which moments (n,) are infinite, and which so nearly that their error cannot be trusted."""
    index, n = _tail_index(event), len(value)
    inexact = error.reshape(n, -1).max(axis=1) > _EXACT * np.abs(value).reshape(n, -1).max(axis=1)
    return index <= order, inexact & (index < _SAFE_INDEX * order)


def _suits_matrices(event: Event) -> bool:
    gaussian = event.gaussian
    if gaussian.has_matrices or event.dim <= tuning.LARGEST_STACKED:
        return True
    affordable = event.dim**2 * event.law.n_nodes <= tuning.MOST_MOMENT_ENTRIES
    return affordable and bool(chain_links(gaussian) or factor_links(gaussian))


def _without_draws(
    event: Event, order: int, settings: Settings, single: bool, keys: Array, poll: Poll
) -> tuple[Array, Array]:
    """By quadrature, or else from weighted particles. Where both fail the errors are infinite."""
    event = event.dense("A moment")
    standard = standardise(event, range(event.n_problems), with_values=True)
    box = standard.box
    job = MomentJob(
        box=box,
        settings=settings,
        keys=keys[:, None],
        poll=poll,
        alone=single,
        order=order,
        unbounded=box.width.max(axis=1) == np.inf,
    )
    found = Moments.unknown(len(box), box.size, order)
    if len(rows := np.flatnonzero(~standard.impossible & (_tail_index(event) > order))):
        put_rows(found, rows, by_exact_methods(job.take(rows)))
    if len(rows := np.flatnonzero(~standard.impossible & ~found.resolved)):
        put_rows(found, rows, select.moments(job.take(rows), exact=False))

    value, error = found.value, found.error
    own = own_nodes(event)
    unit = standard.unit[:, own]
    if order == 1:
        mean, missed = restore(event, standard, value[:, None])
        unknown = missed | (error[:, own] == np.inf)
        return mean[:, 0], np.where(unknown, np.inf, error[:, own] * unit)
    units = unit[:, :, None] * unit[:, None]
    return value[:, own, own] * units, error[:, own, own] * units


def _from_draws(groups: Iterator[Array], order: int) -> tuple[Array, Array]:
    sums = MomentSums(order)
    for draws in groups:
        sums.add(draws.T[None], np.ones((1, len(draws))))
    value, error = sums.result()
    if not np.isfinite(value).all():
        raise ValueError("The moment overflows: the limits are too remote, or df is too small.")
    return value[0], np.where(np.isnan(error[0]), np.inf, error[0])


def moments_of(
    event: Event, order: int, settings: Settings, key: int, workers: Workers, draw: DrawGroups
) -> tuple[Array, Array]:
    """The moment and its errors, with a row for each problem."""
    n, single = event.n_problems, not event.batch_shape
    memory.require(
        (4 * n + 6) * event.dim**order,
        f"That moment of {n} problem(s) in {event.dim} dimensions",
        "Use expect, or pass the batch in parts.",
    )
    keys = streams.spawn(key, range(n))[0]
    if event.shift is None and _suits_matrices(event):
        spans = stacked_spans(event, settings.n_particles // 4)
        tasks = (
            partial(_without_draws, event.part(rows), order, settings, single, keys[rows])
            for rows in spans
        )
        value, error = map(np.concatenate, zip(*workers.map(tasks, len(spans), "Moments")))
    else:
        value, error = np.full((2, n) + (event.dim,) * order, np.inf)
    n_draws = min(_DRAWS, _DRAWN_NUMBERS // event.dim + 1)
    if event.shift is not None:
        n_draws = min(n_draws, max(_NONCENTRAL_NUMBERS // n_nodes(event), _LEAST_DRAWS))
    for row in np.flatnonzero(~(error.reshape(n, -1).max(axis=1) < np.inf)).tolist():
        with naming(None if single else row):
            value[row], error[row] = _from_draws(draw(row, n_draws, int(keys[row])), order)
    return value, error
