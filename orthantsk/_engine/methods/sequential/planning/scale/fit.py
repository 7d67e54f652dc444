"""The scale's table and look-ahead, fitted to what the pass really does at each scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from orthantsk._engine.methods.sequential.planning.pilot import Reading, measure
from orthantsk._engine.methods.sequential.planning.scale import sites
from orthantsk._engine.methods.sequential.planning.scale.defence import defended, rigorous_bound
from orthantsk._engine.methods.sequential.proposal.plan import Plan, Proposal
from orthantsk._engine.methods.simulation.scale_proposal import TabledScale
from orthantsk._engine.methods.simulation.tables import Table, tabulate
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.knots import LogDensity
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._engine.stacks import put_rows, take_rows
from orthantsk._kernels.curves import (
    ceiling_at,
    ceiling_over,
    coverage,
    log_prob_at,
    look_ahead,
    too_low,
)
from orthantsk._typing import Array, Poll

# The pilot reads log P at these quantiles of the scale, which span all but 0.1% of its mass.
_LEVELS = ndtr(np.linspace(-3.3, 3.3, 9))
_PROBES = (np.arange(64) + 0.5) / 64  # quantiles at which a table is compared with its readings
# The rest were set by hand.
# The pilot's particles in each round; most problems need only the first.
_PARTICLES = (32, 64, 128, 128, 256, 512)
_FIELD_PARTICLES = (128,) * 4
_ENOUGH_PARTICLES = 128  # from here, noise alone is no reason for another round
# The noise allowed in a reading of log P. A table that is off by this much wastes a quarter of the
# points.
_MAX_NOISE = 0.5
_MAX_BEYOND = 0.04  # the share of a table's mass that may lie outside its readings
_MAX_CROWDING = 0.85  # the share that may lie between three neighbouring readings
_MAX_UNREAD = 0.02  # the share that may lie nearest to readings that failed
_STRAY = 30.0  # a reading is stray if its variance is this many times the least among the readings


@dataclass(frozen=True, kw_only=True)
class _Curves:
    """log P against t for each problem, from one round's readings (problems, scales)."""

    log_scale: Array
    log_prob: Array
    to_come: Array
    failed: Array
    variance: Array
    """The variance of one particle's weight, relative to its squared mean."""
    ceiling: Array

    @classmethod
    def of(cls, reading: Reading, n: int, size: int) -> _Curves:
        """A failed reading takes the others' upper bound, and the nearest good one's look-ahead."""
        log_scale, log_prob, noise, to_come = reading
        failed = (noise == np.inf) | too_low(log_scale, log_prob, noise, size)
        if failed.any():
            noise = np.where(failed, np.inf, noise)
            lines = ceiling_over(log_scale, np.where(failed, 0, log_prob), noise)
            log_prob = np.where(failed, ceiling_at(lines, log_scale), log_prob)
            places = np.arange(failed.shape[1])
            nearest = (np.abs(places[:, None] - places) + len(places) * failed[:, None]).argmin(2)
            to_come = to_come[np.arange(len(failed))[:, None], nearest]
        ceiling = ceiling_over(log_scale, log_prob, noise)
        return cls(
            log_scale=log_scale,
            log_prob=log_prob,
            to_come=to_come,
            failed=failed,
            variance=n * np.minimum(noise, 1) ** 2,
            ceiling=ceiling,
        )

    @property
    def usable(self) -> Array:
        return (~self.failed).sum(axis=1) >= 2

    def at(self, t: Array) -> Array:
        return log_prob_at(self.log_scale, self.log_prob, self.ceiling, t)

    def _mean(self, values: Array, probes: Array) -> Array:
        """The mean over the probes of the value at the reading nearest to each."""
        if not values.any():
            return np.zeros(len(probes))
        nearest = np.abs(probes[:, :, None] - self.log_scale[:, None]).argmin(axis=2)
        return np.take_along_axis(values, nearest, axis=1).mean(axis=1)

    def stray_variance(self, table: Table) -> Array:
        """The weights' variance (n,) due to scales where the sites fit far worse than at best."""
        least = self.variance.min(axis=1, keepdims=True)
        stray = self.variance > np.maximum(_STRAY * least, 1)
        return self._mean(self.variance * stray, table.quantiles(_PROBES))

    def resolve(self, table: Table) -> Array:
        """Whether each problem has good readings where its table turned out to have its mass."""
        probes = table.quantiles(_PROBES)
        beyond, crowding = coverage(self.log_scale, self.log_prob, probes)
        resolved = (beyond < _MAX_BEYOND) & (crowding < _MAX_CROWDING)
        return resolved & (self._mean(self.failed, probes) < _MAX_UNREAD)


def _capped(log_prob: LogDensity, box: Box) -> LogDensity:
    """`log_prob`, capped by `rigorous_bound`, since beyond its readings a curve is a guess."""
    bound = rigorous_bound(box)
    return lambda t: np.fmin(log_prob(t), bound(t))


def _read(law: Mixture, box: Box, plan: Plan, guide: Table, poll: Poll) -> tuple[_Curves, Table]:
    """Each problem's last usable curve, if it had one, and the table of that curve.

    A round reads log P at the quantiles of a guide. The ceiling over those readings is the next
    round's guide, since its tails can only be too thick.
    """
    rows, best, ceiling = np.arange(len(guide.knots)), None, None
    for n in _FIELD_PARTICLES if box.gaussian.is_field else _PARTICLES:
        reading = measure(plan, guide.quantiles(_LEVELS), n, poll)
        curves = _Curves.of(reading, n, plan.size)
        table, usable = tabulate(law, _capped(curves.at, box), len(rows)), curves.usable
        if best is None:
            best = take_rows(curves, rows), table.take(rows)
        else:
            put_rows(best[0], rows[usable], take_rows(curves, usable))
            put_rows(best[1], rows[usable], table.take(usable))
        quiet = np.sort(reading.noise)[:, len(_LEVELS) // 2] < _MAX_NOISE
        done = usable & curves.resolve(table) & (quiet | (n >= _ENOUGH_PARTICLES))
        if not len(going := np.flatnonzero(~done)):
            break
        ceiling = curves.ceiling if ceiling is None else np.hstack([ceiling, curves.ceiling])
        better = tabulate(law, _capped(partial(ceiling_at, ceiling), box), len(rows))
        put_rows(better, ~usable, guide.take(~usable))
        rows, plan, guide = rows[going], plan.take(going), better.take(going)
        box, ceiling = box.take(going), ceiling[going]
    assert best is not None
    return best


def fitted_scale(law: Mixture, box: Box, proposal: Proposal, plan: Plan, poll: Poll) -> TabledScale:
    """A proposal for r, from pilot runs of a plan that does not have one yet.

    The sites are right at one scale only, and elsewhere the table that they suggest can be far too
    thin. That table serves as the first guide, and as the fallback where every pilot failed.
    """
    curves, table = _read(law, box, plan, sites.first_table(law, box, proposal), poll)
    stray = curves.stray_variance(table)
    log_prob = _capped(curves.at, box)
    table, trusted = defended(law, box, lambda t: law.log_density(t) + log_prob(t), table)
    ahead = look_ahead(curves.log_scale, curves.log_prob, curves.to_come, table.knots)
    if len(rows := np.flatnonzero(~curves.usable)):
        first = sites.first_scale(law, box, proposal).take(rows)
        put_rows(table, rows, first.table)
        ahead[rows], trusted[rows], stray[rows] = first.ahead, first.trusted, 0
    return TabledScale.trusting(law, table, ahead, trusted, stray)
