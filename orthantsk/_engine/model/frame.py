"""The way back from the values of a box to those of X."""

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._engine.model.misses import MISSED, excess, mend, strays
from orthantsk._engine.model.standardise import (
    Standardised,
    given_pins,
    standardise,
    without_redundant_pins,
)
from orthantsk._typing import Array

# Bounds on rounding. The first three are shares of the length of a standardised draw.
_OF_SUMS = 1e-9  # the largest error of a tilted sum over many steps
_OF_FACTORS = 1e-4  # a few deviations of a variance that a factorisation rounds to 0
_UNRESOLVED = 1e-13  # a narrower interval contains few of the values that such a sum can take

_OF_CENTRES = 1e-12  # a share of the terms that add up to the centre


def own_nodes(event: Event) -> Array | slice:
    """Where the coordinates of X are, in a box that was standardised `with_values`."""
    return event.gaussian.coordinates if event.constraints is None else slice(-event.dim, None)


def limits_of(event: Event) -> tuple[Array, Array]:
    """The lower and upper limits, each (problems, 1, limits)."""
    rows = range(event.n_problems)
    return event.vectors(event.lower, rows)[:, None], event.vectors(event.upper, rows)[:, None]


def _clip(values: Array, event: Event, standard: Standardised, size: Array) -> Array:
    """Put the limited values inside their limits. Returns which draws missed beyond rounding."""
    lower, upper = limits_of(event)
    outside = ~((values >= lower) & (values <= upper))
    if not outside.any():
        return np.zeros(values.shape[:2], dtype=bool)
    own = np.flatnonzero(outside.any(axis=(0, 1)))
    nodes = np.arange(standard.box.size)[standard.box.gaussian.coordinates][own]
    lower, upper, some = lower[:, :, own], upper[:, :, own], values[:, :, own]
    # Equal limits that others imply are met as far as the factor knows the covariance.
    implied = (lower == upper) & ~standard.pinned[:, None, nodes]
    rounding = np.where(implied, _OF_FACTORS, _OF_SUMS) * standard.unit[:, None, nodes] * size
    rounding += _OF_CENTRES * standard.terms[:, None, own]
    values[:, :, own] = np.clip(some, lower, upper)
    return np.asarray(~(excess(some, lower, upper) <= rounding).all(axis=2))


def _spread_evenly(values: Array, event: Event, unit: Array, size: Array, key: int | None) -> None:
    """Redraw uniformly within intervals too narrow for rounding. The density is flat there."""
    lower, upper = limits_of(event)
    width = upper - lower
    if not ((width > 0) & (width < _UNRESOLVED * unit * np.nanmax(size, initial=0))).any():
        return
    hidden = (width < _UNRESOLVED * unit * size) & (width * size < 1e-6 * unit)
    lower, upper = (np.broadcast_to(x, values.shape)[hidden] for x in (lower, upper))
    shares = 0.5 if key is None else np.random.default_rng(key).random(len(lower))
    values[hidden] = np.minimum(lower + shares * (upper - lower), upper)


def restore(
    event: Event, standard: Standardised, values: Array, key: int | None = None
) -> tuple[Array, Array]:
    """Draws of X (problems, k, dim), and which of them (problems, k) miss the caller's limits.

    It may overwrite `values` (problems, k, nodes), which are those of the box. Without a `key` they
    are means rather than draws.
    """
    size = np.sqrt(np.einsum("nkd,nkd->nk", values, values))[:, :, None]
    # A value near 0 is rounded as coarsely as a typical one, and a pinned value is only as exact as
    # its interval is wide. So the size has a floor.
    widest = np.clip(standard.box.width.max(axis=1), PINNED_WIDTH / _OF_SUMS**2, 1)
    size = np.maximum(size, widest[:, None, None])
    mapping, m = event.constraints, event.n_limits
    nodes = own_nodes(event) if mapping is None else slice(None)
    values, unit = np.ascontiguousarray(values[:, :, nodes]), standard.unit[:, None, nodes]
    values *= unit
    if standard.centre.any():
        values += standard.centre[:, None]
    limited = values[:, :, :m]
    missed = _clip(limited, event, standard, size)
    _spread_evenly(limited, event, unit[:, :, :m], size, key)
    if mapping is None:
        return values, missed

    x, (lower, upper) = values[:, :, m:].copy(), limits_of(event)
    astray = strays(x, limited, mapping, lower, upper).any(axis=2) & ~missed
    for row in np.flatnonzero(astray.any(axis=1)):
        some = row, astray[row]
        room = _OF_FACTORS * unit[row, :, m:] * size[some] + _OF_CENTRES * standard.terms[row, m:]
        limits = lower[row, 0], upper[row, 0]
        x[some], missed[some] = mend(x[some], limited[some], mapping, limits, room)
    return x, missed


class Frame:
    """A single problem's box, made ready to draw from."""

    def __init__(self, event: Event) -> None:
        self.event = event
        standard = without_redundant_pins(standardise(event, with_values=True))
        self.standard, self.offset = given_pins(standard)

    def restore(self, values: Array, key: int) -> Array:
        """From the box's values (k, d) to draws of X (k, dim), in place where possible."""
        if self.offset is not None:
            values += self.offset
        draws, missed = restore(self.event, self.standard, values[None], key)
        if missed.any():
            raise ValueError(MISSED)
        return draws[0]
