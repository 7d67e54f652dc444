"""Whether a singular problem's region is empty, or only too thin for any particle to have hit."""

from __future__ import annotations

import numpy as np
import scipy

from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.gaussians.dense.rank import has_clear_rank
from orthantsk._typing import Array

EMPTY = "The limits leave an empty region, of probability 0, so there is nothing to draw."


def _widest_margin(walls: Array, limits: Array, units: Array) -> scipy.optimize.OptimizeResult:
    """The linear program for the largest multiple of `units`, up to 1, that every wall keeps."""
    rank = walls.shape[1]
    return scipy.optimize.linprog(
        np.append(np.zeros(rank), -1),
        A_ub=np.column_stack([walls, units]),
        b_ub=limits,
        bounds=[(None, None)] * rank + [(None, 1)],
    )


def is_empty(plan: Plan, row: int) -> bool:
    """Whether no point lies strictly inside every limit. The scale does not change the answer.

    The walls that contradict each other must be dependent beyond doubt, and not by rounding alone.
    """
    n_steps = plan.factor.n_steps(row)
    if n_steps == plan.size:
        return False
    assert plan.singular_prior is not None
    factor = plan.singular_prior[row, :, :n_steps]
    walls, limits = np.vstack([-factor, factor]), np.append(-plan.lower[row], plan.upper[row])
    finite = np.isfinite(limits)
    walls, limits = walls[finite], limits[finite]
    # A wall's margin is in units of its interval's width, where that is narrow.
    found = _widest_margin(walls, limits, np.minimum(np.tile(plan.width[row], 2)[finite], 1))
    if not (found.status == 2 or (found.status == 0 and found.x[-1] < 1e-12)):
        return False
    # Equal limits disagree. With a unit margin for every wall the program is feasible, and so has a
    # dual.
    if found.status == 2:
        found = _widest_margin(walls, limits, np.ones(len(walls)))
    if found.status != 0:
        return False
    # The walls with nonzero dual values are linearly dependent, so all but one should not be.
    others = walls[found.ineqlin.marginals != 0][1:]
    return has_clear_rank(others @ others.T)
