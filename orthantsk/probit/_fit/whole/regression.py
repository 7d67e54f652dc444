"""The fit of coefficients and a covariance, where all the rows depend on one another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning

from orthantsk._engine.tasks.likelihood import SingularError
from orthantsk._runtime.caller import warn
from orthantsk._typing import Array
from orthantsk.probit._data.events import threshold_gradients
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._fit.bfgs import Bfgs, inverse, root_of
from orthantsk.probit._fit.centring import centred
from orthantsk.probit._fit.fit import THETA_PENALTY, Fit, Options, typical_covariance, unconverged
from orthantsk.probit._fit.likelihood import Family
from orthantsk.probit._fit.start import starting_point
from orthantsk.probit._fit.uncertainty import FLAT_ERROR, ON_BOUNDARY, at_boundary, inside_boundary
from orthantsk.probit._fit.whole.exact import UNRELIABLE_WHOLE, ExactLikelihood
from orthantsk.probit._fit.whole.finish import Finish
from orthantsk.probit._fit.whole.likelihood import (
    FOR_A_SEARCH,
    Approximate,
    WholeLikelihood,
    covariance_along,
)
from orthantsk.probit._model.dependence import Dependence
from orthantsk.probit._model.design import listed
from orthantsk.probit._model.model import with_constant
from orthantsk.probit._model.structure import Structure, jacobians
from orthantsk.problem import OrthantProblem

_ROWS_PER_INFORMATION = 20  # a first guess, for a parameter of the covariance
_END_OF_RHO = 3.4  # its theta, at 0.998 of its range
_CERTAIN = -np.log(2)  # a log-likelihood above this leaves no outcome in doubt

_SEPARATED = (
    "Perfect separation: the model predicts every outcome without error, so the likelihood has no "
    "maximum, and the standard errors are unavailable. Set alpha > 0, or drop a column."
)
_FLAT = (
    "The data barely determine {}: the likelihood is flat there, or highest at the end of its "
    "range, as where groups or regions separate the outcomes. Its standard error is unavailable."
)


@dataclass(kw_only=True)
class Regression(WholeLikelihood):
    sample: Sample
    family: Family
    dependence: Dependence
    ridge: Array
    """The matrix of a quadratic penalty."""
    sites: Array | None = None

    def __post_init__(self) -> None:
        self.n_coefficients = self.family.n_coefficients

    def penalty(self, params: Array) -> float:
        return float(params @ self.ridge @ params / 2)

    def scales(self, params: Array) -> Array:
        distances = np.abs(params[self.n_coefficients :] - self.family.structure.boundary())
        return np.fmin(distances, 1)

    def approximate(self, params: Array, tolerance: float) -> Approximate | None:
        design, size = self.family.design, self.n_coefficients
        if not design.in_order(params[:size]):
            return None
        model = self.family.model(params)
        try:
            found = self.dependence.approximate(self.sample, model, self.sites, tolerance)
        except SingularError:
            return None
        propagated, (_, columns, to_coefficients) = found.propagated, design.slot_map()
        grad_slopes = (found.grad_means @ with_constant(self.sample.X))[columns] @ to_coefficients
        grad_limits = -propagated.grad_mean, propagated.grad_upper
        grad_thresholds = threshold_gradients(
            self.sample.events[None], grad_limits, len(model.thresholds)
        )
        by_theta = jacobians(self.family.structure.parts, params[size:])
        grad_theta = np.zeros(len(params) - size)
        for name, grad_part in found.grad_parts.items():
            grad_theta += np.tensordot(by_theta[name], grad_part, np.ndim(grad_part))
        gradient = np.r_[grad_slopes, grad_thresholds[0], grad_theta] - self.ridge @ params
        if not np.isfinite(propagated.log_prob + gradient.sum()):
            return None
        self.sites = propagated.sites
        return Approximate(
            propagated.log_prob - self.penalty(params), gradient, propagated.converged
        )

    def problem(self, params: Array) -> OrthantProblem:
        return self.dependence.problem(self.sample, self.family.model(params))


def _search(
    likelihood: Regression, params: Array, information: Array, options: Options
) -> tuple[Bfgs, bool]:
    """BFGS from the Hessian, whose differences a rough `information` scales."""
    search: Bfgs[Approximate] = Bfgs(
        params=params,
        n_coefficients=likelihood.n_coefficients,
        tol=options.tol,
        verbose=options.verbose,
    )
    trial = partial(
        likelihood.approximate, tolerance=np.clip(options.tol**0.5 / 10, 1e-7, FOR_A_SEARCH)
    )
    if (first := trial(params)) is None:
        raise ValueError("The likelihood overflows at the start. Rescale the columns of X.")
    axes = likelihood.shortened(root_of(inverse(information)))
    root = covariance_along(
        likelihood.gradient, params, np.asarray(likelihood.gradient(params)), axes
    )
    search.inverse_hessian = root @ root.T
    return search, search.climb(trial, first, options.max_iter)


def _root_inside(likelihood: Regression, params: Array, root: Array) -> Array:
    """The covariance's root just inside a boundary, where the gradient in a variance is not 0.

    That gradient adds a curvature in theta which says nothing of the variance, and is taken out.
    """
    size, structure = likelihood.n_coefficients, likelihood.family.structure
    base = np.asarray(likelihood.gradient(params))
    in_reported = np.linalg.lstsq(structure.jacobian(params[size:]).T, base[size:], rcond=None)[0]

    def excess(at: Array) -> Array:
        return np.pad(in_reported @ structure.jacobian(at[size:]), (size, 0))

    def gradient(at: Array) -> Array | None:
        found = likelihood.gradient(at)
        return None if found is None else found - excess(at)

    return covariance_along(gradient, params, base - excess(params), likelihood.shortened(root))


def _is_extreme(structure: Structure, theta: Array, searched: Array) -> Array:
    """Which of theta show separation. `searched` is where the approximation had its maximum.

    The exact likelihood then has none, so the finish runs away, or rho reaches its end.
    """
    is_rho = np.array([entry.part == "rho" for entry in structure.reported], dtype=bool)
    return (np.abs(theta - searched) > FLAT_ERROR) | is_rho & (np.abs(theta) > _END_OF_RHO)


def _uncertainty(
    likelihood: Regression, params: Array, root: Array, searched: Array
) -> tuple[Array, Array, bool]:
    """The covariance of the reported parameters, which are flat, and whether on a boundary."""
    size, structure = likelihood.n_coefficients, likelihood.family.structure
    errors = np.linalg.norm(root[size:], axis=1)
    is_flat = (errors > FLAT_ERROR) | _is_extreme(structure, params[size:], searched[size:])
    if (on_boundary := at_boundary(structure, params[size:], errors)).any():
        params = np.append(
            params[:size], inside_boundary(structure, params[size:], on_boundary, errors)
        )
        root = _root_inside(likelihood, params, root)
    jacobian = structure.jacobian(params[size:])
    root = block_diag(np.eye(size), jacobian) @ root
    # Beside a variance of 0, the rotation of the other effects' root is arbitrary.
    is_arbitrary = on_boundary | np.isnan(structure.boundary()) & on_boundary.any()
    is_flat = jacobian[:, is_flat & ~is_arbitrary].any(axis=1)
    return root @ root.T, np.pad(is_flat, (size, 0)), bool(on_boundary.any())


def fit_regression(
    sample: Sample, family: Family, dependence: Dependence, options: Options, exact: ExactLikelihood
) -> Fit:
    size, structure, n_theta = family.n_coefficients, family.structure, len(family.structure)
    sample, to_original = centred(sample, family.design, structure.effect_columns)
    cov = typical_covariance(sample, family.model(np.zeros(size + n_theta)))
    start = starting_point(sample, family.design, cov, options.alpha)
    ridge = block_diag(start.penalty, THETA_PENALTY * np.eye(n_theta))
    likelihood = Regression(sample=sample, family=family, dependence=dependence, ridge=ridge)
    guess = block_diag(start.information, len(sample.X) / _ROWS_PER_INFORMATION * np.eye(n_theta))
    search, converged = _search(
        likelihood, np.pad(start.coefficients, (0, n_theta)), guess, options
    )
    finish = Finish(
        likelihood=likelihood,
        exact=exact,
        params=search.params,
        root=root_of(search.inverse_hessian),
        may_move=converged,
        verbose=options.verbose,
    )
    converged &= finish.run()
    covariance, is_flat, on_boundary = _uncertainty(
        likelihood, finish.params, finish.root, search.params
    )

    troubles = [] if converged or is_flat.any() else [unconverged(search.n_iter)]
    if is_flat.any():
        names = [entry.label for entry, flat in zip(structure.reported, is_flat[size:]) if flat]
        troubles.append(_FLAT.format(listed(names)))
    if is_separated := finish.last.value > _CERTAIN:
        troubles.append(_SEPARATED)
    if not finish.last.reliable:
        troubles.append(UNRELIABLE_WHOLE)
    for trouble in troubles:
        warn(trouble, ConvergenceWarning)
    theta, is_lost = finish.params[size:], is_separated or not finish.sites_matched
    fit = Fit(
        parts=structure.parts(theta),
        entries=structure.reported,
        params=np.append(finish.params[:size], structure.values(theta)),
        covariance=covariance,
        unavailable=is_flat | np.pad(start.undetermined, (0, n_theta)) | is_lost,
        cov_type="hessian",
        log_likelihood=finish.last.value,
        log_likelihood_error=finish.last.error,
        n_iter=max(search.n_iter, 1),
        converged=converged,
        notes=troubles + [ON_BOUNDARY] * on_boundary,
    )
    return fit.uncentred(to_original)
