"""Derivatives in up to three dimensions, from faces and edges that have relative accuracy."""

from itertools import combinations

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.methods.quadrature.derivatives import (
    WallTerms,
    tables_from_walls,
    without_cancellation,
)
from orthantsk._engine.methods.quadrature.integrals import integrate
from orthantsk._engine.methods.small.form import SmallForm
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.interface import log_kernel, to_scale
from orthantsk._engine.results.derivatives import table_of
from orthantsk._kernels import small
from orthantsk._kernels.normal import match_moments
from orthantsk._typing import Array, Poll

_FAR_TAIL = 30.0  # deviations: further out, the ratio of a density to P has lost three digits


def _log_faces(box: Box, poll: Poll) -> Array:
    """The log faces (problems, 2, d), for the lower limits and then the upper."""
    limits = walls.limits_of(box)
    if box.size == 1:
        return walls.log_face_density(box.law, limits, poll)
    result = np.full(limits.shape, -np.inf)
    row, side, own = np.nonzero(np.isfinite(limits))
    if not len(row):
        return result
    limit, others = limits[row, side, own], (own[:, None] + np.arange(1, box.size)) % box.size
    place = row[:, None], others
    rho = box.cov[row[:, None], own[:, None], others]
    deviation, centre = walls.deviation_given(rho), rho * limit[:, None]
    rest = [(x[place] - centre) / deviation for x in (box.lower, box.upper)]
    rest.append(box.width[place] / deviation)
    corr = box.cov[row[:, None, None], others[:, :, None], others[:, None]]
    corr = (corr - rho[:, :, None] * rho[:, None]) / (deviation[:, :, None] * deviation[:, None])

    def log_value(faces: Array, t: Array) -> Array:
        given = tuple(x[faces] for x in rest)
        inside = small.log_probs(given, corr[faces], to_scale(t), False, 0.0, poll)[0]
        return log_kernel(limit[faces, None], 1, t) + inside - walls.LOG_SQRT_2PI

    result[row, side, own] = box.law.average(log_value, len(row), poll)[0]
    return result


def _log_edges(box: Box, i: int, j: int, poll: Poll) -> Array:
    """The log edges (problems, 2, 2), for each limit of coordinate i with each of j."""
    limits, rho = walls.limits_of(box), box.cov[:, i, j]
    radius = walls.edge_radius(limits[:, :, None, i], limits[:, None, :, j], rho[:, None, None])
    if box.size == 2:
        return walls.log_edge_density(box.law, radius, rho[:, None, None], poll)
    result, k = np.full(radius.shape, -np.inf), 3 - i - j
    row, first_side, second_side = place = np.nonzero(radius < np.inf)
    if not len(row):
        return result
    rho, first, second = rho[row], limits[row, first_side, i], limits[row, second_side, j]
    spread, on_first = walls.deviation_given(rho), box.cov[row, i, k]
    on_rest = (box.cov[row, j, k] - rho * on_first) / spread
    centre = on_first * first + on_rest * (second - rho * first) / spread
    deviation = np.sqrt(walls.deviation_given(on_first) ** 2 - on_rest**2)
    rest = np.array([box.lower[row, k] - centre, box.upper[row, k] - centre, box.width[row, k]])
    rest, radius = rest / deviation, radius[place]

    def log_value(edges: Array, t: Array) -> Array:
        inside = log_mass(*(rest[:, edges, None] * to_scale(t)))
        return log_kernel(radius[edges, None], 0, t) + inside

    log_density = -2 * walls.LOG_SQRT_2PI - np.log(spread)
    result[place] = box.law.average(log_value, len(row), poll)[0] + log_density
    return result


def _from_walls(box: Box, form: SmallForm, poll: Poll) -> tuple[Array, Array]:
    found = integrate(form, False, poll)
    log_prob = found.log_prob[:, None, None]
    log_shares = _log_faces(box, poll) - log_prob
    signed, plain = np.zeros((2, *box.cov.shape))
    for i, j in combinations(range(box.size), 2):
        edges = np.exp(_log_edges(box, i, j, poll) - log_prob)
        signed[:, j, i] = (edges * np.outer(walls.SIDES, walls.SIDES)).sum(axis=(1, 2))
        plain[:, j, i] = edges.sum(axis=(1, 2))
    stretches = walls.times_limit(walls.limits_of(box), log_shares)
    table, sizes = tables_from_walls(
        box.cov, WallTerms(np.exp(log_shares), stretches, signed, plain)
    )
    # Each term is an exponential, whose argument is rounded in proportion to its size.
    precision = found.error[:, None, None] + 1e-14 * np.abs(np.log(np.maximum(sizes, 1e-300)))
    return table, (precision + 3e-11 * (box.size > 2)) * sizes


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


def small_derivatives(box: Box, form: SmallForm, poll: Poll) -> tuple[Array, Array]:
    """Tables of derivatives and their errors."""
    if box.size > 1 or box.law.is_mixture:
        return without_cancellation(_from_walls, box, form, poll)
    table, error = np.zeros((2, len(box), 4, 1))
    is_far = np.maximum(box.lower, -box.upper)[:, 0] > _FAR_TAIL
    if len(rows := np.flatnonzero(is_far)):
        table[rows], error[rows] = _far_interval(box.take(rows))
    if len(rows := np.flatnonzero(~is_far)):
        some = box.take(rows), form.take(rows)
        table[rows], error[rows] = without_cancellation(_from_walls, *some, poll)
    return table, error
