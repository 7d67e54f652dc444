"""The log density of a truncated law."""

import math
from functools import partial

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.model.standardise import Standardised
from orthantsk._typing import Array, Poll

_ROUNDING = 1e-8  # how far a draw on a wall may be off, relative to the constraint's terms
_CHUNK = 512  # integrals over the scale at a time


def _inside(event: Event, x: Array) -> Array:
    values, slack = x, np.zeros_like(x)
    if event.constraints is not None:
        values = x @ event.constraints.T
        slack = _ROUNDING * np.abs(x) @ np.abs(event.constraints.T)
    return np.all((event.lower <= values + slack) & (values - slack <= event.upper), axis=1)


def _noncentral_kernel(event: Event, x: Array, distance: Array, rank: int, poll: Poll) -> Array:
    """The log mean of r**rank exp(-|r (x - mean) - shift|**2 / 2), in the metric of cov."""
    assert event.shift is not None
    own = event.gaussian.distances(event.shift[None])[0][0]
    if own == np.inf or (event.lower == event.upper).any():
        raise ValueError(
            "With a noncentrality, logpdf needs limits that differ, and a cov whose support holds "
            "the noncentrality."
        )
    # The shift's part along each point, from the distance to a point as far out as the shift.
    radius = np.sqrt(distance)
    scaled = (x - event.mean) * np.where(radius > 0, np.sqrt(own) / radius, 0)[:, None]
    between = event.gaussian.distances(scaled - event.shift)[0]
    along = np.where(radius > 0, (2 * own - between) / (2 * np.sqrt(own)), 0)

    def log_value(first: int, rows: Array, t: Array) -> Array:
        some = first + rows[:, None]
        return rank * t - (to_scale(t) * radius[some] - along[some]) ** 2 / 2

    parts = [
        event.law.average(partial(log_value, first), min(len(x) - first, _CHUNK), poll)[0]
        for first in range(0, len(x), _CHUNK)
    ]
    return np.concatenate([np.zeros(0), *parts]) - (own - along**2) / 2


def log_density(event: Event, standard: Standardised, x: Array, poll: Poll) -> Array:
    """One problem's log density at the points x (k, dim), before it is divided by the probability.

    Equal limits count as intervals of the width that the box gives them.
    """
    finite = np.isfinite(x)
    x = np.where(finite, x, 0)
    distance, log_volume, rank = event.gaussian.distances(x - event.mean)
    inside = finite.all(axis=1) & _inside(event, x) & (distance < np.inf)
    distance = np.where(inside, distance, 0)
    if event.shift is None:
        kernel = event.law.log_mean_kernel(np.sqrt(distance), rank, poll)
    else:
        kernel = _noncentral_kernel(event, x, distance, rank, poll)
    log_widths = np.log(PINNED_WIDTH * standard.unit[standard.pinned]).sum()
    log_constant = log_widths - log_volume - rank * math.log(2 * math.pi) / 2
    return np.where(inside, kernel + log_constant, -np.inf)
