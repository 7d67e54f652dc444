"""Whether a singular problem's region is empty, or only too thin for any particle to have hit."""

import numpy as np
from scipy.optimize import linprog

from .plan import Plan

EMPTY = "The limits leave an empty region, of probability 0, so there is nothing to draw."


def is_empty(plan: Plan, row: int) -> bool:
    """Whether no point lies strictly inside every limit. The scale does not change the answer."""
    n_steps = plan.n_steps(row)
    if n_steps == plan.size:
        return False
    factor = plan.factor[row, :, :n_steps]
    walls, limits = np.vstack([-factor, factor]), np.append(-plan.lower[row], plan.upper[row])
    finite = np.isfinite(limits)
    walls, limits = walls[finite], limits[finite]
    # Maximise a margin that every wall keeps, in units of its own width where that is narrow.
    margins = np.minimum(np.tile(plan.width[row], 2)[finite], 1)
    found = linprog(
        np.append(np.zeros(n_steps), -1),
        A_ub=np.column_stack([walls, margins]),
        b_ub=limits,
        bounds=[(None, None)] * n_steps + [(None, 1)],
    )
    return found.status == 2 or (found.status == 0 and found.x[-1] < 1e-12)
