"""Variable ordering (section 4.1 and Algorithm 5 of the paper), inside the factorisation."""

import numpy as np

from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.model.gaussians.dense.rank import roots
from orthantsk._kernels.ordering import order_matrices, order_roots
from orthantsk._typing import Array, Poll


def variable_ordering(
    cov: Array,
    limits: tuple[Array, Array, Array],
    gibson: Array,
    poll: Poll,
    preset: Array | None = None,
) -> DenseFactor:
    """Factorise covariances (n, d, d), for `limits` lower, upper and width, each (n, d).

    The problems marked in `gibson` (n,) take the least likely constraint next. The rest keep the
    order `preset` (n, d), or their own. A constraint that earlier ones determine joins their step.
    """
    n, size = cov.shape[:2]
    starts = np.arange(size + 1, dtype=np.intp)[None].repeat(n, axis=0)
    preset = starts[:, :-1] if preset is None else preset
    order, matrix, regular = order_matrices(cov, limits, preset, gibson, poll)
    if np.count_nonzero(regular) < n:
        rows = np.flatnonzero(~regular)
        own, preset = tuple(x[rows] for x in limits), preset[rows]
        singular = roots(cov[rows[:, None, None], preset[:, :, None], preset[:, None, :]])
        order[rows], staircase, steps = order_roots(singular, own, preset, gibson[rows], poll)
        if len(rows) == n:
            matrix, starts = staircase, steps
        else:
            matrix[rows], starts[rows] = 0, size
            matrix[rows, :, : staircase.shape[2]] = staircase
            starts[rows, : steps.shape[1]] = steps
    return DenseFactor(order=order, starts=starts, matrix=matrix)


def largest_variance_first(cov: Array, poll: Poll) -> DenseFactor:
    """Cholesky's factor with pivoting, which is Gibson's order under unit limits."""
    ones = np.ones(cov.shape[:2])
    return variable_ordering(cov, (-ones, ones, 2 * ones), np.ones(len(cov), bool), poll)
