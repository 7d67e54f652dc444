"""Many Cholesky factors of one sparse pattern, with the entries of their inverses."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from orthantsk._engine.model.box import SingularError
from orthantsk._engine.model.gaussians.sparse.cholesky import Analysis
from orthantsk._kernels.supernodes import Supernodes
from orthantsk._typing import Array

_FULL_ENOUGH = 0.7  # a column joins a block if it has this share of the block's rows


def _tops(starts: Array, parents: Array) -> Array:
    """The first node of each supernode, in the order of an `Analysis`."""
    counts = np.diff(starts)
    last_parents = np.where(counts > 0, np.append(parents, [0])[starts[1:] - 1], -2)
    tops, height = [], 0
    for node, (count, parent) in enumerate(zip(counts.tolist(), last_parents.tolist())):
        if parent != node - 1 or count < _FULL_ENOUGH * height:
            tops.append(node)
            height = count
        height += 1
    return np.array(tops, dtype=np.intp)


class Layout:
    """Where a symmetric matrix's entries, and its factor's, lie in one flat array.

    `_kernels/supernodes.pyx` describes that array.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        analysis, n = Analysis.of(pattern), pattern.shape[0]
        analysis.require_memory(f"A model of {n:,} dependent variables", "Use fewer of them.")
        starts, parents = analysis.pattern()
        # An analysis lists the nodes from the last to be eliminated, so everything is reversed.
        tops = _tops(starts, parents)
        ends = np.append(tops[1:], n)
        blocks = [
            np.append(parents[starts[top] : starts[top + 1]], np.arange(top, end))
            for top, end in zip(tops.tolist(), ends.tolist())
        ]
        rows = n - 1 - np.concatenate(blocks)[::-1]
        widths, self.heights = (ends - tops)[::-1], np.array([len(x) for x in blocks[::-1]])
        self.first, self.starts, self.offsets = (
            np.append(0, x).cumsum(dtype=np.intp)
            for x in (widths, self.heights, widths.astype(np.int64) * self.heights)
        )
        supernodes = np.arange(len(tops), dtype=np.intp)
        self.owner, self.size = supernodes.repeat(widths), int(self.offsets[-1])
        self.order = analysis.order[::-1]
        self.position = self.order.argsort()
        self.keys = supernodes.repeat(self.heights).astype(np.int64) * n + rows
        self.kernel = Supernodes(
            self.first, self.starts, rows.astype(np.int32), self.offsets, self.owner
        )
        self.diagonal = self.places(np.arange(n), np.arange(n))

    def places(self, rows: Array, columns: Array) -> Array:
        """Of entries in the pattern. An entry and its mirror image have the same place."""
        rows, columns = self.position[rows], self.position[columns]
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        owner = self.owner[columns]
        found = self.keys.searchsorted(owner.astype(np.int64) * len(self.owner) + rows)
        column_start = self.offsets[owner] + (columns - self.first[owner]) * self.heights[owner]
        return np.asarray(column_start + found - self.starts[owner])

    def packed(self, places: Array, entries: Array) -> Array:
        """The sum of some entries, among which are both of each pair of mirror images."""
        values = np.bincount(places.ravel(), entries.ravel() / 2, self.size)
        values[self.diagonal] *= 2
        return values


class Cholesky:
    """Of a packed matrix, which it overwrites."""

    def __init__(self, layout: Layout, values: Array) -> None:
        self.layout, self.factor = layout, values
        if not layout.kernel.factorise(values) or not np.isfinite(values[layout.diagonal]).all():
            raise SingularError("the precision is singular")
        self.log_det = 2 * float(np.log(values[layout.diagonal]).sum())

    @cached_property
    def inverse(self) -> Array:
        """Packed like the matrix."""
        return self.layout.kernel.inverse(self.factor)

    def solve(self, vector: Array) -> Array:
        found = vector[self.layout.order]
        self.layout.kernel.solve(self.factor, found)
        return found[self.layout.position]
