"""Weighted particles for every problem of a dense stack at once."""

from typing import NamedTuple, cast

import numpy as np

from orthantsk._engine.methods.sequential.ghk import new_watcher
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.settings import Settings
from orthantsk._kernels.points import Points
from orthantsk._typing import Array, Poll

AT_ONCE = 2**17  # numbers in the particles of one call, so that they stay in cache


class Particles(NamedTuple):
    """The m particles of each of n problems."""

    values: Array
    """(n, d, m), in the order and units of the box."""
    log_weight: Array
    """(n, m)."""


def particles_of(plan: Plan, keys: Array, points: Points, m: int, poll: Poll) -> Particles:
    """One run without resampling for each problem, under `keys` (n,)."""
    matrix, keys = cast(DenseFactor, plan.factor).matrix, keys[:, None].copy()
    kept = np.zeros((len(keys), 2 + matrix.shape[2], m))
    watcher = new_watcher(plan, Settings(), m, poll, whole=True)
    start = plan.scale.draw(keys, points, m, plan.log_norm)
    watcher.particles.run(keys, points, start, 0.0, watcher, kept=kept[:, None])

    rows, back = np.arange(len(keys))[:, None], plan.factor.order.argsort(axis=1)
    values = matrix[rows, back] @ kept[:, 2:]
    constant, slope = (plan.mean[rows, k, back][:, :, None] for k in (0, 1))
    if start is None:
        values += constant + slope
    else:
        values += constant
        values /= kept[:, 1:2]
        values += slope
    return Particles(values=values, log_weight=kept[:, 0] + plan.scale.log_constant(plan.log_norm))
