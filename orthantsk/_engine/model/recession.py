"""In how many directions a region is bounded, which decides how heavy a mixture's tails stay."""

import numpy as np
import scipy

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import correlations, deviations
from orthantsk._engine.model.gaussians.dense.rank import roots
from orthantsk._kernels.screening import is_positive_definite
from orthantsk._typing import Array

# With more limits a linear program is slow, so only two-sided intervals are counted.
_MOST_LIMITS = 200
_SINGULAR = 1e-12  # correlations with a smaller eigenvalue count as singular
_DEPENDENT = 1e-13  # walls of unit length count as dependent below this singular value


def _unit_rows(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    return rows[lengths > 0] / lengths[lengths > 0, None]


def _n_closed(walls: Array) -> int:
    """The rank of the walls (k, rank) that no z with walls @ z >= 0 can move away from."""
    if not len(walls := _unit_rows(walls)):
        return 0
    # In these coordinates a thin wedge is wide, so the solver's tolerance cannot close it.
    axes, lengths, _ = np.linalg.svd(walls, full_matrices=False)
    walls = _unit_rows(axes[:, lengths > _DEPENDENT])
    k, rank = walls.shape
    found = scipy.optimize.linprog(
        np.append(np.zeros(rank), -np.ones(k)),
        A_ub=np.hstack([-walls, np.eye(k)]),
        b_ub=np.zeros(k),
        bounds=[(None, None)] * rank + [(0, 1)] * k,
    )
    closed = walls[found.x[rank:] < 0.5] if found.success else walls[:0]
    return int(np.linalg.matrix_rank(closed, tol=1e-7)) if len(closed) else 0


def bounded_directions(event: Event) -> Array:
    """In how many directions (n,) each region is bounded, or infinity if it is bounded in all."""
    rows = range(event.n_problems)
    floors, ceilings = (np.isfinite(event.vectors(x, rows)) for x in (event.lower, event.upper))
    counts = (floors & ceilings).sum(axis=1)
    result = np.where(counts >= event.dim, np.inf, counts)
    if not event.gaussian.has_matrices or max(event.n_limits, event.dim) > _MOST_LIMITS:
        return result

    # Dependent limits can close a region with one-sided walls, or repeat a two-sided interval.
    cov = event.gaussians(rows).matrices("A moment")
    sd, known = deviations(cov), {}
    corr = correlations(cov, sd)
    dependent = ~is_positive_definite(corr, -_SINGULAR) | (event.constraints is not None)
    for row in np.flatnonzero(dependent).tolist():
        key = floors[row].tobytes(), ceilings[row].tobytes(), cov[row].tobytes()
        if key not in known:
            root = sd[row, :, None] * roots(corr[row, None])[0]
            slopes = root if event.constraints is None else event.constraints @ root
            n_closed = _n_closed(np.vstack([slopes[floors[row]], -slopes[ceilings[row]]]))
            is_bounded = n_closed >= root.shape[1] - np.count_nonzero(sd[row] == 0)
            known[key] = np.inf if is_bounded else n_closed
        result[row] = known[key]
    return result
