"""Rows that come in groups: their likelihood, their effects, and forecasts from a history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax

from orthantsk._typing import Array
from orthantsk.probit._data.sample import Sample, numbered, plain_labels
from orthantsk.probit._report.predictor import Predictor

History = tuple[ArrayLike | None, ArrayLike, ArrayLike]
"""X, y and the groups of earlier rows."""


@dataclass(frozen=True, kw_only=True)
class GroupPredictor:
    predictor: Predictor
    observed: Callable[[Any, Any], Sample]
    """Reads X and y as single rows."""
    fitted_rows: dict[str, Array] | None
    """The `X`, `events` and `groups` of the fit's sample, if it had groups."""
    fitted_labels: Array | None
    """The sorted labels of those groups."""

    def _grouped(self, X: Any, y: Any, groups: Any) -> tuple[Sample, Array]:
        """The rows in their groups, and the sorted labels of those."""
        sample = self.observed(X, y)
        labels, numbers = numbered("groups", groups, len(sample.X))
        return replace(sample, groups=numbers), plain_labels(labels)

    def log_likelihood(self, X: Any, y: Any, groups: Any) -> Array:
        """Of each group or, if `groups` is None, of each row."""
        sample = self.observed(X, y) if groups is None else self._grouped(X, y, groups)[0]
        return self.predictor.log_proba(sample)

    def posterior_effects(
        self, X: Any, y: Any, groups: Any, return_std: bool
    ) -> Array | tuple[Array, Array]:
        sample, model = self._grouped(X, y, groups)[0], self.predictor.model
        if not model.n_effects or model.df is not None:
            raise ValueError("This model has no normal random effects; see `random`.")
        mean, std = self.predictor.posterior(sample)
        return (mean, std) if return_std else mean

    def _past(self, history: History | None) -> tuple[Sample, Array]:
        """As `_grouped`, for the rows of the history or else for those of the fit."""
        if history is not None:
            if not isinstance(history, tuple | list) or len(history) != 3:
                raise ValueError("history must be a tuple (X, y, groups) of earlier rows.")
            return self._grouped(*history)
        if self.fitted_rows is None or self.fitted_labels is None:
            raise ValueError(
                "This model remembers no groups. Pass their earlier rows as history=(X, y, groups)."
            )
        weights = np.ones(len(self.fitted_rows["X"]))
        return Sample(**self.fitted_rows, weights=weights), self.fitted_labels

    def given_history(
        self, log_proba: Array, X: Array, events: Array, groups: Any, history: History | None
    ) -> Array:
        """Condition `log_proba` (n, k), of k exhaustive `events` (n, k, m, 4), on each row's group.

        A row whose group has no history keeps its values.
        """
        if groups is None and history is not None:
            raise ValueError("With history, pass groups too: the group of each row of X.")
        model = self.predictor.model
        if groups is None or not (model.n_effects or model.is_serial):
            return log_proba
        past, known = self._past(history)
        labels, numbers = numbered("groups", groups, len(X))
        labels = plain_labels(labels)
        if (known.dtype.kind == "U") != (labels.dtype.kind == "U"):
            raise ValueError(
                f"groups has labels such as {labels[0]!r}; the history's are like {known[0]!r}."
            )
        places = {label: k for k, label in enumerate(known.tolist())}
        owners = np.array([places.get(label, -1) for label in labels.tolist()])[numbers]
        if len(rows := np.flatnonzero(owners >= 0)):
            new = Sample(X=X, events=events, weights=np.ones(len(X)), groups=owners).take(rows)
            found = self.predictor.log_proba_after(past, new)
            possible = log_proba[rows] > -np.inf
            log_proba[rows] = log_softmax(np.where(possible, found, -np.inf), axis=1)
        return log_proba
