"""A log probability or likelihood and its derivatives in NumPy, as a function of arrays alone."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from orthantsk._autodiff import batch
from orthantsk._autodiff.batch import Arrays, batch_shape, n_own_axes
from orthantsk._autodiff.blocks import SplitRows
from orthantsk._typing import Array
from orthantsk.estimators.auto import AutoEstimator
from orthantsk.problem import OrthantProblem

DIFFERENTIABLE = ("upper", "lower", "mean", "cov")

# The asymmetry in a correlation that is averaged away. Single precision and the steps of gradient
# checkers stay below this, while a Cholesky factor or a half-filled matrix does not.
_ASYMMETRY = 1e-3


def _symmetric(cov: Array) -> Array:
    """Average the entries that are near their mirror images. `OrthantProblem` reports the rest."""
    with np.errstate(all="ignore"):
        sd, mirror = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)), cov.swapaxes(-1, -2)
        near = np.abs(cov - mirror) <= _ASYMMETRY * sd[..., None] * sd[..., None, :]
        return np.where(near, cov / 2 + mirror / 2, cov)


def _unpadded(name: str, value: Array) -> Array:
    while value.ndim > n_own_axes(name) and len(value) == 1:
        value = value[0]
    return value


def _shaped(given: Arrays, found: dict[str, Any]) -> Arrays:
    """With all the batch axes of the arguments."""
    shape, size = batch_shape(given), given["cov"].shape[-1]
    return {name: np.reshape(x, shape + (size,) * n_own_axes(name)) for name, x in found.items()}


@dataclass(frozen=True)
class LogCdf:
    """log P as a function of arrays of doubles. Equal ones share what JAX has compiled."""

    df: float | None
    """The df that all rows share. If each row has its own, they come among the arrays instead."""
    repair: bool
    seed: int
    options: tuple[tuple[str, Any], ...]
    smooth: bool
    censored: bool
    """Whether equal limits are observed values, whose density counts."""
    gives_nan: bool
    """Whether a row of invalid numbers gives NaN, rather than an error."""

    def _problem(self, given: Arrays) -> OrthantProblem:
        given = given | {"cov": _symmetric(given["cov"])}
        # Without the axes that only pad it, an argument's errors point to the caller's entry.
        bare: dict[str, Any] = {name: _unpadded(name, x) for name, x in given.items()}
        bare.setdefault("df", self.df)
        return OrthantProblem(**bare, repair=self.repair)

    def _estimator(self) -> AutoEstimator:
        return AutoEstimator(**dict(self.options), smooth=self.smooth, random_state=self.seed)

    def _value(self, given: Arrays) -> Arrays:
        problem, estimator = self._problem(given), self._estimator()
        if self.censored:
            log_prob = estimator.estimate_censored(problem).log_prob
        elif self.smooth:
            log_prob = estimator.estimate(problem).log_prob
        else:
            log_prob = SplitRows(problem, estimator).log_prob()
        return _shaped(given, {"log_prob": log_prob})

    def _gradient(self, wanted: tuple[str, ...], given: Arrays) -> Arrays:
        """If the function is smooth, its value comes too."""
        problem, estimator = self._problem(given), self._estimator()
        if not (self.smooth or self.censored):
            return _shaped(given, SplitRows(problem, estimator).derivatives(wanted))
        task = estimator.gradient_censored if self.censored else estimator.gradient
        found: Any = task(problem, wrt=wanted)
        return _shaped(given, found.derivatives | {"log_prob": found.log_prob})

    def value(self, given: Arrays) -> Array:
        """Of each row."""
        if 0 not in batch_shape(given):
            try:
                return self._value(given)["log_prob"]
            except ValueError:
                if not self.gives_nan:
                    raise
        results = batch.filled(given, ("log_prob",), np.nan)
        batch.put_where_valid(results, given, batch.plausible_rows(given, self.repair), self._value)
        return results["log_prob"]

    def derivatives(self, given: Arrays, log_prob: Array, wanted: tuple[str, ...]) -> Arrays:
        """For rows whose value is known. They are 0 where that is -inf, and NaN where it is NaN."""
        results = batch.filled(given, wanted, 0.0)
        for array in results.values():
            array[np.isnan(log_prob)] = np.nan
        put = batch.put_where_valid if self.gives_nan else batch.put
        put(results, given, np.flatnonzero(log_prob > -np.inf), partial(self._gradient, wanted))
        return results

    def value_and_gradient(
        self, given: Arrays, wanted: tuple[str, ...] = DIFFERENTIABLE
    ) -> tuple[Array, Arrays]:
        """The same value, and each row's derivatives in the `wanted` arguments."""
        if self.smooth:  # one pass gives both, unless some row is invalid or impossible
            with suppress(ValueError):
                found = self._gradient(wanted, given)
                return found.pop("log_prob"), found
        log_prob = self.value(given)
        return log_prob, self.derivatives(given, log_prob, wanted)
