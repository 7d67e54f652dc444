"""The dense factor: a Cholesky factor, or a staircase where the covariance is singular."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine.model.gaussians.factor import Factor
from orthantsk._engine.stacks import replace
from orthantsk._kernels.dense import shift, squared_lengths, tilt_factors
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class DenseFactor(Factor):
    """Every step depends on all those before it."""

    matrix: Array
    """(n, d, steps): the constraints are this times the steps' standard normals."""

    def staircase(self) -> Array | None:
        return None if self.regular else self.matrix

    def n_terms(self) -> int:
        return self.matrix.shape[2]

    def cond_sds(self) -> Array:
        return self.matrix.diagonal(0, 1, 2) if self.regular else self._staircase_sds

    @cached_property
    def _staircase_sds(self) -> Array:
        rows, steps = np.nonzero(np.diff(self.starts))
        firsts, cond_sds = self.starts[rows, steps], np.ones(self.order.shape)
        cond_sds[rows, firsts] = self.matrix[rows, firsts, steps]
        return cond_sds

    def variances(self) -> Array:
        return squared_lengths(self.matrix)

    def tilted(self, tau: Array) -> DenseFactor:
        if not np.count_nonzero(tau):
            return self
        return replace(self, matrix=tilt_factors(self.matrix, tau, self.regular))

    def shift(self, beta: Array, mean: Array) -> tuple[Array, Array]:
        # The mean is recomputed from the factor, which is the prior that the pass really uses.
        return shift(self.matrix, beta)
