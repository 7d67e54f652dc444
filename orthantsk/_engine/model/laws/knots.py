"""Finding the range of t = log r in which a density has its mass."""

from collections.abc import Callable

import numpy as np

from orthantsk._kernels.tables import narrowed, relative, respaced
from orthantsk._typing import Array

LogDensity = Callable[[Array], Array]
"""Evaluates each problem's unnormalised log density on its own row of points."""
_LONG_RANGE = 20.0  # a wider range of t gets its knots respaced


def with_landmarks(knots: Array, landmarks: Array) -> Array:
    """Each row of knots with a law's landmarks among them. Those beyond its ends repeat an end."""
    if not len(landmarks):
        return knots
    return np.sort(np.hstack([knots, np.clip(landmarks, knots[:, :1], knots[:, -1:])]))


def bracket(log_density: LogDensity, knots: Array, landmarks: Array) -> tuple[Array, Array]:
    """Knots over the range that matters, with the relative log density at each.

    The search starts from `knots`. All three have a row for each problem.
    """
    knots = with_landmarks(knots, landmarks)
    values = relative(log_density(knots))
    for attempt in range(12):
        closer = narrowed(knots, values, attempt == 0)
        if closer is None:
            break
        knots = with_landmarks(closer, landmarks)
        values = relative(log_density(knots))
    # Under a heavy tail the range is so long that even knots step over the peak and its steep side.
    coarse = knots[:, -1:] - knots[:, :1] > _LONG_RANGE
    for _ in range(2 * coarse.any()):
        knots = np.where(coarse, with_landmarks(respaced(knots, values), landmarks), knots)
        values = relative(log_density(knots))
    return knots, values


def relative_to_bulk(knots: Array, values: Array, smooth: bool) -> Array:
    """Log densities relative to their mean under the law, since a spike or pole misleads the peak.

    A `smooth` law's are left as they are.
    """
    if smooth:
        return values
    masses = np.exp(values) * np.gradient(knots, axis=1)
    return values - np.average(np.maximum(values, -600), 1, masses, keepdims=True)
