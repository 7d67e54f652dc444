"""The scale's table and look-ahead, fitted to what the pass really does at each scale."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import ndtr

from orthantsk._engine.law import ScaleProposal
from orthantsk._engine.proposal.pilot import Reading, measure
from orthantsk._engine.proposal.plan import Plan
from orthantsk._engine.scale.proposal import TabledScale
from orthantsk._engine.scale.tables import Table
from orthantsk._engine.stacks import replace
from orthantsk._kernels.curves import ceiling_at, ceiling_over, coverage, log_prob_at, look_ahead
from orthantsk._typing import Array, Poll

# The pilot reads log P at these quantiles of the scale, which span all but 0.1% of its mass.
_LEVELS = ndtr(np.linspace(-3.3, 3.3, 9))
_PROBES = (np.arange(64) + 0.5) / 64  # quantiles at which a table is compared with its readings
# The next five were set by hand.
_PARTICLES = (32, 64, 128, 128, 128, 128)  # in each round; most problems need only the first
_FIELD_PARTICLES = (128,) * 4
_MAX_NOISE = 0.5  # in a reading: a table that is off by this much costs a quarter of the points
_MAX_BEYOND = 0.04  # the share of a table's mass that may lie outside its readings
_MAX_CROWDING = 0.85  # the share that may lie between three neighbouring readings


def _quantiles(table: Table, levels: Array) -> Array:
    return table.invert(levels[None].repeat(len(table.knots), axis=0))[0]


def _resolved(reading: Reading, table: Table) -> Array:
    """Whether each problem's readings were taken where its table turned out to have its mass."""
    beyond, crowding = coverage(reading.log_scale, reading.log_prob, _quantiles(table, _PROBES))
    return (beyond < _MAX_BEYOND) & (crowding < _MAX_CROWDING)


def _without_failures(reading: Reading) -> Reading:
    """A failed reading gets the others' ceiling, and the look-ahead of the nearest of them."""
    failed = reading.noise == np.inf
    if not failed.any():
        return reading
    lines = ceiling_over(reading.log_scale, np.where(failed, 0, reading.log_prob), reading.noise)
    log_prob = np.where(failed, ceiling_at(lines, reading.log_scale), reading.log_prob)
    log_prob[(~failed).sum(axis=1) < 2] = -np.inf
    places = np.arange(failed.shape[1])
    nearest = (np.abs(places[:, None] - places) + len(places) * failed[:, None]).argmin(axis=2)
    to_come = reading.to_come[np.arange(len(failed))[:, None], nearest]
    return reading._replace(log_prob=log_prob, to_come=to_come)


def fit_scale(plan: Plan, poll: Poll) -> Plan:
    """Replace a mixture's first table and look-ahead, which came from its sites.

    The sites are right at one scale only, and elsewhere their table can be far too thin. Each round
    here reads log P at the quantiles of a guide. Beyond the readings the table follows a ceiling
    on log P, so its tails can only be too thick. That ceiling is the next round's guide.
    """
    first = plan.scale
    assert isinstance(first, TabledScale) and first.ahead is not None
    law, guide = first.law, first.table
    knots, values, ahead = guide.knots.copy(), guide.values.copy(), first.ahead.copy()
    rows, left, ceiling = np.arange(len(knots)), replace(plan, scale=ScaleProposal()), None
    for n in _FIELD_PARTICLES if plan.factor.is_field else _PARTICLES:
        reading = _without_failures(measure(left, _quantiles(guide, _LEVELS), n, poll))
        curve = reading.log_scale, reading.log_prob
        latest = ceiling_over(*curve, reading.noise)
        ceiling = latest if ceiling is None else np.hstack([ceiling, latest])
        table = law.tabulate(partial(log_prob_at, *curve, ceiling), len(rows))
        alive = np.isfinite(reading.log_prob).all(axis=1)
        knots[rows[alive]], values[rows[alive]] = table.knots[alive], table.values[alive]
        ahead[rows[alive]] = look_ahead(*curve, reading.to_come, table.knots)[alive]
        noise = np.sort(reading.noise)[:, len(_LEVELS) // 2]
        done = _resolved(reading, table) & ((noise < _MAX_NOISE) | (n == _PARTICLES[-1]))
        going = np.flatnonzero(alive & ~done)
        if not len(going):
            break
        rows, left, ceiling = rows[going], left.take(going), ceiling[going]
        guide = law.tabulate(partial(ceiling_at, ceiling), len(rows))
    return replace(plan, scale=replace(first, table=Table(knots=knots, values=values), ahead=ahead))
