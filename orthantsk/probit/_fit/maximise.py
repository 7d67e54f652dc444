"""Maximum likelihood: BFGS from the outer product of the scores, then the information matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from orthantsk._engine.tasks.likelihood import Settings, SingularError
from orthantsk._typing import Array
from orthantsk.probit._fit.bfgs import Bfgs, inverse, root_of
from orthantsk.probit._fit.hessian import structured_hessian
from orthantsk.probit._fit.likelihood import Evaluation, Likelihood
from orthantsk.probit._fit.penalty import Penalty

_LEAST_REGULAR = 1e-8  # far enough from singular that a Hessian's differences stay inside
_DIFFERENCE = 1e-4  # in standard errors; the gradient is smooth to many more digits


@dataclass(kw_only=True)
class Search(Bfgs[Evaluation]):
    """Maximises the log-likelihood less a penalty."""

    likelihood: Likelihood
    penalty: Penalty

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

    def run_bfgs(self, now: Evaluation, n_steps: int, settings: Settings | None = None) -> bool:
        """Up to `n_steps` under fixed proposals. Returns whether it has converged."""
        return self.climb(partial(self._trial, settings=settings), now, n_steps)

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
        axes = root_of(self.inverse_hessian)
        changes = [base - self.evaluate(self.params + _DIFFERENCE * a).gradient for a in axes.T]
        whitened = np.reshape(changes, axes.shape) @ axes / _DIFFERENCE
        unwhiten = np.linalg.inv(axes)
        return unwhiten.T @ (whitened + whitened.T) / 2 @ unwhiten
