"""Exact faces where the rank is at most two, so that each face is a segment of a line."""

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.interface import log_kernel, to_scale
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import Derivatives, table_of
from orthantsk._typing import Array, Poll

_ROUNDING = 2e-15  # in an entry of the root


def _segments(box: Box, root: Array, along: Array, own: Array, limit: Array) -> Array:
    """The ends of each face on its line, its length, and the rounding of that: (4, faces).

    The faces hold the coordinates `own` at `limit`, and `along` (faces, 2) are their directions.
    """
    faces = np.arange(len(own))
    speed, centre = along @ root.T, box.cov[0, own] * limit[:, None]
    speed = np.where(speed == 0, 1e-100, speed)  # a parallel wall then leaves all or nothing
    ends = np.sort([(box.lower - centre) / speed, (box.upper - centre) / speed], axis=0)
    ends[:, faces, own] = [[-np.inf], [np.inf]]
    first, last = ends[0].argmax(axis=1), ends[1].argmin(axis=1)
    low, high = ends[0, faces, first], ends[1, faces, last]
    # One interval's own width is exact, where a difference of its limits is not.
    is_whole = (first == last) & np.isfinite(high - low)
    length = np.where(is_whole, box.width[0, first] / np.abs(speed[faces, first]), high - low)
    rounding = sum(
        np.where(np.abs(end) < 1e5 * (1 + np.abs(limit)), np.abs(end) + np.abs(limit), 0)
        / np.abs(speed[faces, wall])
        for end, wall in ((low, first), (high, last))
    )
    return np.array([low, high, length, _ROUNDING * rounding * ~is_whole])


def polygon_derivatives(
    box: Box, root: Array, answers: Answers, parts: int, poll: Poll
) -> Derivatives:
    """For one problem, whose correlations have the `root` (d, 1 or 2)."""
    law, limits = box.law, walls.limits_of(box)[0]
    root = np.pad(root, [(0, 0), (0, 2 - root.shape[1])])
    side, own = np.nonzero(np.isfinite(limits))
    limit, along = limits[side, own], root[own, ::-1] * [-1, 1]
    low, high, length, rounding = segments = _segments(box, root, along, own, limit)
    present = np.flatnonzero(length > 0)

    def log_value(faces: Array, t: Array) -> Array:
        inside = log_mass(*(segments[:3, present[faces], None] * to_scale(t)))
        return log_kernel(limit[present[faces], None], 1, t) + inside

    log_face, face_error = np.full(len(own), -np.inf), np.zeros(len(own))
    if len(present):
        log_face[present], face_error[present] = law.average(log_value, len(present), poll)
    log_divisor = answers.log_prob[0] + walls.LOG_SQRT_2PI
    face, stretch = np.exp(log_face - log_divisor), walls.times_limit(limit, log_face - log_divisor)

    def at_corners(power: int) -> Array:
        log_density = law.log_mean_kernel(np.hypot(limit, [low, high]), power, poll)
        return np.exp(log_density - log_divisor - walls.LOG_SQRT_2PI) * (length > -rounding)

    # The integral of the position along a face is the difference of the densities at its ends.
    corners, inverse = at_corners(0), np.linalg.pinv(root)
    across, along = root[own] @ inverse, along @ inverse
    moment = stretch[:, None] * across + ((corners[0] - corners[1]) * (length > 0))[:, None] * along

    def table(faces: Array, moments: Array) -> Array:
        by_side, cov = np.zeros((2, box.size)), np.zeros((box.size, box.size))
        by_side[side, own] = faces
        np.add.at(cov, own, moments / 2)
        return table_of(by_side.sum(axis=0), by_side[0], by_side[1], cov)[None]

    value = table(walls.SIDES[side] * face, -walls.SIDES[side, None] * moment)
    # Each term is an exponential, whose argument is rounded in proportion to its size.
    precision = 1e-14 * (10 + np.abs(log_divisor) + np.abs(np.where(face > 0, log_face, 0)))
    precision += face_error + _ROUNDING * (inverse**2).sum()
    moved = rounding * at_corners(2).sum(axis=0)  # by the rounding of the ends
    sizes = np.abs(stretch[:, None] * across) + corners.sum(axis=0)[:, None] * np.abs(along)
    reach = np.abs(limit) + np.where(np.isfinite([low, high]), np.abs([low, high]), 0).max(axis=0)
    extent = np.where(moved > 0, moved * reach, 0)[:, None] * (np.abs(across) + np.abs(along))
    error = table(precision * face + moved, precision[:, None] * sizes + extent)
    found = Derivatives(value, np.zeros((1, parts, *value.shape[1:])), error)
    found.add_error_of_total(answers.std_error)
    return found
