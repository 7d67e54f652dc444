"""Walls that coincide."""

from typing import NamedTuple

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.model.box import Box
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array

_PARALLEL = 1 - 1e-14  # a larger correlation differs from 1 only by rounding
_SAME_LIMIT = 1e-11  # in deviations, or relative to a larger limit


class Twin(NamedTuple):
    """Two walls that coincide, each as its side (0 for the lower) and its coordinate."""

    kept: tuple[int, int]
    dropped: tuple[int, int]


def without_twins(box: Box) -> tuple[Box, list[Twin]]:
    """One problem, with only the first of any walls that coincide. Its region is the same."""
    corr, limits, twins = box.cov[0], walls.limits_of(box)[0], []
    pairs: Array = np.argwhere(np.triu(np.abs(corr) > _PARALLEL, 1))
    for first, second in pairs.tolist():
        is_opposed = bool(corr[first, second] < 0)
        for side in (0, 1):
            own = side ^ is_opposed
            limit, other = limits[side, first], limits[own, second] * (-1 if is_opposed else 1)
            if np.isfinite(limit) and abs(limit - other) <= _SAME_LIMIT * max(abs(limit), 1):
                limits[own, second] = walls.SIDES[own] * np.inf
                twins.append(Twin(kept=(side, first), dropped=(own, second)))
    width = np.where(np.isfinite(limits).all(axis=0), box.width, np.inf)
    return replace(box, lower=limits[:1], upper=limits[1:], width=width), twins
