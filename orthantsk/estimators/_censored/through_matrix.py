"""Derivatives through the conditioning of a matrix.

F is the conditional log probability plus a function of the squared radius, and these are the
derivatives of F less the log volume. Errors are carried by the sizes of the coefficients.
"""

from __future__ import annotations

import numpy as np

from orthantsk._engine.stacks import times
from orthantsk._input.conditioning.interface import Uncertain
from orthantsk._input.conditioning.matrix import GivenMatrix, outer, transposed
from orthantsk._typing import Array


def _standard(given: GivenMatrix, shift: Uncertain) -> Uncertain:
    return Uncertain(*(x * given.unit[:, given.k :] for x in shift))


def in_values(given: GivenMatrix, distance: Uncertain, shift: Uncertain) -> Uncertain:
    """From the derivatives in the squared radius (n,) and in the others' means (n, others)."""
    shift, slopes, unit = (
        _standard(given, shift),
        transposed(given.slopes),
        given.unit[:, : given.k],
    )
    own, moved = 2 * distance.value[:, None] * given.weights, times(slopes, shift.value)
    size = np.abs(own).max(axis=1) + np.abs(shift.value).sum(axis=1) + np.abs(moved).max(axis=1)
    error = 2 * distance.error[:, None] * np.abs(given.weights) + times(np.abs(slopes), shift.error)
    error += (2 * given.noise * given.condition * size)[:, None]
    return Uncertain((own + moved) / unit, error / unit)


def _in_callers_order(given: GivenMatrix, table: Array, error: Array, size: Array) -> Uncertain:
    """With the rounding of terms of this `size` (n,) or (n, d, d)."""
    error = error + (4 * given.noise * given.condition * size.T).T
    back = given.order.argsort(axis=1)
    place = np.arange(len(table))[:, None, None], back[:, :, None], back[:, None]
    return Uncertain(table[place], error[place])


def _in_correlations(
    slopes: Array, weights: Array, distance: Array, shift: Array, left: Array
) -> Array:
    """The part that is linear in the last three arguments. It only adds and multiplies."""
    (n, k), cross = weights.shape, left @ slopes + outer(shift, weights) / 2
    table = np.empty((n, k + shift.shape[1], k + shift.shape[1]))
    table[:, :k, :k] = transposed(slopes) @ (cross + outer(shift, weights) / 2)
    table[:, :k, :k] += distance[:, None, None] * outer(weights, weights)
    table[:, k:, :k], table[:, :k, k:], table[:, k:, k:] = cross, transposed(cross), left
    return (table + transposed(table)) / 2


def in_cov(given: GivenMatrix, distance: Uncertain, shift: Uncertain, left: Uncertain) -> Uncertain:
    """`left` (n, others, others) is the derivative in the conditional covariance."""
    k, units, shift = given.k, outer(given.unit, given.unit), _standard(given, shift)
    value, error = (x * units[:, k:, k:] for x in left)
    table = _in_correlations(-given.slopes, given.weights, -distance.value, shift.value, value)
    precision = transposed(given.inverse_root) @ given.inverse_root
    size = np.abs(table).max(axis=(1, 2)) + np.abs(precision).max(axis=(1, 2))
    table[:, :k, :k] -= precision / 2
    sizes = np.abs(given.slopes), np.abs(given.weights)
    errors = _in_correlations(*sizes, distance.error, shift.error, error)
    return _in_callers_order(given, table / units, errors / units, size[:, None, None] / units)


def _in_standard_precision(mode: Array, left: Array, distance: Array, shift: Array) -> Array:
    """The part that comes through the radius and the means. It only adds and multiplies."""
    pulled = np.zeros(mode.shape)
    pulled[:, mode.shape[1] - shift.shape[1] :] = times(left, shift)
    table = outer(distance[:, None] * mode + pulled, mode)
    return (table + transposed(table)) / 2


def in_precision(
    given: GivenMatrix, distance: Uncertain, shift: Uncertain, left: Uncertain
) -> Uncertain:
    """`left` is the derivative in the conditional precision, which is a block of the whole."""
    k, units, shift = given.k, outer(given.unit, given.unit), _standard(given, shift)
    mode = np.hstack([given.standard, given.shift / given.unit[:, k:]])
    table = _in_standard_precision(mode, -given.left, distance.value, shift.value)
    errors = _in_standard_precision(np.abs(mode), np.abs(given.left), distance.error, shift.error)
    size = 1 + np.abs(table).max(axis=(1, 2), keepdims=True)
    table += given.corr / 2
    table[:, k:, k:] += left.value / units[:, k:, k:] - given.left / 2
    errors[:, k:, k:] += left.error / units[:, k:, k:]
    return _in_callers_order(given, table * units, errors * units, size * units)
