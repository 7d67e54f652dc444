"""From the plain arrays that a problem stores to its sparse Gaussian."""

from dataclasses import replace

from orthantsk._engine.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.gaussians.sparse.graph import Graph
from orthantsk._engine.gaussians.sparse.incomplete import Incomplete
from orthantsk._typing import Array


def from_arrays(arrays: dict[str, Array]) -> Sparse:
    """One problem, with the node of each of its `coordinates`.

    It has a `band`, or else `starts`, `parents`, `coef` and `noise`. A graph that is not closed has
    a `level` too.
    """
    if "band" in arrays:
        band = Sparse.from_band(arrays["band"])
        return replace(band, graph=replace(band.graph, coordinates=arrays["coordinates"]))
    graph = Graph(
        starts=arrays["starts"], parents=arrays["parents"], coordinates=arrays["coordinates"]
    )
    coef, noise = arrays["coef"][None], arrays["noise"][None]
    if "level" in arrays:
        return Incomplete(graph=graph, coef=coef, noise=noise, level=arrays["level"][None])
    return Sparse(graph=graph, coef=coef, noise=noise)
