"""The way back from the values of a box to those of X."""

import numpy as np

from orthantsk._engine.problem.event import Event
from orthantsk._engine.problem.standardise import (
    Standardised,
    given_pins,
    standardise,
    without_redundant_pins,
)
from orthantsk._typing import Array


def own_nodes(event: Event) -> Array | slice:
    """Where the coordinates of X are, in a box that was standardised `with_values`."""
    return event.gaussian.coordinates if event.constraints is None else slice(-event.dim, None)


def restore(event: Event, standard: Standardised, values: Array) -> Array:
    """From values (problems, k, dim) at `own_nodes`, in place."""
    values *= standard.unit[:, None, own_nodes(event)]
    if standard.centre.any():
        values += standard.centre[:, None, -event.dim :]
    return clipped(event, values)


def clipped(event: Event, values: Array) -> Array:
    """Values of X (problems, k, dim), in place, since rounding may leave one just outside."""
    if event.constraints is None:
        for limit, clip in ((event.lower, np.maximum), (event.upper, np.minimum)):
            if np.isfinite(limit).any():
                clip(values, event.vectors(limit, range(event.n_problems))[:, None], out=values)
    return values


class Frame:
    """A single problem's box, made ready to draw from."""

    def __init__(self, event: Event) -> None:
        self.event = event
        standard = without_redundant_pins(standardise(event, with_values=True))
        self.standard, self.offset = given_pins(standard)

    def restore(self, values: Array) -> Array:
        """From the box's values (k, d) to those of X (k, dim), in place where possible."""
        own = own_nodes(self.event)
        values = np.ascontiguousarray(values[:, own])
        if self.offset is not None:
            values += self.offset[own]
        return restore(self.event, self.standard, values[None])[0]
