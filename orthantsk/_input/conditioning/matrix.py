"""Conditioning a stack of covariance matrices, each on its own coordinates."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from orthantsk._engine.model.gaussians.dense.gaussian import Dense, correlations, deviations
from orthantsk._engine.results.derivatives import length
from orthantsk._engine.stacks import flip, times
from orthantsk._input.conditioning.interface import (
    Given,
    Rounding,
    SingularBlockError,
)
from orthantsk._input.conditioning.uncertain import EPSILON
from orthantsk._kernels.screening import is_positive_definite
from orthantsk._typing import Array

_LOOPED = 100  # from this size, LAPACK on each matrix beats NumPy on the whole stack
_REACH = 5.0  # a limit within this many deviations of the mean is within reach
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


def outer(first: Array, second: Array) -> Array:
    return first[:, :, None] * second[:, None]


def _semidefinite(cov: Array, noise: Array) -> Array:
    """Matrices (m, c, c) without the directions that are within their rounding, `noise` (m, c)."""
    sd = np.sqrt(np.where(cov.diagonal(0, 1, 2) > noise, cov.diagonal(0, 1, 2), 0))
    cov = np.where(outer(sd, sd) > 0, cov, 0)
    corr = correlations(cov, sd)
    broken = np.flatnonzero(~is_positive_definite(corr, -EPSILON))
    if len(broken):
        values, vectors = np.linalg.eigh(corr[broken])
        shares = np.where(sd > 0, noise / sd**2, 0)[broken]
        values[values < np.einsum("nij,ni->nj", vectors**2, shares)] = 0
        root = sd[broken, :, None] * vectors * np.sqrt(values)[:, None]
        cov[broken] = root @ flip(root)
    return (cov + flip(cov)) / 2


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
        self.corr, self.sd, self.unit = corr, sd, np.where(sd > 0, sd, 1)
        self.noise = EPSILON * (1 + np.sqrt(k) / 2)  # the backward error in a correlation

        regular = is_positive_definite(np.ascontiguousarray(corr[:, :k, :k]), -4 * self.noise)
        regular = regular & sd[:, :k].all(axis=1)
        if not regular.all():
            raise SingularBlockError(int(regular.argmin()))
        root = np.linalg.cholesky(corr[:, :k, :k])
        explained = _solved(root, corr[:, :k, k:])
        self.inverse_root = _solved(root, np.broadcast_to(np.eye(k), root.shape))
        self.slopes = flip(explained) @ self.inverse_root

        self.standard = standard = values / sd[:, :k]
        if len(root) == len(values):
            whitened = _solved(root, standard[:, :, None])[:, :, 0]
        else:
            whitened = _solved(root, standard.T[None])[0].T
        self.weights = times(flip(self.inverse_root), whitened)
        self.radius = length(whitened, axis=1)
        self.log_volume = np.log(root.diagonal(0, 1, 2) * sd[:, :k]).sum(axis=1)
        self.shift = times(flip(explained), whitened) * sd[:, k:]

        self.leverage = 1 + np.square(self.slopes).sum(axis=2)
        self.condition = np.square(self.inverse_root).sum(axis=(1, 2))
        self.left = corr[:, k:, k:] - flip(explained) @ explained
        if self.left.size:
            self.left = _semidefinite(self.left, 2 * self.noise * self.leverage)
        self.k, self.others = k, self.order[:, k:]

    def gaussian(self) -> Dense:
        sd = self.sd[:, self.k :]
        return Dense(self.left * outer(sd, sd))

    def _least_share(self, limited: Array, variance: Array) -> Array:
        """(n,): the least eigenvalue of the limited ones' correlations, rounding aside."""
        if not 1 < limited.shape[1] <= _MOST_PINCHED:
            return np.ones(len(limited))
        sd = deviations(self.left) * limited
        values = np.linalg.eigvalsh(correlations(self.left, sd))
        floor = np.where(sd > 0, variance / sd**2, 0).sum(axis=1, keepdims=True)
        return np.where(values > floor, values, 1).min(axis=1)

    def rounding(self, lower: Array, upper: Array, mean: Array) -> Rounding:
        limited, weight = np.isfinite(lower) | np.isfinite(upper), length(self.weights, axis=1)
        variance, unit = 2 * self.noise * self.leverage, self.unit[:, self.k :]
        moved = 2 * self.noise * np.sqrt(self.leverage) * weight[:, None]
        moved = moved + EPSILON * np.abs(mean) / unit
        sd = deviations(self.left) * np.sqrt(self._least_share(limited, variance))[:, None]
        drift, stretch = (
            np.hypot.reduce(np.where(limited & (sd > 0), x, 0), axis=1, initial=0)
            for x in (moved / sd, variance / sd**2)
        )
        # A coordinate that the observed ones determine may be on either side of a limit beside it.
        nearest = np.minimum(np.abs(lower - mean), np.abs(upper - mean)) / unit
        undecided = (sd == 0) & (nearest < _REACH * np.sqrt(variance) + moved)
        undecided &= self.sd[:, self.k :] > 0
        return Rounding(
            log_volume=self.noise * self.condition + EPSILON * np.abs(np.log(self.unit)).sum(1),
            distance=2 * self.noise * (1 + np.where(weight > 0, weight / self.radius, 0) ** 2),
            drift=np.where(undecided.any(axis=1), np.inf, drift),
            stretch=stretch,
        )
