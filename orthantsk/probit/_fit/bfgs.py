"""The steps of BFGS, up a log-likelihood."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np

from orthantsk._typing import Array

_MAX_THETA_STEP = 0.75  # the covariance parameters are of order 1
_LEAST_EIGENVALUE = 1e-10  # of a matrix to be inverted, with its diagonal scaled to 1


def inverse(information: Array, least: float = _LEAST_EIGENVALUE) -> Array:
    """The inverse of a symmetric matrix, after its eigenvalues are made positive."""
    unit = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    values, vectors = np.linalg.eigh(information / unit / unit[:, None])
    vectors /= unit[:, None]
    return vectors / np.maximum(np.abs(values), least) @ vectors.T


def root_of(covariance: Array) -> Array:
    """Its principal axes as columns, each one standard error long."""
    unit = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    return np.asarray(unit[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14)))


class Evaluated(Protocol):
    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...


E = TypeVar("E", bound=Evaluated)


@dataclass(kw_only=True)
class Bfgs(Generic[E]):
    params: Array
    """The coefficients, and then theta."""
    n_coefficients: int
    tol: float
    verbose: int
    n_iter: int = 0
    inverse_hessian: Array = field(init=False)
    """The current approximation, for minus the objective."""
    last: E = field(init=False)

    def _line_search(
        self, trial: Callable[[Array], E | None], now: E, step: Array
    ) -> tuple[Array, E] | None:
        """Backtrack until Armijo's condition holds. Returns the step and its evaluation."""
        longest = np.abs(step[self.n_coefficients :]).max(initial=0)
        step = step / max(longest / _MAX_THETA_STEP, 1)
        for _ in range(25):
            expected = step @ now.gradient
            found = trial(self.params + step)
            increase = -np.inf if found is None else found.value - now.value
            if found is not None and increase >= 1e-4 * expected:
                return step, found
            step = step * np.clip(np.nan_to_num(0.5 * expected / (expected - increase)), 0.1, 0.5)
        return None

    def climb(self, trial: Callable[[Array], E | None], now: E, n_steps: int) -> bool:
        """Take up to `n_steps`, and return whether it has converged.

        `trial` evaluates some parameters, or gives None if they are invalid.
        """
        for taken in range(n_steps + 1):
            self.last = now
            step = self.inverse_hessian @ now.gradient
            if step @ now.gradient < self.tol:
                return True
            moved = self._line_search(trial, now, step) if taken < n_steps else None
            if moved is None:
                break
            step, found = moved
            change, now = now.gradient - found.gradient, found
            self.params, self.n_iter = self.params + step, self.n_iter + 1
            if (curvature := step @ change) > 0:
                scaled_change = self.inverse_hessian @ change / curvature
                half = np.outer(
                    step, (1 + change @ scaled_change) / curvature * step / 2 - scaled_change
                )
                self.inverse_hessian = self.inverse_hessian + half + half.T
            if self.verbose:
                print(f"Iteration {self.n_iter}: objective {now.value:.6f}", file=sys.stderr)
        return False
