"""What binary and ordered outcomes share: each is the interval in which its own utility falls."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from orthantsk._input import parameters
from orthantsk._input.labels import aligned, labels_of
from orthantsk._typing import Array, Seed
from orthantsk.probit._base import all_or_nothing
from orthantsk.probit._data.class_order import checked_order
from orthantsk.probit._data.events import cuts_of, level_events
from orthantsk.probit._data.labels import labels_in, shared_columns
from orthantsk.probit._data.outcomes import as_table, encode
from orthantsk.probit._data.sample import Sample, mean_score, numbered, weights_of
from orthantsk.probit._data.size import require_rows
from orthantsk.probit._data.tables import refuse_lazy
from orthantsk.probit._grouped import History, WithGroups
from orthantsk.probit._marginal_effects import WithMarginalEffects, through_columns
from orthantsk.probit._model.covariances import Autoregressive, Exchangeable, Unstructured
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.factors import factor_block
from orthantsk.probit._model.known import known_coef
from orthantsk.probit._model.model import Model
from orthantsk.probit._model.structure import Block
from orthantsk.probit._report.predictor import Predictor

_KINDS: dict[str, Callable[[list[str]], Block]] = {
    "unstructured": Unstructured,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
}


class BaseLevels(ClassifierMixin, WithGroups, WithMarginalEffects):
    classes_: Any
    _levels: list[Array]
    """Each outcome's labels, from the lowest utility up."""
    _columns: list[Any] | None
    _reported_levels: ClassVar[slice]
    """Those of an outcome that have marginal effects."""
    __metadata_request__fit: ClassVar = {"groups": False}

    def __init__(
        self,
        *,
        correlation: str = "unstructured",
        n_factors: int = 1,
        shrinkage: float = 0.0,
        shared: dict[str, Any] | None = None,
        random: Sequence[str | int] | None = None,
        random_covariance: str = "unstructured",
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
        self.correlation = correlation
        self.n_factors = n_factors
        self.shrinkage = shrinkage
        self.shared = shared
        self.random = random
        self.random_covariance = random_covariance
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

    @abstractmethod
    def _find_classes(
        self, y: Any, outcomes: list[str], seen: list[Array], design: Design
    ) -> list[Array]:
        """Each outcome's levels, from the lowest up, given the labels `seen` in its column."""

    @abstractmethod
    def _design(self, labels: list[Any]) -> Design:
        """Without thresholds."""

    @abstractmethod
    def _completed(self, design: Design) -> Design:
        """With thresholds, once the classes are known."""

    @abstractmethod
    def _edges(self) -> list[Array]:
        """The cuts around each outcome's levels, as in `_events`."""

    @abstractmethod
    def _note(self, names: list[str]) -> str: ...

    def get_metadata_routing(self) -> Any:
        """Which metadata the methods ask for. With `random`, `fit` asks for `groups`."""
        request = super().get_metadata_routing()
        if self.random is not None and request.fit.requests.get("groups") is False:
            request.fit.add_request(param="groups", alias=True)
        return request

    def _table(self, name: str, y: Any) -> tuple[Array, Array]:
        return as_table(name, y)

    def _shown_classes(self, levels: list[Array]) -> list[Array]:
        """The same labels, as `classes_` orders them."""
        return levels

    def _tied(self, labels: list[Any]) -> dict[str, Array]:
        return shared_columns(self.shared, labels, self._column_names(), False, False)

    def _error_block(self, outcomes: list[str]) -> Block:
        kind = parameters.choice("correlation", self.correlation, (*_KINDS, "factor"))
        if kind == "factor":
            return factor_block(outcomes, parameters.count("n_factors", self.n_factors))
        return _KINDS[kind if len(outcomes) > 1 else "unstructured"](outcomes)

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
        y : array-like of shape (n_samples, n_outcomes) or (n_samples,)
            NaN or None where an outcome is missing; a row without any adds nothing. To
            cross-validate such a `y`, pass ``cv=KFold(3)``: scikit-learn refuses a plain number.
        sample_weight : array-like of shape (n_samples,), optional
            A weight counts as that many copies of the row, or of its group; but see `cov_type`.
        groups : array-like of shape (n_samples,), optional
            Rows with one label share their `random` effects. They may come in any order.
        clusters : array-like of shape (n_samples,), optional
            The standard errors allow for any dependence between rows with one label.
        """
        table, missing = self._table("y", y)
        if table.ndim not in (1, 2) or 0 in table.shape[1:]:
            raise ValueError(f"y must have a column for each outcome; its shape is {table.shape}.")
        features = self._read(X, len(table), reset=True)
        weights, flat = weights_of(sample_weight, len(table)), table.ndim == 1
        table, missing = table.reshape(len(table), -1), missing.reshape(len(table), -1)
        require_rows(features.shape, table.shape[1])
        missing = missing | (weights == 0)[:, None]
        self._columns = labels_of(y) if not flat else None
        name = getattr(y, "name", None) if flat else None
        design = self._design(self._labels(table.shape[1], name))
        self._outcomes = [str(name)] if name not in (None, "") else design.outcomes
        seen = [column[~absent] for column, absent in zip(table.T, missing.T)]
        self._levels = self._find_classes(y, self._outcomes, seen, design)
        classes = self._shown_classes(self._levels)
        self.classes_ = classes[0] if flat else classes
        design = self._completed(design)
        self._begin(design)
        self._random_terms(design)
        if groups is not None and self.random is None:
            warnings.warn(
                'groups is ignored, since random is None. Set random=["intercept"] for an effect '
                "of each group, or pass clusters= for clustered standard errors.",
                UserWarning,
                stacklevel=3,
            )
            groups = None
        rows = self._sample(
            features, level_events(self._encode("y", table, missing), self._edges())
        )
        sample = self._training(rows, weights, clusters, groups)
        blocks = [self._error_block(design.outcomes)]
        blocks += [] if self.random is None else [self._effects_block(sample)]
        shrinkage = parameters.number(
            "shrinkage", self.shrinkage, 0, 1e300, "a non-negative number"
        )
        self._fit(sample, design, blocks, self._note(design.outcomes), shrinkage)
        if self.correlation == "factor":
            self.correlation_ = self._model().own_errors()
        self._remember(sample, groups, weights * ~rows.is_blank())
        return self

    def _known_design(self, coef: Any, size: int, feature_names: Any) -> tuple[Design, Array]:
        """For `from_params`. The outcomes are those that `shared` names, if it names them all."""
        coef, named = known_coef(coef, size), labels_in(self.shared)
        self._set_known_columns(coef, feature_names)
        self._columns = named if len(named) == size else None
        design = self._design(self._labels(size))
        checked_order(self.class_order)
        self._outcomes, design = design.outcomes, self._completed(design)
        self._begin(design)
        return design, coef

    def _labels(self, n_outcomes: int, series_name: Any = None) -> list[Any]:
        """The outcomes, as parameters and their names know them."""
        return self._columns or [f"y{j}" for j in range(n_outcomes)]

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        super()._migrate(state, found)
        if found < 4 and "_matrix" in state:
            labels = state["_columns"] or [f"y{j}" for j in range(len(state["_matrix"]))]
            state["_outcomes"] = list(map(str, labels))
        if "classes_" in state:
            classes = state["classes_"]
            state.setdefault("_levels", classes if isinstance(classes, list) else [classes])

    def _by_class(self, found: list[Array], axis: int) -> list[Array]:
        """Each outcome's array, with the levels along `axis` put in the order of `classes_`."""
        classes = self.classes_ if isinstance(self.classes_, list) else [self.classes_]
        return [
            x.take(list(map(levels.tolist().index, own.tolist())), axis=axis)
            for x, levels, own in zip(found, self._levels, classes)
        ]

    def _like_y(self, found: list[Array]) -> Any:
        """A list with an item for each outcome, or that item if `y` was one-dimensional."""
        return found if isinstance(self.classes_, list) else found[0]

    def _encode(self, name: str, table: Array, missing: Array, strict: bool = True) -> Array:
        names = [f"{name}[{x!r}]" if len(self._outcomes) > 1 else name for x in self._outcomes]
        columns = zip(names, table.T, missing.T, self._levels)
        return np.column_stack([encode(*column, strict=strict) for column in columns])

    def _codes(self, name: str, y: Any, strict: bool = True) -> Array:
        """Positions in the classes, or -1 for missing, with a row for each pattern."""
        check_is_fitted(self)
        refuse_lazy(name, y)
        # With a single outcome, the index of a Series counts rows.
        if len(self._levels) > 1 or hasattr(y, "columns"):
            y = aligned(name, y, self._columns, "y in the fit")
        (table, missing), size = self._table(name, y), len(self._levels)
        if table.ndim > 2 or not (table.shape[-1:] == (size,) or (size == 1 and table.ndim < 2)):
            raise ValueError(
                f"{name} must hold {size} outcome(s) in a row; its shape is {table.shape}."
            )
        return self._encode(name, table.reshape(-1, size), missing.reshape(-1, size), strict)

    def _decode(self, codes: list[Array]) -> Array:
        columns = [labels[column] for labels, column in zip(self._levels, codes)]
        if not isinstance(self.classes_, list):
            return columns[0]
        mixed = len({column.dtype.kind for column in columns}) > 1
        return np.column_stack([column.astype(object) if mixed else column for column in columns])

    def _observed(self, X: Any, y: Any) -> Sample:
        codes = self._codes("y", y)
        return self._sample(self._read(X, len(codes)), level_events(codes, self._edges()))

    def _law(self) -> Any:
        return stats.norm if self._df is None else stats.t(self._df)

    def _margins(self, model: Model, X: Array) -> Iterator[tuple[Array, Array]]:
        """For each outcome: its edges (n, levels + 1) in deviations of its utility, and those."""
        design, cuts = model.effect_design(X), cuts_of(model.thresholds)
        deviations = np.sqrt(1 + (design @ model.effects() * design).sum(axis=2))
        for edges, mean, deviation in zip(self._edges(), model.means(X).T, deviations.T):
            yield (cuts[edges] - mean[:, None]) / deviation[:, None], deviation[:, None]

    def _marginals(self, model: Model, X: Array) -> list[Array]:
        found, cdf = [], self._law().cdf
        for edges, _ in self._margins(model, X):
            lower, upper = edges[:, :-1], edges[:, 1:]
            # On the side where the tail keeps its digits.
            found.append(cdf(np.minimum(upper, -lower)) - cdf(np.minimum(lower, -upper)))
        return found

    def _each_proba(self, X: Any, groups: Any, history: History | None) -> list[Array]:
        X = self._filled(self._read_rows(X, groups))
        found = self._marginals(self._model(), X)
        if groups is None and history is None:
            return found
        for j, proba in enumerate(found):
            codes = np.full((proba.shape[1], len(found)), -1)
            codes[:, j] = range(len(codes))
            events = level_events(codes, self._edges())
            events = np.broadcast_to(events, (len(X), *events.shape))
            log_proba = np.log(np.maximum(proba, 1e-300))
            found[j] = np.exp(self._with_history(log_proba, X, events, groups, history))
        return found

    def predict_proba(
        self, X: ArrayLike | None, groups: ArrayLike | None = None, history: History | None = None
    ) -> Any:
        """Marginal probabilities: an array (n_samples, n_levels) for each outcome, in a list.

        For a one-dimensional `y` there is no list. Random effects are averaged over, unless
        `groups` names a group with a history: its rows in the fit, or those in
        ``history=(X, y, groups)``.
        """
        return self._like_y(self._by_class(self._each_proba(X, groups, history), axis=1))

    def predict(
        self, X: ArrayLike | None, groups: ArrayLike | None = None, history: History | None = None
    ) -> Array:
        """The likeliest level of each outcome, by `predict_proba`."""
        return self._decode(
            [proba.argmax(axis=1) for proba in self._each_proba(X, groups, history)]
        )

    def _probabilities(self, predictor: Predictor, X: Array) -> Array:
        return np.hstack([x[:, self._reported_levels] for x in self._marginals(predictor.model, X)])

    def _mean_slopes(self, predictor: Predictor, X: Array, weights: Array) -> Array:
        found, model = [], predictor.model
        for j, (edges, deviation) in enumerate(self._margins(model, X)):
            density, own = self._law().pdf(edges) / deviation, model.of_outcome(j)
            grad_means = -np.diff(density)
            grad_variances = -np.diff(density * np.where(density > 0, edges, 0)) / (2 * deviation)
            for k in range(grad_means.shape[1])[self._reported_levels]:
                slopes = grad_means[:, k, None], grad_variances[:, k, None, None]
                found.append(through_columns(own, X, weights, *slopes))
        return np.array(found)

    def sample(
        self, X: ArrayLike | int | None, random_state: Seed = None, groups: ArrayLike | None = None
    ) -> Array:
        """Simulate outcomes for the rows of `X`; without columns, pass their number.

        Each of `groups` draws new random effects for its rows.
        """
        X = self._filled(self._rows_to_simulate(X, groups))
        groups = (
            None if groups is None or self.random is None else numbered("groups", groups, len(X))[1]
        )
        utilities, cuts = self._simulate(X, random_state, groups), cuts_of(self._thresholds)
        inner = (cuts[edges[1:-1]] for edges in self._edges())
        return self._decode([np.searchsorted(own, x) for own, x in zip(inner, utilities.T)])

    def score(
        self, X: ArrayLike | None, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """The share of rows in which every observed outcome is predicted correctly.

        Rows without any outcome are left out.
        """
        codes = self._codes("y", y, strict=max(map(len, self._levels)) == 2)
        X = self._filled(self._read(X, len(codes)), codes >= 0)
        best = np.column_stack([x.argmax(axis=1) for x in self._marginals(self._model(), X)])
        right = ((codes == best) | (codes < 0)).all(axis=1)
        return mean_score(right, sample_weight, np.all(codes < 0, axis=1))
