"""Holding draws to the caller's limits: a miss by rounding is mended, and any other reported."""

import numpy as np

from orthantsk._typing import Array

MISSED = (
    "Some draws fall outside the limits by more than rounding. The region is too thin or too "
    "remote for the digits of cov, or its equal limits disagree. State it by from_constraints, "
    "about a mean that is near it, and drop equal limits that the others imply."
)

_ROUNDS = 8  # rounds of mending, since a step towards some constraints can cross others
# An error above this share of an interval's width would distort the law across it.
_SHARE_OF_WIDTH = 1e-3


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far each value is beyond its limits. It is negative inside them."""
    return np.maximum(lower - values, values - upper)


def product_rounding(sizes: Array, mapping: Array) -> Array:
    """The rounding (..., m) of A x for A = `mapping` (m, d), given |x| as `sizes` (..., d)."""
    return sizes @ (np.abs(mapping.T) * (np.finfo(float).eps * (8 + np.sqrt(mapping.shape[1]))))


def strays(x: Array, aims: Array, mapping: Array, lower: Array, upper: Array) -> Array:
    """Where A x is outside its limits, or in a narrow interval but away from the values `aims`."""
    values, rounding = x @ mapping.T, product_rounding(np.abs(x), mapping)
    astray = np.abs(values - aims) > rounding + _SHARE_OF_WIDTH * (upper - lower)
    return astray | (excess(values, lower, upper) > rounding)


def mend(
    x: Array, aims: Array, mapping: Array, limits: tuple[Array, Array], room: Array
) -> tuple[Array, Array]:
    """Draws (k, d) of one problem, moved the least to meet its constraints, and which still miss.

    The sampler drew the values `aims` (k, m) of A x. It drew x through a factor, whose rounding
    makes A x differ from them. No coordinate may move further than its `room` (k, d).
    """
    start, x, unit = x, x.copy(), room.min(axis=0)
    reach = np.linalg.norm(mapping * unit, axis=1)
    divisor = np.where(reach > 0, reach, 1)
    scaled = mapping * unit / divisor[:, None]
    held = np.zeros(aims.shape, dtype=bool)
    for _ in range(_ROUNDS):
        off = strays(x, aims, mapping, *limits)
        draws = np.flatnonzero(off.any(axis=1))
        if not len(draws):
            break
        held |= off
        patterns, groups = np.unique(held[draws], axis=0, return_inverse=True)
        for group, walls in enumerate(patterns):
            some = draws[groups.ravel() == group]
            gaps = (aims[some] - x[some] @ mapping.T) / divisor
            x[some] += unit * np.linalg.lstsq(scaled[walls], gaps[:, walls].T, rcond=1e-13)[0].T
    # A value that should be 0 keeps the rounding of the step that took it there.
    steps = np.abs(x - start)
    largest = (steps / np.where(unit > 0, unit, 1)).max(axis=1, keepdims=True)
    rounding = product_rounding(np.abs(x) + largest * unit, mapping)
    outside = excess(x @ mapping.T, *limits) > rounding
    return x, outside.any(axis=1) | (steps > room).any(axis=1)
