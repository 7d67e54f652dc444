"""Running the union sampler on a plan, and pooling its runs."""

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.simulation.pooling import average
from orthantsk._engine.methods.union.plan import UnionPlan
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._kernels.union import N_LEADING, UnionSampler
from orthantsk._typing import Array, Poll

_BLOCK = 1024  # points at a time, which stay in cache
_HARMLESS = 7.0  # an error up to this in a wall's log chance still shows in the weights' spread


def run_union(
    plan: UnionPlan, settings: Settings, keys: Array, span: range, poll: Poll, traced: bool = False
) -> Runs:
    """Use the points in `span` for each key, of shape (problems, repeats).

    The trace has one column, since the points are weighed once.
    """
    groups = plan.scale.repeat_groups(keys, _BLOCK)
    total = None
    for first in span[::_BLOCK]:
        n = min(_BLOCK, span.stop - first)
        sampler = UnionSampler(plan, n)
        points = streams.points(settings.qmc, N_LEADING + plan.lower.shape[1], first, n)
        parts = [
            sampler.run(some, points, plan.scale.draw(some, points, n), poll) for some in groups
        ]
        log_mean, squares = np.concatenate(parts, axis=2)
        found = Runs(
            n_points=n,
            log_mean=log_mean + plan.log_factor[:, None],
            squares=squares,
            concentration=squares,
            trace=1 / (n * squares[0, :, None]) if traced else None,
        )
        total = found if total is None else total.extended(found)
    assert total is not None
    return total


def pool_union(plan: UnionPlan, runs: Runs) -> Answers:
    """The complement of each box."""
    several, n = np.isfinite(plan.wall_level[:, 1]), len(plan.lower)

    def bias_bound(log_prob: Array, n_points: int) -> Array:
        # Walls that fail together too rarely for any point to have shown it make the truth smaller.
        depth = -np.maximum(log_prob, -1e300)
        error = several * 0.5 / n_points + 1e-15 * (10 + depth)
        # For a jump in the scale's law, as in the pass.
        error += (not plan.law.is_smooth) / n_points
        # Far out, an error in a variance distorts the walls' chances so much that a wall which no
        # point picked may dominate.
        return error + np.maximum(plan.lines.variance_error * depth - _HARMLESS, 0)

    return average(runs, bias_bound, np.full(n, "union", "U7"), np.full(n, np.inf), False)
