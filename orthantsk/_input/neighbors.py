"""The order of scattered points in Vecchia's approximation, and the neighbours of each."""

import heapq

import numpy as np
import scipy
from scipy import sparse

from orthantsk._kernels.graphs import parents_first
from orthantsk._typing import Array

# A point's neighbours around a hole may have gaps this many times smaller than its own.
_FINER = 2.0
_GROWTH = 1.25  # one k-d tree serves the next points until their number has grown by this factor


def _maximin(points: Array, distance: Array) -> tuple[list[int], list[float]]:
    """Each next point is the furthest from those before. Returns them and those distances."""
    tree, order, gaps = scipy.spatial.cKDTree(points), [], []
    heap = [(-gap, k) for k, gap in enumerate(distance.tolist())]
    heapq.heapify(heap)
    while heap:
        stale, k = heapq.heappop(heap)
        gap = float(distance[k])
        if gap < -stale:
            heapq.heappush(heap, (-gap, k))
            continue
        order.append(k)
        gaps.append(gap)
        if gap > 0:
            near = np.array(tree.query_ball_point(points[k], gap))
            offsets = points[near] - points[k]
            lengths = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
            distance[near] = np.minimum(distance[near], lengths)
    return order, gaps


def coarse_to_fine(points: Array, first: Array) -> tuple[Array, Array]:
    """The maximin order of points (d, p), with those marked in `first` (d,) before the rest.

    Also each one's distance from those before it, in that order.
    """
    order, gaps = np.zeros(0, dtype=np.intp), np.zeros(0)
    for members in (np.flatnonzero(first), np.flatnonzero(~first)):
        if not len(members):
            continue
        own = points[members]
        if len(order):
            distance = scipy.spatial.cKDTree(points[order]).query(own)[0]
        else:
            centre = np.square(own - own.mean(axis=0)).sum(axis=1).argmin()
            distance = np.linalg.norm(own - own[centre], axis=1)
            distance[centre] = np.inf
        own_order, own_gaps = _maximin(own, distance)
        order, gaps = np.append(order, members[own_order]), np.append(gaps, own_gaps)
    return order, gaps


def nearest_earlier(points: Array, n_neighbors: int) -> sparse.csr_array:
    """A pattern (d, d) whose row k marks the `n_neighbors` nearest of the points before k."""
    size = len(points)
    found = np.full((size, n_neighbors), -1, dtype=np.int32)
    start = min(n_neighbors + 1, size)
    found[:start] = np.where(np.tri(start, n_neighbors, -1), np.arange(n_neighbors), -1)
    while start < size:
        end = min(int(start * _GROWTH) + 1, size)
        tree, rows, count = scipy.spatial.cKDTree(points[:end]), np.arange(start, end), n_neighbors
        while len(rows):
            count = min(int(count * _GROWTH**2) + 2, end)
            near = tree.query(points[rows], count)[1]
            earlier = near < rows[:, None]
            earlier &= earlier.cumsum(axis=1) <= n_neighbors
            done = earlier.sum(axis=1) == n_neighbors
            found[rows[done]] = near[done][earlier[done]].reshape(-1, n_neighbors)
            rows = rows[~done]
        start = end
    exists = found >= 0
    starts = np.append(0, exists.sum(axis=1)).cumsum(dtype=np.intp)
    return sparse.csr_array((np.ones(starts[-1], bool), found[exists], starts), shape=(size, size))


def across_holes(points: Array, gaps: Array, n_first: int, n_neighbors: int) -> sparse.csr_array:
    """More neighbours for the points after the first `n_first`, as in `nearest_earlier`.

    A point in a hole among the first points has its nearest neighbours bunched on one side. The
    extra ones are the nearest among points that are about as widely spaced as itself, so they lie
    all round it.
    """
    is_first = np.arange(len(points)) < n_first
    by_gap = np.argsort(-gaps * np.where(is_first, _FINER, 1), kind="stable")
    edges = nearest_earlier(points[by_gap], n_neighbors).tocoo()
    rows, columns = by_gap[edges.row], by_gap[edges.col]
    kept = ~is_first[rows] & (columns < rows)
    return sparse.csr_array((edges.data[kept], (rows[kept], columns[kept])), shape=edges.shape)


def region_by_region(points: Array, pattern: sparse.csr_array) -> Array:
    """An order that keeps each point after its neighbours, but finishes one region at a time.

    The law is the same in any such order. In this one the pass has few values to keep, and a
    resampling weighs one region rather than all of them.
    """
    tour = scipy.spatial.cKDTree(points, leafsize=1).indices.astype(np.intp, copy=False)
    return parents_first(pattern.indptr.astype(np.intp), pattern.indices.astype(np.int32), tour)
