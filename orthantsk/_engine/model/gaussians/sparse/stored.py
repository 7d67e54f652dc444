"""From the plain arrays that a problem stores to its autoregression."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.graph import Graph
from orthantsk._engine.model.gaussians.sparse.incomplete import Incomplete
from orthantsk._typing import Array

_MOST_KEPT = 1000  # numbers in a factor model whose graph costs as much to build as to integrate


def from_band(band: Array) -> Autoregression:
    """One problem, from rows (d, b + 1): the coefficients of the b nodes before, then noise."""
    size, reach = band.shape[0], band.shape[1] - 1
    exists = np.arange(size)[:, None] + np.arange(-reach, 0) >= 0
    coef, noise = band[:, :-1][exists], band[:, -1].copy()
    return Autoregression(graph=Graph.band(size, reach), coef=coef[None], noise=noise[None])


def _factor_graph(size: int, rank: int) -> Graph:
    among = Graph.band(rank, rank)  # they are independent, but sites would link them
    rows = np.arange(size, dtype=np.intp)
    return Graph(
        starts=np.append(among.starts, among.starts[-1] + rank * (rows + 1)),
        parents=np.append(among.parents, np.tile(np.arange(rank, dtype=np.int32), size)),
        coordinates=rank + rows,
        kind="factors",
    )


_kept_factor_graph = lru_cache(maxsize=32)(_factor_graph)


def from_factors(table: Array) -> Autoregression:
    """One problem, from rows (d, k + 1): the loadings, then the noise. The factors go first."""
    size, rank = table.shape[0], table.shape[1] - 1
    graph = (_kept_factor_graph if table.size <= _MOST_KEPT else _factor_graph)(size, rank)
    coef, noise = np.zeros((1, len(graph.parents))), np.ones((1, rank + size))
    coef[0, coef.size - size * rank :], noise[0, rank:] = table[:, :-1].ravel(), table[:, -1]
    return Autoregression(graph=graph, coef=coef, noise=noise)


def from_arrays(arrays: dict[str, Array]) -> Autoregression:
    """One problem, with the node of each of its `coordinates`.

    It has a `band`, or else `starts`, `parents`, `coef` and `noise`. A graph that is not closed has
    a `level` too.
    """
    if "band" in arrays:
        band = from_band(arrays["band"])
        return replace(band, graph=replace(band.graph, coordinates=arrays["coordinates"]))
    graph = Graph(
        starts=arrays["starts"], parents=arrays["parents"], coordinates=arrays["coordinates"]
    )
    coef, noise = arrays["coef"][None], arrays["noise"][None]
    if "level" in arrays:
        return Incomplete(graph=graph, coef=coef, noise=noise, level=arrays["level"][None])
    return Autoregression(graph=graph, coef=coef, noise=noise)
