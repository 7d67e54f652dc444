"""The probability that each alternative, or each ranked item, has the highest utility."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.choices import Alternatives
from orthantsk.probit._data.events import choice_events
from orthantsk.probit._data.sample import Sample, sample_of
from orthantsk.probit._report.crossed import CrossedPredictor
from orthantsk.probit._report.groups import Asked, GroupPredictor
from orthantsk.probit._report.marginal_effects import Average, through_columns
from orthantsk.probit._report.predictor import Predictor


@dataclass(frozen=True)
class ChoiceProbabilities:
    alternatives: Alternatives
    suffix: str = ""
    """Follows an alternative's label in the name of its probability."""

    def _each_choice(self, X: Array) -> Iterator[tuple[int, Array, Sample]]:
        """For each alternative: the rows that offer it, and the sample in which they choose it."""
        offered = self.alternatives.on_offer(X)
        for j in np.flatnonzero(offered.any(axis=0)).tolist():
            rows = np.flatnonzero(offered[:, j])
            events = choice_events(np.full(len(rows), j), offered[rows])
            yield j, rows, sample_of(X[rows], events, self.alternatives.columns)

    def log_values(self, predictor: Predictor, X: Array) -> Array:
        """(n, J), normalised so that each row's probabilities sum to 1."""
        return predictor.log_argmax(self.filled(X), self.alternatives.on_offer(X))

    def log_values_in_groups(
        self, grouped: GroupPredictor | CrossedPredictor, X: Array, asked: Asked
    ) -> Array:
        """The same, given the history of each row's group if it has one."""
        found = self.log_values(grouped.predictor, X)
        if asked.groups is None:
            return found
        offered = self.alternatives.on_offer(X)
        events = [choice_events(np.full(len(X), j), offered) for j in range(offered.shape[1])]
        return grouped.given_history(found, X, np.stack(events, axis=1), asked)

    def names(self) -> list[str]:
        return [f"{label}{self.suffix}" for label in self.alternatives.labels.tolist()]

    def filled(self, X: Array) -> Array:
        return self.alternatives.columns.filled(X, self.alternatives.on_offer(X))

    def values(self, predictor: Predictor, X: Array) -> Array:
        return np.exp(self.log_values(predictor, X))

    def mean_derivatives(self, predictor: Predictor, X: Array, average: Average) -> Array:
        found = np.tile(average(X[:0], slice(0)), (predictor.model.n_outcomes, 1))
        for j, rows, sample in self._each_choice(X):
            gradients = predictor.gradients(sample)
            found[j] = average(through_columns(predictor.model, sample.X, *gradients), rows)
        return found
