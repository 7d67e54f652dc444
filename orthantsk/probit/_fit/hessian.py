"""The Hessian of the log-likelihood, in a number of passes that does not grow with the columns.

A unit depends on the coefficients only through the limits of its events, which are linear in them.
So each unit is differentiated in those few limits, and the chain rule does the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from orthantsk._engine.tasks.likelihood import curvatures, has_quadrature
from orthantsk._typing import Array, Poll
from orthantsk.probit._data.events import HIGH, LOW, contrasts
from orthantsk.probit._data.sample import Batch
from orthantsk.probit._fit.likelihood import Family, Likelihood, Point
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.factors import Factors, ratio_hessians
from orthantsk.probit._model.model import with_constant
from orthantsk.probit._model.routes import GivenEffects, GivenFactors, Latent

_STEP = 1e-6  # of a limit or of theta, which are of order 1; the gradient is smooth to 13 digits
# With few units, simulated factors need more points: 256 on 400 units left errors of up to 4%.
_FEW_UNITS, _MORE_POINTS = 1500, 1024
_NUMBERS = 2**21  # in the derivatives of one piece of a batch


class _LimitJacobian(NamedTuple):
    """The derivatives of each outcome's limits, in the w coefficients that can move them."""

    places: Array
    """(J, w): the positions of those coefficients, padded with -1."""
    mean: Array
    """(n, t, J, w): of the mean utility, less the first of its event's thresholds."""
    width: Array
    """(n, t, J, w): of the distance between the event's two thresholds, if it has two."""


def _limit_jacobian(batch: Batch, design: Design) -> _LimitJacobian:
    """A mean is measured from a threshold, to avoid cancellation if a column is far from zero."""
    used = design.slots >= 0
    columns = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
    places = np.take_along_axis(design.slots, columns, axis=1)
    mean = with_constant(batch.X)[..., columns] * (places >= 0)
    if not design.threshold_counts:
        return _LimitJacobian(places, mean, np.zeros_like(mean))
    # Only ordered outcomes have thresholds, and their event j is about outcome j.
    counts = np.broadcast_to(design.threshold_counts, len(places))
    starts = (counts.cumsum() - counts) * (not design.shares_constant)
    steps = np.arange(counts.max())
    cuts, exists = starts[:, None] + steps, steps < counts[:, None]
    low, high = (batch.events[..., side, None] for side in (LOW, HIGH))
    first = cuts == np.where(low >= 0, low, high)
    width = ((cuts == high) * 1.0 - first) * (low >= 0) * (high >= 0)
    return _LimitJacobian(
        places=np.hstack([places, np.where(exists, design.n_slopes + cuts, -1)]),
        mean=np.concatenate([mean, -1.0 * first], axis=-1),
        width=np.concatenate([np.zeros_like(mean), width], axis=-1),
    )


def _gather(places: Array, size: int) -> sparse.csr_array:
    """The matrix that sums rows into their `places` among `size` parameters."""
    kept = np.flatnonzero(places.ravel() >= 0)
    return sparse.csr_array((np.ones(len(kept)), (places.ravel()[kept], kept)), (size, places.size))


def _perturbations(n_periods: int, design: Design) -> list[tuple[str, int, int]]:
    """For each finite difference: "mean" or "width", and the period and outcome to be moved."""
    moved = [j for j in range(len(design.slots)) if j != design.base]
    kinds = ["mean", "width"] if max(design.threshold_counts, default=0) > 1 else ["mean"]
    return [(kind, t, j) for kind in kinds for t in range(n_periods) for j in moved]


def _by_limits(
    point: Point, design: Design, batch: Batch, frozen: Any, weights: Array, poll: Poll
) -> Array:
    """The batch's second derivatives (coefficients, parameters), by differences in its limits."""
    jacobian, scores = _limit_jacobian(batch, design), point.scores(batch, frozen, poll)[-1]
    n_periods, n_outcomes = jacobian.mean.shape[1:3]
    found = np.zeros((*jacobian.places.shape, scores.shape[1]))
    for kind, t, j in _perturbations(n_periods, design):
        offset = np.zeros((n_periods, n_outcomes))
        offset[t, j] = _STEP
        field: dict[str, Any] = {f"{kind}_offset": offset}
        moved = replace(point, model=replace(point.model, **field))
        change = moved.scores(batch, frozen, poll)[-1] - scores
        change *= weights[:, None] / _STEP
        found[j] += getattr(jacobian, kind)[:, t, j].T @ change
        if design.base is not None:  # raising its utility is lowering all the others
            found[design.base] -= jacobian.mean[:, t, design.base].T @ change
    return _gather(jacobian.places, len(design.names)) @ found.reshape(-1, scores.shape[1])


def _inputs_given_effects(point: Point, family: Family, batch: Batch) -> tuple[Array, Array]:
    """The positions (1, w) of w parameters, and the Jacobian (n, 1, t, k, w) of the inputs in them.

    A row's k inputs are those of the engine's `curvatures`: a shift of both limits, the loadings,
    the upper limit and the variance.
    """
    jacobian, root = _limit_jacobian(batch, family.design), point.jacobians["root"]
    n, n_periods = batch.X.shape[:2]
    signs, size = contrasts(batch.events, point.model.n_outcomes), jacobian.places.size
    found = np.zeros((n, n_periods, point.model.n_effects + 3, size + len(root)))
    found[:, :, 0, :size] = (-signs[:, :, 0, :, None] * jacobian.mean).reshape(n, n_periods, size)
    found[:, :, -2, :size] = jacobian.width.reshape(n, n_periods, size)
    effect_design = (signs @ point.model.effect_design(batch.X))[:, :, 0]
    found[:, :, 1:-2, size:] = np.einsum("ntr,prq->ntqp", effect_design, root)
    places = np.append(jacobian.places, family.n_coefficients + np.arange(len(root)))
    return places[None], found[:, None]


