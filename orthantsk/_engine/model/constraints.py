"""The law of the values A X that linear constraints limit."""

from typing import NamedTuple

import numpy as np

from orthantsk._engine.model.gaussians.dense.gaussian import correlations, deviations
from orthantsk._engine.model.gaussians.dense.rank import roots
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.model.pins import conditioned
from orthantsk._engine.model.thin import FLAT, WIDE, widen
from orthantsk._kernels.screening import is_positive_definite
from orthantsk._runtime import memory
from orthantsk._typing import Array

CANCELLED = 1e-15
"""A sum whose variance is under this share of what its terms could give it is a constant."""
# If a smaller eigenvalue is kept, the root is too inexact to show which values are dependent.
_CLEAR = 1e-6
# How far a value that the pins determine may miss its limits, relative to its `terms`.
_AGREEMENT = 1e-7


class Constrained(NamedTuple):
    """The law of A X in each problem. The last two fields are as in `thin.Widened`, or 0."""

    cov: Array
    centre: Array
    sd: Array
    terms: Array
    """The size of the terms that `centre` is the sum of, which sets its rounding."""
    log_factor: Array
    error: Array


def constrained(mapping: Array, cov: Array, mean: Array) -> Constrained:
    """For A = `mapping` (m, d), `cov` (n, d, d) and `mean` (n, d)."""
    memory.require(
        memory.DENSE_COPIES * len(mapping) ** 2,
        f"A with {len(mapping)} rows",
        "Drop the constraints that others imply.",
    )
    sd, mapped = deviations(cov), mapping @ cov @ mapping.T
    variance = np.diagonal(mapped, axis1=1, axis2=2)
    cancelled = variance <= CANCELLED * (sd @ np.abs(mapping.T)) ** 2
    return Constrained(
        cov=mapped,
        centre=mean @ mapping.T,
        sd=np.sqrt(np.where(cancelled, 0, variance)),
        terms=np.abs(mean) @ np.abs(mapping.T),
        log_factor=np.zeros(len(cov)),
        error=np.zeros(len(cov)),
    )


def _may_be_thin(values: Constrained, lower: Array, upper: Array, with_pins: bool) -> Array:
    """The problems with nearly dependent constraints, whose centre is not well inside."""
    margin = WIDE * values.sd
    near = (lower > values.centre - margin) | (upper < values.centre + margin)
    rows = np.flatnonzero(near.any(axis=1) & (with_pins | (lower < upper).all(axis=1)))
    limited = np.where(np.isfinite(lower[rows]) | np.isfinite(upper[rows]), values.sd[rows], 0)
    return rows[~is_positive_definite(correlations(values.cov[rows], limited), -(WIDE**2))]


def _root(cov: Array) -> tuple[Array, Array]:
    """Square roots (n, d, rank), and the least eigenvalue (n,) of the correlations that is kept."""
    sd = deviations(cov)
    root = roots(correlations(cov, sd))
    eigenvalues = (root**2).sum(axis=1)
    return sd[:, :, None] * root, np.where(eigenvalues > 0, eigenvalues, 1).min(axis=1)


def resolve_thin(
    values: Constrained,
    mapping: Array | None,
    cov: Array,
    limits: tuple[Array, Array],
    law: ScaleLaw,
    with_pins: bool,
) -> Array:
    """Restate in place the problems that are too thin for `values.cov`, and return their rows.

    Without a `mapping` the values are X itself, whose `cov` is singular. Problems with equal limits
    are left alone unless `with_pins`.
    """
    rows = _may_be_thin(values, *limits, with_pins)
    if not len(rows):
        return rows
    root, least = _root(cov[rows])
    # A caller's own walls are exact, however thin the region between them.
    exact = np.logical_and(mapping is not None, (limits[0] < limits[1])[rows].all(axis=1))
    usable = exact | (least > _CLEAR)
    rows, root, least, exact = rows[usable], root[usable], least[usable], exact[usable]
    if not len(rows):
        return rows
    lower, upper = (limit[rows] for limit in limits)
    root = (root if mapping is None else mapping @ root) * (values.sd[rows] > 0)[:, :, None]
    given = conditioned(root, values.centre[rows], lower, lower == upper)

    sd = np.linalg.norm(given.root, axis=2)
    unit = np.where(sd > 0, sd, 1)
    low = np.where(sd > 0, (lower - given.centre) / unit, -np.inf)
    high = np.where(sd > 0, (upper - given.centre) / unit, np.inf)
    # The rows of a root have the rounding of its eigenvectors.
    flat = np.full(len(rows), FLAT) if mapping is not None else 10 * FLAT / np.sqrt(least)
    thin = widen(given.root / unit[:, :, None], low, high, law, flat, required=exact)

    terms = values.terms[rows] + values.sd[rows] * given.distance[:, None]
    nearest = np.clip(given.centre, lower, upper)
    agrees = (sd + given.pin_sd == 0) & (np.abs(nearest - given.centre) <= _AGREEMENT * terms)
    root, centre, pin_sd = given.root, np.where(agrees, nearest, given.centre), given.pin_sd
    centre[thin.rows] += np.einsum("nij,nj->ni", root[thin.rows], thin.shift)
    terms[thin.rows] += sd[thin.rows] * np.linalg.norm(thin.shift, axis=1, keepdims=True)
    root[thin.rows] = root[thin.rows] @ thin.mapping
    pin_sd[thin.rows] *= thin.stretch[:, None]
    values.log_factor[rows[thin.rows]], values.error[rows[thin.rows]] = thin.log_factor, thin.error

    changed = np.union1d(thin.rows, np.flatnonzero(pin_sd.any(axis=1)))
    rows, root = rows[changed], root[changed]
    of_pins = pin_sd[changed, :, None] ** 2 * np.eye(root.shape[1])
    values.cov[rows] = root @ root.transpose(0, 2, 1) + of_pins
    values.centre[rows], values.terms[rows] = centre[changed], terms[changed]
    values.sd[rows] = deviations(values.cov[rows])
    return rows
