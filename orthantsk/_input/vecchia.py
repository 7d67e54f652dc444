"""Vecchia's approximation: each point depends on a few near ones that come before it.

A nugget would hide the smooth field from a point's neighbours wherever they lie close together.
There the field is a latent node, and the coordinate is that node plus noise.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy import sparse

from orthantsk._engine.gaussians.sparse.stored import from_arrays
from orthantsk._input import arrays
from orthantsk._input.kernels import Kernel
from orthantsk._input.metric import isotropic
from orthantsk._input.neighbors import (
    across_holes,
    coarse_to_fine,
    nearest_earlier,
    region_by_region,
)
from orthantsk._kernels.regression import regress
from orthantsk._runtime import memory
from orthantsk._runtime.workers import numerics
from orthantsk._typing import Array

_JITTER = 1e-10  # of a variance: the least white noise, which keeps the regressions regular
_KEPT = 0.01  # of its nugget, a latent node keeps this share, which steadies very smooth kernels
_NODES_AT_ONCE = 24  # they share most of their neighbours, and so one call of the kernel
_N_CHECKED = 16  # points whose correlations with all the others are checked
_POOR = 0.05  # an error in a correlation that deserves a warning
_COPIES = 12  # of the coefficients, at the peak of an estimate


def _distinct(points: Array, nugget: Array) -> tuple[Array, Array]:
    """Equal points without a nugget are one variable. Returns one of each, and each point's."""
    apart = np.where(nugget > 0, np.arange(len(points)), -1)
    rows = np.column_stack([points + 0.0, apart])  # the sum turns -0.0 into 0.0
    _, chosen, variable = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return chosen, variable.ravel()


def _regressions(
    kernel: Kernel, points: Array, pattern: sparse.csr_array, nugget: Array, least: Array
) -> tuple[Array, Array, Array]:
    """The coefficient on each edge, and each node's conditional variance and white noise."""
    starts, parents = pattern.indptr.astype(np.intp), pattern.indices.astype(np.int32)
    coef, place = np.empty(len(parents)), np.empty(len(points), dtype=np.intp)
    variance, white = np.empty((2, len(points)))
    for first in range(0, len(points), _NODES_AT_ONCE):
        end = min(first + _NODES_AT_ONCE, len(points))
        members = np.union1d(parents[starts[first] : starts[end]], np.arange(first, end))
        place[members] = np.arange(len(members))
        smooth = kernel.between(points[members], points[members])
        failed = regress(
            smooth, place, starts, parents, first, end, nugget, least, white, coef, variance
        )
        if failed >= 0:
            raise ValueError(
                f"kernel is not positive definite on the points near {points[failed]}. If that is "
                "due to rounding, add a small nugget."
            )
    return coef, variance, white


def _with_leaves(
    links: sparse.csr_array, variance: Array, total: Array, rest: Array
) -> dict[str, Array]:
    """The graph, in which each node that has a `rest` of noise is followed by its coordinate."""
    latent = np.flatnonzero(rest > 0)
    shown = np.arange(len(rest)) + np.cumsum(rest > 0)
    node, size, edges = shown - (rest > 0), shown[-1] + 1, links.tocoo()
    rows = np.append(node[edges.row], shown[latent])
    columns = np.append(node[edges.col], node[latent])
    entries = np.append(edges.data, np.ones(len(latent)))
    links = sparse.csr_array((entries, (rows, columns)), shape=(size, size))
    links.sort_indices()
    noise, level = np.empty((2, size))
    noise[shown], level[shown] = np.sqrt(rest), np.sqrt(total)
    noise[node], level[node] = np.sqrt(variance), np.sqrt(total - rest)
    return {
        "starts": links.indptr.astype(np.intp),
        "parents": links.indices.astype(np.int32),
        "coef": links.data,
        "noise": noise,
        "coordinates": shown,
        "level": level,
    }


def _graph(
    kernel: Kernel, points: Array, extra: Array, observed: Array, n_neighbors: int
) -> dict[str, Array]:
    """The arrays of `from_arrays`, for points (d, p) with `extra` white noise (d,).

    The `observed` points (d,) go first, so that the others are regressed on them.
    """
    n_neighbors = max(min(n_neighbors, len(points) - 1), 1)
    memory.require(
        _COPIES * len(points) * (n_neighbors + 20) + 8 * (_NODES_AT_ONCE + 2 * n_neighbors) ** 2,
        f"n_neighbors={n_neighbors} at {len(points)} points",
        "Use fewer neighbours.",
    )
    smooth, nugget = kernel.variances(points)
    nugget += extra
    if not (total := smooth + nugget).all():
        raise ValueError(
            f"kernel gives {arrays.place('points', total == 0)} no variance. Leave that point out, "
            "or add a nugget."
        )
    chosen, variable = _distinct(points, nugget)
    observed = np.bincount(variable, observed) > 0
    places = isotropic(kernel, points[chosen])

    order, gaps = coarse_to_fine(places, observed)
    pattern = nearest_earlier(places[order], n_neighbors)
    if observed.any() and not observed.all():
        pattern += across_holes(places[order], gaps, int(observed.sum()), n_neighbors)
    local = region_by_region(places[order], pattern)
    pattern, order = pattern[local][:, local], order[local]
    pattern.sort_indices()

    chosen = chosen[order]
    floor = _JITTER * smooth[chosen]
    nugget = np.maximum(nugget[chosen], floor)
    least = np.where(observed[order], nugget, np.maximum(_KEPT * nugget, floor))
    coef, variance, white = _regressions(kernel, points[chosen], pattern, nugget, least)
    links = sparse.csr_array((coef, pattern.indices, pattern.indptr), shape=pattern.shape)
    graph = _with_leaves(links, variance, smooth[chosen] + nugget, nugget - white)
    graph["coordinates"] = graph["coordinates"][order.argsort()[variable]]
    return graph


def _error(kernel: Kernel, points: Array, graph: dict[str, Array]) -> float:
    """The largest error in the covariances of a few points with all, as a correlation."""
    gaussian, nodes = from_arrays(graph), graph["coordinates"]
    sd, worst = graph["level"][nodes], 0.0
    for k in np.random.default_rng(0).permutation(len(points))[:_N_CHECKED]:
        exact = kernel.between(points[k : k + 1].copy(), points.copy())[0]
        exact[k] = sd[k] ** 2
        unit_vector = np.zeros((1, gaussian.size))
        unit_vector[0, nodes[k]] = 1
        errors = np.abs(gaussian.times(unit_vector)[0, nodes] - exact) / sd / sd[k]
        worst = max(worst, float(np.nan_to_num(errors, nan=np.inf).max()))
    return worst


def approximate(
    kernel: Kernel, points: Array, nugget: Array, observed: Array, n_neighbors: int
) -> tuple[dict[str, Array], float]:
    """`_graph` and its `_error`, with a warning if that is large."""
    with numerics():
        graph = _graph(kernel, points, nugget, observed, n_neighbors)
        error = _error(kernel, points, graph)
    if error > _POOR:
        warnings.warn(
            f"With n_neighbors={n_neighbors}, the approximation is off by {error:.2g} in some "
            "correlations, and results are for the approximation. Raise n_neighbors or add a "
            "nugget, and see whether they change.",
            stacklevel=3,
        )
    return graph, error
