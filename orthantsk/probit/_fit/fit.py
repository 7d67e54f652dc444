"""One fit from start to standard errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning

from orthantsk._engine.tasks.likelihood import AUTO, Settings
from orthantsk._runtime.caller import warn
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._data.size import require_fit
from orthantsk.probit._fit.bfgs import inverse
from orthantsk.probit._fit.centring import centred
from orthantsk.probit._fit.likelihood import UNRELIABLE, Family, Likelihood
from orthantsk.probit._fit.maximise import Search
from orthantsk.probit._fit.penalty import Penalty
from orthantsk.probit._fit.start import starting_point
from orthantsk.probit._fit.uncertainty import (
    ON_BOUNDARY,
    SINGULAR,
    artificial_information,
    uncertainty,
    unidentified_message,
)
from orthantsk.probit._model.model import Model, Parts
from orthantsk.probit._model.routes import Latent, Route, route_of
from orthantsk.probit._model.structure import Entry

# A weak ridge penalty on theta gives a maximum even where the likelihood has none in the
# covariance. It moves a well-determined estimate by about a thousandth of its standard error.
THETA_PENALTY = 1e-3
_DEFAULT = Settings(policy=AUTO)
_ROUGH_RTOL = 1e-3  # lets a quadrature take few nodes. That bounds its error, which is far less
_MANY_UNITS = 5000  # from here the units' simulation errors average out well enough on fewer points
_FINAL_WORK = 2**21  # points times events in the last evaluation
_LATENT_WORK = 2**26  # the same on a latent route, where an event takes a tenth of the time
_FEW_GROUPS = 5  # per parameter; with fewer, the outer product of scores is a poor Hessian


@dataclass(frozen=True, kw_only=True)
class Options:
    alpha: float
    shrinkage: float
    cov_type: str
    max_iter: int
    tol: float
    verbose: int
    settings: Settings | None
    """Those of the user's estimator."""


@dataclass(frozen=True, kw_only=True)
class Fit:
    """`params` are the coefficients, followed by the covariance's `entries`."""

    parts: Parts
    entries: list[Entry]
    params: Array
    covariance: Array
    unavailable: Array
    cov_type: str
    log_likelihood: float
    log_likelihood_error: float
    n_iter: int
    converged: bool
    notes: list[str]

    def uncentred(self, to_original: Array | None) -> Fit:
        """The fit for the user's own columns. `to_original` is from `centred`."""
        if to_original is None:
            return self
        to_original = block_diag(to_original, np.eye(len(self.entries)))
        return replace(
            self,
            params=to_original @ self.params,
            covariance=to_original @ self.covariance @ to_original.T,
            unavailable=np.any(to_original[:, self.unavailable], axis=1),
        )


