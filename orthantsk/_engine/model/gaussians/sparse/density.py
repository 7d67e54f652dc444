"""The density of an autoregression's coordinates, with its latent nodes integrated out."""

import numpy as np
from scipy import sparse

from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.cholesky import Analysis
from orthantsk._engine.model.gaussians.sparse.graph import Graph
from orthantsk._typing import Array


def _at_latent_mode(slopes: sparse.csr_array, normals: Array) -> tuple[Array, float]:
    """The standard normals (d, k) with the latent nodes at their conditional mode.

    `slopes` are the normals' coefficients in those nodes. It also returns half the log determinant
    of the nodes' conditional precision.
    """
    analysis = Analysis.of((slopes.T @ slopes).tocsr())
    analysis.require_memory("The density's factor", "Only the density needs it.")
    arrays = analysis.factorise()
    if arrays is None:
        raise ValueError("The covariance is too nearly singular for a density. Add more noise.")
    graph = Graph(starts=arrays["starts"], parents=arrays["parents"])
    latent = Autoregression(graph=graph, coef=arrays["coef"][None], noise=arrays["noise"][None])
    slopes = slopes[:, analysis.order]
    modes = np.vstack([latent.times(force[None]) for force in (slopes.T @ normals).T])
    return normals - slopes @ modes.T, -np.log(arrays["noise"]).sum()


def distances(gaussian: Autoregression, nodes: Array, centred: Array) -> tuple[Array, float, int]:
    """`Gaussian.distances`, where each coordinate is one of `nodes`. Several may be the same."""
    shown, first, which, copies = np.unique(
        nodes, return_index=True, return_inverse=True, return_counts=True
    )
    innovations = gaussian.innovations()
    normals = innovations[:, shown] @ centred[:, first].T
    log_volume = np.log(gaussian.noise[0]).sum() + np.log(copies).sum() / 2
    if len(latent := np.delete(np.arange(gaussian.graph.size), shown)) and len(centred):
        normals, log_root = _at_latent_mode(innovations[:, latent], normals)
        log_volume += log_root
    gaps = np.abs(centred - centred[:, first[which]])
    on_support = (gaps <= 1e-8 * (np.abs(centred) + gaussian.noise[0, nodes])).all(axis=1)
    return np.where(on_support, np.square(normals).sum(axis=0), np.inf), log_volume, len(shown)
