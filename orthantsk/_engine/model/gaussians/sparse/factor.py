"""The sparse factor: the autoregression itself, with one step for each node."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.gaussians.factor import Factor
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class SparseFactor(Factor):
    """It is always regular, and in the order of the nodes."""

    gaussian: Autoregression
    prior: Autoregression | None = None
    """The untilted law, if `gaussian` only approximates its tilt. The weights correct for that."""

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
