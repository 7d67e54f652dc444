"""The distinct variables of a Gaussian process at some points, and their covariances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, cholesky

from orthantsk._input import arrays
from orthantsk._input.kernels import Kernel
from orthantsk._input.metric import isotropic
from orthantsk._typing import Array

# The least white noise, as a share of the variance. It keeps the regressions regular.
_JITTER = 1e-10
_ENTRIES_AT_ONCE = 2**20  # a kernel makes several temporary arrays of the size that it returns


def not_positive_definite(where: str) -> ValueError:
    return ValueError(
        f"kernel is not positive definite on {where}. If that is due to rounding, add a small "
        "nugget."
    )


def lower_factor(cov: Array) -> Array:
    """Cholesky's factor of a kernel's matrix, which it overwrites."""
    try:
        return cholesky(cov.T, lower=True, overwrite_a=True, check_finite=False)
    except LinAlgError:
        raise not_positive_definite("these points") from None


@dataclass(frozen=True, kw_only=True)
class Variables:
    """Each is the smooth process at one of the `points` (n, p), plus a `nugget` (n,) of noise."""

    kernel: Kernel
    points: Array
    smooth: Array
    """(n,): the variances without the nugget, before anything is observed."""
    nugget: Array
    explained: Array
    """(n, k): observations lower the covariances by this times its transpose."""

    @classmethod
    def at(cls, kernel: Kernel, points: Array, extra: Array) -> tuple[Variables, Array]:
        """The variables at points (d, p) with `extra` white noise (d,), and the variable of each.

        Equal points without a nugget are one variable.
        """
        smooth, nugget = kernel.variances(points)
        nugget += extra
        if (constant := smooth + nugget == 0).any():
            raise ValueError(
                f"kernel gives {arrays.place('points', constant)} no variance. Leave that point "
                "out, or add a nugget."
            )
        apart = np.where(nugget > 0, np.arange(len(points)), -1)
        rows = np.column_stack([points + 0.0, apart])  # the sum turns -0.0 into 0.0
        _, chosen, variable = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        everywhere = cls(
            kernel=kernel,
            points=points,
            smooth=smooth,
            nugget=np.maximum(nugget, _JITTER * smooth),
            explained=np.zeros((len(points), 0)),
        )
        return everywhere.take(chosen), variable.ravel()

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Array) -> Variables:
        names = ("points", "smooth", "nugget", "explained")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def jitter(self) -> Array:
        """(n,): the least nugget."""
        return _JITTER * self.smooth

    @cached_property
    def variances(self) -> Array:
        """The variances (n,) given any observations, with the nugget."""
        lowered = self.smooth - np.einsum("ik,ik->i", self.explained, self.explained)
        return np.maximum(lowered, 0) + self.nugget

    @cached_property
    def places(self) -> Array:
        """The points, in units in which the kernel depends on distance alone, as far as it can."""
        return isotropic(self.kernel, self.points)

    def between(self, first: Array, second: Array) -> Array:
        """The covariances, without the nugget, of two sets of these variables."""
        cov = np.empty((len(first), len(second)))
        step = max(_ENTRIES_AT_ONCE // max(len(first), 1), 1)
        for start in range(0, len(second), step):
            columns = second[start : start + step]
            block = self.kernel.between(self.points[first], self.points[columns])
            if self.explained.size:
                block = block - self.explained[first] @ self.explained[columns].T
            cov[:, start : start + step] = block
        return cov

    def matrix(self) -> Array:
        """The covariance (n, n), with the nugget."""
        everyone = np.arange(len(self))
        cov = self.between(everyone, everyone)
        cov[everyone, everyone] += self.nugget
        return cov
