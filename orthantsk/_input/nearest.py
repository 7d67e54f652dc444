"""The nearest correlation matrix in the Frobenius norm, by Newton's method on the dual problem.

The answer is the positive part of target + diag(shift), for the shift that gives it a unit
diagonal. That shift minimises the convex function |positive part|^2 / 2 - sum(shift). This is the
method of Qi and Sun (2006). Matrices have shape (n, d, d), and vectors (n, d).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from orthantsk._typing import Array

_TOLERANCE = 1e-9  # the error allowed in the diagonal, which the last rescaling makes exact
_MAX_STEPS = 200  # under ten are usual; entries in the hundreds take dozens
_MAX_HALVINGS = 40  # halvings of a step, after which it is lost in rounding
_MAX_INNER_STEPS = 200  # a safeguard, set by hand
_RIDGE = 1e-10  # keeps the Newton system regular where a coordinate has no positive part
_LARGEST = 1e4  # a larger "correlation" pulls its entry to 1 all the same, and costs digits


class _Point(NamedTuple):
    shift: Array
    values: Array
    vectors: Array
    dual: Array
    gradient: Array

    def take(self, rows: Array) -> _Point:
        return _Point(*(field[rows] for field in self))

    def put(self, rows: Array, other: _Point) -> None:
        for field, new in zip(self, other):
            field[rows] = new


def _evaluate(target: Array, shift: Array) -> _Point:
    values, vectors = np.linalg.eigh(target + shift[:, None] * np.eye(target.shape[1]))
    positive = np.maximum(values, 0)
    dual = (positive**2).sum(axis=1) / 2 - shift.sum(axis=1)
    return _Point(
        shift=shift,
        values=values,
        vectors=vectors,
        dual=dual,
        gradient=(vectors**2 * positive[:, None]).sum(axis=2) - 1,
    )


def _divided_differences(values: Array) -> Array:
    """The divided differences of max(x, 0), between each pair of eigenvalues."""
    positive, size = np.maximum(values, 0), np.abs(values) + 1e-300
    return (positive[:, :, None] + positive[:, None]) / (size[:, :, None] + size[:, None])


def _newton_step(point: _Point) -> Array:
    """Solve by conjugate gradients, preconditioned by the Hessian's diagonal."""
    # Pairs of negative eigenvalues have no weight, so only the last columns are needed. Each
    # pair with one member outside those columns then counts for its mirror image too.
    first = int((point.values <= 0).sum(axis=1).min())
    vectors, last = point.vectors, point.vectors[:, :, first:]
    weights = _divided_differences(point.values)[:, :, first:]
    weights[:, :first] *= 2

    def hessian_times(x: Array) -> Array:
        rotated = vectors.transpose(0, 2, 1) @ (x[:, :, None] * last)
        return (vectors @ (weights * rotated) * last).sum(axis=2) + _RIDGE * x

    def dot(x: Array, y: Array) -> Array:
        return (x * y).sum(axis=1, keepdims=True)

    diagonal = (vectors**2 @ weights * last**2).sum(axis=2) + _RIDGE
    step, residual = np.zeros_like(diagonal), -point.gradient
    # Solving to a relative error as small as the gradient keeps the convergence quadratic.
    enough = dot(residual, residual) * np.clip(dot(residual, residual), 1e-8, 1e-3)
    direction = residual / diagonal
    energy = dot(residual, direction)
    for _ in range(_MAX_INNER_STEPS):
        going = dot(residual, residual) > enough
        if not going.any():
            break
        pushed = hessian_times(direction)
        length = going * energy / np.where(going, dot(direction, pushed), 1)
        step, residual = step + length * direction, residual - length * pushed
        before, energy = energy, dot(residual, residual / diagonal)
        direction = residual / diagonal + going * energy / np.where(going, before, 1) * direction
    return step


def _descend(target: Array, point: _Point) -> None:
    """Move each point, in place, by its Newton step, halved until the dual falls."""
    step, rows = _newton_step(point), np.arange(len(target))
    for _ in range(_MAX_HALVINGS):
        trial = _evaluate(target[rows], point.shift[rows] + step[rows])
        promised = (point.gradient[rows] * step[rows]).sum(axis=1)
        rounding = 1e-13 * (1 + np.abs(point.dual[rows]))  # the last steps gain less than this
        fell = trial.dual <= point.dual[rows] + 1e-4 * promised + rounding
        point.put(rows[fell], trial.take(fell))
        rows, step = rows[~fell], step / 2
        if not len(rows):
            return


def nearest_correlation(target: Array) -> Array:
    """The nearest correlation matrices to symmetric matrices with a unit diagonal."""
    target = np.clip(target, -_LARGEST, _LARGEST)
    point = _evaluate(target, np.zeros(target.shape[:2]))
    for _ in range(_MAX_STEPS):
        rows = np.flatnonzero(np.abs(point.gradient).max(axis=1) > _TOLERANCE)
        if not len(rows):
            break
        moving = point.take(rows)
        _descend(target[rows], moving)
        point.put(rows, moving)
    root = point.vectors * np.sqrt(np.maximum(point.values, 0))[:, None]
    root /= np.maximum(np.linalg.norm(root, axis=2, keepdims=True), 1e-300)
    return root @ root.transpose(0, 2, 1)
