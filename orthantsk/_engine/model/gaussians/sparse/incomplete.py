"""An autoregression on a graph that is not closed, as Vecchia's is not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy
from scipy import sparse

from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.graph import Graph
from orthantsk._engine.stacks import replace
from orthantsk._kernels import incomplete as kernels
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Incomplete(Autoregression):
    """Its tilt and variances are approximate. They only guide proposals, so they bias no answer."""

    level: Array
    """(n, d): approximate marginal deviations."""
    closed: ClassVar[bool] = False

    def tilted(self, tau: Array) -> Incomplete:
        graph = self.graph
        coef, noise = kernels.tilt(*self._arrays(), self.level, tau)
        variances = kernels.sampled_variances(graph.starts, graph.parents, coef, noise)
        return replace(self, coef=coef, noise=noise, level=np.sqrt(variances))

    def divided_by(self, unit: Array) -> Incomplete:
        return replace(super().divided_by(unit), level=self.level / unit)

    def marginal_variances(self) -> Array:
        return self.level**2

    def conditioner(self) -> kernels.IncompleteConditioner:
        return kernels.IncompleteConditioner(*self._arrays(), self.level)

    def given(self, pinned: Array, values: Array) -> tuple[Incomplete, Array]:
        """The law given the `pinned` nodes, and its offset (d,), as in `Gaussian.given`.

        A pinned node whose ancestors are all pinned is a constant, so the edges out of it are cut.
        """
        graph, known = self.graph, pinned.copy()
        children = graph.children()
        while len(unsure := children[known[children] & ~known[graph.parents]]):
            known[unsure] = False
        cut = known[graph.parents]
        terms = self.coef[0, cut] * values[graph.parents[cut]]
        pushes = np.bincount(children[cut], terms, self.size) / self.noise[0]

        counts = np.bincount(children[~cut], minlength=self.size)
        starts = np.append(0, counts).cumsum(dtype=np.intp)
        graph = Graph(starts=starts, parents=graph.parents[~cut], coordinates=graph.coordinates)
        rest = replace(self, graph=graph, coef=self.coef[0, ~cut][None])
        offset = scipy.sparse.linalg.spsolve_triangular(
            sparse.csr_matrix(rest.innovations()), pushes
        )
        return replace(rest, level=np.sqrt(kernels.sampled_variances(*rest._arrays()))), offset
