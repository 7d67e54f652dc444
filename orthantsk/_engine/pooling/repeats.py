"""From runs to an answer: the mean of the repeats, its error, and whether to believe that error."""

from collections.abc import Callable

import numpy as np

from orthantsk._engine.pooling.pooled import Pooled, Verdict
from orthantsk._engine.proposal.feasibility import is_empty
from orthantsk._engine.proposal.plan import Plan
from orthantsk._engine.sequential.runs import Runs
from orthantsk._kernels import errors
from orthantsk._typing import Array

BiasBound = Callable[[Array, int], Array]
"""From log probabilities (n,) and the number of points, the errors that repeats cannot show."""

# Stray weights have a heavy tail that few runs meet, and quasi-random points do not tame it. They
# count with this share of their plain error, which was set on random nearly singular Students.
_STRAY_SHARE = 0.25


def average(
    runs: Runs, bias_bound: BiasBound, tilt: Array, log_bound: Array, inherited: bool
) -> Pooled:
    """Average the repeats' probabilities, not their logs. Where all found nothing, that is -inf.

    If the draws are `inherited`, the later steps still depend on those of the founders.
    """
    n_points = runs.n_points * runs.log_mean.shape[1]
    mean = errors.average(runs.log_mean, runs.squares, runs.concentration, n_points)
    hidden = bias_bound(mean[0], n_points)
    std_error, verdict = errors.judge(mean, hidden, n_points, inherited)
    return Pooled(
        log_prob=mean[0],
        std_error=std_error,
        bias_bound=hidden,
        repeats=runs.log_mean.copy(),
        effective_size=mean[2],
        n_points=np.array([n_points], dtype=np.int64).repeat(len(hidden)),
        log_bound=log_bound,
        tilt=tilt,
        verdict=verdict,
    )


def pool(plan: Plan, runs: Runs) -> Pooled:
    """The answers of the sequential pass, from its runs on this plan."""

    def bias_bound(log_prob: Array, n_points: int) -> Array:
        log_outside = plan.law.log_tail_cap(errors.wall_levels(plan))
        error = errors.bias_bound(plan, log_outside, plan.scale.typical(), log_prob, n_points)
        error += _STRAY_SHARE * np.sqrt(plan.scale.stray_variance / n_points)
        if not plan.law.is_smooth:  # every repeat can put a point too few on one side of a jump
            error += 1 / n_points
        return error if plan.single_rounding is None else error + plan.single_rounding

    result = average(
        runs, bias_bound, plan.tilt.copy(), plan.log_bound.copy(), not plan.factor.forgets
    )
    for row in (result.log_prob == -np.inf).nonzero()[0]:
        empty = is_empty(plan, int(row))
        result.effective_size[row] = result.bias_bound[row] = 0
        result.std_error[row] = 0 if empty else np.inf
        result.verdict[row] = Verdict.SOUND if empty else Verdict.EXTINCT
    return result
