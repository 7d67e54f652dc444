"""The answers of the sequential pass, with the errors that its repeats cannot show."""

import numpy as np

from orthantsk._engine.methods.sequential.planning.feasibility import is_empty
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.simulation.pooling import average
from orthantsk._engine.model.laws.build import law_for
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.model.laws.mixing import Mixing
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.runs import Runs
from orthantsk._kernels import errors
from orthantsk._typing import Array

# Weights from scales where the sites fit badly have a heavy tail that few runs meet, and
# quasi-random points do not help with it. They count with this share of their plain Monte Carlo
# error, which was set on random nearly singular Students.
_STRAY_SHARE = 0.25


def log_tail_cap(law: ScaleLaw, level: Array) -> Array:
    """The log chance that a coordinate exceeds `level`. A caller's law gets a Cauchy's tails."""
    return (law_for(1.0, None) if isinstance(law, Mixing) else law).log_tail_floor(level)


def pool(plan: Plan, runs: Runs) -> Answers:
    """The answers of the sequential pass, from its runs on this plan."""

    def bias_bound(log_prob: Array, n_points: int) -> Array:
        log_outside = log_tail_cap(plan.law, errors.wall_levels(plan))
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
