"""The checks of a dense covariance or precision: accept it, undo its rounding, repair or refuse."""

from __future__ import annotations

import math
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from orthantsk._input.arrays import ASYMMETRY, indexed, place, square
from orthantsk._input.nearest import nearest_correlation
from orthantsk._input.parameters import flag
from orthantsk._input.rounding import ARITHMETIC, Rounding
from orthantsk._kernels.screening import screen
from orthantsk._runtime import memory
from orthantsk._typing import Array

_REPAIR_COPIES = 12  # copies of the matrices under repair, at the peak of a Newton step
_DOUBTFUL = 0.05  # rounding above this share of a variance moves a probability by about 1%
_REACH = 5.0  # a limit within this many deviations of the mean is within reach


class Accepted(NamedTuple):
    cov: Array
    distance: Array
    """For each matrix, the largest change in a correlation."""
    doubt: Array | None
    """If rounding was undone, its size at each coordinate as a share of the variance."""

    def warn_of_limits(self, lower: Array, upper: Array, mean: Array) -> None:
        """Warn if a limit is within reach of a coordinate whose variance is largely rounding."""
        if self.doubt is None:
            return
        variance = np.diagonal(self.cov, axis1=-2, axis2=-1)
        with np.errstate(over="ignore"):
            nearest = np.minimum(np.abs(lower - mean), np.abs(upper - mean))
        affected = (self.doubt > _DOUBTFUL) & (nearest < _REACH * np.sqrt(variance))
        affected &= lower < upper
        if affected.any():
            warnings.warn(
                f"The variance of {place('X', affected)} is largely rounding, and a limit is "
                "within its reach, so the probability depends on that rounding. Add jitter to "
                "cov, or drop that limit.",
                stacklevel=3,
            )


def _correlations(cov: Array) -> Array:
    """The correlations (..., d, d). A coordinate without a positive variance keeps its units."""
    variance = np.diagonal(cov, axis1=-2, axis2=-1)
    inverse = np.where(variance > 0, variance, 1) ** -0.5
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = cov * inverse[..., None]
        scaled *= inverse[..., None, :]
    return scaled


def _screen(cov: Array) -> tuple[Array, Array]:
    """The matrices made symmetric, and which of them are valid as they stand."""
    size = cov.shape[-1]
    jitter = ARITHMETIC + 8 * sys.float_info.epsilon * math.sqrt(size)
    symmetric, valid = screen(cov.reshape(-1, size, size), ASYMMETRY, jitter)
    return symmetric.reshape(cov.shape), valid.reshape(cov.shape[:-2])


def _entry(name: str, index: tuple[int, ...], mask: Array) -> str:
    """The first entry where `mask` (d, d) holds, in the matrix at `index` of a batch."""
    return indexed(name, (*index, *np.argwhere(mask)[0]))


def _refuse_beyond_repair(name: str, index: tuple[int, ...], cov: Array, allowed: Array) -> None:
    negative = np.diag(np.diag(cov) < -np.diag(allowed))
    if negative.any():
        aside = " Even repair=True keeps the variances." if name == "cov" else ""
        raise ValueError(
            f"{_entry(name, index, negative)} is negative, so {name} is not positive "
            f"semidefinite.{aside} Correct it, or set it to 0."
        )
    uneven = np.abs(cov / 2 - cov.T / 2) > allowed
    if uneven.any():
        raise ValueError(
            f"{name} is not symmetric: {_entry(name, index, uneven)} differs from its mirror "
            f"image. If that is only rounding, pass ({name} + {name}.T) / 2."
        )


def _why_indefinite(name: str, index: tuple[int, ...], cov: Array, allowed: Array) -> str:
    remedy = "Pass more digits, or set the negative eigenvalues to zero"
    if name == "cov":
        remedy += ": repair=True takes the nearest valid matrix with the same variances"
    constant = np.diag(cov) <= 0
    stray = (np.abs(cov) > allowed) & (constant | constant[:, None])
    if stray.any():
        return (
            f"{name} is not positive semidefinite: {_entry(name, index, stray)} must be 0, since "
            f"a diagonal entry beside it is. {remedy}."
        )
    values, vectors = np.linalg.eigh(np.clip(_correlations(cov), -1e9, 1e9))
    matrix = indexed(name, index)
    return (
        f"{matrix} is not positive semidefinite: scaled to a unit diagonal, it has the eigenvalue "
        f"{values[0]:.3g}, mostly along coordinate {np.abs(vectors[:, 0]).argmax()}, which "
        f"rounding to six digits does not explain. {remedy}."
    )


