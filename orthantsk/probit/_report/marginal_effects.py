"""How the mean probability of each outcome changes with each variable, and how sure that is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.changes import Change, Slope, Switch
from orthantsk.probit._model.model import Model
from orthantsk.probit._report.inference import Estimates
from orthantsk.probit._report.predictor import Predictor

_STEP = 1e-3  # of a parameter, in its standard errors


Average = Callable[[Array, Array | slice], Array]
"""From some rows' derivatives (n, columns), and those rows, to their part of each effect."""


def through_columns(model: Model, X: Array, grad_means: Array, grad_cov: Array) -> Array:
    """Each row's derivatives in each column.

    They come as derivatives in the utilities' means (n, J), and in their covariance (n, J, J),
    which a column with a random coefficient moves too.
    """
    found = grad_means @ model.matrix
    if model.n_effects:
        grad_design = 2 * grad_cov @ model.effect_design(X) @ model.effects() * model.effect_units
        for j, effect in np.argwhere(model.effect_columns >= 0):
            found[:, model.effect_columns[j, effect]] += grad_design[:, j, effect]
    return found[:, :-1]


class Probabilities(Protocol):
    """The k probabilities whose marginal effects a model reports, for a group with no history."""

    def names(self) -> list[str]: ...

    def filled(self, X: Array) -> Array:
        """X without the NaN that the probabilities do not depend on. Any other is an error."""

    def values(self, predictor: Predictor, X: Array) -> Array:
        """(n, k)"""

    def mean_derivatives(self, predictor: Predictor, X: Array, average: Average) -> Array:
        """(k, effects)"""


def _moved(model: Model, slots: Array, estimates: Estimates, k: int, step: float) -> Model | None:
    """The model with parameter k changed, or None if no marginal effect depends on it."""
    n_coefficients = estimates.n_coefficients
    if k < n_coefficients:
        is_moved = np.arange(n_coefficients - len(model.thresholds), n_coefficients) == k
        matrix = model.matrix + step * (slots == k)
        return replace(model, matrix=matrix, thresholds=model.thresholds + step * is_moved)
    part, place = estimates.entries[k - n_coefficients]
    if not part.endswith("covariance"):
        return None
    change = np.zeros_like(model.parts[part])
    change[place] = change[place[::-1]] = step
    return replace(model, parts=model.parts | {part: model.parts[part] + change})


@dataclass(frozen=True, kw_only=True)
class MarginalEffects:
    """The effects (k, changes) on some probabilities, as a weighted mean over the rows of X."""

    probabilities: Probabilities
    X: Array
    weights: Array
    """They sum to 1."""
    changes: list[Change]

    def _average(self, derivatives: Array, rows: Array | slice) -> Array:
        found, weighted = np.zeros(len(self.changes)), derivatives * self.weights[rows, None]
        for k, change in enumerate(self.changes):
            if isinstance(change, Slope):
                found[k] = np.vdot(weighted[:, change.columns], change.derivatives[rows])
        return found

    def under(self, predictor: Predictor) -> Array:
        found = self.probabilities.mean_derivatives(predictor, self.X, self._average)
        for k, change in enumerate(self.changes):
            # A column without a coefficient may say what is available, and must stay as it is.
            if isinstance(change, Switch) and predictor.model.matrix[:, change.columns].any():
                before, after = (
                    self.probabilities.values(predictor, X) for X in change.ends(self.X)
                )
                found[:, k] = self.weights @ (after - before)
        return found

    def _delta_method(
        self, effects: Array, predictor: Predictor, estimates: Estimates, slots: Array
    ) -> tuple[Array, Array]:
        """The effects' variances, and which depend on a parameter without a standard error."""
        jacobian = np.zeros((len(estimates.params), *effects.shape))
        unknown = np.zeros(effects.shape, dtype=bool)
        for k, error in enumerate(estimates.std_errors):
            is_unavailable = np.isinf(error)
            step = _STEP * (abs(estimates.params[k]) + _STEP if is_unavailable else error)
            if not step or (model := _moved(predictor.model, slots, estimates, k, step)) is None:
                continue
            if is_unavailable and k >= estimates.n_coefficients:
                unknown[:] = True  # a singular covariance cannot be moved, and bears on them all
                break
            change = self.under(replace(predictor, model=model)) - effects
            jacobian[k] = change / step
            unknown |= is_unavailable & (change != 0)
        return (jacobian * np.tensordot(estimates.covariance, jacobian, 1)).sum(axis=0), unknown

    def table(
        self, predictor: Predictor, estimates: Estimates, slots: Array
    ) -> tuple[list[str], Array, Array]:
        """The names, values and standard errors of the effects that are not 0 by construction.

        `slots` are as in `Design`.
        """
        effects = self.under(predictor)
        variances, unknown = self._delta_method(effects, predictor, estimates, slots)
        errors = np.where(unknown, np.inf, np.sqrt(np.maximum(variances, 0)))
        shown, outcomes = ((effects != 0) | (variances != 0)).T, self.probabilities.names()
        names = [f"{self.changes[a].name}[{outcomes[k]}]" for a, k in np.argwhere(shown)]
        return names, effects.T[shown], errors.T[shown]
