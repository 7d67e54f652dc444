"""The map from the engine's derivatives to those in a structure's arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import length
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._typing import Array, Poll

VECTORS = ("mean", "lower", "upper")


class Linear(NamedTuple):
    """Derivatives of n problems, in a form that keeps its errors under a linear map."""

    rows: Array
    """(n, 1 + parts, ...): the value, then deviations whose squares sum to its variance."""
    bound: Array
    """(n, ...): the error that the parts cannot show."""

    @classmethod
    def of(cls, value: Array, deviations: Array, bound: Array) -> Linear:
        return cls(np.concatenate([value[:, None], deviations], axis=1), bound)

    def times(self, factor: Array | float) -> Linear:
        """For a factor that all the problems share."""
        return Linear(self.rows * factor, self.bound * np.abs(factor))

    def each(self, function: Callable[[Array], Array]) -> Linear:
        """For a map on the last axes whose coefficients are all positive or 0."""
        return Linear(function(self.rows), function(self.bound))

    def error(self) -> Array:
        random = length(self.rows[:, 1:], axis=1) if self.rows.shape[1] > 1 else 0.0
        return np.nan_to_num(np.hypot(random, self.bound), nan=np.inf, posinf=np.inf)


class Structure:
    """The arguments that state one covariance. Each map returns at least the `names` asked for.

    This base class has no arguments, and serves where only the limits, the mean or df are wanted.
    """

    entrywise: ClassVar[tuple[str, ...]] = ()
    """The arguments that add to the covariance's own entries."""

    def from_graph(
        self, names: tuple[str, ...], log_noise: Linear, coef: Linear, poll: Poll
    ) -> dict[str, Linear]:
        """From the derivatives in its autoregression, in the caller's units."""
        raise NotImplementedError

    def from_matrix(self, names: tuple[str, ...], cov: Linear, poll: Poll) -> dict[str, Linear]:
        """From the symmetric derivatives in its covariance."""
        raise NotImplementedError

    def unit(self, name: str, sd: Array) -> Array | None:
        """A large change in each entry of an argument, for coordinates with these deviations.

        It is None for a dimensionless argument that acts on all the coordinates at once.
        """
        raise NotImplementedError


def _largest(values: Array) -> Array:
    return values.reshape(len(values), -1).max(axis=1, initial=0)


def differentiated(
    found: dict[str, Linear],
    names: tuple[str, ...],
    structure: Structure,
    sd: Array,
    answers: Answers,
) -> Differentiated:
    """The derivatives with these `names`, with their errors and their noise.

    As in `results/derivatives.py`, an error is judged by the largest derivative of its kind, or by
    the largest in a limit. So `found` must have the `VECTORS`, whether or not they are wanted.
    """
    mean, lower, upper = (np.abs(found[name].rows[:, 0]) * sd for name in VECTORS)
    first_order = np.maximum(mean, np.minimum(np.maximum(lower, upper), 1))
    fields, noise = {}, np.zeros(len(first_order))
    for name in names:
        value, error = found[name].rows[:, 0].copy(), found[name].error()
        if np.isnan(value).any():
            raise ValueError("The gradient overflows: lower or upper is too far in the tail.")
        unit = sd if name in VECTORS else structure.unit(name, sd)
        if unit is None:  # it may still miss as much as one wall does
            error = np.hypot(error, (found["mean"].bound * sd).max(axis=1, keepdims=True))
        fields[name], fields[f"{name}_std_error"] = value, error
        least = first_order.sum(axis=1) if unit is None else first_order.max(axis=1)
        size, error = (_largest(x * (1 if unit is None else unit)) for x in (np.abs(value), error))
        # The floor is a little above what the quadratures allow for underflow.
        noise = np.maximum(noise, error / np.maximum(np.maximum(size, least), 1e-250))
    return Differentiated(fields, answers, np.nan_to_num(noise, nan=np.inf, posinf=np.inf))
