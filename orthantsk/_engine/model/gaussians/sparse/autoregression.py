"""The algebra of a stack of autoregressions on one graph."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from orthantsk._engine.model.gaussians.sparse.graph import Graph
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._kernels import sparse as kernels
from orthantsk._kernels.solver import Conditioner
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Autoregression:
    """Each node is `coef` (n, edges) times its parents, plus `noise` (n, d) times a normal."""

    graph: Graph
    coef: Array
    noise: Array
    closed: ClassVar[bool] = True
    """Whether the graph is closed (see `Graph`), so `tilted` and `marginal_variances` are exact."""

    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.graph.starts, self.graph.parents, self.coef, self.noise

    @property
    def size(self) -> int:
        return self.graph.size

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
        return self._marginal_variances

    @cached_property
    def _marginal_variances(self) -> Array:
        return kernels.marginal_variances(*self._arrays())

    def conditioner(self) -> Conditioner:
        """The compiled form, which conditions on Gaussian sites."""
        return kernels.SparseConditioner(*self._arrays())

    def times(self, vectors: Array) -> Array:
        """Each covariance times its row of `vectors` (n, d)."""
        return kernels.covariance_product(*self._arrays(), vectors)

    def innovations(self, row: int = 0) -> sparse.csr_array:
        """The matrix (d, d) that turns one problem's values into its standard normals."""
        graph, noise = self.graph, self.noise[row]
        entries = self.coef[row] / noise[graph.children()], graph.parents, graph.starts
        links = sparse.csr_array(entries, shape=(graph.size, graph.size))
        return sparse.diags_array(1 / noise, format="csr") - links

    @cached_property
    def _whitenings(self) -> dict[int, tuple[sparse.csr_array, sparse.csr_array]]:
        return {}

    def whitening(self, row: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`innovations` and its transpose, cached for each problem."""
        if row not in self._whitenings:
            steps = self.innovations(row)
            self._whitenings[row] = steps, steps.T.tocsr()
        return self._whitenings[row]

    def precision_rows(self, row: int, nodes: Array, n_nodes: int) -> sparse.csr_array:
        """The rows (nodes, d) of the precision of one problem's first `n_nodes` nodes."""
        steps, columns = self.whitening(row)
        left = columns[nodes]
        left.data[left.indices >= n_nodes] = 0
        left.eliminate_zeros()
        return left @ steps

    @cached_property
    def precision(self) -> sparse.csr_array:
        """(d, d), of the first problem."""
        steps, columns = self.whitening(0)
        return columns @ steps
