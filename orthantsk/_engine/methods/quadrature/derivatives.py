"""Deterministic derivatives, for the quadratures."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods import walls
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.methods.quadrature.integrals import (
    UNDERFLOW,
    Exact,
    is_surely_inside,
    scale_rule,
)
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.model.structure import typical_scale
from orthantsk._engine.results.answers import log_opposite
from orthantsk._engine.results.derivatives import COV, LOWER, UPPER, table_of
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._typing import Array, Poll

# The terms of an interval's two walls cancel if it is narrower than this share of the length over
# which the density varies. Two intervals of that width multiply the rounding by 1 / 0.03**2, and
# the extrapolation errs by about 0.03**6.
_NARROW = 0.03
_NO_NODES = np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0), np.zeros(0)


F = TypeVar("F", bound=Form)
Tables = Callable[[Box], tuple[Array, Array]]
"""From a stack to its tables of derivatives, and their errors."""


class WallTerms(NamedTuple):
    """Faces and edges, divided by P. The first two are (n, 2, d), and the edges' sums (n, d, d)."""

    faces: Array
    stretches: Array
    """Each face times its limit."""
    signed_edges: Array
    edges: Array


class ScaleNodes(NamedTuple):
    """The scales at which the kernels differentiate, with weights that divide by P."""

    rows: Array
    scales: Array
    log_weights: Array
    near_one: Array


def scales_with_terms(form: Form, found: Exact, poll: Poll) -> tuple[ScaleNodes, Array, Array]:
    """Near P = 1 the derivatives come from the scales and paths that make up the complement.

    With the nodes come their values of t, and their terms in P or its complement, divided by P.
    """
    near, parts = found.log_prob > tuning.NEAR_ONE, [_NO_NODES]
    for complement, chosen in ((False, ~near), (True, near & ~is_surely_inside(form))):
        if not form.law.is_mixture:  # its one term is known already
            rows = (chosen & (found.log_prob > -np.inf)).nonzero()[0]
            log_term = log_opposite(found.log_prob[rows]) if complement else found.log_prob[rows]
            parts.append((rows, np.zeros(len(rows)), np.zeros(len(rows)), log_term))
        elif len(rows := chosen.nonzero()[0]):
            some = form.take(rows)
            rule = scale_rule(some, complement, poll)
            kept = rule.log_term > rule.log_sums(rule.log_term)[rule.rows] - 32
            if complement:
                kept &= some.distance(True)[rule.rows] * to_scale(rule.t) < UNDERFLOW
            own, t, log_term = rule.rows[kept], rule.t[kept], rule.log_term[kept]
            log_value = take_rows(some, own).log_probs(to_scale(t)[:, None], complement, poll)
            parts.append((rows[own], t, log_term - log_value[0, :, 0], log_term))
    rows, t, log_weights, log_terms = map(np.concatenate, zip(*parts))
    nodes = ScaleNodes(rows, to_scale(t), log_weights - found.log_prob[rows], near.view(np.uint8))
    return nodes, t, np.exp(log_terms - found.log_prob[rows])


def scale_nodes(form: Form, found: Exact, poll: Poll) -> ScaleNodes:
    return scales_with_terms(form, found, poll)[0]


def tables_from_walls(corr: Array, terms: WallTerms) -> tuple[Array, Array]:
    """The tables, and the sizes of the terms in each entry, which can cancel."""
    faces, stretches, signed, plain = terms
    diagonal = np.arange(corr.shape[1])
    cov, cov_size = ((x + x.transpose(0, 2, 1)) / 2 for x in (signed, plain))
    net_stretch, stretch_size = stretches[:, 1] - stretches[:, 0], np.abs(stretches).sum(axis=1)
    cov[:, diagonal, diagonal] = walls.variance_derivatives(net_stretch, corr, cov)
    cov_size[:, diagonal, diagonal] = -walls.variance_derivatives(
        stretch_size, np.abs(corr), cov_size
    )
    lower, upper = faces[:, 0], faces[:, 1]
    table = table_of(upper - lower, -lower, upper, cov)
    return table, table_of(lower + upper, lower, upper, cov_size)


