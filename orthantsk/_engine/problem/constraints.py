"""The law of the values A X that linear constraints limit."""

from typing import NamedTuple

import numpy as np

from orthantsk._engine.gaussians.dense.gaussian import correlations, deviations
from orthantsk._engine.gaussians.dense.rank import roots
from orthantsk._engine.law import ScaleLaw
from orthantsk._engine.problem.thin import WIDE, widen
from orthantsk._kernels.screening import is_positive_definite
from orthantsk._typing import Array


class Constrained(NamedTuple):
    """For a stack of problems. The last two are those of `thin.Widened`, or 0."""

    cov: Array
    centre: Array
    sd: Array
    log_factor: Array
    error: Array


def _may_be_thin(values: Constrained, lower: Array, upper: Array) -> Array:
    """The problems with nearly dependent constraints, whose centre is not well inside.

    Equal limits are left alone: they are thin on purpose.
    """
    margin = WIDE * values.sd
    near = (lower > values.centre - margin) | (upper < values.centre + margin)
    rows = np.flatnonzero(near.any(axis=1) & (lower < upper).all(axis=1))
    limited = np.where(np.isfinite(lower[rows]) | np.isfinite(upper[rows]), values.sd[rows], 0)
    return rows[~is_positive_definite(correlations(values.cov[rows], limited), -(WIDE**2))]


def constrained(
    mapping: Array,
    cov: Array,
    mean: Array,
    lower: Array,
    upper: Array,
    law: ScaleLaw,
    widened: bool,
) -> Constrained:
    """For A = `mapping` (m, d), `cov` (n, d, d), `mean` (n, d) and limits (n, m)."""
    sd, mapped = deviations(cov), mapping @ cov @ mapping.T
    variance = np.diagonal(mapped, axis1=1, axis2=2)
    cancelled = variance <= 1e-15 * (sd @ np.abs(mapping.T)) ** 2
    values = Constrained(
        cov=mapped,
        centre=mean @ mapping.T,
        sd=np.sqrt(np.where(cancelled, 0, variance)),
        log_factor=np.zeros(len(cov)),
        error=np.zeros(len(cov)),
    )
    if not widened or not len(rows := _may_be_thin(values, lower, upper)):
        return values

    root = mapping @ (sd[rows, :, None] * roots(correlations(cov[rows], sd[rows])))
    varies, centre = ~cancelled[rows], values.centre[rows]
    root *= varies[:, :, None]
    unit = np.where(varies, values.sd[rows], 1)
    low = np.where(varies, (lower[rows] - centre) / unit, -np.inf)
    high = np.where(varies, (upper[rows] - centre) / unit, np.inf)
    thin = widen(root / unit[:, :, None], low, high, law)

    rows, root = rows[thin.rows], root[thin.rows]
    values.centre[rows] += np.einsum("nij,nj->ni", root, thin.shift)
    root = root @ thin.mapping
    values.cov[rows] = root @ root.transpose(0, 2, 1)
    values.sd[rows] = deviations(values.cov[rows])
    values.log_factor[rows], values.error[rows] = thin.log_factor, thin.error
    return values
