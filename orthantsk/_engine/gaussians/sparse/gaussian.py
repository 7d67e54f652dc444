"""The sparse Gaussian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from orthantsk._engine.gaussians.interface import Gaussian, Links
from orthantsk._engine.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.gaussians.sparse.clusters import SparseClusters
from orthantsk._engine.gaussians.sparse.density import distances
from orthantsk._engine.gaussians.sparse.factor import SparseFactor
from orthantsk._engine.gaussians.sparse.graph import Graph
from orthantsk._engine.stacks import replace
from orthantsk._kernels.solver import Conditioner, cavity_variances
from orthantsk._kernels.sparse import SparseConditioner
from orthantsk._runtime import memory
from orthantsk._typing import Array, Poll

if TYPE_CHECKING:
    from orthantsk._engine.gaussians.dense.gaussian import Dense
    from orthantsk._engine.problem.box import Box

_LONG = 2000  # from here on, linear time outweighs any gain from reordering or moves; set by hand
_MEMORIES = 10  # a shorter chain must be this many correlation lengths long; set by hand
_AMPLE_MEMORIES = 50  # from here on, random chains gain nothing as matrices, even with moves
_LEAST_NOISE = 1e-4  # in deviations: with less, a correlation matrix would round too much away
# Up to this size, random factor problems have several times less error as matrices, where the
# limits can be reordered. The noise is in deviations: with less, a matrix would be singular.
_FEW_NODES, _LEAST_FACTOR_NOISE = 100, 1e-6


def _memories(rho: Array) -> float:
    """A chain's length in correlation lengths, from the correlations of neighbours."""
    return float(-np.log(np.maximum(np.abs(rho), 0.1)).sum())


def is_better_as_chain(rho: Array, needs_moves: bool) -> bool:
    """For a matrix with these correlations of neighbours. With long memory it is best reordered."""
    return len(rho) + 1 >= _LONG or (_memories(rho) > _MEMORIES and not needs_moves)


