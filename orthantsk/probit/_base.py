"""The one base of the probit models. It keeps the fitted state, and builds the stages from it."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from orthantsk._input import parameters
from orthantsk._input.laws import scale_law
from orthantsk._input.seeds import key_from
from orthantsk._runtime.caller import warn
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._storage import Stored
from orthantsk._typing import Array, Seed
from orthantsk.estimators.probability import SMCEstimator
from orthantsk.probit._crossed_state import as_plain, by_grouping, from_plain, joined
from orthantsk.probit._data.columns import Columns, dummies_in
from orthantsk.probit._data.features import FeatureReader, columns_seen_by
from orthantsk.probit._data.labels import columns_in
from orthantsk.probit._data.periods import look_shuffled
from orthantsk.probit._data.sample import Sample, weights_of
from orthantsk.probit._data.training import TrainingData, checked_cov_type
from orthantsk.probit._fit.estimator import check_estimator
from orthantsk.probit._fit.fit import Fit, Options, fit_model
from orthantsk.probit._fit.likelihood import Family
from orthantsk.probit._fit.whole.regression import fit_regression
from orthantsk.probit._migration import migrate
from orthantsk.probit._model.crossed import Crossed
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.model import STORED_PARTS, Model, Parts, factor_correlation
from orthantsk.probit._model.random_effects import RandomTerms
from orthantsk.probit._model.specification import Specification
from orthantsk.probit._model.structure import Structure
from orthantsk.probit._report.crossed import CrossedPredictor
from orthantsk.probit._report.groups import GroupPredictor
from orthantsk.probit._report.inference import Estimates, Maximum, likelihood_ratio_test
from orthantsk.probit._report.predictor import Predictor, default_estimator
from orthantsk.probit.summary import ChiSquareTest, Summary

_SHUFFLED = (
    "The rows look shuffled, and show no clear serial correlation. Each group's rows are taken as "
    "consecutive periods in the order given, so pass time= to fit, or set serial=None."
)


class Coding(Protocol):
    """Translates one kind of outcome into events."""

    def observed(self, reader: FeatureReader, X: Any, y: Any) -> Sample:
        """The rows that a fitted model is asked about."""


class BaseProbit(Stored, BaseEstimator, ABC):
    """Its attributes are plain data, so that pickles outlive any change to the private classes.

    A subclass's `fit` makes a `Specification` for `_fit`, and its `from_params` calls `_set_known`.
    """

    formula: str | None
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
    _takes_groups: ClassVar[bool] = True

    @abstractmethod
    def _coding(self) -> Coding:
        """Of the fitted model's outcomes."""

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if parameter.default is not parameter.empty:
                state.setdefault(name, parameter.default)
        migrate(state, found, self._takes_groups)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the default `estimator` can be set, and searched, too."""
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            # It simulates throughout, so that its parameters always matter.
            default = default_estimator()
            params["estimator"] = SMCEstimator(
                n_particles=default.n_particles, n_repeats=default.n_repeats
            )
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_matrix")

    # Setting the state

    def _training_data(
        self,
        X: Array,
        sample_weight: Any,
        groups: Any,
        clusters: Any,
        time: Any = None,
        relatedness: Any = None,
    ) -> TrainingData:
        """`X` is from `read_for_fit`."""
        return TrainingData(
            X=X,
            columns=columns_seen_by(self),
            weights=weights_of(sample_weight, len(X)),
            groups=groups,
            clusters=clusters,
            time=time,
            relatedness=relatedness,
            cov_type=checked_cov_type(self.cov_type, clusters),
        )

    def _fit(self, spec: Specification) -> Self:
        sample, design = spec.sample, spec.design
        self._begin(design, spec.effects)
        options = Options(
            alpha=parameters.number("alpha", self.alpha, 0, 1e300, "a non-negative number"),
            shrinkage=spec.shrinkage,
            cov_type=spec.cov_type,
            max_iter=parameters.count("max_iter", self.max_iter),
            tol=parameters.positive("tol", self.tol),
            verbose=parameters.jobs(self.n_jobs, self.verbose)[1],
            settings=None if self.estimator is None else self.estimator._checked_settings(),
        )
        structure = Structure(blocks=spec.blocks, effect_columns=spec.effects.columns)
        family = Family(design, structure, self._df, self._effect_units)
        predictor = self._predictor()
        with numerics():
            if spec.dependence is None:
                fit = fit_model(
                    sample, family, options, self._key, Workers(predictor.estimator.n_jobs)
                )
            else:
                fit = fit_regression(
                    sample, family, spec.dependence, options, predictor.exact_likelihood()
                )
        self._store(design, fit.params[: len(design.names)], fit.parts)
        self._store_inference(sample, design, fit)
        self._notes = [spec.note, *fit.notes]
        self._penalised = options.alpha + options.shrinkage > 0
        if spec.group_labels is not None:
            self._store_groups(sample, spec.group_labels)
        if isinstance(spec.dependence, Crossed):
            self._store_groupings(sample, spec.dependence)
        return self

    def _set_known_columns(self, coef: Array, feature_names: Any, reserved: Any = ()) -> Columns:
        """`coef` leaves out the shared columns, and the `reserved` ones."""
        others = set(reserved).union(*columns_in(self.shared)) - {None}
        if self.formula is not None:
            raise ValueError("from_params takes no formula, which learns from the data of a fit.")
        self.n_features_in_ = coef.shape[1] + len(others)
        if feature_names is not None:
            self.feature_names_in_ = np.array(feature_names, dtype=object)
            if len(feature_names) != self.n_features_in_:
                raise ValueError(f"feature_names must name {self.n_features_in_} columns.")
        return columns_seen_by(self)

    def _set_known(
        self, design: Design, effects: RandomTerms, coefficients: Array, parts: Parts
    ) -> Self:
        """Take known parameters in place of a fit."""
        self._begin(design, effects)
        self._store(design, coefficients, parts)
        return self

    def _begin(self, design: Design, effects: RandomTerms) -> None:
        """Check the common parameters, and set the state that does not depend on estimates."""
        check_estimator(self.estimator)
        self._slots, self._base, self._df = design.slots, design.base, scale_law(self.df, None)
        self._matrix, self._thresholds = np.zeros(design.slots.shape), np.zeros(0)
        self._effect_columns, self._effect_units = effects.columns, effects.units
        self._related = effects.related and as_plain(effects.related)
        if effects.names:
            self.random_names_: Any = effects.by_grouping or effects.names
        if self._takes_groups:
            self._history: dict[str, Any] | None = None
        self._dummies: Array | None = None
        seed = self.random_state
        if seed is None and self.estimator is not None:
            seed = self.estimator.random_state
        self._key, self._n_calls = key_from(seed), 0

    def _store(self, design: Design, coefficients: Array, parts: Parts) -> None:
        """Set all that predictions need."""
        kept = {name: parts[name] for name in STORED_PARTS if name in parts}
        if "loadings" in kept and "correlation" not in kept:
            kept["correlation"] = factor_correlation(kept["loadings"])
        for name, value in (design.split(coefficients) | kept).items():
            setattr(self, f"{name}_", value if np.ndim(value) else float(value))
        if self._related:
            self.random_covariance_ = by_grouping(parts["random_covariance"], self.random_names_)
        self._matrix = design.matrix(coefficients)
        self._thresholds = coefficients[design.n_slopes :].copy()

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

    def _warn_if_shuffled(self, groups: Array) -> None:
        """Scattered rows may yet be sorted by their dates, as a clear autocorrelation shows."""
        is_clear = abs(self.params_[-1]) > 3 * self.std_errors_[-1]
        if not is_clear and look_shuffled(groups):
            self._notes.append(_SHUFFLED)
            warn(_SHUFFLED)

    def _store_groups(self, sample: Sample, labels: Array) -> None:
        """Keep the groups of a fit, for their posteriors and their forecasts."""
        self._history = {"X": sample.X, "events": sample.events, "groups": sample.groups}
        if sample.time is not None:
            self._history["time"] = sample.time
        elif hasattr(self, "ar_coef_"):
            self._warn_if_shuffled(np.asarray(sample.groups))
        self.groups_: Any = labels
        if self._df is None and self._effect_columns.size:
            self._store_effects(*self._predictor().posterior(sample))

    def _store_groupings(self, sample: Sample, crossed: Crossed) -> None:
        """The same, if `random` is a dict."""
        levels = {name: one.labels[one.codes] for name, one in crossed.groupings.items()}
        self._history = {"X": sample.X, "events": sample.events, "levels": levels}
        self.groups_ = {name: one.labels for name, one in crossed.groupings.items()}
        self._store_effects(*self._crossed_predictor().effects(sample, crossed))

    def _store_effects(self, means: Any, deviations: Any) -> None:
        self.random_effects_, self.random_effects_std_ = means, deviations

    # Building the stages' objects from the state

    def _reader(self) -> FeatureReader:
        check_is_fitted(self)
        return FeatureReader(self, columns_seen_by(self).with_slots(self._slots))

    def _model(self) -> Model:
        check_is_fitted(self)
        parts = {
            name: getattr(self, f"{name}_") for name in STORED_PARTS if hasattr(self, f"{name}_")
        }
        if isinstance(parts.get("random_covariance"), dict):
            parts |= joined(parts["random_covariance"])
        return Model(
            matrix=self._matrix,
            thresholds=self._thresholds,
            parts={name: np.asarray(x) for name, x in parts.items()},
            base=self._base,
            effect_columns=self._effect_columns,
            df=self._df,
            effect_units=self._effect_units,
        )

    def _predictor(self) -> Predictor:
        return Predictor(
            model=self._model(), given_estimator=self.estimator, n_jobs=self.n_jobs, key=self._key
        )

    def _crossed_predictor(self) -> CrossedPredictor:
        return CrossedPredictor(
            predictor=self._predictor(),
            observed=self._observed,
            fitted_rows=self._history,
            names=self.random_names_,
            related=from_plain(self._related or {}),
        )

    def _group_predictor(self) -> GroupPredictor | CrossedPredictor:
        if getattr(self, "_related", None):
            return self._crossed_predictor()
        return GroupPredictor(
            predictor=self._predictor(),
            observed=self._observed,
            fitted_rows=getattr(self, "_history", None),
            fitted_labels=getattr(self, "groups_", None),
        )

    def _estimates(self) -> Estimates:
        check_is_fitted(self)
        if not hasattr(self, "params_"):
            raise ValueError("A model made by from_params has no standard errors; fit one.")
        return Estimates(
            names=self.param_names_,
            params=self.params_,
            covariance=self.params_covariance_,
            std_errors=self.std_errors_,
            entries=self._entries,
        )

    def _maximum(self) -> Maximum:
        return Maximum(
            n_params=len(self._estimates().params),
            log_likelihood=self.log_likelihood_,
            error=self.log_likelihood_error_,
            cov_type=self.cov_type_,
            is_penalised=self._penalised,
            checksum=self._checksum,
        )

    # What every model answers

    def _observed(self, X: Any, y: Any) -> Sample:
        return self._coding().observed(self._reader(), X, y)

    def _is_blank(self, X: Any, y: Any) -> Array:
        """Which rows have no outcome, and so no part in a score."""
        return self._observed(X, y).is_blank()

    def _generator(self, random_state: Seed) -> np.random.Generator:
        """Without a seed, each call gives a fresh one."""
        self._n_calls += random_state is None
        seed = [self._key, self._n_calls] if random_state is None else [key_from(random_state)]
        return np.random.default_rng(seed)

    def _simulate(
        self, X: Array, random_state: Seed, groups: Any = None, time: Any = None
    ) -> Array:
        """Utilities with errors added."""
        return self._group_predictor().simulate(X, groups, time, self._generator(random_state))

    def conf_int(self, level: float = 0.95) -> Array:
        """Confidence intervals, of shape (n_params, 2), in the order of `param_names_`.

        They are symmetric but for correlations, loadings and variances, which stay in their range.
        """
        return self._estimates().conf_int(level)

    def summary(self, level: float = 0.95) -> Summary:
        """The table of estimates, with standard errors and confidence intervals at this level."""
        lower, upper = self.conf_int(level).T
        title = (
            f"{type(self).__name__}: {self.n_units_:g} units, log-likelihood "
            f"{self.log_likelihood_:.4f}, standard errors by {self.cov_type_}"
            + ("" if self.converged_ else " (NOT CONVERGED)")
        )
        criteria = (name for name in ("aic_", "bic_") if hasattr(self, name))
        fit = ", ".join(f"{name[:3].upper()} {getattr(self, name):.2f}" for name in criteria)
        return Summary(
            title=title,
            names=list(self.param_names_),
            estimate=self.params_.copy(),
            std_error=self.std_errors_.copy(),
            level=level,
            lower=lower,
            upper=upper,
            notes=(f"{fit}.", *self._notes),
        )

    def wald_test(
        self, restrictions: str | Mapping[str, float] | Sequence | ArrayLike, value: ArrayLike = 0.0
    ) -> ChiSquareTest:
        """Test jointly that some linear combinations of the parameters equal `value`.

        Parameters
        ----------
        restrictions : str, dict, a list of those, or an array of shape (k, n_params)
            A name from `param_names_`; ``"age"`` also stands for every ``"age[...]"``. A dict
            weighs names, as ``{"age[a]": 1, "age[b]": -1}`` does to test that two are equal.
        value : float or array-like of shape (k,), default=0
        """
        return ChiSquareTest(*self._estimates().wald_test(restrictions, value))

    def ratios(
        self, numerators: str | Sequence[str], denominator: str, *, level: float = 0.95
    ) -> Summary:
        """Ratios of coefficients, with standard errors by the delta method and Fieller's intervals.

        With the coefficient of a price below, a ratio is minus the willingness to pay. An interval
        is unbounded if the denominator's own interval includes 0.

        Parameters
        ----------
        numerators : str or list of str
            Names as in `wald_test`.
        denominator : str
            The name of one parameter.
        level : float, default=0.95
        """
        names, values, errors, ends = self._estimates().ratios(numerators, denominator, level)
        note = "The intervals are Fieller's, and so are not symmetric."
        title, (lower, upper) = "Ratios of coefficients", ends.T
        return Summary(title, names, values, errors, level, lower, upper, notes=(note,))

    def lr_test(self, other: BaseProbit) -> ChiSquareTest:
        """The likelihood-ratio test between this and a nested model, fitted to the same outcomes.

        Where the smaller model has a variance of zero, the p-value is too large, by about half.
        """
        if type(other) is not type(self):
            raise ValueError(f"other must be a fitted {type(self).__name__}; got {other!r}.")
        return ChiSquareTest(*likelihood_ratio_test(self._maximum(), other._maximum()))
