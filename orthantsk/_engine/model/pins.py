"""Conditioning on equal limits through a square root, which keeps the digits that a matrix loses.

The values are centre + root @ z for a standard normal z, with `root` (problems, values, rank).
"""

from typing import NamedTuple

import numpy as np

from orthantsk._typing import Array

# A value counts as determined if the pins leave it less than this share of its deviation.
_DEPENDENT = 1e-13


class Conditioned(NamedTuple):
    """The values given the pins. Each pin keeps its law given the earlier pins, and is independent.

    A pin's row of `root` is 0, and its deviation is in `pin_sd`. That is 0 too if the other pins
    determine it.
    """

    root: Array
    centre: Array
    pin_sd: Array
    distance: Array
    """(problems,): the distance from 0 to the nearest z that meets the pins."""


def conditioned(root: Array, centre: Array, limits: Array, pinned: Array) -> Conditioned:
    """Fix the values marked in `pinned` at their `limits`, by Gram-Schmidt with pivoting."""
    root, centre, waiting = root.copy(), centre.copy(), pinned.copy()
    prior_sd = np.maximum(np.linalg.norm(root, axis=2), 1e-300)
    pin_sd, squared_distance = np.zeros(centre.shape), np.zeros(len(root))
    while True:
        sd = np.sqrt(np.einsum("nij,nij->ni", root, root))
        determined = sd <= _DEPENDENT * prior_sd
        root[determined] = 0
        waiting &= ~determined
        rows = np.flatnonzero(waiting.any(axis=1))
        if not len(rows):
            return Conditioned(root, centre, pin_sd, np.sqrt(squared_distance))
        pin = rows, np.where(waiting, sd / prior_sd, 0)[rows].argmax(axis=1)
        direction, step = root[pin] / sd[pin][:, None], (limits[pin] - centre[pin]) / sd[pin]
        pin_sd[pin], root[pin] = sd[pin], 0
        # One projection leaves a rounding that is large beside what remains of a row.
        for _ in range(2):
            slope = root[rows] @ direction[:, :, None]
            centre[rows] += slope[:, :, 0] * step[:, None]
            root[rows] -= slope * direction[:, None]
        squared_distance[rows] += step**2
