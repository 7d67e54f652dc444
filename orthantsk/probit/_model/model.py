"""A probit model at one value of its parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from orthantsk._typing import Array

Parts = dict[str, Array]
"""The arrays that make up the covariance, named as the fitted attributes are."""
EFFECT_PARTS = ("random_covariance", "effect_covariance")
STORED_PARTS = ("correlation", "loadings", "covariance", "ar_coef", *EFFECT_PARTS)


def lags(n: int) -> Array:
    return np.abs(np.arange(n)[:, None] - np.arange(n))


def powers(rho: Array, n: int) -> Array:
    """The correlations of an AR(1) process."""
    return np.cumprod(np.append(1, np.full(n - 1, rho)))[lags(n)]


def factor_correlation(loadings: Array) -> Array:
    """The correlations (J, J) that loadings (J, factors) imply."""
    return np.where(lags(len(loadings)), loadings @ loadings.T, 1)


def square_root(cov: Array) -> Array:
    """An R for which `cov` is R R'. It may be singular."""
    unit = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    values, vectors = np.linalg.eigh(cov / unit / unit[:, None])
    return unit[:, None] * vectors[:, ::-1] * np.sqrt(np.maximum(values[::-1], 0))


def with_constant(X: Array) -> Array:
    return np.concatenate([X, np.ones((*X.shape[:-1], 1))], axis=-1)


def effect_design(X: Array, columns: Array) -> Array:
    """What each of q random effects is multiplied by in each utility: (..., J, q)."""
    return with_constant(X)[..., columns] * (columns >= 0)


def panel_columns(matrix_shape: tuple[int, ...], base: int) -> Array:
    """`Model.effect_columns` for an intercept of each alternative but the base."""
    return np.where(np.delete(np.eye(matrix_shape[0]), base, axis=1), matrix_shape[1] - 1, -1)


@dataclass(frozen=True, kw_only=True)
class Model:
    """Utilities are `means` + `effect_design` times a group's random effects + errors.

    Whatever is computed from `parts` is analytic in them, so a complex step differentiates it.
    """

    matrix: Array
    """(J, columns and the constant)"""
    thresholds: Array
    parts: Parts
    base: int | None
    """The alternative whose error is zero, where only differences count."""
    effect_columns: Array
    """(J, q): the column of `matrix` that each random effect adds to, or -1 for none."""
    df: float | None
    effect_units: Array | float = 1.0
    """(q,): the deviation of a typical level, where a relatedness matrix multiplies a variance."""
    mean_offset: Array | float = 0.0
    """(t, J): added to the mean utilities of each unit, for a Hessian by finite differences."""
    width_offset: Array | float = 0.0
    """The same, added to the upper limits of the events that have two finite limits."""

    @property
    def n_outcomes(self) -> int:
        return len(self.matrix)

    @property
    def n_effects(self) -> int:
        return self.effect_columns.shape[1]

    @property
    def is_serial(self) -> bool:
        return "ar_coef" in self.parts

    def of_outcome(self, j: int) -> Model:
        """With only utility j, for its margin."""
        return replace(self, matrix=self.matrix[[j]], effect_columns=self.effect_columns[[j]])

    def means(self, X: Array) -> Array:
        flat = X.reshape(np.prod(X.shape[:-1]), X.shape[-1])
        return (flat @ self.matrix[:, :-1].T + self.matrix[:, -1]).reshape(*X.shape[:-1], -1)

    def effect_design(self, X: Array) -> Array:
        return effect_design(X, self.effect_columns) * self.effect_units

    def own_errors(self) -> Array:
        """The covariance of one row's errors, without the base."""
        if self.base is not None:
            return self.parts["covariance"]
        if "correlation" in self.parts:
            return self.parts["correlation"]
        return factor_correlation(self.parts["loadings"])

    def regularity(self) -> float:
        """The least eigenvalue of `own_errors` over the mean one. It is 0 if they are singular."""
        values = np.linalg.eigvalsh(self.own_errors())
        return values[0] / values.mean()

    def errors(self) -> Array:
        """The covariance of all outcomes' errors in one row."""
        cov = self.own_errors()
        if self.base is not None:
            spread = np.delete(np.eye(self.n_outcomes), self.base, axis=1)
            cov = spread @ cov @ spread.T
        return cov

    @property
    def ar_coef(self) -> Array:
        return self.parts.get("ar_coef", np.array(0.0))

    def errors_over(self, lags: Array) -> Array:
        """The covariances (n, t J, t J) of the errors in rows that are `lags` (n, t, t) apart."""
        return np.kron(self.ar_coef**lags, self.errors())

    def effects(self) -> Array:
        """The covariance of the random effects."""
        found = (self.parts[name] for name in EFFECT_PARTS if name in self.parts)
        return next(found, np.zeros((0, 0)))

    def effect_root(self) -> Array:
        """A square root R of `effects`, which is R R'."""
        if "effect_root" in self.parts:
            return self.parts["effect_root"]
        return square_root(self.effects())
