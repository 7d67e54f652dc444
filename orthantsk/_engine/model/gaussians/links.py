"""Recognising one factor, or a first-order Markov chain, in a Gaussian."""

from typing import NamedTuple

import numpy as np

from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._kernels.boxes import recognise
from orthantsk._typing import Array


class Links(NamedTuple):
    """Some `nodes`, divided by `unit`, as `link` times another variable plus their own `noise`.

    That variable is one factor, or the node before. The arrays are (n, nodes).
    """

    link: Array
    noise: Array
    misfit: Array
    """(n,): the largest error that this leaves in a correlation; infinite if it does not apply."""
    unit: Array
    nodes: slice


def factor_links(gaussian: Gaussian) -> Links | None:
    return _links(gaussian, as_chain=False)


def chain_links(gaussian: Gaussian) -> Links | None:
    return _links(gaussian, as_chain=True)


def _links(gaussian: Gaussian, as_chain: bool) -> Links | None:
    if isinstance(gaussian, Sparse):
        # The links need exact deviations, and only a closed graph has those.
        return _stated_links(gaussian.process, as_chain) if gaussian.process.closed else None
    link, noise, misfit = recognise(gaussian.matrices("A quadrature"), as_chain)
    return Links(link, noise, misfit, unit=np.ones(link.shape), nodes=slice(None))


def _stated_links(process: Autoregression, as_chain: bool) -> Links | None:
    graph, n, size = process.graph, len(process.noise), process.size
    later = np.arange(1, size)
    if as_chain:
        parents, nodes = later - 1, slice(None)
    elif graph.coordinates is not None and np.array_equal(graph.coordinates, later):
        parents, nodes = np.zeros_like(later), slice(1, None)  # node 0 is the factor
    else:
        return None
    sd, link = np.sqrt(process.marginal_variances()), np.zeros((n, size))
    if len(graph.parents):
        if not (np.array_equal(graph.parents, parents) and np.array_equal(graph.children(), later)):
            return None
        link[:, 1:] = process.coef * sd[:, graph.parents] / sd[:, 1:]
    misfit = np.where(sd.max(axis=1) < 1e100, 0, np.inf)
    return Links(link[:, nodes], (process.noise / sd)[:, nodes], misfit, sd[:, nodes], nodes)
