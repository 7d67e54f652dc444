"""Maximum likelihood: BFGS from the outer product of the scores, then the information matrix."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field

import numpy as np

from orthantsk._engine.tasks.likelihood import Settings, SingularError
from orthantsk._typing import Array
from orthantsk.probit._fit.hessian import structured_hessian
from orthantsk.probit._fit.likelihood import Evaluation, Likelihood
from orthantsk.probit._fit.penalty import Penalty

_MAX_THETA_STEP = 0.75  # the covariance parameters are of order 1
_LEAST_REGULAR = 1e-8  # far enough from singular that a Hessian's differences stay inside
_DIFFERENCE = 1e-4  # in standard errors; the gradient is smooth to many more digits
_LEAST_EIGENVALUE = 1e-10  # of a matrix to be inverted, with its diagonal scaled to 1


def inverse(information: Array, least: float = _LEAST_EIGENVALUE) -> Array:
    """The inverse of a symmetric matrix, after its eigenvalues are made positive."""
    unit = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    values, vectors = np.linalg.eigh(information / unit / unit[:, None])
    vectors /= unit[:, None]
    return vectors / np.maximum(np.abs(values), least) @ vectors.T


@dataclass
class Search:
    """Maximises the log-likelihood less a penalty."""

    likelihood: Likelihood
    penalty: Penalty
    params: Array
    tol: float
    verbose: int
    n_iter: int = 0
    inverse_hessian: Array = field(init=False)
    """BFGS's current approximation, for minus the objective."""
    last: Evaluation = field(init=False)

    def evaluate(
        self, params: Array, settings: Settings | None = None, outer: bool = False
    ) -> Evaluation:
        found, (cost, grad_cost) = self.likelihood(params, settings, outer), self.penalty(params)
        return found._replace(value=found.value - cost, gradient=found.gradient - grad_cost)

    def _trial(self, params: Array, settings: Settings | None) -> Evaluation | None:
        """The evaluation, or None where the model is invalid or nearly singular."""
        model = self.likelihood.family.model(params)
        if model.regularity() * (1 - model.ar_coef**2) < _LEAST_REGULAR:
            return None
        try:
            with np.errstate(all="ignore"):
                found = self.evaluate(params, settings)
        except SingularError:
            return None
        return found if np.isfinite(found.gradient).all() else None

    def _line_search(
        self, now: Evaluation, step: Array, settings: Settings | None
    ) -> tuple[Array, Evaluation] | None:
        """Backtrack until Armijo's condition holds. Returns the step and its evaluation."""
        longest = np.abs(step[self.likelihood.n_coefficients :]).max(initial=0)
        step = step / max(longest / _MAX_THETA_STEP, 1)
        for _ in range(25):
            expected = step @ now.gradient
            found = self._trial(self.params + step, settings)
            increase = -np.inf if found is None else found.value - now.value
            if found is not None and increase >= 1e-4 * expected:
                return step, found
            step = step * np.clip(np.nan_to_num(0.5 * expected / (expected - increase)), 0.1, 0.5)
        return None

    def run_bfgs(self, now: Evaluation, n_steps: int, settings: Settings | None = None) -> bool:
        """Up to `n_steps` of BFGS under fixed proposals. Returns whether it has converged."""
        for taken in range(n_steps + 1):
            self.last = now
            step = self.inverse_hessian @ now.gradient
            if step @ now.gradient < self.tol:
                return True
            moved = self._line_search(now, step, settings) if taken < n_steps else None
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

    def run(self, max_iter: int, prior: Array, by_hessian: bool, damping: float) -> bool:
        """Refresh the proposals after 2, 6, 18, ... steps, and stop at a maximum after a refresh.

        The first two rounds start BFGS from the outer product of the scores. That may be nearly
        singular, so `prior` is added to it, and its diagonal in theta grows by the share `damping`.
        With `by_hessian` they start from the Hessian, and that sum only scales its differences.
        """
        for round_ in range(max_iter + 2):
            self.likelihood.refresh(self.params)
            now, before = self.evaluate(self.params, outer=round_ < 2), self.n_iter
            if round_ < 2:
                ridge = damping * np.diag(now.outer)
                ridge[: self.likelihood.n_coefficients] = 0
                self.inverse_hessian = inverse(
                    now.outer + np.diag(ridge) + self.penalty.curvature(self.params) + prior
                )
            if round_ < 2 and by_hessian:
                self.inverse_hessian = inverse(self.hessian())
            converged = self.run_bfgs(now, min(2 * 3**round_, max_iter - self.n_iter))
            if self.n_iter == before or (converged and round_):
                break
        return converged

    def hessian(self) -> Array:
        """Minus the second derivatives."""
        found = structured_hessian(self.likelihood, self.params)
        return (
            self._by_differences() if found is None else self.penalty.hessian(self.params) - found
        )

    def _by_differences(self) -> Array:
        """The same, from a difference of the exact gradient for each parameter."""
        base = self.evaluate(self.params).gradient
        # Along these axes the curvature is about 1, so one step size suits them all.
        unit = np.sqrt(np.diag(self.inverse_hessian))
        values, vectors = np.linalg.eigh(self.inverse_hessian / unit / unit[:, None])
        axes = unit[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14))
        changes = [base - self.evaluate(self.params + _DIFFERENCE * a).gradient for a in axes.T]
        whitened = np.reshape(changes, axes.shape) @ axes / _DIFFERENCE
        unwhiten = np.linalg.inv(axes)
        return unwhiten.T @ (whitened + whitened.T) / 2 @ unwhiten
