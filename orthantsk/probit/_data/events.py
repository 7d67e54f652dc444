"""What was observed, as inequalities between utilities.

An event says that cuts[LOW] < utilities[FIRST] - utilities[SECOND] < cuts[HIGH]. It is stored as
those four indices, so an array of events has the shape (..., 4). The cuts are the model's
thresholds, followed by -inf, inf and 0.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from orthantsk._typing import Array

FIRST, SECOND, LOW, HIGH = range(4)
NO_UTILITY = -1  # stands for the number 0
NO_LOWER, NO_UPPER, ZERO = -3, -2, -1
ABSENT = np.array([NO_UTILITY, NO_UTILITY, NO_LOWER, NO_UPPER], dtype=np.int32)
"""The event that always holds. It stands for a missing outcome, and pads a short group."""


def _events(*fields: Array | int) -> Array:
    return np.stack(np.broadcast_arrays(*fields), axis=-1).astype(np.int32)


def only(events: Array, kept: Array) -> Array:
    """The events, with `ABSENT` for those that are not `kept`."""
    return np.where(kept[..., None], events, ABSENT)


def is_absent(events: Array) -> Array:
    return events[..., FIRST] == NO_UTILITY


def beats(first: Array, second: Array) -> Array:
    return _events(first, second, ZERO, NO_UPPER)


def choice_events(chosen: Array, available: Array) -> Array:
    """The alternative `chosen` (n,) beats each other one that is `available` (n, J)."""
    others = np.arange(available.shape[1] - 1)
    others = others + (others >= chosen[:, None])
    return only(beats(chosen[:, None], others), np.take_along_axis(available, others, axis=1))


def level_events(codes: Array, edges: list[Array]) -> Array:
    """Outcome j is between its edges number codes[:, j] and the next. A code of -1 is missing."""
    columns = [
        _events(j, NO_UTILITY, cuts[code], cuts[code + 1])
        for j, (code, cuts) in enumerate(zip(codes.T, edges))
    ]
    return only(np.stack(columns, axis=1), codes >= 0)


def cuts_of(thresholds: Array) -> Array:
    return np.append(thresholds, [-np.inf, np.inf, 0])


def contrasts(events: Array, n_utilities: int) -> Array:
    """For each event, the contrast of the utilities: 1 for its first, and -1 for its second."""
    unit = np.eye(n_utilities + 1)[:, :-1]
    return unit[events[..., FIRST]] - unit[events[..., SECOND]]


def limits(events: Array, means: Array, thresholds: Array) -> tuple[Array, Array]:
    """The limits that events (..., m, 4) put on differences of errors, given means (..., J)."""
    means = np.concatenate([means, np.zeros((*means.shape[:-1], 1))], axis=-1)
    first, second = (np.take_along_axis(means, events[..., k], axis=-1) for k in (FIRST, SECOND))
    cuts, centre = cuts_of(thresholds), first - second
    return cuts[events[..., LOW]] - centre, cuts[events[..., HIGH]] - centre


def threshold_gradients(
    events: Array, grad_limits: tuple[Array, Array], n_thresholds: int
) -> Array:
    """(n, thresholds), from derivatives in a shift of each event's limits and in its upper one."""
    n, width = len(events), n_thresholds + 3
    if not n_thresholds:
        return np.empty((n, 0))
    grad_shift, grad_upper = (x.ravel() for x in grad_limits)
    places = events.reshape(n, -1, 4) % width + width * np.arange(n)[:, None, None]
    total = np.bincount(places[..., LOW].ravel(), grad_shift - grad_upper, n * width)
    total += np.bincount(places[..., HIGH].ravel(), grad_upper, n * width)
    return total.reshape(n, width)[:, :n_thresholds]


def involved(events: Array, n_utilities: int) -> Array:
    """Which utilities (n, J) the events of each row mention."""
    found = np.zeros((len(events), n_utilities + 1), dtype=bool)
    np.put_along_axis(found, events[..., :LOW].reshape(len(events), -1), True, axis=1)
    return found[:, :-1]


def normal_interval(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The log mass of a standard normal, and its density at each limit over that mass."""
    near, far = np.minimum(upper, -lower), np.minimum(lower, -upper)
    log_mass = log_ndtr(near)
    if np.isfinite(far).any():
        log_mass += np.log1p(-np.exp(log_ndtr(far) - log_mass))
    low, high = (np.exp(-x * x / 2 - log_mass) / np.sqrt(2 * np.pi) for x in (lower, upper))
    return log_mass, low, high
