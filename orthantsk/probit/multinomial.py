"""One choice among several alternatives, once or in a panel."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import column_or_1d

from orthantsk._docs import completed_from
from orthantsk._input import parameters
from orthantsk._typing import Array, Seed
from orthantsk.probit._base import all_or_nothing, owns_its_methods
from orthantsk.probit._choice import BaseChoice
from orthantsk.probit._data.class_order import by_levels, checked_order, in_class_order
from orthantsk.probit._data.events import choice_events
from orthantsk.probit._data.labels import availability_columns, labels_behind
from orthantsk.probit._data.outcomes import as_table, declared_orders, distinct, encode
from orthantsk.probit._data.sample import Sample, look_shuffled, numbered, weights_of
from orthantsk.probit._data.size import require_rows
from orthantsk.probit._grouped import History, WithGroups
from orthantsk.probit._model.covariances import Serial
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.known import known_coef
from orthantsk.probit._model.model import panel_columns
from orthantsk.probit._model.structure import Block
from orthantsk.probit.multivariate import MultivariateProbit

__all__ = ["MultinomialProbit"]

_SHUFFLED = (
    "The rows look shuffled, and show no clear serial correlation. Each group's rows are taken as "
    "consecutive periods in the order given, so sort them by group and time, or pass serial=None."
)


def _choices(y: Any) -> Array:
    table, missing = as_table("y", y)
    if missing.any():
        raise ValueError("y contains NaN or None; drop the rows whose choice is missing.")
    return column_or_1d(table, warn=True)


@completed_from(MultivariateProbit, without=("correlation_", "loadings_"))
@owns_its_methods
class MultinomialProbit(ClassifierMixin, WithGroups, BaseChoice):
    """The random-utility model: the alternative with the highest utility is chosen.

    Utilities are linear in `X`, plus correlated errors. Only differences from the base alternative
    count, and the first difference's error has variance 2. With `groups` in `fit`, each group
    has its own `random` coefficients. If none are named, it is a panel: a group's errors are a
    random effect plus a stationary AR(1) process over its rows, which must be in time order.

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
    serial : {"auto", "ar1", None}, default="auto"
        Whether the errors of a group's consecutive rows are correlated. "auto" is "ar1" if `random`
        is None, and None otherwise. Under "ar1", a group's rows must be in time order.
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
    ar_coef_ : float
        With serial correlation, the errors' autocorrelation from one row to the next.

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

    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(
        self,
        *,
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

    def _begin_choices(self, labels: list[Any], in_doubt: bool = False) -> Design:
        self._availability = availability_columns(self.available, labels, self._column_names())
        design = self._design(labels, in_doubt, self._availability.tolist())
        self._begin(design)
        return design

    def _find_classes(self, y: Any, chosen: Array) -> Array:
        # Categories without an order change no probability, so they are not worth a warning.
        (categories,) = declared_orders(y, 1, ordered=self.class_order is None)
        levels = by_levels(distinct("y", chosen), categories)
        meaning = "The first class is the base, unless `base` names another."
        return in_class_order(self.class_order, "sorted", ["y"], [levels], meaning)[0]

    def _doubt_the_order(self, sample: Sample) -> None:
        """Scattered rows may be sorted by their dates. A clear autocorrelation shows that."""
        is_clear = abs(self.ar_coef_) > 3 * self.std_errors_[-1]
        if not is_clear and look_shuffled(np.asarray(sample.groups)):
            self._notes.append(_SHUFFLED)
            warnings.warn(_SHUFFLED, UserWarning, stacklevel=4)

    def _make_a_panel(self, design: Design) -> None:
        self._effect_columns = panel_columns(design.slots.shape, design.base or 0)
        self.random_names_ = [x for j, x in enumerate(design.outcomes) if j != design.base]

    @all_or_nothing
    def fit(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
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
            Who made each choice. Under serial correlation, which is the default without `random`,
            **each person's rows must be in time order**, with no period left out: nothing else
            says when a choice was made. Their number may vary.
        clusters : array-like of shape (n_samples,), optional
            The standard errors allow for any dependence between rows with one label.
        """
        chosen = _choices(y)
        features = self._read(X, len(chosen), reset=True)
        weights = weights_of(sample_weight, len(chosen))
        self.classes_ = self._find_classes(y, chosen[weights > 0])
        require_rows(features.shape, len(self.classes_))
        labels = labels_behind(self.classes_, self.shared)
        known = [x for x in declared_orders(y, 1, ordered=False)[0] or labels if x in labels]
        design = self._begin_choices(labels, in_doubt=known != labels)
        self._random_terms(design)
        serial = parameters.choice("serial", self.serial, ("auto", "ar1", None))
        is_panel = groups is not None and self.random is None
        is_serial = serial == "ar1" or (serial == "auto" and is_panel)
        if is_serial and groups is None:
            raise ValueError('serial="ar1" needs to know whose rows are whose: fit(X, y, groups=).')
        rows = self._chosen(features, encode("y", chosen, weights == 0, self.classes_))
        sample = self._training(rows, weights, clusters, groups, is_serial)
        differences = self._differences(labels, design)
        blocks: list[Block] = [differences]
        if is_panel:
            self._make_a_panel(design)
        if self._effect_columns.size:
            blocks.append(self._effects_block(sample, is_panel))
        blocks += [Serial()] * is_serial
        self._fit(sample, design, blocks, self._note(design, differences))
        if is_serial:
            self._doubt_the_order(sample)
        self._remember(sample, groups, weights * (is_serial | ~rows.is_blank()))
        return self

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
        self.classes_ = self._known_labels(classes, covariance, coef, intercept)
        if (
            checked_order(self.class_order) == "sorted"
            and (np.sort(self.classes_) != self.classes_).any()
        ):
            raise ValueError('With class_order="sorted", list the classes in sorted order.')
        own = known_coef(coef, len(self.classes_))
        self._set_known_columns(own, feature_names, dict(self.available or {}).values())
        design = self._begin_choices(self.classes_.tolist())
        parts = self._known_differences(
            len(own), covariance=covariance, effect_covariance=effect_covariance
        )
        parts |= self._known_effects(design, random_covariance)
        if effect_covariance is not None and random_covariance is not None:
            raise ValueError('With random, name "intercept" in it in place of effect_covariance.')
        if effect_covariance is not None:
            self._make_a_panel(design)
        if ar_coef is not None:
            self.ar_coef_ = parameters.number("ar_coef", ar_coef, -1, 1, "between -1 and 1")
        return self._set_known(design, parts, own, intercept, shared_coef)

    def _on_offer(self, X: Array) -> Array:
        flags = np.ones((len(X), len(self.classes_)))
        flags[:, self._availability >= 0] = X[:, self._availability[self._availability >= 0]]
        if (other := (flags != 0) & (flags != 1)).any():
            row, j = np.argwhere(other)[0]
            name = self._column_names().names[self._availability[j]]
            raise ValueError(
                f"The column {name!r} says where {self.classes_.tolist()[j]!r} is available, so it "
                f"must hold 0 or 1, unscaled; row {row} has {flags[row, j]}."
            )
        if (empty := ~flags.any(axis=1)).any():
            raise ValueError(f"No alternative is available in row {empty.argmax()}.")
        return flags == 1

    def _chosen(self, X: Array, codes: Array) -> Sample:
        """A code of -1 is for a row that will be dropped."""
        offered = self._on_offer(X)
        codes = np.where(codes < 0, offered.argmax(axis=1), codes)
        if (absent := ~offered[np.arange(len(X)), codes]).any():
            j = codes[absent.argmax()]
            raise ValueError(
                f"Row {absent.argmax()} chose {self.classes_.tolist()[j]!r}, which the column "
                f"{self._column_names().names[self._availability[j]]!r} says was not available."
            )
        return self._sample(X, choice_events(codes, offered))

    def _observed(self, X: Any, y: Any) -> Sample:
        chosen = _choices(y)
        codes = encode("y", chosen, np.zeros(len(chosen), dtype=bool), self.classes_)
        return self._chosen(self._read(X, len(codes)), codes)

    def _features(self, X: Any, groups: Any = None) -> Array:
        X = self._read_rows(X, groups)
        return self._filled(X, self._on_offer(X))

    def predict_log_proba(
        self, X: ArrayLike | None, groups: ArrayLike | None = None, history: History | None = None
    ) -> Array:
        """The logarithm of `predict_proba`."""
        X = self._features(X, groups)
        found = self._log_probabilities(self._predictor(), X)
        if groups is None and history is None:
            return found
        offered = self._on_offer(X)
        events = [choice_events(np.full(len(X), j), offered) for j in range(len(self.classes_))]
        return self._with_history(found, X, np.stack(events, axis=1), groups, history)

    def predict_proba(
        self, X: ArrayLike | None, groups: ArrayLike | None = None, history: History | None = None
    ) -> Array:
        """The probability of each alternative, for a person of whom no choice is known.

        If `groups` names a person with a history, it is that of their next choice. The history is
        their rows in the fit, or those in ``history=(X, y, groups)``.
        """
        return np.exp(self.predict_log_proba(X, groups, history))

    def predict(
        self, X: ArrayLike | None, groups: ArrayLike | None = None, history: History | None = None
    ) -> Array:
        """The likeliest alternative, which need not be the one with the highest mean utility."""
        best = self.predict_log_proba(X, groups, history).argmax(axis=1)
        return self.classes_[best]

    def _probability_names(self) -> list[str]:
        return list(map(str, self.classes_.tolist()))

    def sample(
        self, X: ArrayLike | int | None, random_state: Seed = None, groups: ArrayLike | None = None
    ) -> Array:
        """Simulate a choice for each row of `X`, correlated within `groups` if they are given."""
        X = self._rows_to_simulate(X, groups)
        offered = self._on_offer(X)
        groups = None if groups is None else numbered("groups", groups, len(X))[1]
        utilities = self._simulate(self._filled(X, offered), random_state, groups)
        return self.classes_[np.where(offered, utilities, -np.inf).argmax(axis=1)]
