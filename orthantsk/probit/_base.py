"""What the probit models share: their input, their fitted state, and the steps of a fit."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from types import FunctionType
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from orthantsk._input import arrays, parameters
from orthantsk._input.laws import scale_law
from orthantsk._input.seeds import key_from
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._storage import Stored
from orthantsk._typing import Array, Seed
from orthantsk.estimators._automatic import AutomaticEstimator
from orthantsk.estimators._base import BaseOrthantEstimator
from orthantsk.estimators.probability import SMCEstimator
from orthantsk.probit._data.columns import Columns, dummies_in
from orthantsk.probit._data.events import involved
from orthantsk.probit._data.labels import columns_in
from orthantsk.probit._data.sample import Sample, training_sample
from orthantsk.probit._data.tables import (
    densified,
    name_text_column,
    refuse_lazy,
    refuse_times,
    with_visible_names,
)
from orthantsk.probit._fit.fit import Fit, Options, fit_model
from orthantsk.probit._fit.likelihood import Family
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.model import STORED_PARTS, Model, Parts, panel_columns
from orthantsk.probit._model.structure import Block, Structure
from orthantsk.probit._report.predictor import Predictor
from orthantsk.probit._report.simulation import simulate

_COV_TYPES = ("auto", "hessian", "opg", "sandwich", "cluster", "survey")

Class = TypeVar("Class", bound=type)
Method = TypeVar("Method", bound=Callable[..., Any])


def all_or_nothing(fit: Method) -> Method:
    """Nothing of an earlier fit survives this one. If it fails, the model is left as it was."""

    @wraps(fit)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        before = dict(vars(self))
        for name in before:
            if name.endswith("_") and not name.startswith("_"):
                delattr(self, name)
        try:
            return fit(self, *args, **kwargs)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    return cast(Method, guarded)


def _renamed(method: Any, owner: type) -> Any:
    if hasattr(method, "__wrapped__"):
        return all_or_nothing(_renamed(method.__wrapped__, owner))
    copy = FunctionType(
        method.__code__, method.__globals__, None, method.__defaults__, method.__closure__
    )
    copy.__kwdefaults__, copy.__annotations__ = method.__kwdefaults__, method.__annotations__
    copy.__doc__, copy.__qualname__ = method.__doc__, f"{owner.__name__}.{method.__name__}"
    return copy


def owns_its_methods(cls: Class) -> Class:
    """Python's error for a wrong argument then names this class, and not a private base."""
    for name, method in inspect.getmembers_static(cls, inspect.isfunction):
        is_public = name == "__init__" or not name.startswith("_")
        if is_public and method.__module__.startswith("orthantsk.probit._"):
            setattr(cls, name, _renamed(method, cls))
    return cls


def default_estimator() -> SMCEstimator:
    return SMCEstimator(n_particles=512, n_repeats=8)


