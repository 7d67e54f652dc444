"""Derivatives in up to three dimensions, from faces and edges that have relative accuracy."""

import math

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.methods.quadrature.derivatives import (
    WallTerms,
    tables_from_walls,
    without_cancellation,
)
from orthantsk._engine.methods.quadrature.integrals import Exact, chance, integrate
from orthantsk._engine.methods.small.form import SmallForm
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.interface import ScaleLaw, log_kernel, to_scale
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.results.derivatives import table_of
from orthantsk._kernels import small
from orthantsk._kernels.normal import match_moments
from orthantsk._typing import Array, Poll

_FAR_TAIL = 30.0  # deviations: further out, the ratio of a density to P has lost three digits
_PAIRS = np.array([[0, 0, 1], [1, 2, 2]])
_CORNER_SIGNS = np.outer(walls.SIDES, walls.SIDES)[:, :, None]


def _log_means(
    law: ScaleLaw, radius: Array, power: int, rest: Array, corr: Array | None, poll: Poll
) -> Array:
    """log E[exp(`log_kernel`) P(the rest is inside)], for k faces or edges with these radii.

    `rest` (3, k, 1 or 2) holds the standardised limits and widths of the other coordinates, and
    `corr` their correlations, which one coordinate does not need.
    """
    if not len(radius):
        return radius
    if not isinstance(law, Student):

        def log_value(rows: Array, t: Array) -> Array:
            if corr is None:
                inside = log_mass(*(rest[:, rows] * to_scale(t)))
            else:
                given = tuple(rest.take(rows, axis=1))
                inside = small.log_probs(given, corr[rows], to_scale(t), False, 0.0, poll)[0]
            return log_kernel(radius[rows, None], power, t) + inside

        return law.average(log_value, len(radius), poll)[0]
    # Under that kernel the rest is a Student again, and in two dimensions that has a quick formula.
    limits = np.full((3, len(radius), 2), np.inf)
    limits[0] = -np.inf
    factor = math.sqrt(law.df + power) / np.hypot(math.sqrt(law.df), radius)
    limits[:, :, : rest.shape[2]] = rest * factor[:, None]
    if corr is None or corr.shape[1] == 1:
        corr = np.tile(np.eye(2), (len(radius), 1, 1))
    lower, upper, width = limits
    form = SmallForm(lower=lower, upper=upper, width=width, law=Student(law.df + power), corr=corr)
    return law.log_mean_kernel(radius, power, poll) + chance(form, False, poll).log_prob


def _log_faces(box: Box, poll: Poll) -> Array:
    """The log faces (problems, 2, d), for the lower limits and then the upper."""
    limits = walls.limits_of(box)
    if box.size == 1:
        return walls.log_face_density(box.law, limits, poll)
    result = np.full(limits.shape, -np.inf)
    row, side, own = np.nonzero(np.isfinite(limits))
    limit, others = limits[row, side, own], (own[:, None] + np.arange(1, box.size)) % box.size
    place = row[:, None], others
    rho = box.cov[row[:, None], own[:, None], others]
    deviation, centre = walls.deviation_given(rho), rho * limit[:, None]
    rest = np.array([box.lower[place] - centre, box.upper[place] - centre, box.width[place]])
    corr = box.cov[row[:, None, None], others[:, :, None], others[:, None]]
    corr = (corr - rho[:, :, None] * rho[:, None]) / (deviation[:, :, None] * deviation[:, None])
    log_means = _log_means(box.law, np.abs(limit), 1, rest / deviation, corr, poll)
    result[row, side, own] = log_means - walls.LOG_SQRT_2PI
    return result


