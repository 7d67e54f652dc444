"""Which boxes the union sampler serves better than the sequential pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine import streams, tuning
from orthantsk._engine.methods.gradient_job import GradientJob
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.sequential.method import starting_sites, suited_box
from orthantsk._engine.methods.sequential.planning.jitter import rank_without_noise
from orthantsk._engine.methods.union.plan import UnionPlan, union_plan
from orthantsk._engine.methods.union.runs import run_union
from orthantsk._engine.methods.union.walls import Walls, drawn_in
from orthantsk._engine.model.gaussians.dense.ordering import largest_variance_first
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.settings import Settings
from orthantsk._kernels.boxes import nearest_walls
from orthantsk._typing import Array, Poll

_PILOT = Settings(n_particles=tuning.UNION_PILOT, n_repeats=1)


@dataclass(frozen=True)
class NearOne:
    """A mask (n,) of the `chosen` boxes of a stack, and the plan for those alone."""

    chosen: Array
    plan: UnionPlan

    def take(self, rows: Array) -> NearOne | None:
        chosen = self.chosen[rows]
        places = self.chosen.cumsum()[rows[chosen]] - 1
        return NearOne(chosen, self.plan.take(places)) if len(places) else None


def _relative_cond_sds(gaussian: Gaussian, poll: Poll) -> Array:
    """(n, d): the share of each coordinate's deviation that the earlier steps leave it."""
    if isinstance(gaussian, Sparse):
        return (gaussian.process.noise / gaussian.deviations())[:, gaussian.coordinates]
    cov = gaussian.matrices("A complement")
    return largest_variance_first(cov + 1e-10 * np.eye(gaussian.size), poll).cond_sds()


def _by_nearest_wall(job: Job) -> tuple[Array, Array]:
    """The positions of the boxes that may be near 1, by quick tests, and log thresholds (n,).

    The union sampler is the better method where the log complement is below its threshold.
    """
    box = job.once(suited_box)
    # A gradient's cost is judged against the value's, so it takes the same method.
    equal_points = job.settings.equal_points and not isinstance(job, GradientJob)
    equal_points |= job.settings.complement
    nearest, n_limited = nearest_walls(box.lower, box.upper, box.gaussian.deviations())
    least = tuning.UNION_NEAREST_AT_EQUAL_POINTS if equal_points else tuning.UNION_NEAREST
    is_far = nearest > least
    if not np.count_nonzero(is_far):
        return np.zeros(0, dtype=np.intp), np.full(len(box), -np.inf)
    log_nearest = box.law.log_tail_floor(nearest)

    def within(threshold: Array, overcount: Array) -> Array:
        room = threshold - log_nearest
        likely = (room > 0) & is_far & (nearest < np.inf)
        doubtful = likely & (room < tuning.UNION_TRUSTED_ROOM)
        if not equal_points and np.count_nonzero(doubtful) and (sites := job.once(starting_sites)):
            likely &= ~(doubtful & (sites.guess < -overcount * np.exp(threshold)))
        return likely.nonzero()[0]

    threshold = tuning.union_threshold(n_limited, equal_points)
    overcount = np.full(len(box), tuning.UNION_MOST_OVERCOUNT)
    rows = within(threshold, overcount)
    if len(rows) and not equal_points:
        cond_sds = _relative_cond_sds(box.gaussian.take(rows), job.poll)
        in_time = tuning.union_threshold_in_time(cond_sds, rank_without_noise(box.take(rows)))
        threshold[rows] = np.minimum(threshold[rows], in_time)
        overcount[rows] = np.maximum(cond_sds.mean(axis=1) ** -0.5, 1.2)
        rows = within(threshold, overcount)
    return rows, threshold


def near_one(job: Job) -> NearOne | None:
    """The boxes that are near 1, if there are any. Each test costs more than the one before.

    The choice depends on the box alone, never on a seed, so both simulations stay unbiased.
    """
    rows, threshold = _by_nearest_wall(job)
    if not len(rows):
        return None

    box, log_factor = drawn_in(job.once(suited_box).take(rows))
    walls = Walls.of(box, job.poll)
    kept = np.flatnonzero(walls.log_complement() + log_factor < threshold[rows])
    if not len(rows := rows[kept]):
        return None

    plan = union_plan(walls.take(kept), log_factor[kept], job.poll)
    keys = np.tile(streams.spawn(0, range(1)), (len(rows), 1))
    pilot = run_union(plan, _PILOT, keys, range(_PILOT.n_particles), job.poll)
    kept = np.flatnonzero(pilot.log_mean[:, 0] < threshold[rows])
    return NearOne(np.isin(np.arange(len(job)), rows[kept]), plan.take(kept)) if len(kept) else None
