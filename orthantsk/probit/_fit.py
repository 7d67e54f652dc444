"""One fit from start to standard errors."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning

from orthantsk._engine.tasks.likelihood import Settings
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array
from orthantsk.probit._covariances import Structure
from orthantsk.probit._design import Design
from orthantsk.probit._events import Sample
from orthantsk.probit._likelihood import Likelihood
from orthantsk.probit._maximise import Search, inverse
from orthantsk.probit._start import starting_point

# A faint pull towards independent errors gives a maximum where the data would let the covariance
# drift for ever. It moves a determined estimate by about a thousandth of its standard error.
_THETA_PENALTY = 1e-3
_MANY_UNITS = 5000  # from here the units' simulation errors average out well enough on fewer points
_FINAL_WORK = 2**21  # points times inequalities in the last evaluation
_HESSIAN_WORK = 100_000  # units times parameters
_NEARLY_SINGULAR = 1e-3  # the least eigenvalue over the mean; set by hand, like the three above
_FLAT = 2.0  # a standard error that spans all plausible values of a covariance parameter


@dataclass(frozen=True, kw_only=True)
class Options:
    alpha: float
    cov_type: str
    max_iter: int
    tol: float
    verbose: int
    df: float | None
    settings: Settings | None
    """Those of the user's estimator."""


@dataclass(frozen=True, kw_only=True)
class Fit:
    params: Array
    covariance: Array
    undetermined: Array
    cov_type: str
    log_likelihood: float
    log_likelihood_error: float
    n_iter: int
    converged: bool


def _efforts(sample: Sample, given: Settings | None) -> tuple[Settings, Settings]:
    """Few points to find the maximum, and more to finish at."""
    points = 64 if sample.n_units >= _MANY_UNITS else 256
    if given is not None:
        points = min(points, given.n_particles * given.n_repeats)
        return replace(given, n_particles=points, n_repeats=1), given
    rough = Settings(n_particles=points, n_repeats=1, quadrature="cheaper")
    affordable = _FINAL_WORK // (sample.pairs.shape[0] * sample.pairs.shape[1])
    each = min(1 << max(affordable // 4, 1).bit_length() - 1, 4096)
    return rough, rough if points < 256 else replace(rough, n_particles=max(each, 256), n_repeats=4)


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=6)


def _trouble(structure: Structure, search: Search, information: Array, converged: bool) -> str:
    """Why the estimate is not an isolated maximum with a regular covariance, if it is not."""
    size = search.likelihood.n_coefficients
    parts = structure.parts(search.params[size:])
    values = np.linalg.eigvalsh(parts.get("correlation", parts.get("covariance", np.eye(1))))
    if values[0] < _NEARLY_SINGULAR * values.mean():
        return (
            "The error covariance has become nearly singular: two outcomes may be copies of each "
            "other, or the data barely determine it. The standard errors are unreliable. Use "
            "a simpler structure, or drop an outcome."
        )
    if not converged:
        return (
            f"The fit did not converge in {search.n_iter} iterations. Raise max_iter, set "
            "alpha > 0, or use a simpler structure."
        )
    if (np.diag(inverse(information))[size:] > _FLAT**2).any():
        return (
            "The data barely determine the error covariance: its likelihood is flat. Use a "
            "simpler structure, or add columns that differ between the outcomes through `shared`."
        )
    return ""


def fit_model(
    sample: Sample,
    design: Design,
    structure: Structure,
    options: Options,
    key: int,
    workers: Workers,
) -> Fit:
    theta, weight = np.zeros(len(structure)), min(sample.weights.mean(), 1)
    coefficients, penalty, undetermined = starting_point(
        sample, design, structure.covariance(theta, 1), options.alpha
    )
    rough, final = _efforts(sample, options.settings)
    likelihood = Likelihood(sample, design, structure, options.df, rough, key, workers)
    penalty = block_diag(penalty, _THETA_PENALTY * weight * np.eye(len(theta)))
    params = np.append(coefficients, theta)
    search = Search(
        likelihood=likelihood,
        penalty=penalty,
        params=params,
        tol=options.tol * weight,
        verbose=options.verbose,
    )
    converged = search.run(options.max_iter, np.diag(np.append(0 * coefficients, weight + theta)))

    cov_type = options.cov_type
    if cov_type == "auto":
        cov_type = "hessian" if sample.n_units * len(params) <= _HESSIAN_WORK else "opg"
    if cov_type != "opg":
        information = search.hessian()
        search.metric = inverse(information)
    last = search.evaluate(search.params, final, outer=cov_type != "hessian")
    outer = last.outer
    if cov_type == "opg":
        information = outer + penalty
    if converged and final != rough:
        search.climb(last, min(5, options.max_iter - search.n_iter), final)
        last = search.last

    if trouble := _trouble(structure, search, information / weight, converged):
        _warn(trouble)
    if last.n_unreliable:
        _warn(
            f"The simulated likelihood of {last.n_unreliable} unit(s) is unreliable. Pass "
            'estimator=SMCEstimator(n_particles=...) with more particles and tilt="auto".'
        )
    covariance = inverse(information)
    if cov_type == "sandwich":
        covariance = covariance @ outer @ covariance
    value = last.value + search.params @ penalty @ search.params / 2
    return Fit(
        params=search.params,
        covariance=covariance,
        undetermined=undetermined,
        cov_type=cov_type,
        log_likelihood=float(value),
        log_likelihood_error=last.std_error,
        n_iter=max(search.n_iter, 1),
        converged=converged,
    )
