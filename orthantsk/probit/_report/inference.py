"""Confidence intervals, and Wald and likelihood-ratio tests."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from orthantsk._input import arrays, parameters
from orthantsk._typing import Array

_CORRELATIONS = ("correlation", "loadings", "ar_coef", "rho")
_SINGULAR = 1e-10  # the least eigenvalue of the restrictions' correlation


def critical_value(level: float) -> float:
    level = parameters.number("level", level, 1e-12, 1 - 1e-12, "between 0 and 1")
    return float(ndtri((1 + level) / 2))


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """The reported parameters: the coefficients, followed by the covariance's `entries`."""

    names: list[str]
    params: Array
    covariance: Array
    std_errors: Array
    """Infinite where unavailable."""
    entries: list[tuple[str, tuple[int, ...]]]
    """The name of each one's array in `Model.parts`, and its index there."""
    largest_correlation: float = 1.0
    """The end of the range of a correlation, which only a spatial rho has elsewhere."""

    @property
    def n_coefficients(self) -> int:
        return len(self.params) - len(self.entries)

    def conf_int(self, level: float) -> Array:
        """The intervals (n_params, 2). Those of correlations and variances stay in their range."""
        sides, errors = critical_value(level) * np.array([-1, 1]), self.std_errors
        found = self.params[:, None] + sides * errors[:, None]
        for k, (part, place) in enumerate(self.entries, self.n_coefficients):
            value, error = self.params[k], errors[k]
            if part in _CORRELATIONS:  # by Fisher's transformation
                end = self.largest_correlation
                value = np.clip(value / end, -1 + 1e-15, 1 - 1e-15)
                found[k] = end * np.tanh(np.arctanh(value) + sides * error / end / (1 - value**2))
            elif place[0] == place[1]:
                # A variance's error grows with it, yet is not 0 at 0: take a shifted logarithm.
                shifted = value + 2 * error
                if 0 < error < np.inf:
                    found[k] = value + shifted * np.expm1(sides * error / shifted)
                found[k] = np.maximum(found[k], 0)
        return found

    def _named(self, name: Any) -> Array:
        """The rows that pick one parameter or, for the name of a column, all its coefficients."""
        names = np.array(self.names, dtype=str)
        chosen = names == name
        chosen = chosen if chosen.any() else np.char.startswith(names, f"{name}[")
        if not chosen.any():
            raise ValueError(f"{name!r} is not a parameter; those are {self.names}.")
        return np.eye(len(names))[chosen]

    def _restrictions(self, given: Any) -> Array:
        given = [given] if isinstance(given, str | Mapping) else list(given)
        if not all(isinstance(one, str | Mapping) for one in given):
            return np.atleast_2d(arrays.vector("restrictions", given, len(self.params)))
        if not given:
            raise ValueError("restrictions is empty; name at least one parameter.")
        rows = []
        for one in given:
            terms = {one: 1} if isinstance(one, str) else one
            weights = arrays.numbers("restrictions", list(terms.values()))
            picks = [self._named(name) for name in terms]
            if len({pick.shape for pick in picks}) != 1:
                raise ValueError(f"The names in {one!r} must stand for equally many parameters.")
            rows.append(np.tensordot(weights, picks, 1))
        return np.vstack(rows)

    def ratios(
        self, numerators: Any, denominator: Any, level: float
    ) -> tuple[list[str], Array, Array, Array]:
        """Their names, values, standard errors and Fieller's intervals (k, 2)."""
        numerators = [numerators] if isinstance(numerators, str) else list(numerators)
        if not numerators:
            raise ValueError("numerators is empty; name at least one parameter.")
        above = np.concatenate([self._named(name).argmax(axis=1) for name in numerators])
        below, *others = self._named(denominator).argmax(axis=1)
        if others:
            raise ValueError(f"denominator must be one parameter, such as {self.names[below]!r}.")
        if not (bottom := self.params[below]):
            raise ValueError(f"The denominator {self.names[below]} is 0.")
        values, cov = self.params[above] / bottom, self.covariance / bottom**2
        # The interval holds each r for which the test of numerator = r denominator passes.
        drift = values * cov[below, below] - cov[above, below]
        variances = np.maximum(cov[above, above] + values * (drift - cov[above, below]), 0)
        is_known = np.isfinite(self.std_errors[above] + self.std_errors[below])
        ends, squared = np.tile([-np.inf, np.inf], (len(above), 1)), critical_value(level) ** 2
        if (clearance := 1 - squared * cov[below, below]) > 0:
            reach = np.sqrt((squared * drift) ** 2 + clearance * squared * variances)
            offsets = squared * drift[:, None] + np.outer(reach, [-1, 1])
            ends[is_known] = (values[:, None] + offsets / clearance)[is_known]
        names = [f"{self.names[k]} / {self.names[below]}" for k in above]
        return names, values, np.where(is_known, np.sqrt(variances), np.inf), ends

    def wald_test(self, restrictions: Any, value: Any) -> tuple[float, int]:
        """The statistic and its degrees of freedom."""
        matrix = self._restrictions(restrictions)
        if (unknown := matrix.any(axis=0) & np.isinf(self.std_errors)).any():
            name = self.names[unknown.argmax()]
            raise ValueError(
                f"{name} has no standard error, so it cannot be tested; see summary()."
            )
        cov = matrix @ self.covariance @ matrix.T
        unit = np.sqrt(np.maximum(np.diag(cov), 1e-300))
        corr = cov / unit / unit[:, None]
        if np.linalg.eigvalsh(corr)[0] < _SINGULAR:
            raise ValueError(
                "The restrictions are redundant, or there are more of them than clusters."
            )
        gap = (matrix @ self.params - arrays.vector("value", value, len(matrix))) / unit
        return float(gap @ np.linalg.solve(corr, gap)), len(matrix)


@dataclass(frozen=True, kw_only=True)
class Maximum:
    """What a likelihood-ratio test needs of each fit."""

    log_likelihood: float
    error: float
    n_params: int
    cov_type: str
    is_penalised: bool
    checksum: float | None
    """From `Sample.checksum`. Old pickles have none."""


def likelihood_ratio_test(first: Maximum, second: Maximum) -> tuple[float, int]:
    """The statistic and its degrees of freedom, for nested models in either order."""
    if any(fit.is_penalised or fit.cov_type in ("cluster", "survey") for fit in (first, second)):
        raise ValueError(
            "A likelihood ratio is not chi-square under a penalty, clusters or survey weights. Use "
            "wald_test."
        )
    sums = [fit.checksum for fit in (first, second) if fit.checksum is not None]
    if len(sums) == 2 and not np.isclose(sums[0], sums[1], rtol=1e-10, atol=0):
        raise ValueError("The two models were fitted to different outcomes or weights.")
    small, large = sorted((first, second), key=lambda fit: fit.n_params)
    increase, df = large.log_likelihood - small.log_likelihood, large.n_params - small.n_params
    noise = 0.01 + 4 * np.hypot(large.error, small.error)
    if not df or increase < -noise:
        raise ValueError(
            "The models are not nested, or one has not converged: neither has both more "
            "parameters and a higher likelihood. Compare aic_ or bic_."
        )
    return 2 * max(increase, 0.0), df
