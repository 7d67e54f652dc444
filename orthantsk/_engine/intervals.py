"""The standard normal on arrays of intervals. Widths are given, as high - low may round to zero."""

import numpy as np

from .._kernels.normal import truncate
from .._typing import Array


def _apply(*arrays: Array) -> Array:
    arrays = np.broadcast_arrays(*arrays)
    flat = (np.ascontiguousarray(array, dtype=float).reshape(-1) for array in arrays)
    return truncate(*flat).reshape(arrays[0].shape)


def log_mass(low: Array, high: Array, width: Array) -> Array:
    return _apply(low, high, width)


def quantile(low: Array, high: Array, width: Array, uniform: Array) -> Array:
    return _apply(low, high, width, uniform)
