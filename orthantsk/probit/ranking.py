"""Full and top-k rankings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from orthantsk._docs import completed_from
from orthantsk._typing import Array, Seed
from orthantsk.probit._base import BaseProbit
from orthantsk.probit._data.choices import Alternatives
from orthantsk.probit._data.features import columns_seen_by, read_for_fit
from orthantsk.probit._data.rankings import Rankings, items_in, lists_items, ranking_table
from orthantsk.probit._data.sample import mean_score
from orthantsk.probit._data.size import require_rows
from orthantsk.probit._effects import effects_of, marginal_effects_summary
from orthantsk.probit._methods import all_or_nothing, documented_as, owns_its_methods
from orthantsk.probit._model.choices import difference_design, specify_differences
from orthantsk.probit._model.known import (
    known_alternatives,
    known_coef,
    known_coefficients,
    known_differences,
)
from orthantsk.probit._model.random_effects import random_terms
from orthantsk.probit._report.choices import ChoiceProbabilities
from orthantsk.probit.multinomial import MultinomialProbit

__all__ = ["ThurstonianRanking"]

_NOT_HERE = ("classes_", "effect_covariance_", "ar_coef_", "groups_")
_RANDOM = ("random_covariance_", "random_names_", "random_effects_", "random_effects_std_")


@completed_from(MultinomialProbit, without=(*_NOT_HERE, *_RANDOM))
@owns_its_methods
class ThurstonianRanking(BaseProbit):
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

    _takes_groups = False

    def __init__(
        self,
        *,
        formula: str | None = None,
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
        self.formula = formula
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

    def _coding(self) -> Rankings:
        check_is_fitted(self)
        return Rankings(self.items_, lists_items(self.y_format))

    def _probabilities(self) -> ChoiceProbabilities:
        columns = self._reader().columns
        always_offered = np.full(len(self.items_), -1)
        return ChoiceProbabilities(Alternatives(self.items_, always_offered, columns), " first")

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
            features = read_for_fit(self, X, allow_empty=True)
            columns_seen_by(self).filled(features)
        table, missing = ranking_table(y)
        is_ordering = lists_items(self.y_format)
        items = items_in(y, table, missing, is_ordering) if self.items is None else self.items
        self.items_ = known_alternatives(items, self.shared, None)
        features = read_for_fit(self, X, len(table), allow_empty=True)
        require_rows(features.shape, len(self.items_))
        data = self._training_data(features, sample_weight, None, clusters)
        labels, rankings = self.items_.tolist(), Rankings(self.items_, is_ordering)
        design = difference_design(self, labels, data.columns)
        rows = rankings.sample(features, rankings.tiers(y), design.columns)
        return self._fit(specify_differences(self, data, rows, labels, design))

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
        self.items_ = known_alternatives(self.items, self.shared, covariance, coef, intercept)
        own = known_coef(coef, len(self.items_))
        columns = self._set_known_columns(own, feature_names)
        design = difference_design(self, self.items_.tolist(), columns)
        parts = known_differences(len(own), covariance=covariance)
        coefficients = known_coefficients(design, own, intercept, shared_coef, self.fit_intercept)
        return self._set_known(design, random_terms(None, design), coefficients, parts)

    def predict(self, X: ArrayLike | None) -> Array:
        """The ranking by mean utility, in the format of `y`."""
        reader = self._reader()
        X = reader.columns.filled(reader.read(X))
        return self._coding().of_utilities(self._model().means(X))

    def sample(self, X: ArrayLike | int, random_state: Seed = None) -> Array:
        """Simulate a full ranking for each row of `X`; without covariates, pass their number."""
        reader = self._reader()
        X = reader.columns.filled(reader.rows_to_simulate(X))
        return self._coding().of_utilities(self._simulate(X, random_state))

    def log_likelihood(self, X: ArrayLike | None, y: ArrayLike) -> Array:
        """The log probability of each row's outcomes, as an array of shape (n_samples,)."""
        return self._predictor().log_proba(self._observed(X, y))

    def score(
        self, X: ArrayLike | None, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean log-likelihood of the rankings, leaving out rows that rank nothing."""
        return mean_score(self.log_likelihood(X, y), sample_weight, self._is_blank(X, y))

    @documented_as(MultinomialProbit.marginal_effects)
    def marginal_effects(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, discrete: bool = False
    ) -> Array:
        return effects_of(self, X, sample_weight, discrete).under(self._predictor())

    marginal_effects_summary = marginal_effects_summary
