"""A proposal for a Student's r that is smooth in its centre and in the degrees of freedom."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from orthantsk._engine.methods.simulation.scale_proposal import (
    ScaleProposal,
    groups_of_repeats,
    own_proposal,
)
from orthantsk._engine.model.laws.interface import ScaleLaw, to_scale
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.stacks import take_rows
from orthantsk._kernels.curves import LOG_RANGE
from orthantsk._kernels.points import Points
from orthantsk._kernels.tables import start_particles
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class LogisticScale(ScaleProposal):
    """log r is logistic about `centre` (n,), and a little wider than under the law itself."""

    law: Student
    centre: Array
    n_uniforms = 1

    def take(self, rows: Array) -> LogisticScale:
        return take_rows(self, rows)

    def typical(self) -> Array:
        return to_scale(self.centre)[:, None]

    def repeat_groups(self, keys: Array, m: int) -> list[Array]:
        return groups_of_repeats(keys, m)

    def draw(self, keys: Array, points: Points, m: int, log_norm: Array | None = None) -> Array:
        df = self.law.df
        # The second term keeps the left tail as heavy as the law's, which falls like r ** df.
        spread = math.sqrt(0.2 / df + 1 / df**2)
        uniforms = points.uniforms(keys.ravel(), 0, m).reshape(len(keys), -1)
        below, above = np.log(uniforms), np.log1p(-uniforms)
        t = self.centre[:, None] + spread * (below - above)
        t = np.minimum(t, math.log(4 + 1e6 / df) / 2)  # a weight is 0 by then, and could overflow
        drawn = np.stack([t, np.zeros_like(t), below + above - math.log(spread)])
        start_particles(drawn, self.law.log_density(t), log_norm, *LOG_RANGE)
        return drawn.reshape(3, *keys.shape, m)

    def log_constant(self, log_norm: Array) -> float:
        return 0.0


def smooth_proposal(law: ScaleLaw, centre: Array) -> ScaleProposal:
    """For n problems. Only a Student's moves to the values `centre` (n,) of log r."""
    if isinstance(law, Student):
        return LogisticScale(law=law, centre=centre)
    return own_proposal(law, len(centre))