class BaseProbit(Stored, BaseEstimator, ABC):
    """A subclass says which events its outcomes stand for."""

    shared: Any
    fit_intercept: bool | str
    df: float | None
    alpha: float
    cov_type: str
    estimator: Any
    max_iter: int
    tol: float
    n_jobs: int | None
    random_state: Seed
    verbose: int
    _takes_empty_arrays: ClassVar[bool] = False
    """For X. scikit-learn wants them refused by a classifier, which takes None instead."""

    @abstractmethod
    def _observed(self, X: Any, y: Any) -> Sample:
        """The rows that a fitted model is asked about."""

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if parameter.default is not parameter.empty:
                state.setdefault(name, parameter.default)
        if "_matrix" in state and "_dummies" not in state:
            kept = state.get("_history")
            state["_dummies"] = None if kept is None else dummies_in(kept["X"])
        if found >= 4:
            return
        if "_matrix" in state:
            n_outcomes = len(state["_matrix"])
            columns = np.zeros((n_outcomes, 0), dtype=int)
            if "effect_covariance_" in state:
                columns = panel_columns(state["_matrix"].shape, state["_base"])
            state.update(_effect_columns=columns, _thresholds=np.zeros(0), _slots=None)
        if "params_" in state:
            state.update(_entries=[], _notes=[], _checksum=None, _penalised=state["alpha"] > 0)
            state["aic_"] = 2 * len(state["params_"]) - 2 * state["log_likelihood_"]
            if "ar_coef_" not in state:  # a panel did not keep its number of rows
                extra = len(state["params_"]) * (np.log(state["n_units_"]) - 2)
                state["bic_"] = state["aic_"] + float(extra)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the default `estimator` can be set, and searched, too."""
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = default_estimator()
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_matrix")

    def _read(self, X: Any, n_rows: int | None = None, reset: bool = False) -> Array:
        """The columns as numbers, which may still be NaN. A model without any takes None."""
        if not reset:
            check_is_fitted(self)
        if X is None and not reset and self.n_features_in_:
            raise ValueError(f"X is None, but this model has {self.n_features_in_} column(s).")
        refuse_lazy("X", X)
        if X is None or len(getattr(X, "columns", [0])) == 0:
            X = np.empty((len(X) if X is not None else 1 if n_rows is None else n_rows, 0))
            least = 0
        else:
            least = int(reset and not self._takes_empty_arrays)
        arrays.refuse_masked("X", X)
        refuse_times(X)
        checks = {"dtype": np.float64, "ensure_min_features": least, "ensure_all_finite": False}
        try:
            X = validate_data(
                self, with_visible_names(X), reset=reset, accept_sparse=True, **checks
            )
        except ValueError as error:
            name_text_column(X)
            if "0 feature(s)" in str(error):
                raise ValueError(f"{error} For a model without columns, pass X=None.") from None
            raise
        if n_rows is not None and X.shape[0] != n_rows:
            raise ValueError(
                f"X and y have inconsistent numbers of samples: {X.shape[0]} and {n_rows}."
            )
        return densified(X) if sparse.issparse(X) else X

    def _column_names(self) -> Columns:
        if hasattr(self, "feature_names_in_"):
            return Columns(list(self.feature_names_in_), named=True)
        return Columns([f"x{a}" for a in range(self.n_features_in_)], named=False)

    def _filled(self, X: Array, present: Array | None = None) -> Array:
        """X without NaN, which is allowed in columns that no `present` outcome (n, J) uses."""
        if present is None or self._slots is None or not np.isnan(X).any():
            return self._column_names().filled(X, True)
        uses = self._slots[:, :-1] >= 0
        return self._column_names().filled(X, (present @ uses) | ~uses.any(axis=0))

    def _sample(self, X: Array, events: Array, **fields: Any) -> Sample:
        X = self._filled(X, involved(events, len(self._matrix)))
        return Sample(X=X, events=events, weights=np.ones(len(X)), **fields)

    def _begin(self, design: Design) -> None:
        """Check the common parameters, and set the state that does not depend on estimates."""
        if self.estimator is not None and not isinstance(self.estimator, BaseOrthantEstimator):
            parameters.refuse("estimator", self.estimator, "None or one of orthantsk's estimators")
        self._slots, self._base, self._df = design.slots, design.base, scale_law(self.df, None)
        self._matrix, self._thresholds = np.zeros(design.slots.shape), np.zeros(0)
        self._effect_columns = np.zeros((len(design.slots), 0), dtype=int)
        self._dummies: Array | None = None
        seed = self.random_state
        if seed is None and self.estimator is not None:
            seed = self.estimator.random_state
        self._key, self._n_calls = key_from(seed), 0

    def _store(self, design: Design, coefficients: Array, parts: Parts) -> None:
        """Set all that predictions need."""
        kept = {name: parts[name] for name in STORED_PARTS if name in parts}
        for name, value in (design.split(coefficients) | kept).items():
            setattr(self, f"{name}_", value if np.ndim(value) else float(value))
        self._matrix = design.matrix(coefficients)
        self._thresholds = coefficients[design.n_slopes :].copy()

    def _model(self) -> Model:
        found = (name for name in STORED_PARTS if hasattr(self, f"{name}_"))
        return Model(
            matrix=self._matrix,
            thresholds=self._thresholds,
            parts={name: np.asarray(getattr(self, f"{name}_")) for name in found},
            base=self._base,
            effect_columns=self._effect_columns,
            df=self._df,
        )

    def _predictor(self) -> Predictor:
        estimator = clone(self.estimator or AutomaticEstimator(**default_estimator().get_params()))
        estimator.random_state = self._key
        estimator.n_jobs = estimator.n_jobs if self.n_jobs is None else self.n_jobs
        return Predictor(model=self._model(), estimator=estimator, key=self._key)

    def _cov_type(self, clusters: Any) -> str:
        cov_type = parameters.choice("cov_type", self.cov_type, _COV_TYPES)
        if clusters is None and cov_type == "cluster":
            raise ValueError('cov_type="cluster" needs each row\'s cluster: fit(X, y, clusters=).')
        if clusters is not None and cov_type in ("hessian", "opg"):
            raise ValueError(f'cov_type={cov_type!r} takes no account of clusters; use "auto".')
        return cov_type if clusters is None or cov_type == "survey" else "cluster"

    def _training(
        self, rows: Sample, weights: Array, clusters: Any, groups: Any = None, serial: bool = False
    ) -> Sample:
        is_survey = self._cov_type(clusters) == "survey"
        return training_sample(replace(rows, weights=weights), groups, clusters, serial, is_survey)

    def _fit(
        self, sample: Sample, design: Design, blocks: list[Block], note: str, shrinkage: float = 0
    ) -> Self:
        """`blocks` make up the covariance. `note` tells the summary what the coefficients mean."""
        options = Options(
            alpha=parameters.number("alpha", self.alpha, 0, 1e300, "a non-negative number"),
            shrinkage=shrinkage,
            cov_type=self._cov_type(sample.clusters),
            max_iter=parameters.count("max_iter", self.max_iter),
            tol=parameters.positive("tol", self.tol),
            verbose=parameters.jobs(self.n_jobs, self.verbose)[1],
            settings=None if self.estimator is None else self.estimator._checked_settings(),
        )
        structure = Structure(blocks=blocks, effect_columns=self._effect_columns)
        workers = Workers(self._predictor().estimator.n_jobs)
        with numerics():
            fit = fit_model(
                sample, Family(design, structure, self._df), options, self._key, workers
            )
        self._store(design, fit.params[: len(design.names)], fit.parts)
        self._store_inference(sample, design, fit)
        self._notes, self._penalised = [note, *fit.notes], options.alpha + shrinkage > 0
        return self

    def _store_inference(self, sample: Sample, design: Design, fit: Fit) -> None:
        self.param_names_ = design.names + [entry.label for entry in fit.entries]
        self._entries = [(entry.part, entry.place) for entry in fit.entries]
        self.params_, self.params_covariance_ = fit.params, fit.covariance
        self.std_errors_ = np.where(
            fit.unavailable, np.inf, np.sqrt(np.abs(np.diag(fit.covariance)))
        )
        self.log_likelihood_ = fit.log_likelihood
        self.log_likelihood_error_ = fit.log_likelihood_error
        self.n_iter_, self.converged_, self.cov_type_ = fit.n_iter, fit.converged, fit.cov_type
        self.n_units_ = float(sample.of_units(sample.weights).sum())
        self.aic_ = 2 * len(fit.params) - 2 * fit.log_likelihood
        self.bic_ = len(fit.params) * float(np.log(sample.weights.sum())) - 2 * fit.log_likelihood
        self._checksum, self._dummies = sample.checksum(), dummies_in(sample.X)

    def _set_known_columns(self, coef: Array, feature_names: Any, reserved: Any = ()) -> None:
        """`coef` leaves out the shared columns, and the `reserved` ones."""
        others = set(reserved).union(*columns_in(self.shared)) - {None}
        self.n_features_in_ = coef.shape[1] + len(others)
        if feature_names is not None:
            self.feature_names_in_ = np.array(feature_names, dtype=object)
            if len(feature_names) != self.n_features_in_:
                raise ValueError(f"feature_names must name {self.n_features_in_} columns.")

    def _set_known(
        self,
        design: Design,
        parts: Parts,
        coef: Array,
        intercept: Any,
        shared_coef: Any,
        thresholds: Sequence[Array] = (),
    ) -> Self:
        """Take known parameters in place of a fit."""
        tied = [] if shared_coef is None else shared_coef
        coefficients = np.concatenate([np.zeros(design.n_slopes), *thresholds])
        coefficients[: design.n_shared] = arrays.vector("shared_coef", tied, design.n_shared)
        own = np.column_stack([coef, arrays.vector("intercept", intercept, len(coef))])
        own -= 0 if design.base is None else own[design.base].copy()
        slots = design.slots[:, [*design.own_columns, -1]]
        coefficients[slots[slots >= 0]] = own[slots >= 0]
        if (design.matrix(coefficients)[:, -1] != own[:, -1]).any():
            raise ValueError(f"intercept does not agree with fit_intercept={self.fit_intercept!r}.")
        self._store(design, coefficients, parts)
        return self

    def log_likelihood(self, X: ArrayLike | None, y: ArrayLike) -> Array:
        """The log probability of each row's outcomes, as an array of shape (n_samples,)."""
        check_is_fitted(self)
        return self._predictor().log_proba(self._observed(X, y))

    def _is_blank(self, X: Any, y: Any) -> Array:
        """Which rows have no outcome, and so no part in a score."""
        return self._observed(X, y).is_blank()

    def _read_rows(self, X: Any, groups: Any) -> Array:
        """Rows without outcomes. For a model without columns, `groups` may count them."""
        return self._read(X, len(groups) if X is None and groups is not None else None)

    def _rows_to_simulate(self, X: Any, groups: Any = None) -> Array:
        """A model without columns also takes a number of rows."""
        refuse_lazy("X", X)
        if X is not None and not hasattr(X, "columns") and np.ndim(X) == 0:
            return self._read(None, parameters.count("X", X))
        return self._read_rows(X, groups)

    def _simulate(self, X: Array, random_state: Seed, groups: Array | None = None) -> Array:
        """Utilities with errors added. Without a seed, each call gives fresh ones."""
        self._n_calls += random_state is None
        seed = [self._key, self._n_calls] if random_state is None else [key_from(random_state)]
        return simulate(self._model(), X, groups, np.random.default_rng(seed))
