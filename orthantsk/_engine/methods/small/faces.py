"""The faces and edges of boxes in up to three dimensions, each to relative accuracy."""

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.interface import log_kernel, to_scale
from orthantsk._kernels import small
from orthantsk._typing import Array, Poll


def log_faces(box: Box, poll: Poll) -> Array:
    """(problems, 2, d), for the lower limits and then the upper."""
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


def log_edges(box: Box, i: int, j: int, poll: Poll) -> Array:
    """(problems, 2, 2), for each limit of coordinate i with each of j."""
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
