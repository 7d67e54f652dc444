"""All that the union sampler needs, computed once and shared by every repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.methods.simulation.scale_proposal import ScaleProposal
from orthantsk._engine.methods.union.clusters import Lines
from orthantsk._engine.methods.union.scale import failure_proposal
from orthantsk._engine.methods.union.walls import Walls
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.stacks import take_rows
from orthantsk._typing import Array, Poll

# A wall's weight is its cluster's size to this power. At -1 every cluster is drawn as often as it
# fails, which is best if clusters have fixed sizes. Their sizes vary, and on random factor, tree
# and chain problems -0.75 had the least variance in the worst case.
_WEIGHT_POWER = -0.75


@dataclass(frozen=True, kw_only=True)
class UnionPlan:
    """A stack of boxes with unit variances. Arrays are (n, d) in the lines' order, unless noted."""

    lines: Lines
    lower: Array
    upper: Array
    weight: Array
    wall_index: Array
    """(n, 2 d), like the next two: a node, plus d for its lower wall. Absent walls come last."""
    wall_level: Array
    wall_weight: Array
    log_factor: Array
    """(n,), to be added to each log estimate."""
    law: ScaleLaw
    scale: ScaleProposal

    def take(self, rows: Array) -> UnionPlan:
        """The problems at increasing, distinct positions."""
        return self if len(rows) == len(self.lower) else take_rows(self, rows)


def union_plan(walls: Walls, log_factor: Array, poll: Poll) -> UnionPlan:
    """The plan for the walls of boxes that `drawn_in` returned, with its `log_factor`."""
    lines = walls.clusters.lines(poll)
    upper, lower, weight = (
        np.take_along_axis(x, lines.order, axis=1)
        for x in (*np.split(walls.level, 2, axis=1), walls.clusters.size**_WEIGHT_POWER)
    )
    # Walls of like weight stand together, so that evenly spread points stratify the weights.
    level, wall_weight = np.hstack([upper, lower]), np.tile(weight, 2)
    rank = np.where(level < np.inf, np.round(np.log(wall_weight), 2), np.inf)
    wall_index = rank.argsort(axis=1, kind="stable")
    return UnionPlan(
        lines=lines,
        lower=-lower,
        upper=upper,
        weight=weight,
        wall_index=wall_index,
        wall_level=np.take_along_axis(level, wall_index, axis=1),
        wall_weight=np.take_along_axis(wall_weight, wall_index, axis=1),
        log_factor=log_factor,
        law=walls.law,
        scale=failure_proposal(walls.law, level, wall_weight, walls.knots),
    )
