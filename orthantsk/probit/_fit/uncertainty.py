"""The covariance of the estimates, also where a covariance of the model ends on its boundary."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._fit.bfgs import inverse
from orthantsk.probit._fit.maximise import Search
from orthantsk.probit._model.design import listed
from orthantsk.probit._model.structure import Structure, Unidentified

_NEARLY_SINGULAR = 1e-3  # the least eigenvalue over the mean; set by hand, like the four below
_REGULAR = 0.03  # the same ratio, at which the gradient is informative in every direction again
FLAT_ERROR = 2.0  # a standard error that spans all plausible values of a covariance parameter
_NEAR_BOUNDARY = 0.3  # standard errors between a random effect's deviation and 0
_MOST_SHIFT = 0.15  # how far that deviation is moved away from 0
_ROUNDING = 1e-14  # a scaled eigenvalue, below that at which columns are called collinear

SINGULAR = (
    "The error covariance has become nearly singular: two outcomes may be copies of each other, or "
    "the data barely determine it. Some standard errors are unavailable. Use a simpler structure, "
    "or drop an outcome."
)
FLAT = (
    "The data barely determine the error covariance: its likelihood is flat, or highest where it "
    "is singular. Some standard errors are unavailable. Use a simpler structure, or add columns "
    "that differ between the outcomes through `shared`."
)
ON_BOUNDARY = (
    "The covariance of the random effects is singular, or close to it: a variance is about 0, or a "
    "correlation about 1. Standard errors were taken just inside that boundary."
)


def unidentified_message(
    unidentified: list[Unidentified], outcomes: list[str], names: list[str]
) -> str:
    """`names` are those of the covariance's reported parameters."""
    pairs = [
        f"{outcomes[i]} and {outcomes[j]}" for i, j in dict.fromkeys(x.pair for x in unidentified)
    ]
    affected = [
        names[k] for k in np.flatnonzero(np.any([x.direction for x in unidentified], axis=0))
    ]
    return (
        f"Some outcomes are never observed together: {listed(pairs)}. So the data do not determine "
        f"{listed(affected)}. Those values are arbitrary, as is any prediction of such a pair, and "
        "have no standard errors. The other estimates are not affected."
    )


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    covariance: Array
    """Of the coefficients and the reported covariance parameters."""
    unavailable: Array
    """Which of those have no standard error to be trusted."""
    trouble: str
    on_boundary: bool


def at_boundary(structure: Structure, theta: Array, errors: Array) -> Array:
    """Which of theta, which have these standard errors, leave the random effects singular."""
    return np.asarray(np.abs(theta - structure.boundary()) < _NEAR_BOUNDARY * np.minimum(errors, 1))


def inside_boundary(structure: Structure, theta: Array, chosen: Array, errors: Array) -> Array:
    """theta, with the `chosen` ones moved off their boundaries."""
    gap, shift = theta - structure.boundary(), np.minimum(errors / 2, _MOST_SHIFT)
    return np.where(chosen, theta + np.copysign(np.maximum(shift, np.abs(gap)), gap) - gap, theta)


def _off_boundary(search: Search, on_boundary: Array, weak: Array, errors: Array) -> Array:
    """The estimate, moved off the boundaries. `errors` are the standard errors of theta."""
    params, family = search.params.copy(), search.likelihood.family
    theta = params[family.n_coefficients :]
    theta[:] = inside_boundary(family.structure, theta, on_boundary, errors)
    for _ in range(100 * weak.any()):
        if family.model(params).regularity() > _REGULAR:
            break
        theta[weak] *= 0.9
    return params


def _with_efficient_scores(information: Array, outer: Array, chosen: Array) -> Array:
    """The information, with that on the `chosen` parameters taken from their efficient scores.

    Where the gradient is not 0, as at a boundary, the Hessian depends on the parameterisation and
    may reflect only that gradient. The outer product of the scores has neither fault.
    """
    others = ~chosen
    cross = information[np.ix_(chosen, others)]
    regression = cross @ inverse(information[np.ix_(others, others)])
    efficient = np.zeros((chosen.sum(), len(chosen)))
    efficient[:, chosen], efficient[:, others] = np.eye(chosen.sum()), -regression
    found = information.copy()
    found[np.ix_(chosen, chosen)] = efficient @ outer @ efficient.T + regression @ cross.T
    return found


