"""Where a caller's law of the scale has jumps, gaps or narrow modes, which a grid could step over.

A cell of a grid hides something if a quadrature of the density does not give its mass. Such cells
are halved until it does. The ends of the halves in which the log density bends are the landmarks.
"""

from collections.abc import Callable

import numpy as np

from orthantsk._kernels.tables import MOST_LANDMARKS
from orthantsk._typing import Array

Function = Callable[[Array], Array]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TOLERANCE = 1e-11  # the error allowed in a cell's mass
_NOTICEABLE = 1e-6  # a cell with less mass is not halved just because its log density bends
_MAX_DEPTH = 50  # halvings, which leave a cell as narrow as the rounding
# Halved at once, so that the search ends even if the distribution function is noisy.
_MAX_CELLS = 256
# Distances of the log density from its chord in a cell. A table cannot follow a bend above the
# first, and one below the second counts as straight.
_TOO_BENT, _STRAIGHT = 0.2, 1e-6


def _masses(log_density: Function, left: Array, right: Array) -> Array:
    half = (right - left)[:, None] / 2
    return (np.exp(log_density(left[:, None] + half * (_NODES + 1))) * half) @ _WEIGHTS


def _shapes(log_density: Function, left: Array, right: Array) -> tuple[Array, Array]:
    """How far the log density bends from its chord in each cell, and how far it changes."""
    values = np.maximum(log_density(np.array([left, (left + right) / 2, right])), -1e3)
    return np.abs(values[1] - (values[0] + values[2]) / 2), np.abs(values[2] - values[0])


def _resolved_cells(log_density: Function, above: Function, grid: Array) -> Array:
    """The left and right ends (2, cells) of the cells, once none needs halving."""
    left, right, found = grid[:-1], grid[1:], []
    for depth in range(_MAX_DEPTH + 1):
        masses = np.nan_to_num(above(left) - above(right))
        misfit = np.abs(masses - _masses(log_density, left, right))
        rounding, (bend, change) = 1e-15 * (1 + np.abs(left)), _shapes(log_density, left, right)
        wanted = misfit > _TOLERANCE + rounding * masses / (right - left)
        wanted |= (masses > _NOTICEABLE) & (bend > _TOO_BENT)
        if depth:  # a jump is followed to the rounding, since a light mode may decide a rare event
            wanted |= (bend > np.maximum(0.4 * change, _STRAIGHT)) & (right - left > 10 * rounding)
        halved = np.zeros(len(left), dtype=bool)
        if depth < _MAX_DEPTH:
            halved[np.flatnonzero(wanted)[np.argsort(-misfit[wanted])[:_MAX_CELLS]]] = True
        kept = ~halved & ((masses > _NOTICEABLE) | (depth > 0))
        found.append(np.array([left[kept], right[kept]]))
        if not halved.any():
            break
        middle = (left[halved] + right[halved]) / 2
        left, right = np.r_[left[halved], middle], np.r_[middle, right[halved]]
    return np.hstack(found)


def find_landmarks(log_density: Function, above: Function, grid: Array) -> Array:
    """Increasing values of t that every grid must include. A smooth law has none.

    `above` gives the chance that t exceeds a value, and `grid` covers the support.
    """
    if abs(_masses(log_density, grid[:-1], grid[1:]).sum() - 1) < 10 * _TOLERANCE:
        return np.zeros(0)
    ends = _resolved_cells(log_density, above, grid)
    bend, change = _shapes(log_density, *ends)
    bent = np.flatnonzero(bend > _STRAIGHT)
    # If there are too many, those across which the density changes by the most are kept.
    return np.unique(ends[:, bent[np.argsort(-change[bent])[: MOST_LANDMARKS // 2]]])
