"""Full and top-k rankings."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from orthantsk._docs import completed_from
from orthantsk._input import arrays, parameters
from orthantsk._input.labels import labels_of
from orthantsk._typing import Array, Seed
from orthantsk.probit._base import all_or_nothing, owns_its_methods
from orthantsk.probit._choice import BaseChoice
from orthantsk.probit._data.outcomes import as_table, distinct, encode
from orthantsk.probit._data.sample import Sample, mean_score, weights_of
from orthantsk.probit._data.size import require_rows
from orthantsk.probit._data.tables import columns_of
from orthantsk.probit._data.tiers import certain_events, check_ties, tiers_of
from orthantsk.probit._model.known import known_coef
from orthantsk.probit.multinomial import MultinomialProbit

__all__ = ["ThurstonianRanking"]

_PLACE = re.compile(r"first|second|1st|2nd|best|top|rank|place|pos|pref|choice|^\W*\d+\W*$")
_NOT_HERE = ("classes_", "effect_covariance_", "ar_coef_", "groups_")
_RANDOM = ("random_covariance_", "random_names_", "random_effects_", "random_effects_std_")


def _column_labels(y: Any) -> list[Any]:
    return [name for name, _ in columns_of(y) or []]


def _may_be_ranks(y: Any, table: Array, missing: Array) -> bool:
    """Whether a table holds only numbers, under names that do not speak of places."""
    names = [name for name in labels_of(y) or [] if isinstance(name, str)]
    numeric = not any(isinstance(label, str) for label in table[~missing].tolist())
    return numeric and bool(names) and not all(_PLACE.search(name.lower()) for name in names[:2])


@completed_from(MultinomialProbit, without=(*_NOT_HERE, *_RANDOM))
@owns_its_methods
class ThurstonianRanking(BaseChoice):
    """Judges rank items by utilities that are linear in `X`, plus normal errors.

    Pass None for `X` to fit one mean for each item. Below, the alternatives and the
    outcomes are the items.

    Parameters
    ----------
    y_format : {"ordering", "ranks"}, default="ordering"
        Each row of `y` either lists item labels from the best down, or has a column for each item
        with its rank, the lowest being the best. For a top-k ranking, list only k items, or leave
        the others' ranks as NaN. Equal ranks say that the order of those items is not known.
    items : sequence of labels, optional
        All the items, in the order that `shared` and the attributes use. By default, the sorted
        labels in the orderings, or the columns of the ranks.
    covariance : {"independent", "unstructured"}, default="independent"
        Independent errors have unit variance: Thurstone's case V.

    Attributes
    ----------
    items_ : ndarray of shape (J,)
        The labels of the items.

    References
    ----------
    L. Thurstone (1927). A law of comparative judgment.

    J. Ridgway (2016). Computation of Gaussian orthant probabilities in high dimension.

    Examples
    --------
    >>> from orthantsk import ThurstonianRanking
    >>> y = [["tea", "coffee", "milk"], ["coffee", "tea", "milk"], ["tea", "milk"], ["tea"]]
    >>> ThurstonianRanking(random_state=0).fit(None, y).predict(None).tolist()
    [['tea', 'coffee', 'milk']]
    """

    _takes_empty_arrays = True

    def __init__(
        self,
        *,
        y_format: str = "ordering",
        items: Sequence[Any] | None = None,
        base: Any = None,
        scale_by: Any = None,
        covariance: str = "independent",
        shared: dict[str, Any] | None = None,
        fit_intercept: bool | str = True,
        df: float | None = None,
        alpha: float = 0.0,
        cov_type: str = "auto",
        estimator: Any = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.y_format = y_format
        self.items = items
        self.base = base
        self.scale_by = scale_by
        self.covariance = covariance
        self.shared = shared
        self.fit_intercept = fit_intercept
        self.df = df
        self.alpha = alpha
        self.cov_type = cov_type
        self.estimator = estimator
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def _lists_items(self) -> bool:
        return parameters.choice("y_format", self.y_format, ("ordering", "ranks")) == "ordering"

    def _table(self, y: Any) -> tuple[Array, Array]:
        table, missing = as_table("y", y)
        if table.ndim != 2 or not table.size:
            raise ValueError(f"y must have a row for each ranking; its shape is {table.shape}.")
        return table, missing

    @all_or_nothing
    def fit(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Maximise the likelihood.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None
        y : array-like of shape (n_samples, k)
            Rankings, as `y_format` says.
        sample_weight : array-like of shape (n_samples,), optional
            A weight counts as that many copies of the row; but see `cov_type`.
        clusters : array-like of shape (n_samples,), optional
            The standard errors allow for any dependence between rows with one label.
        """
        if X is not None:  # its faults are named before those of y, as scikit-learn expects
            features = self._read(X, reset=True)
            self._column_names().filled(features, True)
        table, missing = self._table(y)
        items = self.items
        if items is None and self._lists_items():
            if _may_be_ranks(y, table, missing):
                warnings.warn(
                    "The numbers in y are read as item labels, from the best down. If its columns "
                    'are the items and the numbers their ranks, pass y_format="ranks". If they are '
                    "labels, list them in items= to silence this.",
                    UserWarning,
                    stacklevel=3,
                )
            items = distinct("y", table[~missing]).tolist()
        elif items is None:
            items = _column_labels(y) or list(range(table.shape[1]))
        self.items_ = self._known_labels(items, None)
        features = self._read(X, len(table), reset=True)
        require_rows(features.shape, len(self.items_))
        design = self._design(self.items_.tolist())
        self._begin(design)
        weights = weights_of(sample_weight, len(table))
        sample = self._training(self._ranked(features, self._tiers(y)), weights, clusters)
        differences = self._differences(self.items_.tolist(), design)
        return self._fit(sample, design, [differences], self._note(design, differences))

    @classmethod
    def from_params(
        cls,
        coef: ArrayLike | None = None,
        intercept: ArrayLike = 0.0,
        covariance: ArrayLike | None = None,
        *,
        shared_coef: ArrayLike | None = None,
        feature_names: Sequence[str] | None = None,
        **params: Any,
    ) -> Self:
        """A model with known parameters, as in `MultinomialProbit.from_params`.

        `intercept` holds the items' mean utilities.
        """
        self = cls(**params)
        self.items_ = self._known_labels(self.items, covariance, coef, intercept)
        own = known_coef(coef, len(self.items_))
        self._set_known_columns(own, feature_names)
        design = self._design(self.items_.tolist())
        self._begin(design)
        parts = self._known_differences(len(own), covariance=covariance)
        return self._set_known(design, parts, own, intercept, shared_coef)

    def _ranks_of_orderings(self, y: Any) -> Array:
        table, missing = self._table(y)
        if (gaps := (missing[:, :-1] & ~missing[:, 1:]).any(axis=1)).any():
            raise ValueError(f"y[{gaps.argmax()}] has a gap; missing places must come last.")
        if set(labels_of(y) or []) == set(self.items_.tolist()) and _may_be_ranks(
            y, table, missing
        ):
            raise ValueError('The columns of y are the items, so pass y_format="ranks".')
        codes = encode("y", table, missing, self.items_)
        ranks = np.full((len(table), len(self.items_) + 1), np.inf)
        np.put_along_axis(ranks, codes, np.arange(table.shape[1]), axis=1)
        ranks = ranks[:, :-1]
        if (repeated := np.isfinite(ranks).sum(axis=1) != (~missing).sum(axis=1)).any():
            raise ValueError(
                f"y[{repeated.argmax()}] lists an item twice. For ties, use y_format='ranks'."
            )
        return ranks

    def _ranks(self, y: Any) -> Array:
        (table, missing), names = self._table(y), _column_labels(y)
        if set(names) == set(self.items_.tolist()) and len(names) == len(self.items_):
            order = [names.index(item) for item in self.items_.tolist()]
            table, missing = table[:, order], missing[:, order]
        if table.shape[1] != len(self.items_):
            raise ValueError(f"y must have a column of ranks for each of {len(self.items_)} items.")
        return arrays.numbers("y", np.where(missing, np.inf, table), finite=False)

    def _tiers(self, y: Any) -> Array:
        tiers = tiers_of(self._ranks_of_orderings(y) if self._lists_items() else self._ranks(y))
        check_ties(tiers)
        return tiers

    def _ranked(self, X: Array, tiers: Array) -> Sample:
        events = certain_events(tiers)
        # With no more events than differences, they are a regular box as they stand.
        return self._sample(X, events, tiers=tiers if events.shape[1] >= tiers.shape[1] else None)

    def _observed(self, X: Any, y: Any) -> Sample:
        tiers = self._tiers(y)
        return self._ranked(self._read(X, len(tiers)), tiers)

    def _decode(self, utilities: Array) -> Array:
        order = np.argsort(-utilities, axis=1, kind="stable")
        return self.items_[order] if self._lists_items() else order.argsort(axis=1) + 1

    def _probability_names(self) -> list[str]:
        return [f"{item} first" for item in self.items_.tolist()]

    def predict(self, X: ArrayLike | None) -> Array:
        """The ranking by mean utility, in the format of `y`."""
        X = self._features(X)
        return self._decode(self._model().means(X))

    def sample(self, X: ArrayLike | int, random_state: Seed = None) -> Array:
        """Simulate a full ranking for each row of `X`; without covariates, pass their number."""
        return self._decode(self._simulate(self._filled(self._rows_to_simulate(X)), random_state))

    def score(
        self, X: ArrayLike | None, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean log-likelihood of the rankings, leaving out rows that rank nothing."""
        return mean_score(self.log_likelihood(X, y), sample_weight, self._is_blank(X, y))
