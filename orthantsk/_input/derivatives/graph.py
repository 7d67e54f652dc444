"""From the derivatives in a covariance to those in the autoregression that it came from."""

import numpy as np
from scipy.linalg import solve_triangular

from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.tasks.structured.interface import Linear
from orthantsk._typing import Array


def from_matrix_to_graph(process: Autoregression, cov: Linear) -> tuple[Linear, Linear]:
    """Those in the log noises and the coefficients of one autoregression.

    With the nodes as L times their standard normals, a change C in the coefficients adds
    L C L / noise to L.
    """
    graph, noise = process.graph, process.noise[0]
    root = solve_triangular(process.innovations().toarray(), np.eye(graph.size), lower=True)
    shown = root if graph.coordinates is None else root[graph.coordinates]
    children, across = graph.children(), shown @ root.T

    def mapped(matrices: Array, shown: Array, across: Array) -> tuple[Array, Array]:
        left = 2 * shown.T @ matrices
        in_coef = (left @ across)[..., children, graph.parents] / noise[children]
        return np.einsum("...ki,ik->...k", left, shown), in_coef

    rows, bounds = mapped(cov.rows, shown, across), mapped(cov.bound, np.abs(shown), np.abs(across))
    return Linear(rows[0], bounds[0]), Linear(rows[1], bounds[1])
