"""The marginal probabilities of binary and ordered outcomes, and the predictions made from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from orthantsk._typing import Array
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.events import cuts_of, level_events
from orthantsk.probit._data.features import FeatureReader
from orthantsk.probit._data.levels import Levels
from orthantsk.probit._data.sample import mean_score
from orthantsk.probit._model.model import Model
from orthantsk.probit._report.crossed import CrossedPredictor
from orthantsk.probit._report.groups import Asked, GroupPredictor
from orthantsk.probit._report.marginal_effects import Average, through_columns
from orthantsk.probit._report.predictor import Predictor


def _error_law(model: Model) -> Any:
    return stats.norm if model.df is None else stats.t(model.df)


@dataclass(frozen=True)
class LevelProbabilities:
    """Each outcome on its own, with the random effects averaged out. These are closed forms."""

    levels: Levels
    columns: Columns

    def _standardised(self, model: Model, X: Array) -> Iterator[tuple[Array, Array]]:
        """For each outcome: its cuts (n, levels + 1) as z-scores, and its standard deviation."""
        design, cuts = model.effect_design(X), cuts_of(model.thresholds)
        deviations = np.sqrt(1 + (design @ model.effects() * design).sum(axis=2))
        for edges, mean, deviation in zip(self.levels.edges(), model.means(X).T, deviations.T):
            yield (cuts[edges] - mean[:, None]) / deviation[:, None], deviation[:, None]

    def marginals(self, model: Model, X: Array) -> list[Array]:
        """An array (n, levels) for each outcome."""
        found, cdf = [], _error_law(model).cdf
        for cuts, _ in self._standardised(model, X):
            lower, upper = cuts[:, :-1], cuts[:, 1:]
            # Reflect an interval into the lower tail, where the cdf is accurate.
            found.append(cdf(np.minimum(upper, -lower)) - cdf(np.minimum(lower, -upper)))
        return found

    def names(self) -> list[str]:
        return self.levels.probability_names()

    def filled(self, X: Array) -> Array:
        return self.columns.filled(X)

    def values(self, predictor: Predictor, X: Array) -> Array:
        return np.hstack([x[:, self.levels.reported] for x in self.marginals(predictor.model, X)])

    def mean_derivatives(self, predictor: Predictor, X: Array, average: Average) -> Array:
        found, model = [], predictor.model
        for j, (cuts, deviation) in enumerate(self._standardised(model, X)):
            density, own = _error_law(model).pdf(cuts) / deviation, model.of_outcome(j)
            grad_means = -np.diff(density)
            grad_variances = -np.diff(density * np.where(density > 0, cuts, 0)) / (2 * deviation)
            for k in range(grad_means.shape[1])[self.levels.reported]:
                gradients = grad_means[:, k, None], grad_variances[:, k, None, None]
                found.append(average(through_columns(own, X, *gradients), slice(None)))
        return np.array(found)


@dataclass(frozen=True)
class LevelPredictor:
    """Answers the classifiers' methods of the same names."""

    levels: Levels
    reader: FeatureReader
    groups: GroupPredictor | CrossedPredictor

    def _marginals(self, X: Array) -> list[Array]:
        probabilities = LevelProbabilities(self.levels, self.reader.columns)
        return probabilities.marginals(self.groups.predictor.model, X)

    def _each_proba(self, X: Any, asked: Asked) -> list[Array]:
        """An array (n, levels) for each outcome, from its lowest level up."""
        X = self.reader.columns.filled(self.reader.rows_to_predict(X, asked.groups))
        found = self._marginals(X)
        if asked.groups is None:
            return found
        for j, proba in enumerate(found):
            codes = np.full((proba.shape[1], len(found)), -1)
            codes[:, j] = range(len(codes))
            events = level_events(codes, self.levels.edges())
            events = np.broadcast_to(events, (len(X), *events.shape))
            log_proba = np.log(np.maximum(proba, 1e-300))
            found[j] = np.exp(self.groups.given_history(log_proba, X, events, asked))
        return found

    def predict_proba(self, X: Any, asked: Asked) -> Any:
        return self.levels.by_class(self._each_proba(X, asked), axis=1)

    def predict(self, X: Any, asked: Asked) -> Array:
        probabilities = self._each_proba(X, asked)
        return self.levels.decode([proba.argmax(axis=1) for proba in probabilities])

    def score(self, X: Any, y: Any, sample_weight: Any) -> float:
        # An ordered level that the fit never saw is a wrong prediction, and not an error.
        is_binary = max(map(len, self.levels.levels)) == 2
        codes = self.levels.codes("y", y, strict=is_binary)
        X = self.reader.columns.filled(self.reader.read(X, len(codes)), codes >= 0)
        best = np.column_stack([proba.argmax(axis=1) for proba in self._marginals(X)])
        right = ((codes == best) | (codes < 0)).all(axis=1)
        return mean_score(right, sample_weight, np.all(codes < 0, axis=1))