def _efforts(sample: Sample, route: Route, given: Settings | None) -> tuple[Settings, Settings]:
    """The engine's settings: a rough likelihood to find the maximum, and a finer one to finish."""
    is_latent = isinstance(route, Latent)
    points = 64 if sample.n_units >= _MANY_UNITS and not is_latent else 256
    if given is not None:
        points = min(points, given.n_particles * given.n_repeats)
        return replace(given, n_particles=points, n_repeats=1), given
    few = replace(_DEFAULT, n_particles=points, n_repeats=1)
    n_events = sample.events.shape[0] * sample.events.shape[1]
    affordable = (_LATENT_WORK if is_latent else _FINAL_WORK) // n_events
    each = min(1 << max(affordable // 4, 1).bit_length() - 1, 4096)
    final = few if points < 256 else replace(few, n_particles=max(each, 256), n_repeats=4)
    return replace(few, rtol=_ROUGH_RTOL), final


def typical_covariance(sample: Sample, model: Model) -> Array:
    """The covariance of the utilities of a row with typical columns."""
    design = model.effect_design(np.median(np.abs(sample.X), axis=0))
    spread = np.square(design @ model.effect_root()).sum(axis=1) if model.n_effects else 0
    return model.errors() + np.eye(model.n_outcomes) * np.minimum(spread, 1)


def _maximise(
    search: Search, sample: Sample, information: Array, weight: float, max_iter: int
) -> bool:
    """Run the search. `information` is that of the starting coefficients."""
    n_params = len(search.params)
    n_theta = n_params - search.likelihood.n_coefficients
    # With nearly as many parameters as units, the outer product of the scores is close to singular
    # by chance. Without damping, the steps would overshoot.
    params_per_unit = n_params / max(sample.n_units, search.likelihood.weights.sum())
    damping = min(params_per_unit, 1) if sample.groups is None else 0
    few_groups = sample.groups is not None and sample.n_units < _FEW_GROUPS * n_params
    prior = block_diag(information * max(few_groups, damping), weight * np.eye(n_theta))
    return search.run(max_iter, prior, few_groups, damping)


def _finish(search: Search, cov_type: str, final: Settings, n_steps: int, flat: Array) -> Array:
    """Take the last steps on more points, and return the information."""
    added = artificial_information(search, search.params, flat)
    if cov_type != "opg":
        information = search.hessian() + added
        search.inverse_hessian = inverse(information)
    last = search.evaluate(search.params, final, outer=cov_type != "hessian")
    if cov_type == "opg":
        information = last.outer + search.penalty.curvature(search.params) + added
    search.run_bfgs(last, n_steps, final)
    search.last = search.last._replace(clustered=last.clustered)
    return information


def _require_memory(sample: Sample, family: Family) -> None:
    n_outcomes, n_theta = len(family.design.outcomes), len(family.structure)
    parts = {entry.part for entry in family.structure.reported}
    is_chained = sample.groups is not None and (family.df is not None or "ar_coef" in parts)
    n_periods = int(np.bincount(np.asarray(sample.groups)).max()) if is_chained else 1
    # Given a row's factors, no covariance of all its outcomes is differentiated.
    by_factors = "loadings" in parts and sample.groups is None and family.df is None
    n_params = family.n_coefficients + n_theta
    require_fit(sample.X.shape, n_outcomes, n_periods, n_params, 0 if by_factors else n_theta)


def unconverged(n_iter: int) -> str:
    return (
        f"The fit did not converge in {n_iter} iterations. Raise max_iter, set alpha > 0, or use a "
        "simpler structure."
    )


def fit_model(sample: Sample, family: Family, options: Options, key: int, workers: Workers) -> Fit:
    """Find a start, maximise on few points, finish on more, and take the standard errors."""
    size, n_theta = family.n_coefficients, len(family.structure)
    _require_memory(sample, family)
    sample, to_original = centred(sample, family.design, family.structure.effect_columns)
    weight = min(sample.weights.mean(), 1)
    cov = typical_covariance(sample, family.model(np.zeros(size + n_theta)))
    start = starting_point(sample, family.design, cov, options.alpha)
    model = family.model(np.append(start.coefficients, np.zeros(n_theta)))
    structure, theta = family.structure.for_search(sample, model)
    family, route = (
        replace(family, structure=structure),
        route_of(sample, model, options.settings or _DEFAULT),
    )
    rough, final = _efforts(sample, route, options.settings)
    matrix = block_diag(start.penalty, THETA_PENALTY * weight * np.eye(n_theta))
    search = Search(
        likelihood=Likelihood(sample, family, route, rough, key, workers),
        penalty=Penalty(matrix=matrix, shrinkage=options.shrinkage, family=family),
        params=np.append(start.coefficients, theta),
        n_coefficients=size,
        tol=options.tol * weight,
        verbose=options.verbose,
    )
    converged = _maximise(search, sample, start.information, weight, options.max_iter)

    cov_type = "hessian" if options.cov_type == "auto" else options.cov_type
    n_steps = min(5, options.max_iter - search.n_iter) * converged
    if unidentified := structure.unidentified(sample, model):
        search.params[size:] = structure.completed(search.params[size:], sample)
        search.likelihood.refresh(search.params)
    flat = np.reshape([x.direction for x in unidentified], (len(unidentified), n_theta))
    information = _finish(search, cov_type, final, n_steps, flat)
    theta, last = search.params[size:], search.last
    structure = structure.for_report(theta)
    found = uncertainty(search, structure, information, flat, cov_type, weight)

    troubles = [found.trouble] if found.trouble else []
    if not converged and found.trouble != SINGULAR:
        troubles = [unconverged(search.n_iter)]
    if unidentified:
        names = [entry.label for entry in structure.reported]
        troubles.append(unidentified_message(unidentified, family.design.outcomes, names))
    if last.n_unreliable:
        troubles.append(UNRELIABLE.format(last.n_unreliable))
    for trouble in troubles:
        warn(trouble, ConvergenceWarning)
    fit = Fit(
        parts=structure.parts(theta),
        entries=structure.reported,
        params=np.append(search.params[:size], structure.values(theta)),
        covariance=found.covariance,
        unavailable=found.unavailable | np.pad(start.undetermined, (0, n_theta)),
        cov_type=cov_type,
        log_likelihood=last.value + search.penalty(search.params)[0],
        log_likelihood_error=last.std_error,
        n_iter=max(search.n_iter, 1),
        converged=converged,
        notes=troubles + [ON_BOUNDARY] * found.on_boundary,
    )
    return fit.uncentred(to_original)
