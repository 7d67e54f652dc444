"""Arguments that broadcast to a batch, and what can be computed on its valid rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from orthantsk._input import arrays
from orthantsk._typing import Array

Arrays = dict[str, Array]
"""By name. All have the same number of batch axes, of which some may have the length 1."""

# A correlation matrix with a smaller eigenvalue is indefinite beyond any rounding.
_INDEFINITE = -0.01


def n_own_axes(name: str) -> int:
    """How many axes an argument has in a single problem, and adds to a derivative."""
    return {"cov": 2, "df": 0, "floor": 0, "value": 0}.get(name, 1)


def batch_shape(given: dict[str, Any]) -> tuple[int, ...]:
    """It may be empty."""
    shapes = {name: tuple(x.shape[: x.ndim - n_own_axes(name)]) for name, x in given.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        return arrays.batch_shape(shapes)  # for its error, which names the arguments


def _by_row(given: Arrays, result: Array) -> Array:
    return result.reshape(-1, *result.shape[len(batch_shape(given)) :])


def _taken(given: Arrays, rows: Array) -> Arrays:
    """Some rows of the flattened batch. A matrix that they all share is not copied to each."""
    shape, taken = batch_shape(given) or (1,), {}
    for name, array in given.items():
        own = array.shape[array.ndim - n_own_axes(name) :]
        if name == "cov" and array.size == math.prod(own):
            taken[name] = array.reshape(1, *own)
        else:
            taken[name] = np.broadcast_to(array, shape + own)[np.unravel_index(rows, shape)]
    return taken


def put(results: Arrays, given: Arrays, rows: Array, compute: Callable[[Arrays], Arrays]) -> None:
    """Compute the results of some rows of the flattened batch, and write them in place."""
    if len(rows):
        found = compute(_taken(given, rows))
        for name, array in results.items():
            _by_row(given, array)[rows] = found[name]


def put_where_valid(
    results: Arrays, given: Arrays, rows: Array, compute: Callable[[Arrays], Arrays]
) -> None:
    """As `put`, but a row that raises a ValueError gets NaN. Halving the batch finds those rows."""
    try:
        put(results, given, rows, compute)
    except ValueError:
        if len(rows) > 1:
            for half in np.array_split(rows, 2):
                put_where_valid(results, given, half, compute)
            return
        for array in results.values():
            _by_row(given, array)[rows] = np.nan


def plausible_rows(given: Arrays, repair: bool) -> Array:
    """The rows without a plain fault. This spares most of the halving."""
    cov = given["cov"]
    sound = np.isfinite(cov).all(axis=(-2, -1))
    if not repair:
        with np.errstate(all="ignore"):
            sd = np.sqrt(np.abs(np.diagonal(cov, axis1=-2, axis2=-1)))
            corr = np.clip(np.nan_to_num(cov / sd[..., None] / sd[..., None, :]), -2, 2)
        sound &= np.linalg.eigvalsh(corr)[..., 0] > _INDEFINITE * cov.shape[-1]
    in_order = given["lower"] <= given["upper"] if "lower" in given else True
    sound = sound & (np.isfinite(given["mean"]) & in_order).all(axis=-1)
    return np.flatnonzero(np.broadcast_to(sound, batch_shape(given)))
