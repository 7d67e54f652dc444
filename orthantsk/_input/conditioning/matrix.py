"""Conditioning a stack of covariance matrices, each on its own coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from orthantsk._engine.model.gaussians.dense.gaussian import correlations, deviations
from orthantsk._engine.results.derivatives import length
from orthantsk._engine.stacks import times
from orthantsk._input.conditioning.interface import (
    EPSILON,
    Given,
    Rounding,
    SingularBlockError,
    Uncertain,
)
from orthantsk._kernels.screening import is_positive_definite
from orthantsk._typing import Array

_LOOPED = 100  # from this size, LAPACK on each matrix beats NumPy on the whole stack
_MOST_PINCHED = 20  # up to this many others, the rounding allows for limits that pinch them


def _solved(root: Array, right: Array) -> Array:
    """Forward substitution, for lower triangles (m, k, k) and right sides (m, k, any)."""
    if root.shape[1] >= _LOOPED:
        pairs = zip(root, right)
        return np.stack([solve_triangular(*x, lower=True, check_finite=False) for x in pairs])
    solution = np.empty(right.shape)
    for i in range(root.shape[1]):
        known = (root[:, i, None, :i] @ solution[:, :i])[:, 0]
        solution[:, i] = (right[:, i] - known) / root[:, i, i, None]
    return solution


def _transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _outer(first: Array, second: Array) -> Array:
    return first[:, :, None] * second[:, None]


def _semidefinite(cov: Array, noise: Array) -> Array:
    """Matrices (m, c, c) without the directions that are within their rounding, `noise` (m, c)."""
    sd = np.sqrt(np.where(cov.diagonal(0, 1, 2) > noise, cov.diagonal(0, 1, 2), 0))
    cov = np.where(_outer(sd, sd) > 0, cov, 0)
    corr = correlations(cov, sd)
    broken = np.flatnonzero(~is_positive_definite(corr, -EPSILON))
    if len(broken):
        values, vectors = np.linalg.eigh(corr[broken])
        shares = np.where(sd > 0, noise / sd**2, 0)[broken]
        values[values < np.einsum("nij,ni->nj", vectors**2, shares)] = 0
        root = sd[broken, :, None] * vectors * np.sqrt(values)[:, None]
        cov[broken] = root @ _transposed(root)
    return (cov + _transposed(cov)) / 2


class GivenMatrix(Given):
    """`cov` (m, d, d) and `observed` (m, d) have a row for each row of `values` (n, k), or one.

    The work is done on the correlations, with the k observed coordinates first.
    """

    def __init__(self, cov: Array, observed: Array, values: Array) -> None:
        k = values.shape[1]
        self.order = np.argsort(~observed, axis=1, kind="stable")
        stack = np.arange(len(cov))[:, None, None]
        cov = cov[stack, self.order[:, :, None], self.order[:, None]]
        sd = deviations(cov)
        corr = correlations(cov, sd)
        self.sd, self.unit = sd, np.where(sd > 0, sd, 1)
        self.noise = EPSILON * (1 + np.sqrt(k) / 2)  # the backward error in a correlation

        regular = is_positive_definite(np.ascontiguousarray(corr[:, :k, :k]), -4 * self.noise)
        regular = regular & sd[:, :k].all(axis=1)
        if not regular.all():
            raise SingularBlockError(int(regular.argmin()))
        root = np.linalg.cholesky(corr[:, :k, :k])
        explained = _solved(root, corr[:, :k, k:])
        self.inverse_root = _solved(root, np.broadcast_to(np.eye(k), root.shape))
        self.slopes = _transposed(explained) @ self.inverse_root

        standard = values / sd[:, :k]
        if len(root) == len(values):
            whitened = _solved(root, standard[:, :, None])[:, :, 0]
        else:
            whitened = _solved(root, standard.T[None])[0].T
        self.weights = times(_transposed(self.inverse_root), whitened)
        self.radius = length(whitened, axis=1)
        self.log_volume = np.log(root.diagonal(0, 1, 2) * sd[:, :k]).sum(axis=1)
        self.shift = times(_transposed(explained), whitened) * sd[:, k:]

        self.leverage = 1 + np.square(self.slopes).sum(axis=2)
        self.condition = np.square(self.inverse_root).sum(axis=(1, 2))
        self.left = corr[:, k:, k:] - _transposed(explained) @ explained
        if self.left.size:
            self.left = _semidefinite(self.left, 2 * self.noise * self.leverage)
        self.k = k

    def structure(self, factor: Array | None = None) -> dict[str, Any]:
        sd = self.sd[:, self.k :] * (1 if factor is None else factor[:, None])
        return {"cov": self.left * _outer(sd, sd)}

    def _least_share(self, limited: Array, variance: Array) -> Array:
        """(n,): the least eigenvalue of the limited ones' correlations, rounding aside."""
        if not 1 < limited.shape[1] <= _MOST_PINCHED:
            return np.ones(len(limited))
        sd = deviations(self.left) * limited
        values = np.linalg.eigvalsh(correlations(self.left, sd))
        floor = np.where(sd > 0, variance / sd**2, 0).sum(axis=1, keepdims=True)
        return np.where(values > floor, values, 1).min(axis=1)

    def rounding(self, limited: Array) -> Rounding:
        sd, weight = self.sd[:, self.k :], length(self.weights, axis=1)
        variance = 2 * self.noise * self.leverage
        share = self._least_share(limited, variance)
        return Rounding(
            log_volume=self.noise * self.condition + EPSILON * np.abs(np.log(self.unit)).sum(1),
            distance=2 * self.noise * (1 + np.where(weight > 0, weight / self.radius, 0) ** 2),
            shift=2 * self.noise * np.sqrt(self.leverage) * weight[:, None] * sd,
            variance=variance * sd**2,
            sd=deviations(self.left) * sd * np.sqrt(share)[:, None],
        )

    def needs(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return ("cov",) if names else ()

    def _in_correlations(
        self, slopes: Array, weights: Array, distance: Array, shift: Array, left: Array
    ) -> Array:
        """The part of the derivative that is linear in the last three. It only adds and multiplies.

        So it turns errors into errors, given the magnitudes of the first two.
        """
        k, cross = self.k, left @ slopes + _outer(shift, weights) / 2
        table = np.empty((len(shift), *self.order.shape[1:] * 2))
        table[:, :k, :k] = _transposed(slopes) @ (cross + _outer(shift, weights) / 2)
        table[:, :k, :k] += distance[:, None, None] * _outer(weights, weights)
        table[:, k:, :k], table[:, :k, k:], table[:, k:, k:] = cross, _transposed(cross), left
        return (table + _transposed(table)) / 2

    def _in_cov(self, distance: Uncertain, shift: Uncertain, left: Uncertain) -> Uncertain:
        k, units = self.k, _outer(self.unit, self.unit)
        value, error = (x * units[:, k:, k:] for x in left)
        table = self._in_correlations(
            -self.slopes, self.weights, -distance.value, shift.value, value
        )
        precision = _transposed(self.inverse_root) @ self.inverse_root
        size = np.abs(table).max(axis=(1, 2)) + np.abs(precision).max(axis=(1, 2))
        table[:, :k, :k] -= precision / 2
        errors = self._in_correlations(
            np.abs(self.slopes), np.abs(self.weights), distance.error, shift.error, error
        )
        errors += (4 * self.noise * self.condition * size)[:, None, None]
        back = self.order.argsort(axis=1)
        place = np.arange(len(table))[:, None, None], back[:, :, None], back[:, None]
        return Uncertain((table / units)[place], (errors / units)[place])

    def pull_back(
        self, names: tuple[str, ...], distance: Uncertain, inner: dict[str, Uncertain]
    ) -> dict[str, Uncertain]:
        k = self.k
        shift = Uncertain(*(x * self.unit[:, k:] for x in inner["shift"]))
        own, moved = (
            2 * distance.value[:, None] * self.weights,
            times(_transposed(self.slopes), shift.value),
        )
        size = np.abs(own).max(axis=1) + np.abs(shift.value).sum(axis=1) + np.abs(moved).max(axis=1)
        error = 2 * distance.error[:, None] * np.abs(self.weights)
        error += times(np.abs(_transposed(self.slopes)), shift.error)
        error += (2 * self.noise * self.condition * size)[:, None]
        found = {"values": Uncertain((own + moved) / self.unit[:, :k], error / self.unit[:, :k])}
        if names:
            nothing = np.zeros((len(own), 0, 0))
            left = inner.get("cov", Uncertain(nothing, nothing))
            found["cov"] = self._in_cov(distance, shift, left)
        return found
