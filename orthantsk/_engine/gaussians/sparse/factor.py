"""The sparse factor: the autoregression itself, with one step for each node."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from orthantsk._engine.gaussians.interface import Factor
from orthantsk._engine.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.gaussians.sparse.band import BandPaths
from orthantsk._engine.gaussians.sparse.field import FieldPaths
from orthantsk._engine.gaussians.sparse.paths import SparsePaths
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array

if TYPE_CHECKING:
    from orthantsk._engine.proposal.plan import Plan
    from orthantsk._kernels.sequential import Pass


@dataclass(frozen=True, kw_only=True)
class SparseFactor(Factor):
    """It is always regular, and in the order of the nodes."""

    gaussian: Autoregression
    prior: Autoregression | None = None
    """If `gaussian` is only close to this one's tilt. The pass then weighs the difference."""

    @property
    def is_field(self) -> bool:
        return not self.forgets

    @property
    def forgets(self) -> bool:
        return self.gaussian.graph.kind == "band"

    def arrange_each(self, arrays: tuple[Array, ...]) -> list[Array]:
        return [np.ascontiguousarray(values) for values in arrays]

    def n_terms(self) -> int:
        return int(np.diff(self.gaussian.graph.starts).max()) + 1

    def cond_sds(self) -> Array:
        return self.gaussian.noise

    def variances(self) -> Array:
        return self.gaussian.marginal_variances()

    def tilted(self, tau: Array) -> SparseFactor:
        if not tau.any():
            return self
        prior = None if self.gaussian.closed else self.gaussian
        return replace(self, gaussian=self.gaussian.tilted(tau), prior=prior)

    def shift(self, beta: Array, mean: Array) -> tuple[Array, Array]:
        return mean, beta @ mean.transpose(0, 2, 1)

    def paths(
        self, plan: Plan, state: Array, scale: Array, particles: Pass | None = None
    ) -> SparsePaths:
        if not self.forgets:
            field = particles.field if particles else None
            return FieldPaths(plan, state, scale, self.gaussian, self.prior, field)
        sums, whole = (particles.scale_sums, particles.keep) if particles else (None, True)
        return BandPaths(plan, state, scale, self.gaussian, sums, whole)