def error_on_a_grid(sizes: Array, found: Exact) -> Array:
    """Errors for derivatives whose terms have these `sizes`, on nodes that were placed for P.

    Such nodes resolve a derivative only relative to the largest of its kind.
    """
    scale = np.zeros_like(sizes)
    scale[:, : UPPER + 1] = np.minimum(sizes[:, : UPPER + 1].max(axis=(1, 2), keepdims=True), 1e3)
    scale[:, COV] = np.minimum(sizes[:, COV].max(axis=(1, 2), keepdims=True), 1e6)
    return (10 * found.error[:, None, None] + 1e-8) * (sizes + scale)


def _smooth_lengths(box: Box) -> Array:
    """(problems, d): a move over which the log density changes by at most about 1."""
    scale, precision = typical_scale(box)[:, None], np.linalg.inv(box.cov)
    own = precision.diagonal(0, 1, 2)
    # Coordinate descent towards the box's mode, where the slope of the log density is about the
    # Mahalanobis radius.
    point = np.clip(0, box.lower, box.upper)
    for k in [*range(box.size)] * 3:
        pull = np.einsum("nj,nj->n", precision[:, k], point) / own[:, k]
        point[:, k] = np.clip(point[:, k] - pull, box.lower[:, k], box.upper[:, k])
    radius = np.sqrt(np.einsum("ni,nij,nj->n", point, precision, point))[:, None]
    return own**-0.5 / scale / (1 + scale * radius)


def _extrapolated(tables: Tables, box: Box, steps: Array) -> tuple[Array, Array]:
    """Tables for boxes whose intervals are narrow where `steps` (problems, d) is not 0.

    The derivatives in the shift and the covariance are smooth in the square of a width, so they
    are extrapolated from three wider intervals about the same centre.
    """

    def widened(multiple: int) -> tuple[Array, Array]:
        width = np.hypot(box.width, np.sqrt(multiple) * steps)
        margin = np.where(steps > 0, (width - box.width) / 2, 0)
        wider = replace(box, lower=box.lower - margin, upper=box.upper + margin, width=width)
        return tables(wider)

    (first, rounding), (second, _), (third, _) = (widened(multiple) for multiple in (1, 2, 3))
    table = 3 * (first - second) + third
    # The last term used bounds the next term of the series.
    error = 7 * rounding + np.abs(first - 2 * second + third) / 10
    direct, direct_error = tables(box)
    for line in (LOWER, UPPER):
        table[:, line], error[:, line] = direct[:, line], direct_error[:, line]
    return table, error


def without_cancellation(
    from_walls: Callable[[Box, F, Poll], tuple[Array, Array]], box: Box, form: F, poll: Poll
) -> tuple[Array, Array]:
    """The tables and errors of `from_walls`, extrapolated where an interval's two walls cancel."""

    def tables(rows: Array, some: Box) -> tuple[Array, Array]:
        own = replace(form.take(rows), lower=some.lower, upper=some.upper, width=some.width)
        return from_walls(some, own, poll)

    steps = np.zeros(box.width.shape)
    if (box.width < np.inf).any():
        steps = _NARROW * _smooth_lengths(box)
        steps = np.where(box.width < steps, steps, 0)
    table, error = np.zeros((2, len(box), 3 + box.size, box.size))
    is_narrow = steps.any(axis=1)
    if len(rows := np.flatnonzero(is_narrow)):
        table[rows], error[rows] = _extrapolated(partial(tables, rows), box.take(rows), steps[rows])
    if len(rows := np.flatnonzero(~is_narrow)):
        table[rows], error[rows] = tables(rows, box.take(rows))
    return table, error
