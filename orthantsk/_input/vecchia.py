"""Vecchia's approximation: each point depends on a few near ones that come before it.

A nugget would hide the smooth field from a point's neighbours wherever they lie close together.
There the field is a latent node, and the coordinate is that node plus noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthantsk._input.neighbors import (
    across_holes,
    coarse_to_fine,
    nearest_earlier,
    region_by_region,
)
from orthantsk._input.variables import Variables, not_positive_definite
from orthantsk._kernels.regression import regress
from orthantsk._runtime import memory
from orthantsk._typing import Array

KEPT = 0.01  # a latent node keeps this share of its nugget, which steadies very smooth kernels
_NODES_AT_ONCE = 24  # so many nodes share most of their neighbours, and so one call of the kernel
_COPIES = 12  # copies of the coefficients, at the peak of an estimate


@dataclass(frozen=True, kw_only=True)
class Regressions:
    """Node k is `links` (n, n) times the nodes before it, plus noise with a `variance` (n,).

    Variable `order[k]` is that node plus noise with the variance `rest[k]`, which may be 0.
    """

    order: Array
    links: sparse.csr_array
    variance: Array
    rest: Array
    level: Array
    """(n,): approximate marginal deviations of the nodes."""

    def graph(self, shown: Array | None = None) -> dict[str, Array]:
        """The arrays of `from_arrays`, for all the variables or those marked in `shown` (n,).

        Each node that has a `rest` of noise is followed by its coordinate.
        """
        shown = np.ones(len(self.order), dtype=bool) if shown is None else shown
        has_leaf = (self.rest > 0) & shown[self.order]
        last = np.arange(len(has_leaf), dtype=np.intp) + np.cumsum(has_leaf, dtype=np.intp)
        node, size, edges = last - has_leaf, last[-1] + 1, self.links.tocoo()
        rows = np.append(node[edges.row], last[has_leaf])
        columns = np.append(node[edges.col], node[has_leaf])
        entries = np.append(edges.data, np.ones(np.count_nonzero(has_leaf)))
        links = sparse.csr_array((entries, (rows, columns)), shape=(size, size))
        links.sort_indices()
        noise, level = np.empty((2, size))
        noise[last], level[last] = np.sqrt(self.rest), np.sqrt(self.level**2 + self.rest)
        noise[node], level[node] = np.sqrt(self.variance), self.level
        return {
            "starts": links.indptr.astype(np.intp),
            "parents": links.indices.astype(np.int32),
            "coef": links.data,
            "noise": noise,
            "coordinates": last[self.order.argsort()][shown],
            "level": level,
        }


def _neighbours(places: Array, first: Array, n_neighbors: int) -> tuple[Array, sparse.csr_array]:
    """An order of the places (n, p), and the pattern of each one's neighbours in it."""
    order, gaps = coarse_to_fine(places, first)
    pattern = nearest_earlier(places[order], n_neighbors)
    if first.any() and not first.all():
        pattern += across_holes(places[order], gaps, int(first.sum()), n_neighbors)
    local = region_by_region(places[order], pattern)
    pattern = pattern[local][:, local]
    pattern.sort_indices()
    return order[local], pattern


def blocks(starts: Array, parents: Array) -> Iterator[tuple[int, int, Array, Array]]:
    """Runs of nodes: their start and end, they and their parents, and each one's place in those."""
    size = len(starts) - 1
    place = np.empty(size, dtype=np.intp)
    for start in range(0, size, _NODES_AT_ONCE):
        end = min(start + _NODES_AT_ONCE, size)
        members = np.union1d(parents[starts[start] : starts[end]], np.arange(start, end))
        place[members] = np.arange(len(members))
        yield start, end, members, place


def regressions(
    variables: Variables,
    n_neighbors: int,
    first: Array | None = None,
    kept: float = KEPT,
    all_latent: bool = False,
) -> Regressions:
    """Each variable's regression on its neighbours. Those marked in `first` (n,) come first.

    Unless `all_latent`, a node includes its nugget where that is too small to hide the field.
    """
    size = len(variables)
    n_neighbors = max(min(n_neighbors, size - 1), 1)
    memory.require(
        _COPIES * size * (n_neighbors + 20) + 8 * (_NODES_AT_ONCE + 2 * n_neighbors) ** 2,
        f"n_neighbors={n_neighbors} at {size} points",
        "Use fewer neighbours.",
    )
    first = np.zeros(size, dtype=bool) if first is None else first
    order, pattern = _neighbours(variables.places, first, n_neighbors)
    nugget = variables.nugget[order]
    least = np.maximum(kept * nugget, variables.jitter[order])
    most = least if all_latent else nugget

    starts, parents = pattern.indptr.astype(np.intp), pattern.indices.astype(np.int32)
    coef, (variance, white) = np.empty(len(parents)), np.empty((2, size))
    for start, end, members, place in blocks(starts, parents):
        smooth = variables.between(order[members], order[members])
        failed = regress(
            smooth, place, starts, parents, start, end, most, least, white, coef, variance
        )
        if failed >= 0:
            raise not_positive_definite(f"the points near {variables.points[order[failed]]}")
    return Regressions(
        order=order,
        links=sparse.csr_array((coef, pattern.indices, pattern.indptr), shape=pattern.shape),
        variance=variance,
        rest=nugget - white,
        level=np.sqrt(variables.variances[order] - nugget + white),
    )
