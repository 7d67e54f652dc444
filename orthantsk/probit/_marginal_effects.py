"""How the mean probability of each outcome changes with each column, and how sure that is."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orthantsk._input import parameters
from orthantsk._typing import Array
from orthantsk.probit._data.columns import dummies_in
from orthantsk.probit._data.sample import weights_of
from orthantsk.probit._inference import WithInference
from orthantsk.probit._model.model import Model
from orthantsk.probit._report.predictor import Predictor
from orthantsk.probit.summary import Summary

_STEP = 1e-3  # of a parameter, in its standard errors


def through_columns(
    model: Model, X: Array, weights: Array, grad_means: Array, grad_cov: Array
) -> Array:
    """The weighted sum of the rows' derivatives in each column.

    They come as derivatives in the utilities' means (n, J), and in their covariance (n, J, J),
    which a column with a random coefficient moves too.
    """
    found = weights @ grad_means @ model.matrix
    if model.n_effects:
        grad_design = (
            2 * np.tensordot(weights, grad_cov @ model.effect_design(X), 1) @ model.effects()
        )
        used = model.effect_columns >= 0
        np.add.at(found, model.effect_columns[used], grad_design[used])
    return found[:-1]


class WithMarginalEffects(WithInference):
    """A subclass has k probabilities of interest, for a group of which nothing is known."""

    @abstractmethod
    def _probability_names(self) -> list[str]: ...

    def _features(self, X: Any) -> Array:
        """The checked columns of rows to be predicted."""
        return self._filled(self._read(X))

    @abstractmethod
    def _probabilities(self, predictor: Predictor, X: Array) -> Array:
        """(n, k)"""

    @abstractmethod
    def _mean_slopes(self, predictor: Predictor, X: Array, weights: Array) -> Array:
        """(k, columns), for weights that sum to 1."""

    def _effects(self, predictor: Predictor, X: Array, weights: Array, discrete: bool) -> Array:
        found = self._mean_slopes(predictor, X, weights / weights.sum())
        # Without the rows of a fit, only those passed can tell.
        is_dummy = dummies_in(X) if self._dummies is None else self._dummies
        is_dummy = is_dummy & predictor.model.matrix[:, :-1].any(axis=0)
        for column in np.flatnonzero(is_dummy & discrete):
            is_it = np.arange(X.shape[1]) == column
            on, off = (self._probabilities(predictor, np.where(is_it, x, X)) for x in (1, 0))
            found[:, column] = np.average(on - off, axis=0, weights=weights)
        return found

    def _effect_table(self, X: Any, sample_weight: Any, discrete: Any) -> Array:
        X, discrete = self._features(X), parameters.flag("discrete", discrete)
        return self._effects(self._predictor(), X, weights_of(sample_weight, len(X)), discrete)

    def _moved(self, model: Model, k: int, step: float) -> Model | None:
        """The model with parameter k changed, unless that leaves every margin as it is."""
        n_coefficients = len(self.params_) - len(self._entries)
        if k < n_coefficients:
            is_it = np.arange(n_coefficients - len(model.thresholds), n_coefficients) == k
            matrix = model.matrix + step * (self._slots == k)
            return replace(model, matrix=matrix, thresholds=model.thresholds + step * is_it)
        part, place = self._entries[k - n_coefficients]
        if not part.endswith("covariance"):
            return None
        change = np.zeros_like(model.parts[part])
        change[place] = change[place[::-1]] = step
        return replace(model, parts=model.parts | {part: model.parts[part] + change})

    def marginal_effects_summary(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        discrete: bool = False,
        level: float = 0.95,
    ) -> Summary:
        """`marginal_effects` by name, with standard errors by the delta method and intervals.

        The rows of `X` count as fixed. For the effects at the means, pass one row of means.
        """
        self._check_estimated()
        if self._slots is None:
            raise ValueError("This model was stored by an earlier release; fit it again for this.")
        X, discrete = self._features(X), parameters.flag("discrete", discrete)
        weights, predictor = weights_of(sample_weight, len(X)), self._predictor()
        effects = self._effects(predictor, X, weights, discrete)
        slopes = np.zeros((len(self.params_), *effects.shape))
        unknown, is_unavailable = np.zeros(effects.shape, dtype=bool), np.isinf(self.std_errors_)
        for k, error in enumerate(self.std_errors_):
            step = _STEP * (abs(self.params_[k]) + _STEP if is_unavailable[k] else error)
            if not step or (model := self._moved(predictor.model, k, step)) is None:
                continue
            if is_unavailable[k] and k >= len(self.params_) - len(self._entries):
                unknown[:] = True  # a singular covariance cannot be moved, and bears on them all
                break
            change = self._effects(replace(predictor, model=model), X, weights, discrete) - effects
            slopes[k], unknown = change / step, unknown | is_unavailable[k] & (change != 0)
        variances = (slopes * np.tensordot(self.params_covariance_, slopes, 1)).sum(axis=0)
        errors = np.where(unknown, np.inf, np.sqrt(np.maximum(variances, 0)))
        shown, columns = (effects != 0) | (variances != 0), self._column_names().names
        names = self._probability_names()
        return Summary(
            title=f"Average marginal effects on the probabilities, over {len(X)} row(s)",
            names=[f"{columns[a]}[{names[k]}]" for a, k in np.argwhere(shown.T)],
            estimate=effects.T[shown.T],
            std_error=errors.T[shown.T],
            level=level,
            notes=("A column that held only 0s and 1s in the fit is changed from 0 to 1.",)
            * discrete,
        )
