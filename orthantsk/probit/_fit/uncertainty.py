"""The covariance of the estimates, also where a covariance of the model ends on its boundary."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._fit.maximise import Search, inverse
from orthantsk.probit._model.covariances import Structure, Unseen
from orthantsk.probit._model.design import listed

_NEARLY_SINGULAR = 1e-3  # the least eigenvalue over the mean; set by hand, like the four below
_REGULAR = 0.03  # the same ratio, at which the slopes in every direction can be seen again
_FLAT = 2.0  # a standard error that spans all plausible values of a covariance parameter
_TOUCHING = 0.3  # standard errors between a random effect's deviation and 0
_MOST_NUDGE = 0.15  # of that deviation, away from 0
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


def unseen_message(unseen: list[Unseen], outcomes: list[str], names: list[str]) -> str:
    """`names` are those of the covariance's reported parameters."""
    pairs = [f"{outcomes[i]} and {outcomes[j]}" for i, j in dict.fromkeys(x.pair for x in unseen)]
    lost = [names[k] for k in np.flatnonzero(np.any([x.change for x in unseen], axis=0))]
    return (
        f"Some outcomes are never observed together: {listed(pairs)}. So the data do not determine "
        f"{listed(lost)}. Those values are arbitrary, as is any prediction of such a pair, and "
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


def _inside(search: Search, touching: Array, loose: Array, errors: Array) -> Array:
    """The estimate, moved off the boundaries. `errors` are the standard errors of theta."""
    params, family = search.params.copy(), search.likelihood.family
    theta = params[family.n_coefficients :]
    nudge = np.minimum(errors / 2, _MOST_NUDGE)
    gap = theta - family.structure.boundary()
    theta[touching] += (np.copysign(np.maximum(nudge, np.abs(gap)), gap) - gap)[touching]
    for _ in range(100 * loose.any()):
        if family.model(params).regularity() > _REGULAR:
            break
        theta[loose] *= 0.9
    return params


def _scores_for(information: Array, outer: Array, chosen: Array) -> Array:
    """The information, with that on the `chosen` parameters taken from their efficient scores.

    Away from a stationary point the Hessian depends on the parameterisation, and at a boundary it
    measures only the slope that the boundary stops. Scores do neither.
    """
    others = ~chosen
    cross = information[np.ix_(chosen, others)]
    regression = cross @ inverse(information[np.ix_(others, others)])
    efficient = np.zeros((chosen.sum(), len(chosen)))
    efficient[:, chosen], efficient[:, others] = np.eye(chosen.sum()), -regression
    found = information.copy()
    found[np.ix_(chosen, chosen)] = efficient @ outer @ efficient.T + regression @ cross.T
    return found


def _loose(structure: Structure, errors: Array, is_singular: bool) -> Array:
    """Which of theta the data do not hold. Random effects are left to their standard errors."""
    is_error = np.arange(len(errors)) < len(structure.blocks[0].reported)
    is_serial = np.array([entry.part == "ar_coef" for entry in structure.reported], dtype=bool)
    flat = (errors > _FLAT) & (is_error | is_serial)
    return flat | is_error if is_singular and not flat.any() else flat


def holding(search: Search, params: Array, flat: Array) -> Array:
    """Information that holds the `flat` changes (k, reported) of the covariance in place.

    The likelihood does not see them, so the other standard errors do not depend on its size.
    """
    size, found = search.likelihood.n_coefficients, np.zeros((len(params), len(params)))
    if len(flat):
        slopes = search.likelihood.family.structure.slopes(params[size:])
        axes = np.linalg.qr(np.linalg.lstsq(slopes, flat.T, rcond=None)[0])[0]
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

    `flat` is as in `holding`, which `information` includes.
    """
    size, params, last = search.likelihood.n_coefficients, search.params, search.last
    errors = np.sqrt(np.diag(inverse(information / weight))[size:])
    # An outer product has no curvature at a boundary, but the optimiser has seen some.
    seen = np.minimum(errors, np.sqrt(np.abs(np.diag(search.metric)[size:]) * weight))
    touching = np.abs(params[size:] - structure.boundary()) < _TOUCHING * np.minimum(errors, 1)
    is_singular = search.likelihood.family.model(params).regularity() < _NEARLY_SINGULAR
    loose = _loose(structure, errors, is_singular)
    loose &= is_singular or not search.penalty.shrinkage  # which holds the correlation inside
    if touching.any() or loose.any():
        params = _inside(search, touching, loose, seen)
        nearby = replace(search, params=params)
        is_theta = np.arange(len(params)) >= size  # whose information may be 0 at a boundary
        nearby.metric = inverse(information + weight * np.diag(is_theta))
        nearby.likelihood.refresh(params)
        last = nearby.evaluate(params, outer=True)
        held = holding(search, params, flat)
        information = outer = last.outer + search.penalty.curvature(params) + held
        if cov_type != "opg":
            is_effect = [entry.part.endswith("_covariance") for entry in structure.reported]
            chosen = np.append(np.zeros(size, dtype=bool), loose | is_effect & touching.any())
            information = _scores_for(nearby.hessian() + held, outer, chosen)
    mapping = np.eye(len(params))
    mapping[size:, size:] = structure.slopes(params[size:])
    covariance = inverse(information, _ROUNDING)
    if cov_type not in ("hessian", "opg"):
        covariance = covariance @ last.clustered @ covariance
    unavailable = np.append(np.zeros(size, dtype=bool), mapping[size:, size:][:, loose].any(axis=1))
    unavailable[size:] |= flat.any(axis=0)
    # The coefficients of choices are in units of the errors, so they are loose whenever those are:
    # their intervals would cover only 50 to 70%.
    is_choice = search.likelihood.family.design.base is not None
    unavailable |= is_choice and loose[: len(structure.blocks[0].reported)].any()
    return Uncertainty(
        covariance=mapping @ covariance @ mapping.T,
        unavailable=unavailable,
        trouble=SINGULAR if is_singular else FLAT if loose.any() else "",
        on_boundary=bool(touching.any()),
    )
