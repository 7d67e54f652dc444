"""A problem as the engine receives it: checked, but still in the caller's units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Event:
    """lower < constraints @ X < upper, for X = mean + Z / r. The arrays broadcast to the batch."""

    gaussian: Gaussian
    """The law of Z: a stack with one problem for each entry of `gaussian_shape`."""
    gaussian_shape: tuple[int, ...]
    law: ScaleLaw
    lower: Array
    upper: Array
    mean: Array
    constraints: Array | None
    batch_shape: tuple[int, ...]
    shift: Array | None = None
    """The mean of Z under a noncentral mixture. No box holds it: see `tasks/noncentral/`."""

    @property
    def dim(self) -> int:
        return self.mean.shape[-1]

    @property
    def n_limits(self) -> int:
        return self.lower.shape[-1]

    @property
    def n_problems(self) -> int:
        return math.prod(self.batch_shape)

    def dense(self, purpose: str) -> Event:
        """The same event with covariance matrices. An error would name the `purpose`."""
        return replace(self, gaussian=Dense(self.gaussian.matrices(purpose)))

    def dense_up_to(self, size: int) -> Event:
        """Quadrature in few dimensions needs the matrices."""
        small = self.dim <= size and not self.gaussian.has_matrices
        return self.dense("A small problem") if small else self

    def under(self, law: ScaleLaw) -> Event:
        """The same event with this law. Under the normal, a shift is only part of the mean."""
        if self.shift is None or (law.is_mixture and self.shift.any()):
            return replace(self, law=law)
        return replace(self, law=law, mean=self.mean + self.shift, shift=None)

    def part(self, rows: range | Array) -> Event:
        """Some problems, as a batch with one axis."""
        shared = not self.gaussian_shape
        return replace(
            self,
            gaussian=self.gaussian if shared else self.gaussians(rows),
            gaussian_shape=() if shared else (len(rows),),
            batch_shape=(len(rows),),
            **{name: self.vectors(x, rows) for name, x in self._arrays().items()},
        )

    def single(self, row: int) -> Event:
        """One problem of the batch."""
        rows = range(row, row + 1)
        return replace(
            self,
            gaussian=self.gaussians(rows),
            gaussian_shape=(),
            batch_shape=(),
            **{name: self.vectors(x, rows)[0] for name, x in self._arrays().items()},
        )

    def _arrays(self) -> dict[str, Array]:
        arrays = {"lower": self.lower, "upper": self.upper, "mean": self.mean}
        return arrays if self.shift is None else arrays | {"shift": self.shift}

    def _places(self, rows: range | Array) -> tuple[Array, ...]:
        if isinstance(rows, range):
            rows = np.arange(rows.start, rows.stop, dtype=np.intp)
        return np.unravel_index(rows, self.batch_shape)

    def vectors(self, array: Array, rows: range | Array) -> Array:
        """Some problems' part of `lower`, `upper` or `mean`: (len(rows), its last axis)."""
        if not self.batch_shape:
            return array[None]
        if array.ndim == 1:
            return np.broadcast_to(array, (len(rows), len(array)))
        if array.shape[:-1] == self.batch_shape and isinstance(rows, range):
            return array.reshape(-1, array.shape[-1])[rows.start : rows.stop]
        return np.broadcast_to(array, self.batch_shape + array.shape[-1:])[self._places(rows)]

    def gaussians(self, rows: range | Array) -> Gaussian:
        """The stack of some problems' Gaussians."""
        if not self.batch_shape:
            return self.gaussian
        if not self.gaussian_shape:
            return self.gaussian.take(np.zeros(len(rows), dtype=np.intp))
        positions = np.arange(math.prod(self.gaussian_shape)).reshape(self.gaussian_shape)
        return self.gaussian.take(np.broadcast_to(positions, self.batch_shape)[self._places(rows)])
