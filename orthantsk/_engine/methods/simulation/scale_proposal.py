"""Drawing r from a table, and looking after it when the particles are resampled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from orthantsk._engine.methods.simulation.tables import Table, tabulate
from orthantsk._engine.model.laws.interface import ScaleLaw, to_scale
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._kernels.curves import LOG_RANGE
from orthantsk._kernels.points import Points
from orthantsk._kernels.sequential import Pass
from orthantsk._kernels.tables import start_particles
from orthantsk._typing import Array

_SCALES_AT_ONCE = 2**14  # so that the first weights stay in cache
_ONE, _FOUR_ONES = np.ones((1, 1)), np.ones((4, 1))
_NOBODY = np.zeros(0, dtype=np.intp)


def groups_of_repeats(keys: Array, m: int) -> list[Array]:
    """`ScaleProposal.repeat_groups`, for any proposal that draws."""
    step = max(_SCALES_AT_ONCE // (len(keys) * m), 1)
    return [keys[:, at : at + step].copy() for at in range(0, keys.shape[1], step)]


class ScaleProposal:
    """How particles get their r. This is the normal's, whose r is always 1."""

    n_uniforms = 0
    ahead: Array | None = None
    """(n, steps, knots): after each step and at each knot, the log weight that is still to come."""
    stray_variance: Array | float = 0.0
    """(n,): the part of a weight's relative variance due to scales where the sites fit badly."""

    def take(self, rows: Array) -> ScaleProposal:
        return self

    def under(self, law: ScaleLaw) -> ScaleProposal:
        """The same draws, weighted for another law of the same kind."""
        return self

    def typical(self) -> Array:
        """A likely r, as a column that broadcasts to (n, 1)."""
        return _ONE

    def repeat_groups(self, keys: Array, m: int) -> list[Array]:
        """The columns of `keys` (n, repeats), in groups whose m scales may be drawn at once."""
        return [np.ascontiguousarray(keys)]

    def draw(
        self, keys: Array, points: Points, m: int, log_norm: Array | None = None
    ) -> Array | None:
        """Log weights, scales and positions in a table: (3, n, repeats, m), or None for r = 1.

        The weights include the part of a plan's `log_norm` that depends on r.
        """
        return None

    def log_constant(self, log_norm: Array) -> Array | float:
        """The part (n, 1) of a plan's `log_norm` that `draw` leaves out."""
        return log_norm.reshape(-1, 4).dot(_FOUR_ONES)

    def look_ahead(self, row: int, n_steps: int, particles: Pass) -> Array | float:
        """What each particle's log weight is expected to gain through its r."""
        return 0.0

    def spared(self, row: int, particles: Pass) -> Array:
        """The particles, by number, that take no part in resampling. Their look-ahead is -inf."""
        return _NOBODY

    def resample(self, weights: Array, scheme: Callable[[Array], Array], particles: Pass) -> Array:
        """The ancestors that `scheme` picks."""
        return scheme(weights)

    def inherit(self, ancestors: Array, particles: Pass) -> None:
        """Give the particles their ancestors' r."""

    def locate(self, row: int, particles: Pass) -> None:
        """Update the particles' positions in the table after a move."""

    def to_values(self, centred: Array, mean: Array, scale: Array) -> None:
        """Turn centred draws (m, d) into values of X in place. `mean` (2, d) is affine in r."""
        centred += mean[0] + mean[1]


@dataclass(frozen=True, kw_only=True)
class TabledScale(ScaleProposal):
    """A `table` of t for each problem, and the look-ahead at its knots if there is one."""

    law: Mixture
    table: Table
    ahead: Array | None = None
    trusted: Array | None = None
    """(n, 2): the first and last knots of the look-ahead. Particles beyond are not resampled."""
    stray_variance: Array | float = 0.0
    n_uniforms = 1

    @classmethod
    def trusting(
        cls, law: Mixture, table: Table, ahead: Array, trusted: Array, stray_variance: Array
    ) -> TabledScale:
        """A proposal with the look-ahead `ahead`, which it overwrites where it is not trusted."""
        places = np.arange(table.knots.shape[1])
        beyond = (places < trusted[:, :1]) | (places > trusted[:, 1:])
        np.copyto(ahead, -1e300, where=beyond[:, None])
        return cls(
            law=law, table=table, ahead=ahead, trusted=trusted, stray_variance=stray_variance
        )

    def take(self, rows: Array) -> TabledScale:
        return take_rows(self, rows)

    def under(self, law: ScaleLaw) -> TabledScale:
        return replace(self, law=law)

    def typical(self) -> Array:
        return to_scale(self.table.mode())

    def repeat_groups(self, keys: Array, m: int) -> list[Array]:
        return groups_of_repeats(keys, m)

    def draw(self, keys: Array, points: Points, m: int, log_norm: Array | None = None) -> Array:
        drawn = self.table.invert(points.uniforms(keys.ravel(), 0, m).reshape(len(keys), -1))
        start_particles(drawn, self.law.log_density(drawn[0]), log_norm, *LOG_RANGE)
        return drawn.reshape(3, *keys.shape, m)

    def log_constant(self, log_norm: Array) -> float:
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

    def locate(self, row: int, particles: Pass) -> None:
        position = self._positions(row, np.log(particles.scale))
        if self.trusted is not None:  # rounding must not carry a particle across an end
            position, spared = np.clip(position, *self.trusted[row]), self.spared(row, particles)
            position[spared] = particles.position[spared]
        particles.position[:] = position

    def to_values(self, centred: Array, mean: Array, scale: Array) -> None:
        centred += mean[0]
        centred /= scale[:, None]
        centred += mean[1]


@lru_cache(maxsize=64)
def own_table(law: Mixture) -> Table:
    """The law of t itself, whatever the constraints."""
    table = tabulate(law, np.zeros_like, 1)
    if not law.is_smooth:  # a light mode needs more than its share of the points
        return table
    return Table.of(table.knots, law.log_density(table.knots))


def own_proposal(law: ScaleLaw, n: int) -> ScaleProposal:
    """Drawing r from its own law, for n problems."""
    if not isinstance(law, Mixture):
        return ScaleProposal()
    return TabledScale(law=law, table=own_table(law).take(np.zeros(n, dtype=np.intp)))
