"""The sparse Gaussian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.gaussians.interface import Gaussian, Limits
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.density import distances
from orthantsk._engine.model.gaussians.sparse.factor import SparseFactor
from orthantsk._engine.model.gaussians.sparse.incomplete import Incomplete
from orthantsk._kernels.solver import cavity_variances
from orthantsk._runtime import memory
from orthantsk._typing import Array, Poll


@dataclass(frozen=True)
class Sparse(Gaussian):
    """An autoregression. The engine keeps the order of its nodes, and scales each by its noise."""

    process: Autoregression

    @property
    def size(self) -> int:
        return self.process.graph.size

    @property
    def coordinates(self) -> Array | slice:
        return (
            slice(None)
            if self.process.graph.coordinates is None
            else self.process.graph.coordinates
        )

    @property
    def is_field(self) -> bool:
        return self.process.graph.kind != "band"

    def take(self, rows: Array) -> Sparse:
        return Sparse(self.process.take(rows))

    def n_numbers(self) -> int:
        return self.process.coef.shape[1] + self.size

    def matrices(self, purpose: str) -> Array:
        n, nodes = len(self.process.noise), np.arange(self.size)[self.coordinates]
        memory.require(
            2 * memory.DENSE_COPIES * n * len(nodes) ** 2,
            f"{purpose} in {len(nodes)} dimensions",
            "It needs a dense matrix.",
        )
        cov = np.empty((n, len(nodes), len(nodes)))
        # The product flushes tiny numbers to 0. Scaling by powers of two avoids that without
        # rounding.
        boost = np.ldexp(1.0, np.clip(-np.frexp(self.process.noise)[1], 0, 512))
        for position, node in enumerate(nodes):
            vectors = np.zeros_like(self.process.noise)
            vectors[:, node] = boost[:, node]
            cov[:, position] = (
                self.process.times(vectors)[:, self.coordinates] / boost[:, node, None]
            )
        if not np.isfinite(cov).all():
            raise ValueError(f"{purpose} needs a dense covariance, and this chain's overflows.")
        variances = np.diagonal(cov, axis1=1, axis2=2)
        if ((variances < np.finfo(float).tiny) & (self.process.noise[:, nodes] > 0)).any():
            raise ValueError(
                f"{purpose} needs a dense covariance, and a variance underflows. State the problem "
                "in smaller units."
            )
        return (cov + cov.transpose(0, 2, 1)) / 2

    def standardised(self) -> tuple[Sparse, Array]:
        return Sparse(self.process.divided_by(self.process.noise)), self.process.noise

    def variances(self) -> Array:
        if self.is_field:
            return self.process.marginal_variances()
        # Faint sites keep an explosive chain's variance finite.
        return cavity_variances(
            self.process.conditioner(), np.full(self.process.noise.shape, 1e-14)
        )

    def deviations(self) -> Array:
        return np.sqrt(self.process.marginal_variances())

    def factorise(
        self, limits: Limits, gibson: Array, poll: Poll, preset: Array | None = None
    ) -> SparseFactor:
        starts = np.tile(np.arange(self.size + 1, dtype=np.intp), (len(gibson), 1))
        return SparseFactor(order=starts[:, :-1], starts=starts, gaussian=self.process)

    def distances(self, centred: Array) -> tuple[Array, float, int]:
        return distances(self.process, np.arange(self.size)[self.coordinates], centred)

    def given(self, pinned: Array, values: Array) -> tuple[Sparse, Array] | None:
        # On a closed graph, sites condition on the pins exactly.
        if not isinstance(self.process, Incomplete):
            return None
        process, offset = self.process.given(pinned, values)
        return Sparse(process), offset
