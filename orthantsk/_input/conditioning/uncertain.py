"""Numbers that carry a bound on their errors through linear maps."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthantsk._typing import Array

EPSILON = sys.float_info.epsilon


@dataclass(frozen=True)
class Uncertain:
    """Errors add linearly, which is safe however they are correlated. Plain arrays are exact."""

    value: Array
    error: Array

    __array_ufunc__ = None  # so that an array on the left defers to the methods below

    @classmethod
    def zeros(cls, *shape: int) -> Uncertain:
        return cls(np.zeros(shape), np.zeros(shape))

    def __iter__(self) -> Iterator[Array]:
        return iter((self.value, self.error))

    def each(self, function: Callable[[Array], Array]) -> Uncertain:
        """For a linear map whose coefficients are all positive or 0."""
        return Uncertain(function(self.value), function(self.error))

    def blurred(self, error: Array) -> Uncertain:
        return Uncertain(self.value, self.error + error)

    def __getitem__(self, index: Any) -> Uncertain:
        return self.each(lambda x: x[index])

    def __add__(self, other: Uncertain | Array | float) -> Uncertain:
        value, error = other if isinstance(other, Uncertain) else (other, 0.0)
        rounding = EPSILON * (np.abs(self.value) + np.abs(value))
        return Uncertain(self.value + value, self.error + error + rounding)

    def __neg__(self) -> Uncertain:
        return Uncertain(-self.value, self.error)

    def __sub__(self, other: Uncertain | Array | float) -> Uncertain:
        return self + -other

    def __mul__(self, factor: Array | float) -> Uncertain:
        return Uncertain(self.value * factor, self.error * np.abs(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Array | float) -> Uncertain:
        return Uncertain(self.value / divisor, self.error / np.abs(divisor))

    def __matmul__(self, matrix: Array) -> Uncertain:
        return Uncertain(self.value @ matrix, self.error @ np.abs(matrix))

    def __rmatmul__(self, matrix: Array) -> Uncertain:
        return Uncertain(matrix @ self.value, np.abs(matrix) @ self.error)

    def sum(self, axis: int) -> Uncertain:
        return self.each(lambda x: x.sum(axis=axis))

    def transposed(self) -> Uncertain:
        return self.each(lambda x: x.swapaxes(-1, -2))

    def symmetric(self) -> Uncertain:
        return (self + self.transposed()) / 2
