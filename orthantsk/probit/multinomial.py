"""One choice among several alternatives, once or in a panel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from orthantsk._docs import completed_from
from orthantsk._typing import Array, Seed
from orthantsk.probit._base import BaseProbit
from orthantsk.probit._data.choices import (
    Alternatives,
    choice_classes,
    declares_another_order,
    read_choices,
)
from orthantsk.probit._data.class_order import checked_order
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.features import read_for_fit
from orthantsk.probit._data.labels import availability_columns, labels_behind
from orthantsk.probit._data.outcomes import encode
from orthantsk.probit._data.size import require_rows
from orthantsk.probit._effects import effects_of, marginal_effects_summary
from orthantsk.probit._methods import all_or_nothing, documented_as, owns_its_methods
from orthantsk.probit._model.choices import difference_design, specify_choices
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.known import (
    known_alternatives,
    known_coef,
    known_coefficients,
    known_differences,
    known_effects,
    known_serial,
)
from orthantsk.probit._model.random_effects import panel_terms
from orthantsk.probit._report.choices import ChoiceProbabilities
from orthantsk.probit._report.groups import Asked, History
from orthantsk.probit.multivariate import MultivariateProbit

__all__ = ["MultinomialProbit"]


@completed_from(MultivariateProbit, without=("correlation_", "loadings_"))
@owns_its_methods
class MultinomialProbit(ClassifierMixin, BaseProbit):
    """The random-utility model: the alternative with the highest utility is chosen.

    Utilities are linear in `X`, plus correlated errors. Only differences from the base alternative
    count, and the first difference's error has variance 2. With `groups` in `fit`, each group
    has its own `random` coefficients. If none are named, it is a panel: a group's errors are a
    random effect plus a stationary AR(1) process over the `time` of its rows.

    Below, the outcomes are the alternatives, in the order of `classes_`.

    Parameters
    ----------
    base : label, optional
        The alternative whose own coefficients are zero; the first by default.
    scale_by : label, optional
        The alternative whose error less the base's has variance 2; the first other by default.
    covariance : {"unstructured", "independent"}, default="unstructured"
        An unstructured one is well determined only if `shared` gives the alternatives columns of
        their own.
    available : dict, optional
        Maps an alternative to a 0/1 column of `X`, which says in which rows it is on offer and gets
        no coefficient. Elsewhere its probability is 0, and its `shared` columns may be NaN. Those
        not named are always there.
    random : list, optional
        Coefficients that vary between the `groups` of `fit`, as normals about their fitted values:
        "intercept", names in `shared`, and other columns. The errors keep their scale.
    serial : {"auto", "ar1", None}, default="auto"
        Whether the errors of a group's consecutive rows are correlated. "auto" is "ar1" if `random`
        is None, and None otherwise. See `time` in `fit`.
    fit_intercept : bool, default=True
        Whether each alternative but the base has a constant.
    class_order : {"sorted", "levels"}, optional
        Whether `classes_` is sorted, as scikit-learn's scorers and ensembles assume, or follows the
        categories of a categorical `y`. By default it is sorted, with a warning if `y` is
        ordered otherwise.

    Attributes
    ----------
    classes_ : ndarray of shape (J,)
        The labels, in `class_order`.
    covariance_ : ndarray of shape (J - 1, J - 1)
        Of the errors less the base's. In a panel it leaves out the random effects.
    effect_covariance_ : ndarray of shape (J - 1, J - 1)
        In a panel, of the random effects less the base's.

    References
    ----------
    K. Train (2009). Discrete Choice Methods with Simulation.

    J. Ridgway (2016). Computation of Gaussian orthant probabilities in high dimension.

    Examples
    --------
    >>> import numpy as np
    >>> from orthantsk import MultinomialProbit
    >>> price = np.random.default_rng(0).standard_normal((2000, 3))
    >>> shared = {"price": [0, 1, 2]}
    >>> truth = MultinomialProbit.from_params(shared_coef=[-1.0], shared=shared)
    >>> y = truth.sample(price, random_state=0)
    >>> MultinomialProbit(shared=shared, random_state=0).fit(price, y).shared_coef_.round()
    array([-1.])
    """

    __metadata_request__fit: ClassVar = {"groups": True, "time": True}

    def __init__(
        self,
        *,
        formula: str | None = None,
        base: Any = None,
        scale_by: Any = None,
        covariance: str = "unstructured",
        shared: dict[str, Any] | None = None,
        available: dict[Any, Any] | None = None,
        random: Sequence[str | int] | None = None,
        random_covariance: str = "unstructured",
        serial: str | None = "auto",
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
        self.base = base
        self.scale_by = scale_by
        self.covariance = covariance
        self.shared = shared
        self.available = available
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
        tags.input_tags.allow_nan = bool(self.available)
        return tags

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        super()._migrate(state, found)
        if found < 4 and "_matrix" in state:
            state["_availability"] = np.full(len(state["_matrix"]), -1)

    def _design(self, labels: list[Any], columns: Columns, in_doubt: bool = False) -> Design:
        self._availability = availability_columns(self.available, labels, columns)
        return difference_design(self, labels, columns, in_doubt, self._availability.tolist())

    def _coding(self) -> Alternatives:
        columns = self._reader().columns
        return Alternatives(self.classes_, self._availability, columns)

    def _probabilities(self) -> ChoiceProbabilities:
        return ChoiceProbabilities(self._coding())

    @all_or_nothing
    def fit(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> Self:
        """Maximise the likelihood.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None for no columns
        y : array-like of shape (n_samples,)
            The chosen alternatives: strings, booleans or integers.
        sample_weight : array-like of shape (n_samples,), optional
            A weight counts as that many copies of the row, or of its group; but see `cov_type`.
        groups : array-like of shape (n_samples,), optional
            Who made each choice. Without `random`, a person's errors are by default serially
            correlated. The number of rows may vary from one person to the next.
        clusters : array-like of shape (n_samples,), optional
            The standard errors allow for any dependence between rows with one label.
        time : array-like of shape (n_samples,), optional
            Each row's period, for serial correlation: whole numbers, or pandas' Periods. The rows
            may then come in any order, and a group may skip periods. Without it, **a group's rows
            are consecutive periods in the order given**.
        """
        chosen = read_choices(y)
        features = read_for_fit(self, X, len(chosen))
        data = self._training_data(features, sample_weight, groups, clusters, time)
        self.classes_ = choice_classes(y, chosen[data.weights > 0], self.class_order)
        require_rows(features.shape, len(self.classes_))
        labels = labels_behind(self.classes_, self.shared)
        design = self._design(labels, data.columns, in_doubt=declares_another_order(y, labels))
        codes = encode("y", chosen, data.weights == 0, self.classes_)
        rows = Alternatives(self.classes_, self._availability, design.columns).sample(
            features, codes
        )
        return self._fit(specify_choices(self, data, rows, labels, design))

    @classmethod
    def from_params(
        cls,
        coef: ArrayLike | None = None,
        intercept: ArrayLike = 0.0,
        covariance: ArrayLike | None = None,
        *,
        shared_coef: ArrayLike | None = None,
        effect_covariance: ArrayLike | None = None,
        random_covariance: ArrayLike | None = None,
        ar_coef: float | None = None,
        classes: Sequence[Any] | None = None,
        feature_names: Sequence[str] | None = None,
        **params: Any,
    ) -> Self:
        """A model with known parameters, ready to score and simulate.

        The arguments are shaped as the fitted attributes; `covariance` is by default that of
        independent errors, and `classes` are the labels in `shared`, or 0, 1, ... `feature_names`
        are the columns of `X`, and `params` go to the constructor.
        """
        self = cls(**params)
        self.classes_ = known_alternatives(classes, self.shared, covariance, coef, intercept)
        must_be_sorted = checked_order(self.class_order) == "sorted"
        if must_be_sorted and (np.sort(self.classes_) != self.classes_).any():
            raise ValueError('With class_order="sorted", list the classes in sorted order.')
        own = known_coef(coef, len(self.classes_))
        columns = self._set_known_columns(own, feature_names, dict(self.available or {}).values())
        design = self._design(self.classes_.tolist(), columns)
        parts = known_differences(
            len(own), covariance=covariance, effect_covariance=effect_covariance
        )
        effects, of_effects = known_effects(self.random, design, self.df, random_covariance)
        parts |= of_effects | known_serial(ar_coef)
        if effect_covariance is not None and random_covariance is not None:
            raise ValueError('With random, name "intercept" in it in place of effect_covariance.')
        if effect_covariance is not None:
            effects = panel_terms(design)
        coefficients = known_coefficients(design, own, intercept, shared_coef, self.fit_intercept)
        return self._set_known(design, effects, coefficients, parts)

    def predict_log_proba(
        self,
        X: ArrayLike | None,
        groups: ArrayLike | None = None,
        history: History | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        """The logarithm of `predict_proba`."""
        probabilities = self._probabilities()
        X = probabilities.filled(self._reader().rows_to_predict(X, groups))
        asked = Asked(groups, history, time)
        return probabilities.log_values_in_groups(self._group_predictor(), X, asked)

    def predict_proba(
        self,
        X: ArrayLike | None,
        groups: ArrayLike | None = None,
        history: History | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        """The probability of each alternative, for a person of whom no choice is known.

        If `groups` names a person with a history, it is that of their choice at `time`, or else of
        their next one. The history is their rows in the fit, or those in ``history=(X, y, groups)``
        or ``history=(X, y, groups, time)``.
        """
        return np.exp(self.predict_log_proba(X, groups, history, time))

    def predict(
        self,
        X: ArrayLike | None,
        groups: ArrayLike | None = None,
        history: History | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        """The likeliest alternative, which need not be the one with the highest mean utility."""
        best = self.predict_log_proba(X, groups, history, time).argmax(axis=1)
        return self.classes_[best]

    def sample(
        self,
        X: ArrayLike | int | None,
        random_state: Seed = None,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        """Simulate a choice for each row of `X`, correlated within `groups` if they are given."""
        X, alternatives = self._reader().rows_to_simulate(X, groups), self._coding()
        offered = alternatives.on_offer(X)
        X = alternatives.columns.filled(X, offered)
        utilities = self._simulate(X, random_state, groups, time)
        return self.classes_[np.where(offered, utilities, -np.inf).argmax(axis=1)]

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

    def marginal_effects(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, discrete: bool = False
    ) -> Array:
        """The mean over `X` of each choice probability's derivative in each column.

        That is the probability that an alternative has the highest utility. Returns an array of
        shape (J, n_features). With `discrete`, a column that held only 0s and 1s in the fit gets
        the change from 0 to 1.
        """
        return effects_of(self, X, sample_weight, discrete).under(self._predictor())

    marginal_effects_summary = marginal_effects_summary
