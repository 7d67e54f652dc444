"""Ordinal outcomes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from orthantsk._docs import completed_from
from orthantsk._input import parameters
from orthantsk._input.labels import plain
from orthantsk._typing import Array, Seed
from orthantsk.probit._base import BaseProbit
from orthantsk.probit._data.class_order import checked_order
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.features import read_for_fit
from orthantsk.probit._data.levels import LevelTable, outcome_labels
from orthantsk.probit._data.ordinal import OrderedLevels
from orthantsk.probit._data.size import require_rows
from orthantsk.probit._effects import effects_of, marginal_effects_summary
from orthantsk.probit._methods import (
    all_or_nothing,
    asking_for_groups,
    documented_as,
    owns_its_methods,
)
from orthantsk.probit._migration import migrate_levels
from orthantsk.probit._model.design import Design, shares_constant
from orthantsk.probit._model.known import (
    first_length,
    known_coef,
    known_coefficients,
    known_correlation,
    known_effects,
    known_outcomes,
    known_serial,
    known_thresholds,
)
from orthantsk.probit._model.levels import level_design, specify_levels
from orthantsk.probit._model.model import Parts
from orthantsk.probit._report.groups import Asked, History
from orthantsk.probit._report.levels import LevelPredictor, LevelProbabilities
from orthantsk.probit._report.patterns import PatternPredictor
from orthantsk.probit.multivariate import MultivariateProbit

__all__ = ["OrderedProbit"]


@completed_from(MultivariateProbit)
@owns_its_methods
class OrderedProbit(ClassifierMixin, BaseProbit):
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

    __metadata_request__fit: ClassVar = {"groups": False, "time": True, "relatedness": True}

    def __init__(
        self,
        *,
        formula: str | None = None,
        correlation: str = "unstructured",
        n_factors: int = 1,
        shrinkage: float = 0.0,
        shared: dict[str, Any] | None = None,
        random: Sequence[str | int] | Mapping[Any, Sequence[str | int]] | None = None,
        random_covariance: str = "unstructured",
        serial: str | None = None,
        fit_intercept: bool | str = True,
        class_order: str | None = None,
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
        self.correlation = correlation
        self.n_factors = n_factors
        self.shrinkage = shrinkage
        self.shared = shared
        self.random = random
        self.random_covariance = random_covariance
        self.serial = serial
        self.fit_intercept = fit_intercept
        self.class_order = class_order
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
        tags.classifier_tags.multi_label = tags.target_tags.multi_output = True
        tags.classifier_tags.poor_score = True  # on classes that have no order
        return tags

    @documented_as(MultivariateProbit.get_metadata_routing)
    def get_metadata_routing(self) -> Any:
        return asking_for_groups(super().get_metadata_routing(), self.random, self.serial)

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        super()._migrate(state, found)
        migrate_levels(state, found)

    def _design(self, labels: list[Any], columns: Columns) -> Design:
        """Without the thresholds, which depend on the levels."""
        self._shares_thresholds = shares_constant(self.fit_intercept)
        if not self.fit_intercept:
            parameters.refuse("fit_intercept", False, 'True or "shared", since it fits thresholds')
        return level_design(labels, columns, self.shared, fit_intercept=False)

    def _add_levels(self, design: Design, levels: OrderedLevels) -> Design:
        """Store the levels, and return the design with the thresholds between them."""
        self._outcomes, self._columns = levels.outcomes, levels.columns
        self._levels, self.classes_ = levels.levels, levels.classes
        names = levels.threshold_names(design.outcomes)
        return design.with_thresholds(names, levels.shares_thresholds)

    def _store(self, design: Design, coefficients: Array, parts: Parts) -> None:
        super()._store(design, coefficients, parts)
        levels = self._coding()
        self.thresholds_ = levels.like_y([self._thresholds[x[1:-1]] for x in levels.edges()])

    def _coding(self) -> OrderedLevels:
        check_is_fitted(self)
        return OrderedLevels(
            outcomes=self._outcomes,
            columns=self._columns,
            levels=self._levels,
            classes=self.classes_,
            shares_thresholds=self._shares_thresholds,
        )

    def _probabilities(self) -> LevelProbabilities:
        return LevelProbabilities(self._coding(), self._reader().columns)

    def _level_predictor(self) -> LevelPredictor:
        return LevelPredictor(self._coding(), self._reader(), self._group_predictor())

    def _pattern_predictor(self) -> PatternPredictor:
        return PatternPredictor(self._coding(), self._reader(), self._predictor())

    @documented_as(MultivariateProbit.fit)
    @all_or_nothing
    def fit(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        time: ArrayLike | None = None,
        relatedness: Mapping[Any, Any] | None = None,
    ) -> Self:
        table = LevelTable.of(y, *OrderedLevels.table("y", y))
        features = read_for_fit(self, X, len(table))
        data = self._training_data(features, sample_weight, groups, clusters, time, relatedness)
        require_rows(features.shape, table.n_outcomes)
        table = table.without(data.weights == 0)
        labels = table.labels if table.series_name is None else [plain(table.series_name)]
        design = self._design(labels, data.columns)
        levels = OrderedLevels.found_in(table, self.class_order, self._shares_thresholds)
        design = self._add_levels(design, levels)
        note = "A positive coefficient favours the higher levels."
        return self._fit(specify_levels(self, data, table, levels, design, note))

    @classmethod
    def from_params(
        cls,
        coef: ArrayLike | None = None,
        thresholds: ArrayLike | Sequence[ArrayLike] = (0.0,),
        correlation: ArrayLike | None = None,
        *,
        shared_coef: ArrayLike | None = None,
        loadings: ArrayLike | None = None,
        random_covariance: ArrayLike | Mapping[Any, ArrayLike] | None = None,
        ar_coef: float | None = None,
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
        own, labels = known_coef(coef, size), known_outcomes(self.shared, size)
        columns = self._set_known_columns(own, feature_names)
        design = self._design(outcome_labels(labels, size), columns)
        checked_order(self.class_order)
        codes = [np.arange(len(run) + 1) for run in runs]
        levels = OrderedLevels(
            outcomes=design.outcomes,
            columns=labels,
            levels=codes,
            classes=codes if is_list or size > 1 else codes[0],
            shares_thresholds=self._shares_thresholds,
        )
        design = self._add_levels(design, levels)
        effects, of_effects = known_effects(self.random, design, self.df, random_covariance)
        parts |= of_effects | known_serial(ar_coef)
        runs = runs[: len(design.threshold_counts)]
        coefficients = known_coefficients(design, own, 0, shared_coef, self.fit_intercept, runs)
        return self._set_known(design, effects, coefficients, parts)

    @documented_as(MultivariateProbit.predict_proba)
    def predict_proba(
        self,
        X: ArrayLike | None,
        groups: ArrayLike | None = None,
        history: History | None = None,
        time: ArrayLike | None = None,
    ) -> Any:
        return self._level_predictor().predict_proba(X, Asked(groups, history, time))

    @documented_as(MultivariateProbit.predict)
    def predict(
        self,
        X: ArrayLike | None,
        groups: ArrayLike | None = None,
        history: History | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        return self._level_predictor().predict(X, Asked(groups, history, time))

    @documented_as(MultivariateProbit.score)
    def score(
        self, X: ArrayLike | None, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        return self._level_predictor().score(X, y, sample_weight)

    @documented_as(MultivariateProbit.sample)
    def sample(
        self,
        X: ArrayLike | int | None,
        random_state: Seed = None,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        reader = self._reader()
        X = reader.columns.filled(reader.rows_to_simulate(X, groups))
        if self.random is None and not hasattr(self, "ar_coef_"):
            groups = time = None
        utilities = self._simulate(X, random_state, groups, time)
        return self._coding().of_utilities(utilities, self._thresholds)

    @documented_as(MultivariateProbit.log_likelihood)
    def log_likelihood(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        return self._group_predictor().log_likelihood(X, y, groups, time)

    @documented_as(MultivariateProbit.posterior_effects)
    def posterior_effects(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        groups: ArrayLike,
        return_std: bool = False,
        time: ArrayLike | None = None,
    ) -> Any:
        return self._group_predictor().posterior_effects(X, y, groups, time, return_std)

    @documented_as(MultivariateProbit.pattern_proba)
    def pattern_proba(
        self, X: ArrayLike | None, pattern: ArrayLike, given: ArrayLike | None = None
    ) -> Array:
        return self._pattern_predictor().pattern_proba(X, pattern, given)

    def conditional_proba(self, X: ArrayLike | None, given: ArrayLike) -> Any:
        """`predict_proba`, given a pattern of outcomes as in `pattern_proba`."""
        return self._coding().by_class(self._pattern_predictor().conditionals(X, given), axis=1)

    def marginal_effects(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, discrete: bool = False
    ) -> Any:
        """The mean over `X` of each level's probability's derivative in each column.

        Returns an array (n_levels, n_features) for each outcome, as `predict_proba` does. With
        `discrete`, a column that held only 0s and 1s in the fit gets the change from 0 to 1.
        """
        table = effects_of(self, X, sample_weight, discrete).under(self._predictor())
        tables = np.split(table, np.cumsum([len(x) for x in self._levels])[:-1])
        return self._coding().by_class(tables, axis=0)

    marginal_effects_summary = marginal_effects_summary
