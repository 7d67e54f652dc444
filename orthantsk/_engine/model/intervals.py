"""The standard normal on arrays of intervals. Widths are given, as high - low may round to zero."""

import numpy as np

from orthantsk._kernels.normal import truncate
from orthantsk._typing import Array

PINNED_WIDTH = 1e-100
"""Conditioning on a value is truncation to an interval this narrow."""


def _apply(*arrays: Array) -> Array:
    if any(array.shape != arrays[0].shape for array in arrays):
        arrays = np.broadcast_arrays(*arrays)
    flat = (np.ascontiguousarray(array, dtype=float).reshape(-1) for array in arrays)
    return truncate(*flat).reshape(arrays[0].shape)


def log_mass(low: Array, high: Array, width: Array) -> Array:
    """The log probability of each interval. The arguments broadcast."""
    return _apply(low, high, width)


def log_outside(low: Array, high: Array) -> Array:
    """The log probability of all but each interval, to relative accuracy however small it is."""
    far = np.full(low.shape, np.inf)
    below, above = (
        log_mass(end, far, far) if np.count_nonzero(end < np.inf) else -far for end in (-low, high)
    )
    return np.logaddexp(below, above)


def quantile(low: Array, high: Array, width: Array, uniform: Array) -> Array:
    """The quantile at `uniform` of the normal truncated to each interval."""
    return _apply(low, high, width, uniform)