def _repaired(cov: Array) -> Array:
    """The nearest valid matrices (n, d, d) with the same variances, or 0 for negative ones."""
    memory.require(
        _REPAIR_COPIES * cov.size, f"Repairing cov of shape {cov.shape}", "Pass it in parts."
    )
    variance = np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0)
    sd, diagonal = np.sqrt(variance), np.arange(cov.shape[1])
    units = sd[:, :, None] * sd[:, None]
    target = np.where(units > 0, _correlations(cov), 0)
    target[:, diagonal, diagonal] = 1
    result = nearest_correlation(target) * units
    result[:, diagonal, diagonal] = variance
    return (result + result.transpose(0, 2, 1)) / 2


def _distance(before: Array, after: Array) -> Array:
    """The largest change in a correlation, for matrices (n, d, d) with the same variances."""
    varies = np.diagonal(after, axis1=1, axis2=2) > 0
    change = np.abs(_correlations(after) - _correlations(before))
    return np.where(varies[:, :, None] & varies[:, None], change, 0).max(axis=(1, 2))


def _warn_of_repair(distance: Array, repaired: Array) -> None:
    subject = "cov"
    if repaired.ndim:
        worst = place("cov", repaired & (distance == distance[repaired].max()))
        subject = f"{repaired.sum()} of {repaired.size} matrices were repaired. The worst, {worst},"
    moved = f"Its correlations moved by up to {distance[repaired].max():.3g}"
    if not distance[repaired].any():
        moved = "The covariances beside its zero variances were set to 0"
    warnings.warn(
        f"{subject} was not positive semidefinite, so repair=True took the nearest matrix that is. "
        f"{moved}; the problem keeps the new matrix as cov, and the change as repair_distance.",
        stacklevel=4,
    )


def accept(name: str, value: Any, repair: Any = False) -> Accepted:
    """Symmetric positive semidefinite matrices (..., d, d). Valid ones pass unchanged."""
    repair = flag("repair", repair)
    given = square(name, value)
    cov, valid = _screen(given)
    distance = np.zeros(valid.shape)
    if np.count_nonzero(valid) == valid.size:
        return Accepted(cov=cov, distance=distance, doubt=None)
    before, doubt, broken = cov[~valid], np.zeros(cov.shape[:-1]), np.zeros_like(valid)
    for index in map(tuple, np.argwhere(~valid)):
        rounding = Rounding(given[index])
        _refuse_beyond_repair(name, index, given[index], rounding.allowed())
        if (unrounded := rounding.undo()) is not None:
            cov[index], doubt[index] = unrounded
        elif repair:
            broken[index] = True
        else:
            raise ValueError(_why_indefinite(name, index, cov[index], rounding.allowed()))
    if broken.any():
        cov[broken] = _repaired(cov[broken])
    distance[~valid] = _distance(before, cov[~valid])
    if broken.any():
        _warn_of_repair(distance, broken)
    return Accepted(cov=cov, distance=distance, doubt=doubt if doubt.any() else None)


def invert_precision(value: Any) -> Array:
    given = square("precision", value)
    precision, valid = _screen(given)
    if not valid.all():
        # Raises for a fault beyond rounding. What remains is slight asymmetry or a low rank.
        accept("precision", given)
    try:
        if precision.ndim == 2:
            cov = cho_solve(cho_factor(precision), np.eye(len(precision)))
        else:
            inverse = np.linalg.inv(np.linalg.cholesky(precision))
            cov = inverse.swapaxes(-1, -2) @ inverse
    except LinAlgError:
        raise ValueError("precision is singular; it must be positive definite.") from None
    return (cov + cov.swapaxes(-1, -2)) / 2
