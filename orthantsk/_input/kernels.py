"""A caller's covariance kernel: its checks and its nugget."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np

from orthantsk._input import arrays, parameters
from orthantsk._input.arrays import ASYMMETRY
from orthantsk._typing import Array

_BLOCK = 64  # points whose diagonal is read at once: a call then costs about as much as its matrix


def checked_nugget(value: Any, size: int) -> Array:
    """The nugget as a vector (size,) of variances."""
    nugget = arrays.single_vector("nugget", value, size)
    if (nugget < 0).any():
        raise ValueError(f"{arrays.place('nugget', nugget < 0)} is a variance, and is negative.")
    return nugget


def is_storable(kernel: Any) -> bool:
    """Whether it is None, or made of scikit-learn's own kernels, and so sure to pickle and load."""
    parts = [] if kernel is None else [kernel, *kernel.get_params().values()]
    return all(type(x).__module__.startswith("sklearn.") for x in parts if callable(x))


def with_slopes(kernel: Any, points: Array) -> tuple[Array, Array]:
    """A scikit-learn kernel's matrix (n, n), and its derivatives (parameters, n, n) in theta."""
    try:
        cov, slopes = kernel(points.copy(), eval_gradient=True)
        slopes = np.reshape(slopes, (len(points), len(points), kernel.n_dims))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(
            "The gradient needs kernel(X, eval_gradient=True) to return the kernel's matrix and "
            f"its derivatives in theta, as scikit-learn's kernels do. It failed with: {error}"
        ) from error
    cov, slopes = (arrays.numbers("The kernel's gradient", x) for x in (cov, slopes))
    return np.ascontiguousarray(cov), np.ascontiguousarray(np.moveaxis(slopes, 2, 0))


def _accepts(function: Any, n_arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(n_arguments))
    except TypeError:
        return False
    except ValueError:  # compiled, with no signature to read
        return n_arguments == 2
    return True


class Kernel:
    """As in scikit-learn, `function(X, Y)` leaves out white noise and `function(X)` includes it."""

    def __init__(self, function: Any) -> None:
        if isinstance(function, type) or not callable(function) or not _accepts(function, 2):
            parameters.refuse(
                "kernel", function, "a scikit-learn kernel such as Matern(), or a function k(X, Y)"
            )
        self.function = function

    def _call(self, *sets: Array) -> Array:
        values = arrays.numbers("kernel(X, Y)", self.function(*sets))
        if values.shape != (wanted := (len(sets[0]), len(sets[-1]))):
            raise ValueError(
                "kernel(X, Y) must return a matrix with a row for each row of X and a column for "
                f"each row of Y. Its shape was {values.shape} instead of {wanted}."
            )
        return values

    def between(self, first: Array, second: Array) -> Array:
        """The covariances between two sets of points, without white noise."""
        return self._call(first, second)

    def variances(self, points: Array) -> tuple[Array, Array]:
        """The variances (d,) of the smooth part, and those of the white noise."""
        smooth, white = np.zeros((2, len(points)))
        has_white = _accepts(self.function, 1)
        for start in range(0, len(points), _BLOCK):
            block = slice(start, start + _BLOCK)
            matrix = self.between(points[block].copy(), points[block].copy())
            smooth[block] = matrix.diagonal()
            if np.abs(matrix - matrix.T).max() > ASYMMETRY * np.abs(matrix).max():
                raise ValueError(
                    "kernel is not symmetric: kernel(X, X) differs from its transpose."
                )
            if has_white:
                white[block] = self._call(points[block].copy()).diagonal() - smooth[block]
        negative = (smooth < 0) | (white < -ASYMMETRY * smooth)
        if negative.any():
            raise ValueError(
                f"kernel gives {arrays.place('points', negative)} a negative variance."
            )
        return smooth, np.where(white > 1e-12 * smooth, white, 0)
