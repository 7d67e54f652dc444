"""Drawing r from a table, and looking after it when the particles are resampled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from orthantsk._engine.gaussians.interface import Paths
from orthantsk._engine.gaussians.sparse.backward import History
from orthantsk._engine.law import ScaleProposal, to_scale
from orthantsk._engine.proposal.plan import Plan
from orthantsk._engine.scale.backward import trace_back_with_scale
from orthantsk._engine.scale.move import move_scale
from orthantsk._engine.scale.tables import Table
from orthantsk._engine.stacks import take_rows
from orthantsk._kernels.curves import LOG_RANGE
from orthantsk._kernels.points import Points
from orthantsk._kernels.sequential import Pass
from orthantsk._kernels.tables import start_particles
from orthantsk._typing import Array, Poll

if TYPE_CHECKING:
    from orthantsk._engine.scale.mixture import Mixture

_SCALES_AT_ONCE = 2**14  # so that the first weights stay in cache


@dataclass(frozen=True, kw_only=True)
class TabledScale(ScaleProposal):
    """A `table` of t for each problem, and the look-ahead at its knots if there is one."""

    law: Mixture
    table: Table
    ahead: Array | None = None
    trusted: Array | None = None
    """(n, 2): the first and last knots of the look-ahead. Particles beyond them are spared."""
    stray_variance: Array | float = 0.0
    n_uniforms = 1

    @classmethod
    def trusting(
        cls, law: Mixture, table: Table, ahead: Array, trusted: Array, stray_variance: Array
    ) -> TabledScale:
        """With a look-ahead, which this overwrites where it is not trusted."""
        places = np.arange(table.knots.shape[1])
        beyond = (places < trusted[:, :1]) | (places > trusted[:, 1:])
        np.copyto(ahead, -1e300, where=beyond[:, None])
        return cls(
            law=law, table=table, ahead=ahead, trusted=trusted, stray_variance=stray_variance
        )

    def take(self, rows: Array) -> TabledScale:
        return take_rows(self, rows)

    def typical(self) -> Array:
        return to_scale(self.table.mode())

    def repeat_groups(self, keys: Array, m: int) -> list[Array]:
        step = max(_SCALES_AT_ONCE // (len(keys) * m), 1)
        return [keys[:, at : at + step].copy() for at in range(0, keys.shape[1], step)]

    def draw(self, keys: Array, points: Points, m: int, log_norm: Array | None = None) -> Array:
        drawn = self.table.invert(points.uniforms(keys.ravel(), 0, m).reshape(len(keys), -1))
        start_particles(drawn, self.law.log_density(drawn[0]), log_norm, *LOG_RANGE)
        return drawn.reshape(3, *keys.shape, m)

    def start(self, plan: Plan, keys: Array, points: Points, m: int) -> Array:
        return self.draw(keys, points, m, plan.log_norm)

    def log_constant(self, plan: Plan) -> float:
        return 0.0

    def _at(self, row: int, n_steps: int, position: Array) -> Array | float:
        if self.ahead is None or self.trusted is None:
            return 0.0
        first, last = self.trusted[row].astype(np.intp)
        values = self.ahead[row, n_steps - 1, first : last + 1]
        return np.interp(position, np.arange(first, last + 1), values, -np.inf, -np.inf)

    def _positions(self, row: int, t: Array) -> Array:
        knots = self.table.knots[row]
        return np.interp(t, knots, np.arange(len(knots)))

    def ahead_at(self, row: int, n_steps: int, t: Array) -> Array | float:
        """The log weight that is still to come for particles with these values of t."""
        return 0.0 if self.ahead is None else self._at(row, n_steps, self._positions(row, t))

    def look_ahead(self, row: int, n_steps: int, particles: Pass) -> Array | float:
        return self._at(row, n_steps, particles.position)

    def spared(self, row: int, particles: Pass) -> Array:
        if self.trusted is None:
            return super().spared(row, particles)
        first, last = self.trusted[row]
        beyond = (particles.position < first) | (particles.position > last)
        return np.flatnonzero(beyond & (particles.log_weight > -np.inf))

    def resample(self, weights: Array, scheme: Callable[[Array], Array], particles: Pass) -> Array:
        # In order of scale, so that each range of scales keeps its share of the particles.
        order = np.argsort(particles.scale, kind="stable")
        return order[scheme(weights[order])]

    def inherit(self, ancestors: Array, particles: Pass) -> None:
        particles.scale[:] = particles.scale[ancestors]
        particles.position[:] = particles.position[ancestors]

    def move(self, paths: Paths, row: int, n_steps: int, rng: np.random.Generator) -> None:
        move_scale(self, paths, row, n_steps, rng)

    def locate(self, row: int, particles: Pass) -> None:
        position = self._positions(row, np.log(particles.scale))
        if self.trusted is not None:  # rounding must not carry a particle across an end
            position, spared = np.clip(position, *self.trusted[row]), self.spared(row, particles)
            position[spared] = particles.position[spared]
        particles.position[:] = position

    def trace_back(
        self, paths: Paths, history: History, rng: np.random.Generator, poll: Poll
    ) -> None:
        trace_back_with_scale(self, paths, history, rng, poll)

    def to_values(self, centred: Array, mean: Array, scale: Array) -> None:
        centred += mean[0]
        centred /= scale[:, None]
        centred += mean[1]
