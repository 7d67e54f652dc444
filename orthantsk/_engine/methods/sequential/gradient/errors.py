"""The errors of the pathwise derivatives: the spread of their parts, and what no part has hit."""

from __future__ import annotations

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.methods.sequential.ghk import is_periodised
from orthantsk._engine.methods.sequential.gradient.parts import Parts, chain_rule, run_backwards
from orthantsk._engine.methods.sequential.gradient.pathwise import (
    Differentiator,
    Reversible,
    freeze,
)
from orthantsk._engine.methods.sequential.pooling import pool
from orthantsk._engine.methods.sequential.proposal.plan import Plan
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
    table_of,
)
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import gathered, replace
from orthantsk._kernels.errors import FEW
from orthantsk._kernels.rounding import single_rounding
from orthantsk._typing import Array, Poll

# Singles are tried if they would move log P by less than the first number, and kept if its error is
# then this many times larger still.
_MOST_ROUNDING, _MARGIN = 1e-3, 2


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


def _rounding(box: Box, value: Array, precision: Array) -> Array:
    """The rounding of each derivative in a table, from the `precision` (n,) of log P.

    Each is a difference of terms as large as the largest derivative.
    """
    size = np.abs(value)
    size[:, LOWER] = np.maximum(size[:, LOWER], size[:, UPPER])
    size = np.maximum(size, size[:, SHIFT].max(axis=1)[:, None, None])
    size[:, COV] = size[:, COV].max(axis=(1, 2), keepdims=True)
    limited, has_lower, has_upper = ~box.free, box.lower > -np.inf, box.upper < np.inf
    size *= table_of(limited, has_lower, has_upper, limited[:, :, None] & limited[:, None])
    return precision[:, None, None] * size


def restored(tables: Array, back: Array) -> Array:
    """Tables (problems, ..., 3 + d, d) with their coordinates in the order `back`."""
    n, size = back.shape
    places = (lines_of(back)[:, :, None] * size + back[:, None, :]).reshape(n, 1, -1)
    flat = tables.reshape(n, -1, places.shape[2])
    if n == 1:  # several times quicker
        return flat.take(places[0, 0], axis=2).reshape(tables.shape)
    return np.take_along_axis(flat, places, axis=2).reshape(tables.shape)


def _completed(
    ready: Reversible, plan: Plan, answers: Answers, found: Derivatives, poll: Poll
) -> Derivatives:
    """The derivatives with their bias bound, and in the order of the box."""
    precision = 1e-15 * (10 - answers.log_prob)
    if plan.single_rounding is not None:
        precision += plan.single_rounding
    bias_bound = _missed(ready.box, plan.cond_sds, found.value, answers, poll)
    bias_bound += _rounding(ready.box, found.value, precision)
    found, back = replace(found, bias_bound=bias_bound), ready.order.argsort(axis=1)
    return Derivatives(**{name: restored(x, back) for name, x in vars(found).items()})


def derivatives_along(
    ready: Reversible, settings: Settings, keys: Array, poll: Poll
) -> tuple[Answers, Derivatives]:
    """Estimates and, to rounding, their own derivatives, for keys (problems, repeats)."""
    runs, adjoints = run_backwards(ready.plan, Parts.of(settings), settings, keys, True, poll)
    answers, found = pool(ready.plan, runs), chain_rule(ready, ready.plan, adjoints)
    return answers, _completed(ready, ready.plan, answers, found, poll)


def pathwise_derivatives(
    box: Box, settings: Settings, keys: Array, poll: Poll
) -> tuple[Answers, Derivatives]:
    """`derivatives_along` the plan that suits a box with unit variances."""
    ready = Differentiator(box, freeze(box, settings, poll), poll)
    return derivatives_along(ready, settings, keys, poll)


def quick_derivatives(
    ready: Differentiator, settings: Settings, keys: Array, with_cov: bool, poll: Poll
) -> tuple[Answers, Derivatives]:
    """As `derivatives_along`, but in single precision where its rounding is far below the error."""
    plan = ready.plan
    rounding = single_rounding(plan, plan.factor.cond_sds(), plan.scale.typical())
    # On a periodised lattice the error is too small for singles.
    is_fit = (rounding < _MOST_ROUNDING) & (not is_periodised(plan, settings))
    answers, tables = [], []
    for in_singles in (True, False):
        if not len(rows := np.flatnonzero(is_fit == in_singles)):
            continue
        some = ready if len(rows) == len(keys) else rows_of(ready, rows, poll)
        plan = replace(some.plan, single_rounding=rounding[rows] if in_singles else None)
        runs, adjoints = run_backwards(
            plan, Parts.of(settings), settings, keys[rows], with_cov, poll
        )
        found = pool(plan, runs)
        answers.append((rows, found))
        tables.append((rows, _completed(some, plan, found, chain_rule(some, plan, adjoints), poll)))
        if in_singles:
            is_lost = np.reshape(adjoints.lost_digits, (len(rows), -1)).any(axis=1)
            is_lost |= ~np.isfinite(tables[-1][1].value).all(axis=(1, 2))
            is_fit[rows] = ~is_lost & (found.std_error > _MARGIN * rounding[rows])
    return gathered(len(keys), answers), gathered(len(keys), tables)


def rows_of(ready: Differentiator, rows: Array, poll: Poll) -> Differentiator:
    """Some problems of a stack that has unit variances."""
    box = ready.box.marginals(ready.frozen.order[rows].argsort(axis=1), rows)
    return Differentiator(box, ready.frozen.take(rows), poll)