def _inputs_given_factors(point: Point, family: Family, batch: Batch) -> tuple[Array, Array]:
    """The same, with the shapes (J, w) and (n, J, 1, k, w). Each outcome has its own theta."""
    jacobian, (factors,) = _limit_jacobian(batch, family.design), family.structure.blocks
    assert isinstance(factors, Factors)
    theta = np.where(factors.free, factors.free.cumsum().reshape(factors.free.shape) - 1, -1)
    (n_outcomes, q), size = theta.shape, jacobian.places.shape[1]
    found = np.zeros((len(batch), n_outcomes, q + 3, size + q))
    found[:, :, 0, :size], found[:, :, -2, :size] = -jacobian.mean[:, 0], jacobian.width[:, 0]
    own = theta, np.arange(n_outcomes)[:, None]
    found[:, :, 1:-2, size:] = point.jacobians["loadings"][own].swapaxes(1, 2)
    found[:, :, -1, size:] = point.jacobians["noise"][own]
    places = np.hstack([jacobian.places, np.where(theta >= 0, family.n_coefficients + theta, -1)])
    return places, found[:, :, None]


def _analytic(
    point: Point, family: Family, batch: Batch, frozen: Any, weights: Array, poll: Poll
) -> Array:
    """The batch's Hessian by Louis's identity, if its events are independent given the latents.

    `within` sums the posterior means of the second derivatives, and `across` the posterior
    covariances of the first.
    """
    assert isinstance(point.route, Latent)
    is_factor = isinstance(point.route, GivenFactors)
    inputs_of = _inputs_given_factors if is_factor else _inputs_given_effects
    boxes = point.route.boxes(batch, point.model)
    places, one = inputs_of(point, family, batch[range(1)])
    n_kinds, width = places.shape
    across, within = np.zeros((places.size, places.size)), np.zeros((n_kinds, width, width))
    gradient = np.zeros((boxes.lower.shape[1], boxes.n_latents + 3))
    step = max(_NUMBERS // one.size, 1)
    for found in curvatures(boxes, frozen, point.settings, point.key, batch.positions, poll):
        for some in (slice(start, start + step) for start in range(0, len(found.rows), step)):
            rows = found.rows[some]
            inputs = inputs_of(point, family, batch[rows])[1]
            inputs *= np.sqrt(weights[rows])[:, None, None, None, None]
            flat = inputs.reshape(len(rows), n_kinds, -1, width)
            product = found.within[some].reshape(*inputs.shape[:-1], -1) @ inputs
            within += np.einsum("ncia,ncib->cab", flat, product.reshape(flat.shape), optimize=True)
            spread = flat.swapaxes(2, 3) @ found.spread[some].reshape(*flat.shape[:-1], -1)
            spread = np.moveaxis(spread, 0, 2).reshape(places.size, -1)
            across += spread @ spread.T
            gradient += np.tensordot(weights[rows], found.gradient[some], 1)
    if is_factor:  # unlike the root of random effects, loadings are not linear in theta
        loadings, q = point.model.parts["loadings"], boxes.n_latents
        within[:, -q:, -q:] += ratio_hessians(loadings, gradient[:, 1:-2], gradient[:, -1])
    kinds = np.arange(n_kinds)
    across.reshape(n_kinds, width, n_kinds, width)[kinds, :, kinds] += within
    gather = _gather(places, family.n_coefficients + len(family.structure))
    return gather @ (gather @ across).T


def _is_analytic(point: Point) -> bool:
    """Whether Louis's identity is accurate enough.

    For a row's factors, simulation will do. In a long group the identity's two terms nearly cancel,
    so it needs a quadrature.
    """
    if isinstance(point.route, GivenEffects):
        return has_quadrature(point.model.n_effects, len(point.model.own_errors()))
    return isinstance(point.route, GivenFactors)


def differences(gradient: Callable[[Array], Array], params: Array, first: int) -> Array:
    """The rows of a Hessian from `first` on, by forward differences of the gradient."""
    base, found = gradient(params), np.empty((len(params) - first, len(params)))
    for k in range(first, len(params)):
        moved = params.copy()
        moved[k] += _STEP * max(abs(params[k]), 1)
        found[k - first] = (gradient(moved) - base) / (moved[k] - params[k])
    return found


def structured_hessian(likelihood: Likelihood, params: Array) -> Array | None:
    """The second derivatives, or None if a difference in each parameter would be cheaper."""
    point, design = likelihood.point(params), likelihood.family.design
    size = likelihood.n_coefficients
    if _is_analytic(point):
        if len(likelihood.weights) < _FEW_UNITS:
            point = replace(point, settings=replace(point.settings, n_particles=_MORE_POINTS))
        return likelihood.total(partial(_analytic, point, likelihood.family), len(params) ** 2)
    if len(_perturbations(likelihood.n_periods, design)) >= size:
        return None
    found = np.empty((len(params), len(params)))
    if len(params) > size:
        found[size:] = differences(lambda at: likelihood(at).gradient, params, size)
    found[:size] = likelihood.total(partial(_by_limits, point, design), len(params) ** 2)
    found[size:, :size] = found[:size, size:].T
    return (found + found.T) / 2
