"""The pattern of an autoregression: which earlier nodes each node depends on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from orthantsk._kernels import graphs as kernels
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Graph:
    """Node k has the parents parents[starts[k] : starts[k + 1]], which increase and precede it.

    It is closed if, of any two parents of a node, the earlier is a parent of the later. Then a
    Gaussian keeps its graph under sites. A band, a factor model whose factors come first and are
    linked, and the pattern of a Cholesky factor are all closed. Vecchia's graph is not.
    """

    starts: Array
    parents: Array
    """32-bit integers."""
    coordinates: Array | None = None
    """The node of each of the caller's coordinates, if some nodes are latent or out of order."""
    kind: Literal["band", "factors", "field"] = "field"
    """On a band each node depends on the latest few alone. Under factors it depends on the first
    few alone."""

    @classmethod
    def band(cls, size: int, reach: int) -> Graph:
        """Each node depends on the `reach` before it."""
        parents = np.arange(size, dtype=np.int32)[:, None] + np.arange(-reach, 0, dtype=np.int32)
        counts = np.minimum(np.arange(size), reach)
        starts = np.append(0, counts).cumsum(dtype=np.intp)
        return cls(starts=starts, parents=parents[parents >= 0], kind="band")

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def children(self) -> Array:
        """The node that each edge leads into."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    @cached_property
    def edges_out(self) -> tuple[Array, Array, Array]:
        """The edges sorted by parent: where each parent's start, their children, their indices."""
        edges = np.argsort(self.parents, kind="stable")
        counts = np.bincount(self.parents, minlength=self.size)
        return np.append(0, counts).cumsum(dtype=np.intp), self.children()[edges], edges

    @cached_property
    def _last_child(self) -> Array:
        return kernels.last_children(self.starts, self.parents)

    @cached_property
    def _furthest(self) -> Array:
        return np.maximum.accumulate(self._last_child)

    @cached_property
    def has_children(self) -> Array:
        return self._last_child > np.arange(self.size)

    @cached_property
    def _frontier_slots(self) -> Array:
        return kernels.assign_slots(self._last_child)

    @cached_property
    def _blanket_slots(self) -> Array:
        last = kernels.last_among_relatives(self.starts, self.parents, self._last_child)
        return kernels.assign_slots(last)

    def slots(self, moved: bool = False) -> Array:
        """Each node's row in a pass that stores only the `frontier`.

        If a field is `moved`, the pass also stores the nodes that a Gibbs sweep needs.
        """
        return self._blanket_slots if moved and self.kind == "field" else self._frontier_slots

    def window(self, cut: int) -> range:
        """The nodes before `cut`, from the first that a later one depends on."""
        return range(min(int(np.searchsorted(self._furthest, cut)), cut), cut)

    def frontier(self, cut: int) -> Array:
        """The nodes before `cut` that later ones depend on."""
        first = self.window(cut).start
        return first + np.flatnonzero(self._last_child[first:cut] >= cut)

    def seam(self, cut: int) -> range:
        """The nodes from `cut` on, up to the last that depends on an earlier one."""
        return range(cut, int(self._furthest[cut - 1]) + 1)
