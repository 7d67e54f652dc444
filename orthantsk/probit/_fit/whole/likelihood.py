"""The likelihood of a latent Gaussian, and the curvature of its approximation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from orthantsk._typing import Array
from orthantsk.problem import OrthantProblem

# Tolerances for the sites. A gradient is off by about this many standard errors.
FOR_A_SEARCH, FOR_A_HESSIAN = 1e-3, 1e-4
_DIFFERENCE = 0.02  # of an axis
_LONGEST_AXIS = 0.5  # in theta, which is of order 1


class Approximate(NamedTuple):
    value: float
    gradient: Array
    converged: bool = True
    """Whether the sites did."""


class WholeLikelihood(ABC):
    """A function of `n_coefficients` coefficients, followed by the covariance's theta."""

    n_coefficients: int

    @abstractmethod
    def approximate(self, params: Array, tolerance: float) -> Approximate | None:
        """By expectation propagation, less the `penalty`. It is None for invalid parameters."""

    @abstractmethod
    def problem(self, params: Array) -> OrthantProblem:
        """The box whose probability is the likelihood."""

    def penalty(self, params: Array) -> float:
        return 0.0

    def scales(self, params: Array) -> Array:
        """For each of theta, a change that alters the dependence by about as much as there is."""
        return np.ones(len(params) - self.n_coefficients)

    def shortened(self, axes: Array) -> Array:
        """Directions (params, k), made short enough for the likelihood to be nearly quadratic."""
        longest = np.abs(axes[self.n_coefficients :]).max(axis=0, initial=0)
        return np.asarray(axes / np.maximum(longest / _LONGEST_AXIS, 1))

    def gradient(self, params: Array) -> Array | None:
        """Accurate enough for its differences."""
        found = self.approximate(params, FOR_A_HESSIAN)
        return None if found is None else found.gradient


def covariance_along(
    gradient: Callable[[Array], Array | None], params: Array, base: Array, axes: Array
) -> Array:
    """A root (params, k) of the inverse of minus the Hessian, within the span of some `axes`.

    `base` is the gradient at `params`. Each axis should be about one standard error long. An
    eigenvalue of the wrong sign is flipped.
    """
    changes = []
    for axis in axes.T:
        steps = _DIFFERENCE * (-0.5) ** np.arange(20)  # a later one is valid, if the first is not
        tries = ((step, gradient(params + step * axis)) for step in steps)
        step, moved = next((step, moved) for step, moved in tries if moved is not None)
        changes.append((base - moved) / step)
    information = np.reshape(changes, axes.T.shape) @ axes
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    return np.asarray(axes @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-10)))
