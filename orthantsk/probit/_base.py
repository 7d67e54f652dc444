"""What the probit models share: input, fitting, likelihoods and simulated utilities."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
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
from orthantsk.probit._covariances import Parts, Structure, error_covariance, jacobian
from orthantsk.probit._design import Design, utilities
from orthantsk.probit._events import Sample, contrasts, orthants, units_of
from orthantsk.probit._fit import Fit, Options, fit_model
from orthantsk.probit.summary import Summary
from orthantsk.problem import OrthantProblem

_BATCH_NUMBERS = 2**22  # in the covariances of one batch of predictions
_PARTS = ("correlation", "covariance", "effect_covariance", "ar_coef")

Method = TypeVar("Method", bound=Callable[..., Any])


def all_or_nothing(fit: Method) -> Method:
    """If the fit fails or is interrupted, the model is left as it was."""

    @wraps(fit)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        before = dict(vars(self))
        try:
            return fit(self, *args, **kwargs)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    return cast(Method, guarded)


def default_estimator() -> SMCEstimator:
    return SMCEstimator(n_particles=512, n_repeats=8)


def weights_of(sample_weight: Any, n_rows: int) -> Array:
    weights = arrays.vector("sample_weight", 1 if sample_weight is None else sample_weight, n_rows)
    if weights.ndim != 1 or (weights < 0).any():
        raise ValueError("sample_weight must hold one non-negative number for each row.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero; at least one must be positive.")
    return weights


class BaseProbit(Stored, BaseEstimator, ABC):
    """A subclass says which inequalities between utilities its outcomes stand for."""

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
    _needs_features: ClassVar[bool] = True

    @abstractmethod
    def _pairs(self, y: Any) -> Array:
        """The inequalities in each row of y, as in `_events`."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the default `estimator` can be set, and searched, too."""
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = default_estimator()
        return super().set_params(**params)

    def _features(self, X: Any, n_rows: int | None = None, reset: bool = False) -> Array:
        """Checked columns. A model without any takes None for X."""
        if not reset:
            check_is_fitted(self)
        if X is None and not self._needs_features:
            X = np.empty((1 if n_rows is None else n_rows, 0))
        arrays.refuse_masked("X", X)
        least = int(self._needs_features)
        X = validate_data(self, X, reset=reset, dtype=np.float64, ensure_min_features=least)
        if n_rows is not None and len(X) != n_rows:
            raise ValueError(
                f"X and y have inconsistent numbers of samples: {len(X)} and {n_rows}."
            )
        return X

    def _design(self, outcomes: Sequence[str], base: int | None) -> Design:
        named = hasattr(self, "feature_names_in_")
        features = (
            self.feature_names_in_ if named else [f"x{a}" for a in range(self.n_features_in_)]
        )
        return Design.build(outcomes, list(features), named, self.shared, self.fit_intercept, base)

    def _store(self, design: Design, coefficients: Array, parts: Parts, base: int | None) -> None:
        """Set all that predictions need."""
        if self.estimator is not None and not isinstance(self.estimator, BaseOrthantEstimator):
            parameters.refuse("estimator", self.estimator, "None or one of orthantsk's estimators")
        for name in _PARTS:
            self.__dict__.pop(f"{name}_", None)
        for name, value in (design.split(coefficients) | parts).items():
            setattr(self, f"{name}_", value if np.ndim(value) else float(value))
        self._matrix, self._base = design.matrix(coefficients), base
        self._df = scale_law(self.df, None)
        seed = self.random_state
        if seed is None and self.estimator is not None:
            seed = self.estimator.random_state
        self._key, self._n_calls = key_from(seed), 0

    def _options(self) -> Options:
        sources = ("auto", "hessian", "opg", "sandwich")
        return Options(
            alpha=parameters.number("alpha", self.alpha, 0, 1e300, "a non-negative number"),
            cov_type=parameters.choice("cov_type", self.cov_type, sources),
            max_iter=parameters.count("max_iter", self.max_iter),
            tol=parameters.positive("tol", self.tol),
            verbose=parameters.jobs(self.n_jobs, self.verbose)[1],
            df=self._df,
            settings=None if self.estimator is None else self.estimator._checked_settings(),
        )

    def _fit(self, sample: Sample, outcomes: Sequence[str], structure: Structure) -> Self:
        design = self._design(outcomes, structure.base)
        n_coefficients = len(design.names)
        self._store(design, np.zeros(n_coefficients), {}, structure.base)
        options, workers = self._options(), Workers(self._predictor().n_jobs)
        with numerics():
            fit = fit_model(sample, design, structure, options, self._key, workers)
        key, (coefficients, theta) = self._key, np.split(fit.params, [n_coefficients])
        self._store(design, coefficients, structure.parts(theta), structure.base)
        self._key = key
        self.n_units_ = float(sum(sample.weights[u.rows[:, 0]].sum() for u in sample.units))
        self._store_inference(design, structure, fit)
        return self

    def _store_inference(self, design: Design, structure: Structure, fit: Fit) -> None:
        """Standard errors of the reported parameters, by the delta method."""
        size = len(design.names)
        theta, parts = fit.params[size:], structure.parts(fit.params[size:])
        slopes = {n: jacobian(lambda t, n=n: structure.parts(t)[n], theta) for n in parts}  # type: ignore[misc]
        mapping = np.eye(len(fit.params))
        for row, (_, name, entry) in enumerate(structure.reported, size):
            mapping[row, size:] = np.moveaxis(slopes[name], 0, -1)[entry]
        self.param_names_ = design.names + [label for label, _, _ in structure.reported]
        reported = [parts[name][entry] for _, name, entry in structure.reported]
        self.params_ = np.append(fit.params[:size], reported)
        self.params_covariance_ = mapping @ fit.covariance @ mapping.T
        self.std_errors_ = np.sqrt(np.diag(self.params_covariance_))
        self.std_errors_[:size][fit.undetermined] = np.inf
        self.log_likelihood_ = fit.log_likelihood
        self.log_likelihood_error_ = fit.log_likelihood_error
        self.n_iter_, self.converged_, self.cov_type_ = fit.n_iter, fit.converged, fit.cov_type

    def _set_known(
        self,
        outcomes: Sequence[str],
        base: int | None,
        parts: Parts,
        feature_names: Sequence[str] | None,
        **given: Any,
    ) -> Self:
        """Take known `coef`, `intercept` and `shared_coef` in place of a fit."""
        size = len(outcomes)
        coef = (
            np.zeros((size, 0)) if given["coef"] is None else arrays.numbers("coef", given["coef"])
        )
        if coef.ndim != 2 or len(coef) != size:
            raise ValueError(f"coef must have a row for each of {size} outcomes, not {coef.shape}.")
        tied = {c for columns in (self.shared or {}).values() for c in columns if c is not None}
        self.n_features_in_ = coef.shape[1] + len(tied)
        if feature_names is not None:
            self.feature_names_in_ = np.array(feature_names, dtype=object)
            if len(feature_names) != self.n_features_in_:
                raise ValueError(f"feature_names must name {self.n_features_in_} columns.")
        design = self._design(outcomes, base)
        tied_coef = [] if given["shared_coef"] is None else given["shared_coef"]
        coefficients = np.zeros(len(design.names))
        coefficients[: design.n_shared] = arrays.vector("shared_coef", tied_coef, design.n_shared)
        own = np.column_stack([coef, arrays.vector("intercept", given["intercept"], size)])
        own -= 0 if base is None else own[base].copy()
        slots = design.slots[:, [*design.own_columns, -1]]
        coefficients[slots[slots >= 0]] = own[slots >= 0]
        if (design.matrix(coefficients)[:, -1] != own[:, -1]).any():
            raise ValueError(f"intercept does not agree with fit_intercept={self.fit_intercept!r}.")
        self._store(design, coefficients, parts, base)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_matrix")

    def _predictor(self) -> BaseOrthantEstimator:
        estimator = clone(self.estimator or AutomaticEstimator(**default_estimator().get_params()))
        estimator.random_state = self._key
        estimator.n_jobs = estimator.n_jobs if self.n_jobs is None else self.n_jobs
        return estimator

    def _error_covariance(self, n_periods: int) -> Array:
        parts = {
            name: np.asarray(vars(self)[f"{name}_"]) for name in _PARTS if f"{name}_" in vars(self)
        }
        return error_covariance(parts, self._base, n_periods)

    def _problems(
        self, means: Array, pairs: Array, groups: Any = None
    ) -> Iterator[tuple[Array, Array, OrthantProblem]]:
        """Batches of units: their positions, their contrast matrices and their problems."""
        n_outcomes = means.shape[1]
        for units in units_of(groups, len(means)):
            n, n_periods = units.rows.shape
            cov = self._error_covariance(n_periods)
            step = max(_BATCH_NUMBERS // cov.size, 1)
            for part in (units[range(start, start + step)] for start in range(0, n, step)):
                matrices = contrasts(part.pairs(pairs, n_outcomes), len(cov))
                own, lower = orthants(matrices, means[part.rows].reshape(len(matrices), -1), cov)
                yield part.positions, matrices, OrthantProblem(own, lower, df=self._df)

    def _log_proba(self, means: Array, pairs: Array, groups: Any = None) -> Array:
        estimator, batches = self._predictor(), self._problems(means, pairs, groups)
        positions, values = zip(*((at, estimator.score_samples(p)) for at, _, p in batches))
        return np.concatenate(values)[np.concatenate(positions).argsort()]

    def _means(self, X: Any, n_rows: int | None = None) -> Array:
        return utilities(self._features(X, n_rows), self._matrix)

    def log_likelihood(self, X: ArrayLike | None, y: ArrayLike) -> Array:
        """The log probability of each row's outcomes, as an array of shape (n_samples,)."""
        check_is_fitted(self)
        pairs = self._pairs(y)
        return self._log_proba(self._means(X, len(pairs)), pairs)

    def _simulate(self, means: Array, random_state: Seed, groups: Any = None) -> Array:
        """Utilities with errors added. Without a seed, each call gives fresh ones."""
        self._n_calls += random_state is None
        seed = [self._key, self._n_calls] if random_state is None else [key_from(random_state)]
        rng, noisy = np.random.default_rng(seed), means.copy()
        for units in units_of(groups, len(means)):
            n, n_periods = units.rows.shape
            cov = self._error_covariance(n_periods)
            errors = rng.multivariate_normal(np.zeros(len(cov)), cov, n, method="eigh")
            if self._df is not None:
                errors /= np.sqrt(np.maximum(rng.chisquare(self._df, (n, 1)), 1e-300) / self._df)
            noisy[units.rows] += errors.reshape(n, n_periods, -1)
        return noisy

    def summary(self) -> Summary:
        """The table of estimates and standard errors."""
        check_is_fitted(self)
        if not hasattr(self, "params_"):
            raise ValueError("A model made by from_params has no standard errors; fit one.")
        title = (
            f"{type(self).__name__}: {self.n_units_:g} units, log-likelihood "
            f"{self.log_likelihood_:.4f}, standard errors by {self.cov_type_}"
            + ("" if self.converged_ else " (NOT CONVERGED)")
        )
        return Summary(
            title=title,
            names=list(self.param_names_),
            estimate=self.params_.copy(),
            std_error=self.std_errors_.copy(),
        )
