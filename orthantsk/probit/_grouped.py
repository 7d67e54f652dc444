"""Rows that come in groups: random effects, their posteriors, and what a history tells."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax
from sklearn.utils.validation import check_is_fitted

from orthantsk._input import parameters
from orthantsk._input.labels import plain
from orthantsk._input.matrices import accept
from orthantsk._typing import Array
from orthantsk.probit._base import BaseProbit
from orthantsk.probit._data.sample import Sample, numbered
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.model import Parts
from orthantsk.probit._model.random_effects import RandomEffects, random_terms

History = tuple[ArrayLike | None, ArrayLike, ArrayLike]


def _plain_labels(labels: Array) -> Array:
    return np.array([plain(x) for x in labels]) if labels.dtype.kind not in "biufU" else labels


class WithGroups(BaseProbit):
    random: Any
    random_covariance: str

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        super()._migrate(state, found)
        if found < 4 and "_matrix" in state:
            state["_history"] = None

    def _begin(self, design: Design) -> None:
        super()._begin(design)
        self._history: dict[str, Array] | None = None

    def _random_terms(self, design: Design) -> None:
        names, self._effect_columns = random_terms(self.random, design)
        if names:
            self.random_names_ = names
        if names and self._df is not None:
            raise ValueError("random effects need normal errors; leave df as None.")

    def _effects_block(self, sample: Sample, is_panel: bool = False) -> RandomEffects:
        kinds = "unstructured", "diagonal"
        diagonal = parameters.choice("random_covariance", self.random_covariance, kinds) == kinds[1]
        if sample.groups is None:
            raise ValueError(
                "random needs to know each row's group: fit(X, y, groups=...). In a search or a "
                "cross-validation, call sklearn.set_config(enable_metadata_routing=True) first."
            )
        has_intercept = (self._effect_columns == sample.X.shape[1]).any()
        if has_intercept and sample.n_units == len(sample.X):
            raise ValueError(
                "Every group has a single row, so there is no panel, and a random intercept cannot "
                "be told from the error. Check groups, or omit them."
            )
        if sample.n_units == 1 and not is_panel:
            raise ValueError("groups has a single label; random effects need several groups.")
        return RandomEffects(self.random_names_, self._effect_columns, sample, diagonal, is_panel)

    def _known_effects(self, design: Design, matrix: Any) -> Parts:
        """For `from_params`."""
        self._random_terms(design)
        size = self._effect_columns.shape[1]
        if (matrix is None) != (size == 0):
            raise ValueError("Pass both random, to name the effects, and their random_covariance.")
        if matrix is None:
            return {}
        cov = accept("random_covariance", matrix if np.ndim(matrix) else [[matrix]]).cov
        if cov.shape != (size, size):
            raise ValueError(
                f"random_covariance must be {size} x {size}, for {self.random_names_}."
            )
        return {"random_covariance": cov}

    def _remember(self, sample: Sample, groups: Any, weights: Array) -> None:
        """Keep the groups of a fit, for their posteriors and their forecasts."""
        if sample.groups is None:
            return
        self._history = {"X": sample.X, "events": sample.events, "groups": sample.groups}
        self.groups_ = _plain_labels(np.unique(np.asarray(groups)[weights > 0]))
        if self._df is None:
            self.random_effects_, self.random_effects_std_ = self._predictor().posterior(sample)

    def _grouped(self, X: Any, y: Any, groups: Any) -> tuple[Sample, Array]:
        check_is_fitted(self)
        sample = self._observed(X, y)
        labels, numbers = numbered("groups", groups, len(sample.X))
        return replace(sample, groups=numbers), _plain_labels(labels)

    def log_likelihood(
        self, X: ArrayLike | None, y: ArrayLike, groups: ArrayLike | None = None
    ) -> Array:
        """The log probability of each row's outcomes or, with `groups`, of each group's.

        Groups come in the sorted order of their labels. Under serial correlation, each group's
        rows must be in time order.
        """
        if groups is None:
            return super().log_likelihood(X, y)
        sample = self._grouped(X, y, groups)[0]
        return self._predictor().log_proba(sample)

    def posterior_effects(
        self, X: ArrayLike | None, y: ArrayLike, groups: ArrayLike, return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        """The mean of each group's random effects given its rows, as deviations from the average.

        The shape is (n_groups, n_effects), with the groups in the sorted order of their labels.
        With `return_std`, their standard deviations come too. The parameters count as known.
        """
        sample = self._grouped(X, y, groups)[0]
        if not self._effect_columns.size or self._df is not None:
            raise ValueError("This model has no normal random effects; see `random`.")
        mean, std = self._predictor().posterior(sample)
        return (mean, std) if return_std else mean

    def _past(self, history: History | None) -> tuple[Sample, Array]:
        if history is not None:
            if not isinstance(history, tuple | list) or len(history) != 3:
                raise ValueError("history must be a tuple (X, y, groups) of earlier rows.")
            return self._grouped(*history)
        if self._history is None:
            raise ValueError(
                "This model remembers no groups. Pass their earlier rows as history=(X, y, groups)."
            )
        kept = self._history
        weights = np.ones(len(kept["X"]))
        sample = Sample(X=kept["X"], events=kept["events"], groups=kept["groups"], weights=weights)
        return sample, self.groups_

    def _with_history(
        self, log_proba: Array, X: Array, events: Array, groups: Any, history: History | None
    ) -> Array:
        """`log_proba` (n, k), of k exhaustive `events` (n, k, m, 4), given each row's group."""
        if groups is None and history is not None:
            raise ValueError("With history, pass groups too: the group of each row of X.")
        if groups is None or not (self._effect_columns.size or self._model().is_serial):
            return log_proba
        (past, known), (labels, numbers) = self._past(history), numbered("groups", groups, len(X))
        if (known.dtype.kind == "U") != ((labels := _plain_labels(labels)).dtype.kind == "U"):
            raise ValueError(
                f"groups has labels such as {labels[0]!r}; the history's are like {known[0]!r}."
            )
        places = {label: k for k, label in enumerate(known.tolist())}
        owners = np.array([places.get(label, -1) for label in labels.tolist()])[numbers]
        if len(rows := np.flatnonzero(owners >= 0)):
            new = Sample(X=X, events=events, weights=np.ones(len(X)), groups=owners).take(rows)
            found = self._predictor().log_proba_after(past, new)
            possible = log_proba[rows] > -np.inf
            log_proba[rows] = log_softmax(np.where(possible, found, -np.inf), axis=1)
        return log_proba
