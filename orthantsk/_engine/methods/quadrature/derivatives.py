"""Deterministic derivatives, for the forms of `exact/`."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.methods.quadrature.forms import Chained, Factored, Form, Linked
from orthantsk._engine.methods.quadrature.integrals import NEAR_ONE, Exact, integrate, scale_rule
from orthantsk._engine.methods.small.faces import log_edges, log_faces
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.model.structure import typical_scale
from orthantsk._engine.results.derivatives import COV, LOWER, UPPER, table_of
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._kernels.normal import match_moments
from orthantsk._typing import Array, Poll

# Narrower than this share of the length over which the density varies, an interval's two walls
# cancel. Two such cost 1 / 0.03**2 in rounding, and the extrapolation errs by about 0.03**6.
_NARROW = 0.03
# Deviations. With every wall further off the derivatives are 0, and a grid out to them is vast.
_UNDERFLOW = 40.0
_FAR_TAIL = 30.0  # deviations: from here a density over P has lost three digits


class _Walls(NamedTuple):
    """As shares of P. The first two are (n, 2, d), and the sums of edges are (n, d, d)."""

    faces: Array
    stretches: Array
    """Each face times its limit."""
    signed_edges: Array
    edges: Array


class _Nodes(NamedTuple):
    """The scales at which the kernels differentiate, with weights that divide by P."""

    rows: Array
    scales: Array
    log_weights: Array
    near_one: Array


def _nodes(form: Linked, found: Exact, poll: Poll) -> _Nodes:
    """Near P = 1 the derivatives come from the scales and paths that make up the complement."""
    near, parts = found.log_prob > NEAR_ONE, []
    for complement in (False, True):
        if len(rows := (near == complement).nonzero()[0]):
            some = form.take(rows)
            rule = scale_rule(some, complement, poll)
            kept = rule.log_term > rule.log_sums(rule.log_term)[rule.rows] - 32
            if complement:
                kept &= some.distance(True)[rule.rows] * to_scale(rule.t) < _UNDERFLOW
            own, scales = rule.rows[kept], to_scale(rule.t[kept])
            log_value = take_rows(some, own).log_probs(scales[:, None], complement, poll)[0, :, 0]
            parts.append((rows[own], scales, rule.log_term[kept] - log_value))
    rows, scales, log_weights = map(np.concatenate, zip(*parts))
    return _Nodes(rows, scales, log_weights - found.log_prob[rows], near.view(np.uint8))


def _small_walls(box: Box, found: Exact, poll: Poll) -> _Walls:
    log_shares = log_faces(box, poll) - found.log_prob[:, None, None]
    signed, plain = np.zeros((2, *box.cov.shape))
    for i, j in combinations(range(box.size), 2):
        edges = np.exp(log_edges(box, i, j, poll) - found.log_prob[:, None, None])
        signed[:, j, i] = (edges * np.outer(walls.SIDES, walls.SIDES)).sum(axis=(1, 2))
        plain[:, j, i] = edges.sum(axis=(1, 2))
    return _Walls(
        np.exp(log_shares), walls.times_limit(walls.limits_of(box), log_shares), signed, plain
    )


def _from_walls(box: Box, form: Form, poll: Poll) -> tuple[Array, Array]:
    """Tables from the faces and edges, and their errors, which grow as those cancel."""
    form = replace(form, lower=box.lower, upper=box.upper, width=box.width)
    found, corr, diagonal = integrate(form, False, poll), box.cov, np.arange(box.size)
    if isinstance(form, Chained):
        faces, signed, plain = form.kernel(poll).walls(*_nodes(form, found, poll))
        stretches = walls.times_limit(walls.limits_of(box), np.log(faces))
    else:
        faces, stretches, signed, plain = _small_walls(box, found, poll)
    cov, cov_size = ((x + x.transpose(0, 2, 1)) / 2 for x in (signed, plain))
    cov[:, diagonal, diagonal] = walls.variance_derivatives(
        stretches[:, 1] - stretches[:, 0], corr, cov
    )
    cov_size[:, diagonal, diagonal] = -walls.variance_derivatives(
        np.abs(stretches).sum(axis=1), np.abs(corr), cov_size
    )
    lower, upper = faces[:, 0], faces[:, 1]
    table = table_of(upper - lower, -lower, upper, cov)
    sizes = table_of(lower + upper, lower, upper, cov_size)
    if isinstance(form, Chained):
        return table, _error_on_a_grid(sizes, found)
    # Each term is an exponential, whose argument is rounded in proportion to its size.
    precision = found.error[:, None, None] + 1e-14 * np.abs(np.log(np.maximum(sizes, 1e-300)))
    return table, (precision + 3e-11 * (box.size > 2)) * sizes


def _error_on_a_grid(sizes: Array, found: Exact) -> Array:
    """Nodes that were placed for P resolve a derivative only beside the largest of its kind."""
    scale = np.zeros_like(sizes)
    scale[:, : UPPER + 1] = np.minimum(sizes[:, : UPPER + 1].max(axis=(1, 2), keepdims=True), 1e3)
    scale[:, COV] = np.minimum(sizes[:, COV].max(axis=(1, 2), keepdims=True), 1e6)
    return (10 * found.error[:, None, None] + 1e-8) * (sizes + scale)


def _from_factor(box: Box, form: Factored, poll: Poll) -> tuple[Array, Array]:
    """Means over the factor, in which a narrow interval does not cancel."""
    found = integrate(form, False, poll)
    table = form.kernel(poll).derivatives(*_nodes(form, found, poll))
    # The terms of a mean can cancel, and are about as large as the faces.
    sizes, faces = np.abs(table), np.minimum(table[:, UPPER] - table[:, LOWER], 1e3)
    sizes[:, COV] += (faces / np.maximum(form.noise, 1e-5))[:, None] * np.eye(box.size)
    return table, _error_on_a_grid(sizes, found)


def _far_interval(box: Box, form: Form, poll: Poll) -> tuple[Array, Array]:
    """Tables for one normal coordinate, from its truncated moments, and their errors."""
    zeros = np.zeros_like(box.lower)
    mean, variance = match_moments(box.lower, box.upper, box.width, zeros, zeros + 1)
    fall = box.width * np.abs(box.lower + box.upper) / 2  # of the log density across the interval
    near = mean / np.expm1(-fall)
    far = -near * np.exp(-fall)
    lower, upper = np.where(mean > 0, near, far), np.where(mean > 0, far, near)
    table = table_of(-mean, lower, upper, (mean**2 + variance - 1)[:, :, None] / 2)
    return table, 1e-13 * np.abs(table)


def _smooth_lengths(box: Box) -> Array:
    """(problems, d): a move over which the log density changes by at most about 1."""
    scale, precision = typical_scale(box)[:, None], np.linalg.inv(box.cov)
    own = precision.diagonal(0, 1, 2)
    # Sweeps towards the box's likeliest point, at which the slope is about the radius.
    point = np.clip(0, box.lower, box.upper)
    for k in [*range(box.size)] * 3:
        pull = np.einsum("nj,nj->n", precision[:, k], point) / own[:, k]
        point[:, k] = np.clip(point[:, k] - pull, box.lower[:, k], box.upper[:, k])
    radius = np.sqrt(np.einsum("ni,nij,nj->n", point, precision, point))[:, None]
    return own**-0.5 / scale / (1 + scale * radius)


def _narrow(box: Box, form: Form, steps: Array, poll: Poll) -> tuple[Array, Array]:
    """Tables for boxes whose intervals are narrow where `steps` (problems, d) is not 0.

    The derivatives in the shift and the covariance are smooth in the square of a width, so they
    are extrapolated from three wider intervals about the same centre.
    """

    def widened(multiple: int) -> tuple[Array, Array]:
        width = np.hypot(box.width, np.sqrt(multiple) * steps)
        margin = np.where(steps > 0, (width - box.width) / 2, 0)
        wider = replace(box, lower=box.lower - margin, upper=box.upper + margin, width=width)
        return _from_walls(wider, form, poll)

    (first, rounding), (second, _), (third, _) = (widened(multiple) for multiple in (1, 2, 3))
    table = 3 * (first - second) + third
    # The next term of the series is smaller than this, the last one used.
    error = 7 * rounding + np.abs(first - 2 * second + third) / 10
    direct, direct_error = _from_walls(box, form, poll)
    for line in (LOWER, UPPER):
        table[:, line], error[:, line] = direct[:, line], direct_error[:, line]
    return table, error


def exact_derivatives(box: Box, form: Form, poll: Poll) -> tuple[Array, Array]:
    """Tables of derivatives and their errors, for regular, dense problems and their form."""
    if isinstance(form, Factored):
        return _from_factor(box, form, poll)
    table, error = np.zeros((2, len(box), 3 + box.size, box.size))
    steps = np.zeros(box.width.shape)
    if (box.width < np.inf).any():
        steps = _NARROW * _smooth_lengths(box)
        steps = np.where(box.width < steps, steps, 0)
    far = (np.maximum(box.lower, -box.upper) > _FAR_TAIL)[:, 0] & (
        box.size == 1 and not box.law.is_mixture
    )
    narrow = steps.any(axis=1) & ~far
    routes: list[tuple[Array, Callable[[Box, Form, Poll], tuple[Array, Array]]]] = [
        (far, _far_interval),
        (narrow, lambda some, own, poll: _narrow(some, own, steps[narrow], poll)),
        (~far & ~narrow, _from_walls),
    ]
    for chosen, route in routes:
        if len(rows := chosen.nonzero()[0]):
            table[rows], error[rows] = route(box.take(rows), form.take(rows), poll)
    return table, error