def _weakly_identified(structure: Structure, errors: Array, is_singular: bool) -> Array:
    """Which of theta are weakly identified. Those of random effects never count as such."""
    is_error = np.arange(len(errors)) < len(structure.blocks[0].reported)
    is_serial = np.array([entry.part == "ar_coef" for entry in structure.reported], dtype=bool)
    flat = (errors > FLAT_ERROR) & (is_error | is_serial)
    return flat | is_error if is_singular and not flat.any() else flat


def artificial_information(search: Search, params: Array, flat: Array) -> Array:
    """Artificial information along unidentified directions, so that the total can be inverted.

    `flat` (k, reported) holds those directions. The likelihood is constant along them, so the other
    standard errors do not depend on how much is added.
    """
    size, found = search.likelihood.n_coefficients, np.zeros((len(params), len(params)))
    if len(flat):
        jacobian = search.likelihood.family.structure.jacobian(params[size:])
        axes = np.linalg.qr(np.linalg.lstsq(jacobian, flat.T, rcond=None)[0])[0]
        found[size:, size:] = search.likelihood.weights.sum() * axes @ axes.T
    return found


def uncertainty(
    search: Search,
    structure: Structure,
    information: Array,
    flat: Array,
    cov_type: str,
    weight: float,
) -> Uncertainty:
    """`structure` is the one to report with, and `weight` that of a typical unit, up to 1.

    `flat` is as in `artificial_information`, which `information` includes.
    """
    size, params, last = search.likelihood.n_coefficients, search.params, search.last
    errors = np.sqrt(np.diag(inverse(information / weight))[size:])
    # At a boundary the scores vanish, so BFGS's approximation may give the smaller errors.
    least_errors = np.minimum(
        errors, np.sqrt(np.abs(np.diag(search.inverse_hessian)[size:]) * weight)
    )
    on_boundary = at_boundary(structure, params[size:], errors)
    is_singular = search.likelihood.family.model(params).regularity() < _NEARLY_SINGULAR
    weak = _weakly_identified(structure, errors, is_singular)
    weak &= is_singular or not search.penalty.shrinkage  # shrinkage keeps the correlation regular
    if on_boundary.any() or weak.any():
        params = _off_boundary(search, on_boundary, weak, least_errors)
        nearby = replace(search, params=params)
        is_theta = np.arange(len(params)) >= size  # whose information may be 0 at a boundary
        nearby.inverse_hessian = inverse(information + weight * np.diag(is_theta))
        nearby.likelihood.refresh(params)
        last = nearby.evaluate(params, outer=True)
        added = artificial_information(search, params, flat)
        information = outer = last.outer + search.penalty.curvature(params) + added
        if cov_type != "opg":
            is_effect = [entry.part.endswith("_covariance") for entry in structure.reported]
            chosen = np.append(
                np.zeros(size, dtype=bool),
                weak | np.array(is_effect, dtype=bool) & on_boundary.any(),
            )
            information = _with_efficient_scores(nearby.hessian() + added, outer, chosen)
    mapping = np.eye(len(params))
    mapping[size:, size:] = structure.jacobian(params[size:])
    covariance = inverse(information, _ROUNDING)
    if cov_type not in ("hessian", "opg"):
        covariance = covariance @ last.clustered @ covariance
    unavailable = np.append(np.zeros(size, dtype=bool), mapping[size:, size:][:, weak].any(axis=1))
    unavailable[size:] |= flat.any(axis=0)
    # The coefficients of choices are in units of the errors, so they are weakly identified whenever
    # the errors' covariance is. Their intervals would cover only 50 to 70%.
    is_choice = search.likelihood.family.design.base is not None
    unavailable |= is_choice and weak[: len(structure.blocks[0].reported)].any()
    return Uncertainty(
        covariance=mapping @ covariance @ mapping.T,
        unavailable=unavailable,
        trouble=SINGULAR if is_singular else FLAT if weak.any() else "",
        on_boundary=bool(on_boundary.any()),
    )
