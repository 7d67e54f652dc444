"""The algebra of a stack of autoregressions on one graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from orthantsk._engine.gaussians.sparse.graph import Graph
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._kernels import sparse as kernels
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Autoregression:
    """Each node is `coef` (n, edges) times its parents, plus `noise` (n, d) times a normal."""

    graph: Graph
    coef: Array
    noise: Array

    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.graph.starts, self.graph.parents, self.coef, self.noise

    def take(self, rows: Array) -> Self:
        return take_rows(self, rows)

    def tilted(self, tau: Array) -> Self:
        """The autoregressions whose precisions are larger by diag(tau), for tau (n, d)."""
        coef, noise = kernels.tilt(*self._arrays(), tau)
        return replace(self, coef=coef, noise=noise)

    def divided_by(self, unit: Array) -> Self:
        """The autoregressions of the values divided by `unit` (n, d)."""
        coef = self.coef * unit[:, self.graph.parents]
        coef /= unit[:, self.graph.children()]
        return replace(self, coef=np.ascontiguousarray(coef), noise=self.noise / unit)

    def marginal_variances(self) -> Array:
        """(n, d)."""
        return kernels.marginal_variances(*self._arrays())

    def times(self, vectors: Array) -> Array:
        """Each covariance times its row of `vectors` (n, d)."""
        return kernels.covariance_product(*self._arrays(), vectors)

    def innovations(self) -> sparse.csr_array:
        """The matrix (d, d) that turns the first problem's values into its standard normals."""
        graph, noise = self.graph, self.noise[0]
        entries = self.coef[0] / noise[graph.children()], graph.parents, graph.starts
        links = sparse.csr_array(entries, shape=(graph.size, graph.size))
        return sparse.diags_array(1 / noise, format="csr") - links
