"""What choices and rankings share: only differences between utilities count."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax

from orthantsk._input import parameters
from orthantsk._input.matrices import accept
from orthantsk._typing import Array
from orthantsk.probit._data.events import choice_events
from orthantsk.probit._data.labels import labels_in, position_of, shared_columns
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._marginal_effects import WithMarginalEffects, through_columns
from orthantsk.probit._model.covariances import Differences
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.known import first_length
from orthantsk.probit._model.model import Parts
from orthantsk.probit._report.predictor import Predictor


class BaseChoice(WithMarginalEffects):
    base: Any
    scale_by: Any
    covariance: str

    def _design(
        self, labels: list[Any], in_doubt: bool = False, reserved: Sequence[int] = ()
    ) -> Design:
        """The last two are as in `shared_columns` and `Design.build`."""
        if len(labels) < 2:
            raise ValueError(
                f"y is constant: it has only one class, {labels}, and needs two or more."
            )
        base = 0 if self.base is None else position_of("base", self.base, labels)
        columns = self._column_names()
        tied = shared_columns(self.shared, labels, columns, True, in_doubt)
        return Design.build(
            list(map(str, labels)), columns, tied, self.fit_intercept, base, reserved
        )

    def _differences(self, labels: list[Any], design: Design) -> Differences:
        kind = parameters.choice("covariance", self.covariance, ("unstructured", "independent"))
        others = [label for j, label in enumerate(labels) if j != design.base]
        if self.scale_by is not None:
            position_of("scale_by", self.scale_by, labels)
        fixed = 0 if self.scale_by is None else position_of("scale_by", self.scale_by, others)
        return Differences(list(map(str, others)), fixed, free=kind == "unstructured")

    def _note(self, design: Design, differences: Differences) -> str:
        others = [name for j, name in enumerate(design.outcomes) if j != design.base]
        return (
            f"Utilities are differences from {design.outcomes[design.base or 0]}; that of "
            f"{others[differences.fixed]} has an error of variance 2."
        )

    def _known_labels(self, labels: Any, covariance: Any, *sized: Any) -> Array:
        """The given labels, those in `shared`, or 0, 1, ... for as many as the parameters imply."""
        if labels is not None:
            if len(set(labels)) != len(labels):
                raise ValueError(f"The alternatives' labels must be distinct; got {labels!r}.")
            return np.array(labels)
        size, named = first_length(self.shared, *sized), labels_in(self.shared)
        if size is None and covariance is None:
            raise ValueError("Pass coef, intercept or covariance, to count the alternatives.")
        size = len(covariance) + 1 if size is None else size
        return np.array(sorted(named)) if len(named) == size else np.arange(size)

    def _known_differences(self, size: int, **matrices: Any) -> Parts:
        """For `size` alternatives."""
        parts: Parts = {"covariance": np.eye(size - 1) + 1}
        for name, value in matrices.items():
            if value is not None:
                parts[name] = accept(name, value).cov
                if parts[name].shape != (size - 1, size - 1):
                    raise ValueError(
                        f"{name} must be {size - 1} x {size - 1}, for differences from the base."
                    )
        return parts

    def _on_offer(self, X: Array) -> Array:
        """Which alternatives (n, J) each row has."""
        return np.ones((len(X), len(self._matrix)), dtype=bool)

    def _each_choice(self, X: Array) -> Iterator[tuple[int, Array, Sample]]:
        """Each alternative that is on offer, the rows where it is, and its being chosen there."""
        offered = self._on_offer(X)
        for j in np.flatnonzero(offered.any(axis=0)).tolist():
            rows = np.flatnonzero(offered[:, j])
            events = choice_events(np.full(len(rows), j), offered[rows])
            yield j, rows, self._sample(X[rows], events)

    def _log_probabilities(self, predictor: Predictor, X: Array) -> Array:
        found = np.full((len(X), len(self._matrix)), -np.inf)
        for j, rows, sample in self._each_choice(X):
            found[rows, j] = predictor.log_proba(sample)
        return log_softmax(found, axis=1)

    def _probabilities(self, predictor: Predictor, X: Array) -> Array:
        return np.exp(self._log_probabilities(predictor, X))

    def _mean_slopes(self, predictor: Predictor, X: Array, weights: Array) -> Array:
        found = np.zeros((len(self._matrix), X.shape[1]))
        for j, rows, sample in self._each_choice(X):
            slopes = predictor.gradients(sample)
            found[j] = through_columns(predictor.model, sample.X, weights[rows], *slopes)
        return found

    def marginal_effects(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, discrete: bool = False
    ) -> Array:
        """The mean over `X` of the slope, in each column, of each alternative's chance to be best.

        Returns an array of shape (J, n_features). With `discrete`, a column that held only 0s and
        1s in the fit gets the change from 0 to 1.
        """
        return self._effect_table(X, sample_weight, discrete)
