"""Which boxes the union sampler serves better than the sequential pass."""

from collections.abc import Callable

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.planning.jitter import rank_without_noise
from orthantsk._engine.methods.union.plan import UnionPlan, union_plan
from orthantsk._engine.methods.union.runs import run_union
from orthantsk._engine.methods.union.walls import Walls, drawn_in
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.dense.ordering import largest_variance_first
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.settings import Settings
from orthantsk._kernels.boxes import nearest_walls
from orthantsk._typing import Array, Poll

_PILOT = Settings(n_particles=64, n_repeats=1)  # good to about 10%, and the threshold is no sharper
# Deviations, for the two thresholds. A nearer wall alone fails more often than any threshold.
_NEAREST = 1.25, 0.6
# A guess counts strongly correlated walls many times over: about as often as one over the root of
# the mean conditional deviation. So it may only turn a box away if the nearest wall alone comes
# within this of the threshold, in logs.
_TRUSTED_ROOM = 3.0
_MOST_OVERCOUNT = 8.0


def _relative_cond_sds(gaussian: Gaussian, poll: Poll) -> Array:
    """(n, d): the share of each coordinate's deviation that the earlier steps leave it."""
    if isinstance(gaussian, Sparse):
        return (gaussian.process.noise / gaussian.deviations())[:, gaussian.coordinates]
    cov = gaussian.matrices("A complement")
    return largest_variance_first(cov + 1e-10 * np.eye(gaussian.size), poll).cond_sds()


def _log_threshold(
    n_limited: Array,
    equal_points: bool,
    cond_sds: Array | None = None,
    rank: Array | float = np.inf,
) -> Array:
    """The complement under which the union sampler does better, or at most.

    The sequential pass profits much from quasi-random points in few dimensions, and little in many.
    The first curve follows the crossings in error that `benchmarks/complement.py` measures.

    A point costs the union sampler far more, so unless at `equal_points` it must win in time too.
    It does so sooner where the steps' deviations (n, d) are small, since a limit of the pass
    is then either remote or decisive. That curve was fitted on `benchmarks/random_problems.py`.
    But the pass needs few draws if the `rank` (n,) is low.
    """
    threshold = np.minimum(0.01 * np.maximum(n_limited - 2, 1), 0.25 if equal_points else 0.1)
    if cond_sds is None:
        return np.log(threshold)
    n_draws = np.maximum(np.minimum((cond_sds > 1e-4).sum(axis=1), rank) - 1, 1)
    in_time = np.minimum(0.007 * cond_sds.mean(axis=1) ** -2.5, 0.01 * n_draws)
    return np.log(np.minimum(threshold, in_time))


def plan_near_one(
    box: Box, equal_points: bool, poll: Poll, guess: Callable[[], Array | None] = lambda: None
) -> tuple[Array, UnionPlan | None]:
    """The positions in a stack of the boxes that are near 1, and the plan for those.

    Each test costs more than the one before. One of them may ask for a `guess` (n,) at log P. The
    choice depends on the box alone, never on a seed, so both routes stay unbiased.
    """
    nearest, n_limited = nearest_walls(box.lower, box.upper, box.gaussian.deviations())
    rows = (nearest > _NEAREST[equal_points]).nonzero()[0]
    if not len(rows):
        return rows, None

    log_nearest = box.law.log_tail_floor(nearest)

    def within(threshold: Array, overcount: Array) -> Array:
        room = threshold - log_nearest
        likely = (room > 0) & (nearest > _NEAREST[equal_points]) & (nearest < np.inf)
        doubtful = likely & (room < _TRUSTED_ROOM)
        if not equal_points and np.count_nonzero(doubtful) and (log_prob := guess()) is not None:
            likely &= ~(doubtful & (log_prob < -overcount * np.exp(threshold)))
        return likely.nonzero()[0]

    threshold, overcount = (
        _log_threshold(n_limited, equal_points),
        np.full(len(box), _MOST_OVERCOUNT),
    )
    rows = within(threshold, overcount)
    if len(rows) and not equal_points:
        cond_sds = _relative_cond_sds(box.gaussian.take(rows), poll)
        rank = rank_without_noise(box.take(rows))
        threshold[rows] = _log_threshold(n_limited[rows], equal_points, cond_sds, rank)
        overcount[rows] = np.maximum(cond_sds.mean(axis=1) ** -0.5, 1.2)
        rows = within(threshold, overcount)
    if not len(rows):
        return rows, None

    box, log_factor = drawn_in(box.take(rows))
    walls = Walls.of(box, poll)
    kept = np.flatnonzero(walls.log_complement() + log_factor < threshold[rows])
    rows = rows[kept]
    if not len(rows):
        return rows, None

    plan = union_plan(walls.take(kept), log_factor[kept], poll)
    keys = np.tile(streams.spawn(0, range(1)), (len(rows), 1))
    pilot = run_union(plan, _PILOT, keys, range(_PILOT.n_particles), poll)
    kept = np.flatnonzero(pilot.log_mean[:, 0] < threshold[rows])
    return rows[kept], plan.take(kept) if len(kept) else None


def near_one(box: Box, poll: Poll) -> Array:
    """Whether each box of a stack takes the union sampler."""
    return np.isin(np.arange(len(box)), plan_near_one(box, True, poll)[0])