def _log_edges(box: Box, pairs: Array, poll: Poll) -> Array:
    """The log edges (problems, 2, 2, k): each limit of pairs[0] with each of pairs[1]."""
    limits, rho = walls.limits_of(box), box.cov[:, None, None, pairs[0], pairs[1]]
    radius = walls.edge_radius(limits[:, :, None, pairs[0]], limits[:, None, :, pairs[1]], rho)
    if box.size == 2:
        return walls.log_edge_density(box.law, radius, rho, poll)
    result = np.full(radius.shape, -np.inf)
    row, first_side, second_side, pair = place = np.nonzero(radius < np.inf)
    i, j = pairs[:, pair]
    k, rho = 3 - i - j, box.cov[row, i, j]
    first, second = limits[row, first_side, i], limits[row, second_side, j]
    spread, on_first = walls.deviation_given(rho), box.cov[row, i, k]
    on_rest = (box.cov[row, j, k] - rho * on_first) / spread
    centre = on_first * first + on_rest * (second - rho * first) / spread
    deviation = np.sqrt(walls.deviation_given(on_first) ** 2 - on_rest**2)
    rest = np.array([box.lower[row, k] - centre, box.upper[row, k] - centre, box.width[row, k]])
    log_means = _log_means(box.law, radius[place], 0, (rest / deviation)[:, :, None], None, poll)
    result[place] = log_means - 2 * walls.LOG_SQRT_2PI - np.log(spread)
    return result


def _from_walls(box: Box, found: Exact, with_edges: bool, poll: Poll) -> tuple[Array, Array]:
    log_prob = found.log_prob[:, None, None]
    log_shares = _log_faces(box, poll) - log_prob
    signed, plain = np.zeros((2, *box.cov.shape))
    if box.size > 1 and with_edges:
        first, second = pairs = _PAIRS[:, : 2 * box.size - 3]
        edges = np.exp(_log_edges(box, pairs, poll) - log_prob[..., None])
        signed[:, second, first] = (edges * _CORNER_SIGNS).sum(axis=(1, 2))
        plain[:, second, first] = edges.sum(axis=(1, 2))
    stretches = walls.times_limit(walls.limits_of(box), log_shares)
    table, sizes = tables_from_walls(
        box.cov, WallTerms(np.exp(log_shares), stretches, signed, plain)
    )
    # Each term is an exponential, whose argument is rounded in proportion to its size.
    precision = found.error[:, None, None] + 1e-14 * np.abs(np.log(np.maximum(sizes, 1e-300)))
    has_integrals = box.size + isinstance(box.law, Student) > 2
    return table, (precision + 3e-11 * has_integrals) * sizes


def _far_interval(box: Box) -> tuple[Array, Array]:
    """Tables for one normal coordinate, from its truncated moments, and their errors."""
    zeros = np.zeros_like(box.lower)
    mean, variance = match_moments(box.lower, box.upper, box.width, zeros, zeros + 1)
    # The fall of the log density across the interval.
    fall = box.width * np.abs(box.lower + box.upper) / 2
    near = mean / np.expm1(-fall)
    far = -near * np.exp(-fall)
    lower, upper = np.where(mean > 0, near, far), np.where(mean > 0, far, near)
    table = table_of(-mean, lower, upper, (mean**2 + variance - 1)[:, :, None] / 2)
    return table, 1e-13 * np.abs(table)


def small_derivatives(
    box: Box, form: SmallForm, poll: Poll, found: Exact | None = None, with_edges: bool = True
) -> tuple[Array, Array]:
    """Tables of derivatives and their errors. `found` is the form's integral, if that is at hand.

    Unless `with_edges`, the rows for the covariance have no meaning.
    """

    def from_walls(some: Box, own: SmallForm, poll: Poll) -> tuple[Array, Array]:
        is_whole = np.array_equal(own.width, form.width)  # neither fewer rows nor widened
        integral = found if found and is_whole else integrate(own, False, poll)
        return _from_walls(some, integral, with_edges, poll)

    if box.size > 1 or box.law.is_mixture:
        return without_cancellation(from_walls, box, form, poll)
    table, error = np.zeros((2, len(box), 4, 1))
    is_far = np.maximum(box.lower, -box.upper)[:, 0] > _FAR_TAIL
    if len(rows := np.flatnonzero(is_far)):
        table[rows], error[rows] = _far_interval(box.take(rows))
    if len(rows := np.flatnonzero(~is_far)):
        some = box.take(rows), form.take(rows)
        table[rows], error[rows] = without_cancellation(from_walls, *some, poll)
    return table, error
