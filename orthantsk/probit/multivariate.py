"""Correlated binary outcomes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from orthantsk._typing import Array, Seed
from orthantsk.probit._base import BaseProbit
from orthantsk.probit._data.binary import BinaryLevels
from orthantsk.probit._data.class_order import checked_order
from orthantsk.probit._data.features import read_for_fit
from orthantsk.probit._data.levels import LevelTable, outcome_labels
from orthantsk.probit._data.size import require_rows
from orthantsk.probit._effects import effects_of, marginal_effects_summary
from orthantsk.probit._methods import all_or_nothing, asking_for_groups, owns_its_methods
from orthantsk.probit._migration import migrate_levels
from orthantsk.probit._model.known import (
    first_length,
    known_coef,
    known_coefficients,
    known_correlation,
    known_effects,
    known_outcomes,
    known_serial,
)
from orthantsk.probit._model.levels import level_design, specify_levels
from orthantsk.probit._report.groups import Asked, History
from orthantsk.probit._report.levels import LevelPredictor, LevelProbabilities
from orthantsk.probit._report.patterns import PatternPredictor

__all__ = ["MultivariateProbit"]


@owns_its_methods
class MultivariateProbit(ClassifierMixin, BaseProbit):
    """Correlated binary outcomes, by full maximum likelihood.

    Outcome j takes its second class when its utility, linear in `X`, plus an error is positive.
    The errors have unit variances. Missing outcomes (NaN or None) are integrated out.

    Parameters
    ----------
    formula : str, optional
        The columns to make of a table `X`, such as ``"age + I(age**2) + C(region)"``. It needs
        formulaic. Without one, each column of text or categories becomes dummies.
    correlation : {"unstructured", "exchangeable", "ar1", "factor"}, default="unstructured"
        Of the errors: all free, all equal, a power of the distance between two outcomes, or due to
        `n_factors` common factors.
    n_factors : int, default=1
        For ``correlation="factor"``.
    shrinkage : float, default=0
        Add ``shrinkage / 2`` times the log determinant of the correlation to the log-likelihood.
        That pulls it towards the identity about as that many rows of independent errors would.
    shared : dict, optional
        Maps a name to one column of `X` for each outcome: a dict by the outcomes' labels, or a list
        in their order. A column is a name or a position, or None for none. Those columns get one
        common coefficient; every other column gets one for each outcome.
    random : list or dict, optional
        Coefficients that vary between the `groups` of `fit`, as normals about their fitted values:
        "intercept", names in `shared`, and other columns. The errors keep their scale. For
        crossed or nested effects on a single outcome, give such a list for each column of
        `groups`, as in ``{"rater": ["intercept"], "essay": ["intercept"]}``.
    random_covariance : {"unstructured", "diagonal"}, default="unstructured"
        Whether the random coefficients are correlated.
    serial : {None, "ar1"}, default=None
        With "ar1", the errors of a group's rows are a stationary AR(1) process; see `time` in
        `fit`. They keep their unit variances, and any `random` effects are added to them.
    fit_intercept : bool or "shared", default=True
        Whether each outcome has its own constant, none, or one in common.
    class_order : {"sorted", "levels"}, optional
        Whether `classes_` is sorted, or follows the categories of a categorical outcome. The second
        class is the event. By default it is sorted, with a warning where the two differ.
    df : float, optional
        Fixed degrees of freedom of Student errors.
    alpha : float, default=0
        Subtract ``alpha / 2`` times the squared coefficients, without the intercepts, from the
        total log-likelihood.
    cov_type : {"auto", "hessian", "opg", "sandwich", "cluster", "survey"}, default="auto"
        The source of the standard errors. "auto" is "cluster" if `fit` gets `clusters`. Otherwise
        it is "hessian", at any size. "survey" reads `sample_weight` as sampling weights, whose
        scale means nothing.
    estimator : GHKEstimator, ParticleFilterEstimator or SMCEstimator, optional
        Computes the probabilities in predictions. The fit takes its tilt and order, and finishes
        on its number of points, but never resamples. By default predictions use 4,096 points.
    max_iter : int, default=200
        The most steps of the optimiser.
    tol : float, default=1e-4
        Stop when the squared distance to the maximum, in standard errors, is below this.
    n_jobs : int, optional
        joblib workers, for the units. The answer does not depend on it.
    random_state : int, RandomState, Generator, BitGenerator or SeedSequence, optional
        Fixes the points of the simulated likelihood.
    verbose : int, default=0
        Print each iteration.

    Attributes
    ----------
    classes_ : list of ndarray
        The two labels of each outcome; one array if `y` was one-dimensional.
    coef_ : ndarray of shape (n_outcomes, n_columns)
        For the columns that `shared` does not name, in their order in `X`.
    intercept_ : ndarray of shape (n_outcomes,)
    shared_coef_ : ndarray of shape (len(shared),)
    correlation_ : ndarray of shape (n_outcomes, n_outcomes)
    loadings_ : ndarray of shape (n_outcomes, n_factors)
        Under factors. The first passes through the outcome that the factors explain best, the next
        through the one with the most left to explain, and so on. Each such outcome loads positively
        on its factor, and not on later ones.
    random_covariance_, random_names_
        With `random`: the covariance of the random coefficients, and their names. If `random` is a
        dict, these and the next three are dicts with the same keys.
    random_effects_, random_effects_std_ : ndarray of shape (n_groups, n_effects)
        Their posterior means and standard deviations in each group of the fit, less the average.
    ar_coef_ : float
        With serial correlation, the errors' autocorrelation from one period to the next.
    groups_ : ndarray of shape (n_groups,)
        The sorted labels of those groups.
    aic_, bic_ : float
        BIC counts rows, also where they come in groups.
    log_likelihood_, log_likelihood_error_ : float
        The maximum, without the penalty, and its simulation error.
    param_names_, params_, std_errors_, params_covariance_
        The free parameters, in the order of `summary`. An unavailable standard error is infinite.
    n_units_ : float
        The total weight of the independent units.
    n_iter_ : int
    converged_ : bool
    cov_type_ : str
        The source of the standard errors that was used.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        If `X` had column names.
    column_names_ : ndarray of str
        With a formula or dummies: the columns that were made of `X`, and that `coef_` is about.

    References
    ----------
    S. Chib and E. Greenberg (1998). Analysis of multivariate probit models.

    J. Ridgway (2016). Computation of Gaussian orthant probabilities in high dimension.

    Examples
    --------
    >>> import numpy as np
    >>> from orthantsk import MultivariateProbit
    >>> truth = MultivariateProbit.from_params([[1.0], [-0.5]], correlation=[[1, 0.6], [0.6, 1]])
    >>> X = np.random.default_rng(0).standard_normal((3000, 1))
    >>> model = MultivariateProbit(random_state=0).fit(X, truth.sample(X, random_state=0))
    >>> model.coef_.round(1).tolist(), model.correlation_[0, 1].round(1).item()
    ([[1.0], [-0.5]], 0.6)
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
        tags.classifier_tags.multi_class, tags.classifier_tags.multi_label = False, True
        tags.target_tags.multi_output = True
        return tags

    def get_metadata_routing(self) -> Any:
        """The metadata that methods ask for. With `random` or `serial`, `fit` asks for `groups`."""
        return asking_for_groups(super().get_metadata_routing(), self.random, self.serial)

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        super()._migrate(state, found)
        migrate_levels(state, found)

    def _store_levels(self, levels: BinaryLevels) -> None:
        self._outcomes, self._columns = levels.outcomes, levels.columns
        self._levels, self.classes_ = levels.levels, levels.classes

    def _coding(self) -> BinaryLevels:
        check_is_fitted(self)
        return BinaryLevels(
            outcomes=self._outcomes,
            columns=self._columns,
            levels=self._levels,
            classes=self.classes_,
        )

    def _probabilities(self) -> LevelProbabilities:
        return LevelProbabilities(self._coding(), self._reader().columns)

    def _level_predictor(self) -> LevelPredictor:
        return LevelPredictor(self._coding(), self._reader(), self._group_predictor())

    def _pattern_predictor(self) -> PatternPredictor:
        return PatternPredictor(self._coding(), self._reader(), self._predictor())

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
        """Maximise the likelihood.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None for no columns
        y : array-like of shape (n_samples, n_outcomes) or (n_samples,)
            NaN or None where an outcome is missing; a row without any adds nothing. To
            cross-validate such a `y`, pass ``cv=KFold(3)``: scikit-learn refuses a plain number.
        sample_weight : array-like of shape (n_samples,), optional
            A weight counts as that many copies of the row, or of its group; but see `cov_type`.
        groups : array-like of shape (n_samples,), or a table, optional
            Rows with one label share their `random` effects. They may come in any order. If
            `random` is a dict, this has a column for each key. A key such as ``"school:class"``
            stands for the combinations of two columns.
        clusters : array-like of shape (n_samples,), optional
            The standard errors allow for any dependence between rows with one label.
        time : array-like of shape (n_samples,), optional
            Each row's period, for serial correlation: whole numbers, or pandas' Periods. The rows
            may then come in any order, and a group may skip periods. Without it, **a group's rows
            are consecutive periods in the order given**.
        relatedness : dict, optional
            For a key of `random`, the covariance between its levels' effects, up to the variance
            that is fitted. It has a row for each level in sorted order, or is a labelled DataFrame,
            which may also cover relatives that have no rows.
        """
        table = LevelTable.of(y, *BinaryLevels.table("y", y))
        features = read_for_fit(self, X, len(table))
        data = self._training_data(features, sample_weight, groups, clusters, time, relatedness)
        require_rows(features.shape, table.n_outcomes)
        table = table.without(data.weights == 0)
        design = level_design(table.labels, data.columns, self.shared, self.fit_intercept)
        may_be_constant = not design.has_own_coefficients
        levels = BinaryLevels.found_in(table, self.class_order, may_be_constant)
        self._store_levels(levels)
        note = levels.note(design.outcomes)
        return self._fit(specify_levels(self, data, table, levels, design, note))

    @classmethod
    def from_params(
        cls,
        coef: ArrayLike | None = None,
        intercept: ArrayLike = 0.0,
        correlation: ArrayLike | None = None,
        *,
        shared_coef: ArrayLike | None = None,
        loadings: ArrayLike | None = None,
        random_covariance: ArrayLike | Mapping[Any, ArrayLike] | None = None,
        ar_coef: float | None = None,
        feature_names: Sequence[str] | None = None,
        **params: Any,
    ) -> Self:
        """A model with known parameters, ready to score and simulate. Its labels are 0 and 1.

        The arguments are shaped as the fitted attributes; `correlation` is the identity by default,
        or follows from `loadings`. `feature_names` are the columns of `X`, and `params` go to the
        constructor.
        """
        self = cls(**params)
        size = first_length(self.shared, coef, intercept) or 1
        parts = known_correlation(correlation, loadings, size)
        size = len(parts["correlation"])
        own, labels = known_coef(coef, size), known_outcomes(self.shared, size)
        columns = self._set_known_columns(own, feature_names)
        design = level_design(
            outcome_labels(labels, size), columns, self.shared, self.fit_intercept
        )
        checked_order(self.class_order)
        levels = [np.arange(2) for _ in range(size)]
        self._store_levels(
            BinaryLevels(outcomes=design.outcomes, columns=labels, levels=levels, classes=levels)
        )
        effects, of_effects = known_effects(self.random, design, self.df, random_covariance)
        parts |= of_effects | known_serial(ar_coef)
        coefficients = known_coefficients(design, own, intercept, shared_coef, self.fit_intercept)
        return self._set_known(design, effects, coefficients, parts)

    def predict_proba(
        self,
        X: ArrayLike | None,
        groups: ArrayLike | None = None,
        history: History | None = None,
        time: ArrayLike | None = None,
    ) -> Any:
        """Marginal probabilities: an array (n_samples, n_levels) for each outcome, in a list.

        For a one-dimensional `y` there is no list. Random effects are averaged over, unless
        `groups` names a group with a history: its rows in the fit, or those in
        ``history=(X, y, groups)`` or ``history=(X, y, groups, time)``. Under serial correlation, a
        row without a `time` is its group's next period.
        """
        return self._level_predictor().predict_proba(X, Asked(groups, history, time))

    def predict(
        self,
        X: ArrayLike | None,
        groups: ArrayLike | None = None,
        history: History | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        """The likeliest level of each outcome, by `predict_proba`."""
        return self._level_predictor().predict(X, Asked(groups, history, time))

    def score(
        self, X: ArrayLike | None, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """The share of rows in which every observed outcome is predicted correctly.

        Rows without any outcome are left out.
        """
        return self._level_predictor().score(X, y, sample_weight)

    def sample(
        self,
        X: ArrayLike | int | None,
        random_state: Seed = None,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        """Simulate outcomes for the rows of `X`; without columns, pass their number.

        Each of `groups` draws new random effects for its rows.
        """
        reader = self._reader()
        X = reader.columns.filled(reader.rows_to_simulate(X, groups))
        if self.random is None and not hasattr(self, "ar_coef_"):
            groups = time = None
        utilities = self._simulate(X, random_state, groups, time)
        return self._coding().of_utilities(utilities, self._thresholds)

    def log_likelihood(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        """The log probability of each row's outcomes or, with `groups`, of each group's.

        Groups come in the sorted order of their labels. If `random` is a dict, all the rows are one
        group. `time` is as in `fit`.
        """
        return self._group_predictor().log_likelihood(X, y, groups, time)

    def posterior_effects(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        groups: ArrayLike,
        return_std: bool = False,
        time: ArrayLike | None = None,
    ) -> Any:
        """The mean of each group's random effects given its rows, as deviations from the average.

        The shape is (n_groups, n_effects), with the groups in the sorted order of their labels.
        With `return_std`, their standard deviations come too. If `random` is a dict, each is a
        dict of such arrays. The parameters count as known.
        """
        return self._group_predictor().posterior_effects(X, y, groups, time, return_std)

    def pattern_proba(
        self, X: ArrayLike | None, pattern: ArrayLike, given: ArrayLike | None = None
    ) -> Array:
        """The joint probability of a pattern of outcomes, for each row of `X`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        pattern : array-like of shape (n_outcomes,) or (n_samples, n_outcomes)
            Labels, with None or NaN for an outcome that may be anything. A Series or a table is
            matched to the outcomes by name.
        given : array-like, optional
            A pattern of the same kind to condition on.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._pattern_predictor().pattern_proba(X, pattern, given)

    def conditional_proba(self, X: ArrayLike | None, given: ArrayLike) -> Array:
        """The probability of each outcome's second class, given a pattern as in `pattern_proba`.

        Returns an array of shape (n_samples, n_outcomes).
        """
        conditionals = self._pattern_predictor().conditionals(X, given)
        return np.column_stack([proba[:, 1] for proba in conditionals])

    def marginal_effects(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, discrete: bool = False
    ) -> Array:
        """The mean over `X` of each marginal probability's derivative in each column.

        Returns an array of shape (n_outcomes, n_features). With `discrete`, a column that held only
        0s and 1s in the fit gets the change from 0 to 1. With a formula or dummies, the last axis
        has an entry for each variable instead, and for each level of a factor but its first;
        `marginal_effects_summary` names them.
        """
        return effects_of(self, X, sample_weight, discrete).under(self._predictor())

    marginal_effects_summary = marginal_effects_summary
