"""The wrappers' values and their derivatives in NumPy, as functions of arrays alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from orthantsk._autodiff import batch
from orthantsk._autodiff.batch import Arrays, batch_shape, n_own_axes
from orthantsk._autodiff.blocks import SplitRows
from orthantsk._typing import Array
from orthantsk.estimators.auto import AutoEstimator
from orthantsk.problem import OrthantProblem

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


@dataclass(frozen=True)
class Function(ABC):
    """A function of arrays of doubles. Equal ones share what JAX has compiled."""

    df: float | None
    """The df that all rows share. If each row has its own, they come among the arrays instead."""
    repair: bool
    seed: int
    options: tuple[tuple[str, Any], ...]
    smooth: bool
    gives_nan: bool
    """Whether a row of invalid numbers gives NaN, rather than an error."""
    n_value_axes: ClassVar[int] = 0
    """Of one row's value. A derivative has those, and then its argument's own."""
    is_exact_if_independent: ClassVar[bool] = False
    """Whether a `cov` that is only variances leaves nothing for `smooth` to do."""

    @abstractmethod
    def _value(self, given: Arrays) -> Any:
        """Of rows that are all valid."""

    @abstractmethod
    def _gradient(self, wanted: tuple[str, ...], given: Arrays) -> dict[str, Any]:
        """The derivatives by name. If the function is smooth, its "value" comes too."""

    def shape_of(self, name: str, given: dict[str, Any]) -> tuple[int, ...]:
        """That of the "value", or of its derivative in an argument."""
        n_axes = self.n_value_axes + n_own_axes(name)
        return batch_shape(given) + (given["cov"].shape[-1],) * n_axes

    def _shaped(self, given: Arrays, found: dict[str, Any]) -> Arrays:
        return {name: np.reshape(x, self.shape_of(name, given)) for name, x in found.items()}

    def _shaped_value(self, given: Arrays) -> Arrays:
        return self._shaped(given, {"value": self._value(given)})

    def _shaped_gradient(self, wanted: tuple[str, ...], given: Arrays) -> Arrays:
        return self._shaped(given, self._gradient(wanted, given))

    def _problem(self, given: Arrays) -> OrthantProblem:
        given = given | {"cov": _symmetric(given["cov"])}
        # Without the axes that only pad it, an argument's errors point to the caller's entry.
        bare: dict[str, Any] = {name: _unpadded(name, x) for name, x in given.items()}
        bare.setdefault("df", self.df)
        bare.pop("floor", None)
        return OrthantProblem(**bare, repair=self.repair)

    def _estimator(self) -> Any:
        return AutoEstimator(**dict(self.options), smooth=self.smooth, random_state=self.seed)

    def value(self, given: Arrays) -> Array:
        """Of each row."""
        if 0 not in batch_shape(given):
            try:
                return self._shaped_value(given)["value"]
            except ValueError:
                if not self.gives_nan:
                    raise
        results = {"value": np.full(self.shape_of("value", given), np.nan)}
        rows = batch.plausible_rows(given, self.repair)
        batch.put_where_valid(results, given, rows, self._shaped_value)
        return results["value"]

    def derivatives(self, given: Arrays, value: Array, wanted: tuple[str, ...]) -> Arrays:
        """For rows whose value is known. They are 0 where that is -inf, and NaN where it is NaN."""
        results = {name: np.zeros(self.shape_of(name, given)) for name in wanted}
        for array in results.values():
            array[np.isnan(value)] = np.nan
        is_finite = (value > -np.inf).all(axis=tuple(range(-self.n_value_axes, 0)))
        put = batch.put_where_valid if self.gives_nan else batch.put
        put(results, given, np.flatnonzero(is_finite), partial(self._shaped_gradient, wanted))
        return results

    def value_and_gradient(self, given: Arrays, wanted: tuple[str, ...]) -> tuple[Array, Arrays]:
        """The same value, and each row's derivatives in the `wanted` arguments."""
        if self.smooth:  # one pass gives both, unless some row is invalid or impossible
            with suppress(ValueError):
                found = self._shaped_gradient(wanted, given)
                return found.pop("value"), found
        value = self.value(given)
        return value, self.derivatives(given, value, wanted)


class LogCdf(Function):
    def _value(self, given: Arrays) -> Any:
        problem, estimator = self._problem(given), self._estimator()
        if self.smooth:
            return estimator.estimate(problem).log_prob
        return SplitRows(problem, estimator).log_prob()

    def _gradient(self, wanted: tuple[str, ...], given: Arrays) -> dict[str, Any]:
        problem, estimator = self._problem(given), self._estimator()
        if not self.smooth:
            return SplitRows(problem, estimator).derivatives(wanted)
        found = estimator.gradient(problem, wrt=wanted)
        return found.derivatives | {"value": found.log_prob}


class CensoredLogPdf(Function):
    def _value(self, given: Arrays) -> Any:
        return self._estimator().estimate_censored(self._problem(given)).log_prob

    def _gradient(self, wanted: tuple[str, ...], given: Arrays) -> dict[str, Any]:
        found = self._estimator().gradient_censored(self._problem(given), wrt=wanted)
        return found.derivatives | {"value": found.log_prob}


class ArgmaxProba(Function):
    n_value_axes = 1
    is_exact_if_independent = True

    def _value(self, given: Arrays) -> Any:
        return self._estimator().estimate_argmax(self._problem(given)).prob

    def _gradient(self, wanted: tuple[str, ...], given: Arrays) -> dict[str, Any]:
        found = self._estimator().gradient_argmax(self._problem(given), wrt=wanted)
        prob = np.exp(found.log_prob)
        of_logs = found.derivatives.items()
        return {name: (x.T * prob.T).T for name, x in of_logs} | {"value": prob}


class ExpectedMaximum(Function):
    is_exact_if_independent = True

    def _estimate(self, given: Arrays, wanted: tuple[str, ...] | None) -> Any:
        floor = _unpadded("floor", given["floor"])
        return self._estimator().estimate_max(self._problem(given), floor=floor, wrt=wanted)

    def _value(self, given: Arrays) -> Any:
        return self._estimate(given, None).value

    def _gradient(self, wanted: tuple[str, ...], given: Arrays) -> dict[str, Any]:
        found = self._estimate(given, wanted)
        return found.derivatives | {"value": found.value}
