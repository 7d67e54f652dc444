"""The errors of the pathwise derivatives: the spread of their parts, and what no part has hit."""

from __future__ import annotations

from functools import reduce
from itertools import pairwise

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.methods.sequential.gradient.pathwise import Differentiator, freeze
from orthantsk._engine.methods.sequential.pooling import pool
from orthantsk._engine.methods.walls import log_mass_cap
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import (
    COV,
    LOWER,
    SHIFT,
    UPPER,
    Derivatives,
    lines_of,
    n_parts,
    table_of,
)
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.errors import FEW
from orthantsk._typing import Array, Poll


def _cut(n: int, pieces: int) -> list[range]:
    return [range(a, b) for a, b in pairwise(n * k // pieces for k in range(pieces + 1))]


def _run_in_parts(
    ready: Differentiator, settings: Settings, keys: Array, poll: Poll
) -> tuple[Runs, Array, Array]:
    """All the runs, each part's table in the order of the steps, and its share of P.

    A part is some repeats or, if those are few, a span of one repeat's points. Such spans fill
    each other's gaps, so their spread overstates the error.
    """
    box, parts = ready.box, n_parts(settings)
    groups = _cut(settings.n_repeats, min(parts, settings.n_repeats))
    spans = _cut(settings.n_particles, parts // len(groups))
    tables = np.empty((len(box), parts, 3 + box.size, box.size))
    log_totals: list[Array] = []
    all_runs = []
    for group in groups:
        own = []
        for span in spans:
            runs, (cov, shift, upper) = ready.run(settings, keys[:, group], span, poll)
            # Exactly zero at an absent limit, whatever the rounding.
            upper = np.where(box.lower == -np.inf, shift, upper) * (box.upper < np.inf)
            tables[:, len(log_totals)] = table_of(shift, shift - upper, upper, cov)
            log_totals.append(np.logaddexp.reduce(runs.log_mean, axis=1) + np.log(len(span)))
            own.append(runs)
        all_runs.append(reduce(Runs.extended, own))
    logs = np.fmax(np.column_stack(log_totals), -1e300)
    shares = np.exp(logs - logs.max(axis=1, keepdims=True))
    return reduce(Runs.beside, all_runs), tables, shares / shares.sum(axis=1, keepdims=True)


def _log_face_bounds(box: Box, wanted: Array, poll: Poll) -> Array:
    """Upper bounds on the logs of the faces that are marked in `wanted` (problems, 2, d)."""
    row, _, own = np.nonzero(wanted)
    limit = walls.limits_of(box)[wanted]
    bounds = walls.log_face_density(box.law, limit, poll)
    # The rest is no likelier to be inside than any one of its coordinates.
    rho = box.cov[row, own]
    rho[np.arange(len(row)), own] = 0
    centre, deviation = rho * limit[:, None], walls.deviation_given(rho)
    low, high = (box.lower[row] - centre) / deviation, (box.upper[row] - centre) / deviation
    inside = log_mass_cap(box.law, low, high, box.width[row] / deviation)
    inside[np.arange(len(row)), own] = 0
    return bounds + inside.min(axis=1)


def _missed(box: Box, cond_sds: Array, value: Array, answers: Answers, poll: Poll) -> Array:
    """A table of what the points may have missed. `cond_sds` are the steps' deviations.

    A wall acts only on the points that come within its step's deviation of it. If those are few,
    all parts can agree on a wrong value. The error is then what one more such point would add,
    unless the density at the wall allows less.
    """
    limits, faces = walls.limits_of(box), np.abs(value[:, LOWER : UPPER + 1])
    # Under a mixture, r alone can decide whether a step reaches its wall.
    variance = cond_sds[:, None] ** 2 * (not box.law.is_mixture)
    # The mean square of a step's density gives this power: 0 if the past does not matter.
    power = 2 * (1 - variance) / (2 - variance)
    reach = answers.effective_size[:, None, None] * cond_sds[:, None]
    rare = (reach * faces**power < FEW) & np.isfinite(limits)
    if not rare.any():
        return np.zeros_like(value)
    room = np.where(np.isfinite(limits), np.inf, 0)
    affected = rare.any(axis=(1, 2))[:, None, None] & np.isfinite(limits)
    log_bounds = _log_face_bounds(box, affected, poll) - answers.log_prob[np.nonzero(affected)[0]]
    room[affected] = np.abs(np.exp(log_bounds) - faces[affected])
    own = np.where(rare, np.fmin(room, faces ** (1 - power) / reach), 0)
    # The same points carry a part of the derivatives of the steps before.
    passed_on = (np.triu(np.abs(box.cov), 1) * own.max(axis=1)[:, None]).max(axis=2)
    missed = np.fmin(room, np.maximum(own, passed_on[:, None]))
    # A derivative in the covariance is half a second one in the limits.
    steepness = np.where(np.isfinite(limits), np.abs(limits), 0) + 1 / cond_sds[:, None]
    bend = np.where(missed > 0, missed * np.minimum(steepness, 1e3 / cond_sds[:, None]), 0).sum(
        axis=1
    )
    cov = np.maximum(bend[:, :, None], bend[:, None, :]) / 2
    cov *= ~box.free[:, :, None] & ~box.free[:, None, :]
    return table_of(missed.sum(axis=1), missed[:, 0], missed[:, 1], cov)


def _rounding(value: Array, log_prob: Array) -> Array:
    """The rounding of each derivative in a table.

    Each is a difference of terms as large as the largest derivative, with the rounding of log P.
    """
    size = np.abs(value)
    size[:, LOWER] = np.maximum(size[:, LOWER], size[:, UPPER])
    size = np.maximum(size, size[:, SHIFT].max(axis=1)[:, None, None])
    size[:, COV] = size[:, COV].max(axis=(1, 2), keepdims=True)
    return 1e-15 * (10 - log_prob)[:, None, None] * size * (value != 0)


def _restored(tables: Array, back: Array) -> Array:
    """Tables (problems, ..., 3 + d, d) with their coordinates in the order `back`."""
    n, size = back.shape
    places = (lines_of(back)[:, :, None] * size + back[:, None, :]).reshape(n, 1, -1)
    flat = tables.reshape(n, -1, places.shape[2])
    return np.take_along_axis(flat, places, axis=2).reshape(tables.shape)


def pathwise_derivatives(
    box: Box, settings: Settings, keys: Array, poll: Poll
) -> tuple[Answers, Derivatives]:
    """Estimates and their derivatives, for unit variances and keys (problems, repeats)."""
    ready = Differentiator(box, freeze(box, settings, poll), poll)
    runs, tables, shares = _run_in_parts(ready, settings, keys, poll)
    answers, back = pool(ready.plan, runs), ready.frozen.order.argsort(axis=1)
    found = Derivatives.from_parts(tables, shares, np.zeros(0))
    bias_bound = _missed(ready.box, ready.plan.cond_sds, found.value, answers, poll)
    bias_bound += _rounding(found.value, answers.log_prob)
    found = replace(found, bias_bound=bias_bound)
    return answers, Derivatives(**{name: _restored(x, back) for name, x in vars(found).items()})