@dataclass(frozen=True, kw_only=True)
class Sparse(Autoregression, Gaussian):
    """The engine works with it in units of its noise, and in the order of its nodes."""

    @classmethod
    def from_band(cls, band: Array) -> Sparse:
        """One problem, from rows (d, b + 1): the coefficients of the b nodes before, then noise."""
        size, reach = band.shape[0], band.shape[1] - 1
        exists = np.arange(size)[:, None] + np.arange(-reach, 0) >= 0
        coef, noise = band[:, :-1][exists], band[:, -1].copy()
        return cls(graph=Graph.band(size, reach), coef=coef[None], noise=noise[None])

    @classmethod
    def from_factors(cls, table: Array) -> Sparse:
        """One problem, from rows (d, k + 1): the loadings, then the noise. The factors go first."""
        size, rank = table.shape[0], table.shape[1] - 1
        among = Graph.band(rank, rank)  # they are independent, but sites would link them
        rows = np.arange(size, dtype=np.intp)
        graph = Graph(
            starts=np.append(among.starts, among.starts[-1] + rank * (rows + 1)),
            parents=np.append(among.parents, np.tile(np.arange(rank, dtype=np.int32), size)),
            coordinates=rank + rows,
            kind="factors",
        )
        coef = np.append(np.zeros(len(among.parents)), table[:, :-1])
        return cls(graph=graph, coef=coef[None], noise=np.append(np.ones(rank), table[:, -1])[None])

    @property
    def size(self) -> int:
        return self.graph.size

    @property
    def coordinates(self) -> Array | slice:
        return slice(None) if self.graph.coordinates is None else self.graph.coordinates

    @property
    def is_field(self) -> bool:
        return self.graph.kind != "band"

    def n_numbers(self) -> int:
        return self.coef.shape[1] + self.size

    def numbers_per_particle(self, n_limits: int, n_moved: int) -> int:
        return int(self.graph.slots(n_moved > 0).max()) + 2

    def dense(self, purpose: str) -> Dense:
        from orthantsk._engine.gaussians.dense.gaussian import Dense  # which imports this module

        n, nodes = len(self.noise), np.arange(self.size)[self.coordinates]
        memory.require(
            2 * memory.DENSE_COPIES * n * len(nodes) ** 2,
            f"{purpose} in {len(nodes)} dimensions",
            "It needs a dense matrix.",
        )
        cov = np.empty((n, len(nodes), len(nodes)))
        # The product takes tiny numbers for 0. Powers of two keep it clear of them, exactly.
        boost = np.ldexp(1.0, np.clip(-np.frexp(self.noise)[1], 0, 512))
        for position, node in enumerate(nodes):
            vectors = np.zeros_like(self.noise)
            vectors[:, node] = boost[:, node]
            cov[:, position] = self.times(vectors)[:, self.coordinates] / boost[:, node, None]
        if not np.isfinite(cov).all():
            raise ValueError(f"{purpose} needs a dense covariance, and this chain's overflows.")
        variances = np.diagonal(cov, axis1=1, axis2=2)
        if ((variances < np.finfo(float).tiny) & (self.noise[:, nodes] > 0)).any():
            raise ValueError(
                f"{purpose} needs a dense covariance, and a variance underflows. State the problem "
                "in smaller units."
            )
        return Dense((cov + cov.transpose(0, 2, 1)) / 2)

    def standardised(self) -> tuple[Sparse, Array]:
        return self.divided_by(self.noise), self.noise

    def variances(self) -> Array:
        if self.is_field:
            return self.marginal_variances()
        # Faint sites keep an explosive chain's variance finite.
        return cavity_variances(self.conditioner(), np.full(self.noise.shape, 1e-14))

    def deviations(self) -> Array:
        return np.sqrt(self.marginal_variances())

    def conditioner(self) -> Conditioner:
        return SparseConditioner(*self._arrays())

    def links(self, as_chain: bool) -> Links | None:
        graph, n, size = self.graph, len(self.noise), self.size
        if as_chain:
            latent, fits = 0, True
            parents = np.arange(size - 1)
        else:
            latent, fits = 1, np.array_equal(graph.coordinates, np.arange(1, size))  # type: ignore[arg-type]
            parents = np.zeros(size - 1, dtype=int)
        edges = np.array_equal(graph.parents, parents) and np.array_equal(
            graph.children(), np.arange(1, size)
        )
        if not fits or not (edges or not len(graph.parents)):
            return None
        sd, link = self.deviations(), np.zeros((n, size))
        if edges:
            link[:, 1:] = self.coef * sd[:, graph.parents] / sd[:, 1:]
        misfit, nodes = np.where(sd.max(axis=1) < 1e100, 0, np.inf), slice(latent, None)
        return Links(link[:, nodes], (self.noise / sd)[:, nodes], misfit, sd[:, nodes], nodes)

    def _is_better_as_matrix(self, needs_moves: bool) -> bool:
        if self.graph.kind == "factors":
            faintest = (self.noise / self.deviations()).min()
            return self.size <= _FEW_NODES and faintest > _LEAST_FACTOR_NOISE
        is_short = self.size < _LONG and self.graph.coordinates is None
        links = self.links(as_chain=True) if is_short else None
        if links is None or not links.noise.min() > _LEAST_NOISE:
            return False
        rho = links.link[0, 1:]
        return not is_better_as_chain(rho, needs_moves) and _memories(rho) <= _AMPLE_MEMORIES

    def for_pass(self, needs_moves: bool, alone: bool) -> tuple[Gaussian, Array] | None:
        """The problems of a batch share their Gaussian, so the first one speaks for all."""
        first = self.take(np.zeros(1, dtype=np.intp))
        if not first._is_better_as_matrix(needs_moves):
            return None
        with_latents = replace(first, graph=replace(self.graph, coordinates=None))
        dense, unit = with_latents.dense("A small problem").standardised()
        rows = np.zeros(len(self.noise), dtype=np.intp)
        return dense.take(rows), unit[rows]

    def admits_sites(self, width: Array) -> bool:
        """Not if some chain can run off to huge values between its two-sided limits.

        Sites cannot follow it there, and would settle on the paths that happen to stay.
        """
        if self.is_field:
            return True
        held = self.tilted(np.clip(width, 1e-3, 1e100) ** -2)
        return bool(held.marginal_variances().max() < 1e12)

    def factorise(
        self, box: Box, gibson: Array, poll: Poll, preset: Array | None = None
    ) -> SparseFactor:
        starts = np.tile(np.arange(self.size + 1, dtype=np.intp), (len(box), 1))
        return SparseFactor(order=starts[:, :-1], starts=starts, gaussian=self)

    def relative_cond_sds(self, poll: Poll) -> Array:
        return (self.noise / self.deviations())[:, self.coordinates]

    def clusters(self, level: Array, poll: Poll) -> SparseClusters:
        return SparseClusters.of(self, level)

    def distances(self, centred: Array) -> tuple[Array, float, int]:
        return distances(self, np.arange(self.size)[self.coordinates], centred)
