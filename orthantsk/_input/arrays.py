"""The checks of arrays. Each error names the argument, the place and the remedy."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from orthantsk._kernels.boxes import all_are_numbers
from orthantsk._runtime import memory
from orthantsk._typing import Array

ASYMMETRY = 1e-7  # in a correlation; inverting an ill-conditioned matrix leaves this much
_FEW = 10_000  # numbers, which surely fit in memory


def indexed(name: str, index: tuple[Any, ...]) -> str:
    """As in "cov[1, 2]". An empty index leaves the bare name."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def place(name: str, mask: Array) -> str:
    """The first entry where `mask` holds, as in "cov[1, 2]"."""
    return indexed(name, np.unravel_index(int(np.argmax(mask)), mask.shape))


def refuse_masked(name: str, value: Any) -> None:
    """NumPy would drop the mask of an array, or of the rows in a list, and use what it hides."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"{name} has masked entries; fill them first.")


def converted(name: str, value: Any) -> Array:
    """A private copy in double precision, which may hold NaN."""
    if value is None:
        raise ValueError(f"{name} is None; pass numbers.")
    refuse_masked(name, value)
    shape = getattr(value, "shape", ())
    memory.require(1.2 * math.prod(shape), f"{name} of shape {shape}", "Pass it in parts.")
    try:
        given = value.toarray() if sparse.issparse(value) else np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError(f"its type is {given.dtype}")
        return np.array(given, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}.") from None


def numbers(
    name: str,
    value: Any,
    *,
    finite: bool = True,
    absent: str = "use -inf or inf for an absent limit",
) -> Array:
    """A private copy in double precision. Unless `finite`, the error for a NaN advises `absent`."""
    plain = type(value) is np.ndarray and value.dtype == float and value.size < _FEW
    array = value.copy() if plain else converted(name, value)
    if not all_are_numbers(array.ravel(), finite):
        bad = ~np.isfinite(array) if finite else np.isnan(array)
        remedy = "it must be finite" if finite else absent
        raise ValueError(
            f"{place(name, bad)} is {array[bad].flat[0]}; {remedy}.".replace("nan", "NaN")
        )
    return array


def square(name: str, value: Any) -> Array:
    """Matrices (..., d, d)."""
    if value is None:
        raise ValueError(f"{name} is None; pass a matrix, such as np.eye(d) for independence.")
    shape = getattr(value, "shape", ())
    if math.prod(shape) >= _FEW:
        memory.require(
            math.prod(shape) + memory.DENSE_COPIES * math.prod(shape[-2:]),
            f"A dense {name} of shape {shape}",
            "Use OrthantProblem.from_markov, from_factors or from_kernel, or from_precision with a "
            "sparse matrix.",
        )
    matrix = numbers(name, value)
    if matrix.ndim == 0:
        return matrix.reshape(1, 1)
    if matrix.ndim == 1 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise ValueError(
            f"{name} must be a non-empty square matrix, but its shape is {matrix.shape}. A search "
            "or a cross-validation splits the rows of its input, so pass it a list of problems, "
            "such as [OrthantProblem(cov, lower=0)] * 5."
        )
    return matrix


def vector(
    name: str, value: Any, size: int, *, finite: bool = True, broadcast: bool = False
) -> Array:
    """Values with a last axis of this size: from a scalar or, with `broadcast`, an axis of 1."""
    if type(value) is float and (math.isfinite(value) or (math.isinf(value) and not finite)):
        return np.array([value]).repeat(size)
    array = numbers(name, value, finite=finite)
    if array.ndim == 0:
        return np.full(size, array)
    if broadcast and array.shape[-1] == 1 and size != 1:
        shape = (*array.shape[:-1], size)
        memory.require(math.prod(shape), f"{name}, broadcast to {shape},", "Pass it in parts.")
        return array.repeat(size, axis=-1)
    if array.shape[-1] != size:
        raise ValueError(
            f"{name} has length {array.shape[-1]} along its last axis, but {size} values or a "
            "scalar are needed."
        )
    return array


def common_length(shapes: Iterable[tuple[int, ...]]) -> int:
    """The length to which the last axes of these shapes broadcast, if they do."""
    return next((shape[-1] for shape in shapes if shape and shape[-1] != 1), 1)


def batch_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    if not any(shapes.values()):
        return ()
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The leading (batch) axes do not broadcast: {found}.") from None
    if 0 in shape:
        raise ValueError(f"The batch is empty: the leading axes of the arguments are {shape}.")
    memory.require(64 * math.prod(shape), f"A batch of shape {shape}", "Pass it in parts.")
    return shape


def limits_in_order(lower: Array, upper: Array) -> None:
    crossed = lower > upper
    if np.count_nonzero(crossed):
        low, high = (np.broadcast_to(x, crossed.shape)[crossed][0] for x in (lower, upper))
        raise ValueError(
            f"{place('lower', crossed)} = {low} is above {place('upper', crossed)} = {high}; "
            "swap them if they are reversed."
        )


def table(name: str, value: Any, column: str) -> Array:
    """A row for each coordinate, and a column for each `column`. A vector is one column."""
    matrix = numbers(name, value)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(
            f"{name} must be a vector, or a matrix with a row for each coordinate and a column for "
            f"each {column}; its shape is {matrix.shape}."
        )
    return matrix


def single_vector(name: str, value: Any, size: int) -> Array:
    """As `vector`, but never a batch."""
    array = vector(name, value, size, broadcast=True)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a scalar or a vector; its shape is {array.shape}.")
    return array
