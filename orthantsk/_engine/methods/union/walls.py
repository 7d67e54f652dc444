"""The walls of a box: how far off they are, and how often they fail."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.methods.union.clusters import Clusters
from orthantsk._engine.methods.union.dense_clusters import DenseClusters
from orthantsk._engine.methods.union.scale import locate_failures, log_failures
from orthantsk._engine.methods.union.sparse_clusters import SparseClusters
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._kernels.boxes import nearest_walls
from orthantsk._typing import Array, Poll


def levels(box: Box) -> Array:
    """The distances to the upper walls, then the lower ones, in deviations: (n, 2 d)."""
    return np.hstack([box.upper, -box.lower]) / np.tile(box.gaussian.deviations(), 2)


def drawn_in(box: Box) -> tuple[Box, Array]:
    """The box with remote walls brought nearer, and the log (n,) of the factor to undo that."""
    nearest = nearest_walls(box.lower, box.upper, box.gaussian.deviations())[0]
    shrink, log_factor = box.law.nearer_walls(nearest)
    return replace(box.given(shrink), law=box.law), log_factor


def _clusters(gaussian: Gaussian, level: Array, poll: Poll) -> Clusters:
    if isinstance(gaussian, Sparse):
        return SparseClusters.of(gaussian.process, level)
    return DenseClusters.of(gaussian.matrices("A complement"), level, poll)


@dataclass(frozen=True, kw_only=True)
class Walls:
    """The walls of a stack whose boxes hold the centre, and their clusters at a typical scale."""

    level: Array
    """From `levels`."""
    clusters: Clusters
    law: ScaleLaw
    knots: Array
    """Knots in t that cover the scales at which walls fail, from `locate_failures`."""

    @classmethod
    def of(cls, box: Box, poll: Poll) -> Walls:
        level = levels(box)
        knots, scale = locate_failures(box.law, level)
        clusters = _clusters(box.gaussian, level * scale, poll)
        return cls(level=level, clusters=clusters, law=box.law, knots=knots)

    def take(self, rows: Array) -> Walls:
        return self if len(rows) == len(self.level) else take_rows(self, rows)

    def log_complement(self) -> Array:
        """The log mean number of failing clusters: de Caen's lower bound, if sizes are right."""
        return log_failures(self.law, self.level, np.tile(1 / self.clusters.size, 2), self.knots)
