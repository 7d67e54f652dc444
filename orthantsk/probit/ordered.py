"""Ordinal outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from orthantsk._docs import completed_from
from orthantsk._input import parameters
from orthantsk._input.labels import plain
from orthantsk._typing import Array
from orthantsk.probit._base import owns_its_methods
from orthantsk.probit._data.class_order import in_class_order
from orthantsk.probit._data.events import NO_LOWER, NO_UPPER
from orthantsk.probit._data.outcomes import as_table, declared_orders, ordered_levels
from orthantsk.probit._model.design import Design, shares_constant
from orthantsk.probit._model.known import first_length, known_correlation, known_thresholds
from orthantsk.probit._patterns import WithPatterns
from orthantsk.probit.multivariate import MultivariateProbit

__all__ = ["OrderedProbit"]


def _texts(levels: Array) -> list[str]:
    """Whole numbers read the same whether or not a missing value has made them floats."""
    return [str(x).removesuffix(".0") if isinstance(x, float) else str(x) for x in levels.tolist()]


@completed_from(MultivariateProbit)
@owns_its_methods
class OrderedProbit(WithPatterns):
    """One or several correlated ordinal outcomes, by full maximum likelihood.

    Outcome j takes its k-th level when its utility, linear in `X`, plus an error lies between its
    thresholds k - 1 and k. The errors have unit variances. Levels are numbers, or the categories of
    an ordered Categorical. Missing outcomes (NaN or None) are integrated out.

    Parameters
    ----------
    fit_intercept : True or "shared", default=True
        The thresholds take the place of a constant. Each outcome has its own, or all share them, as
        repeated answers to one question would.
    class_order : {"sorted", "levels"}, optional
        The order of `classes_`, and of the columns of `predict_proba`. scikit-learn's scorers and
        ensembles assume "sorted". By default it is "levels", with a warning where the two differ.
        The fit is the same either way.

    Attributes
    ----------
    classes_ : list of ndarray
        The levels seen in each outcome, in `class_order`; one array if `y` was one-dimensional.
    thresholds_ : list of ndarray
        The cuts between the levels, from the lowest up whatever `class_order` is.
    intercept_ : ndarray of shape (n_outcomes,)
        Zeros.

    References
    ----------
    R. McKelvey and W. Zavoina (1975). A statistical model for the analysis of ordinal level
    dependent variables.

    D. Hedeker and R. Gibbons (1994). A random-effects ordinal regression model for multilevel
    analysis.

    Examples
    --------
    >>> import numpy as np
    >>> from orthantsk import OrderedProbit
    >>> X = np.random.default_rng(0).standard_normal((9000, 1))
    >>> y = OrderedProbit.from_params([[1.0]], thresholds=[-1, 0.5]).sample(X, random_state=0)
    >>> model = OrderedProbit().fit(X, y)
    >>> model.coef_.round(1).tolist(), model.thresholds_.round(1).tolist()
    ([[1.0]], [-1.0, 0.5])
    """

    _reported_levels = slice(None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = tags.target_tags.multi_output = True
        tags.classifier_tags.poor_score = True  # on classes that have no order
        return tags

    def _table(self, name: str, y: Any) -> tuple[Array, Array]:
        table, missing = as_table(name, y)
        if table.dtype == object:  # such as the intervals of pandas.cut
            table = np.array(np.frompyfunc(plain, 1, 1)(table), dtype=object)
        return table, missing

    def _labels(self, n_outcomes: int, series_name: Any = None) -> list[Any]:
        return super()._labels(n_outcomes) if series_name in (None, "") else [plain(series_name)]

    def _design(self, labels: list[Any]) -> Design:
        self._shares_thresholds = shares_constant(self.fit_intercept)
        if not self.fit_intercept:
            parameters.refuse("fit_intercept", False, 'True or "shared", since it fits thresholds')
        return Design.build(list(map(str, labels)), self._column_names(), self._tied(labels), False)

    def _find_classes(
        self, y: Any, outcomes: list[str], seen: list[Array], design: Design
    ) -> list[Array]:
        orders = declared_orders(y, len(outcomes), ordered=True)
        if not self._shares_thresholds:
            return [ordered_levels(*one) for one in zip(outcomes, seen, orders)]
        for name, order in zip(outcomes, orders):
            if order != orders[0]:
                raise ValueError(
                    f"{name} and {outcomes[0]} have different categories, so they cannot share "
                    "thresholds. Give them one dtype, or leave fit_intercept as True."
                )
        return [ordered_levels("y", np.concatenate(seen), orders[0])] * len(outcomes)

    def _shown_classes(self, levels: list[Array]) -> list[Array]:
        meaning = "scikit-learn's scorers and ensembles assume sorted classes, and misread others."
        return in_class_order(self.class_order, "levels", self._outcomes, levels, meaning)

    def _completed(self, design: Design) -> Design:
        owners = [""] if self._shares_thresholds else [f"{name}, " for name in design.outcomes]
        runs = [
            [f"threshold[{owner}{below}|{above}]" for below, above in pairwise(_texts(levels))]
            for owner, levels in zip(owners, self._levels)
        ]
        return design.with_thresholds(runs, self._shares_thresholds)

    def _edges(self) -> list[Array]:
        counts = np.array([len(levels) - 1 for levels in self._levels])
        starts = (counts.cumsum() - counts) * (not self._shares_thresholds)
        return [np.r_[NO_LOWER, start : start + n, NO_UPPER] for start, n in zip(starts, counts)]

    def _store(self, design: Design, coefficients: Array, parts: dict[str, Array]) -> None:
        super()._store(design, coefficients, parts)
        self.thresholds_ = self._like_y([self._thresholds[edges[1:-1]] for edges in self._edges()])

    def _note(self, names: list[str]) -> str:
        return "A positive coefficient favours the higher levels."

    def _probability_names(self) -> list[str]:
        levels = zip(self._outcomes, self._levels)
        return [f"{name}={level}" for name, classes in levels for level in _texts(classes)]

    @classmethod
    def from_params(
        cls,
        coef: ArrayLike | None = None,
        thresholds: ArrayLike | Sequence[ArrayLike] = (0.0,),
        correlation: ArrayLike | None = None,
        *,
        shared_coef: ArrayLike | None = None,
        loadings: ArrayLike | None = None,
        random_covariance: ArrayLike | None = None,
        feature_names: Sequence[str] | None = None,
        **params: Any,
    ) -> Self:
        """A model with known parameters, as in `MultivariateProbit.from_params`.

        `thresholds` is an increasing sequence, or a list with one for each outcome. The levels are
        0, 1, ...
        """
        self, (runs, is_list) = cls(**params), known_thresholds(thresholds)
        size = first_length(self.shared, coef, [0] * len(runs) if is_list else None) or 1
        parts = known_correlation(correlation, loadings, size)
        size = len(parts["correlation"])
        runs *= 1 if is_list else size
        if len(runs) != size:
            raise ValueError(f"thresholds must hold a sequence for each of {size} outcomes.")
        if shares_constant(self.fit_intercept) and is_list:
            raise ValueError('With fit_intercept="shared", pass one sequence of thresholds.')
        self._levels = [np.arange(len(run) + 1) for run in runs]
        self.classes_ = self._levels if is_list or size > 1 else self._levels[0]
        design, own = self._known_design(coef, size, feature_names)
        parts |= self._known_effects(design, random_covariance)
        return self._set_known(
            design, parts, own, 0, shared_coef, runs[: len(design.threshold_counts)]
        )

    def conditional_proba(self, X: ArrayLike | None, given: ArrayLike) -> Any:
        """`predict_proba`, given a pattern of outcomes as in `pattern_proba`."""
        return self._like_y(self._by_class(self._conditionals(X, given), axis=1))

    def marginal_effects(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, discrete: bool = False
    ) -> Any:
        """The mean over `X` of each level's probability's derivative in each column.

        Returns an array (n_levels, n_features) for each outcome, as `predict_proba` does. With
        `discrete`, a column that held only 0s and 1s in the fit gets the change from 0 to 1.
        """
        table = self._effect_table(X, sample_weight, discrete)
        tables = np.split(table, np.cumsum([len(x) for x in self._levels])[:-1])
        return self._like_y(self._by_class(tables, axis=0))
