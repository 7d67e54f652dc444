"""Derivatives as integrals over the faces of the box, for P that is not small.

A wall is picked by its marginal density. A draw from the prior then slides along that node's
regression line, to where it leaves the box: at that wall, or at a neighbour's. Several walls' lines
lead to the same point of a face, so they share its weight. The weights are then bounded however
near P is to 1, and however smooth the field is.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from orthantsk._engine import streams, tuning
from orthantsk._engine.methods import walls
from orthantsk._engine.methods.simulation.tables import Table, tabulate
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.interface import ScaleLaw, to_scale
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.model.laws.student_df import drift
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.graph_derivatives import GraphDerivatives, Kinds, n_entries
from orthantsk._engine.sampling.derivatives.parts import (
    Each,
    Levels,
    pooled,
    process_of,
    runs_of,
    unseen,
)
from orthantsk._engine.settings import Settings
from orthantsk._kernels.scores import Sweeps
from orthantsk._typing import Array, Poll

# Of an estimate's points. A draw takes six sweeps, which is more than a point unless P is near 1.
_SHARE, _SHARE_NEAR_ONE = 0.25, 1.0
_NUMBERS_AT_ONCE, _FEWEST_AT_ONCE = 2**18, 32  # in an array of draws, and its fewest draws


class _Picks(NamedTuple):
    """For each draw: its wall's node and side (0 or 1), its r, and the log of its first weight."""

    node: Array
    side: Array
    scale: Array
    log_weight: Array

    def take(self, draws: Array | slice) -> _Picks:
        return _Picks(*(x[draws] for x in self))


def _unit_vectors(size: int, nodes: Array) -> Array:
    vectors = np.zeros((size, len(nodes)))
    vectors[nodes, np.arange(len(nodes))] = 1
    return vectors


@dataclass(frozen=True, kw_only=True)
class _Slider:
    box: Box
    limits: Array
    """(2, d)."""
    table: Table | None
    """A mixture's proposal of log r."""
    sd: Array
    """(d,). The draws are unbiased even if these deviations are not exact."""
    log_prob: float
    n_draws: int

    def _scales(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each draw's r, and the log of its weight."""
        n = self.n_draws
        if self.table is None:
            return np.ones(n), np.zeros(n)
        t, _, log_proposal = self.table.invert((np.arange(n) + rng.random((1, n))) / n)[:, 0]
        return to_scale(t), self.box.law.log_density(t) - log_proposal

    def _picks(self, rng: np.random.Generator) -> _Picks:
        (scale, log_weight), n = self._scales(rng), self.n_draws
        uniforms, chosen = (rng.permutation(n) + rng.random()) / n, np.empty(n, dtype=np.intp)
        levels = (self.limits / self.sd).ravel()
        for r in np.unique(scale):
            draws, log_chances = scale == r, -((r * levels) ** 2) / 2
            log_chances -= log_chances.max()
            below = np.exp(log_chances).cumsum()
            chosen[draws] = below.searchsorted(uniforms[draws] * below[-1], side="right")
            log_weight[draws] += np.log(below[-1]) - log_chances[chosen[draws]]
        side, node = np.divmod(chosen, self.box.size)
        log_weight -= self.log_prob + np.log(n) + walls.LOG_SQRT_2PI
        return _Picks(node, side, scale, log_weight)

    def _slide(
        self, sweeps: Sweeps, picks: _Picks, rng: np.random.Generator
    ) -> tuple[_Picks, Array, Array, Array]:
        """The picks whose lines cross the box, their exits (d, k), and the node and side of each.

        Their weights gain the density along the line, times the node's exact deviation.
        """
        own, draws = picks.node, np.arange(len(picks.node))
        values = rng.standard_normal((self.box.size, len(own)))
        line = _unit_vectors(self.box.size, own)
        sweeps.forwards(values)
        sweeps.backwards(line)
        sweeps.forwards(line)
        sd, sign = np.sqrt(line[own, draws]), walls.SIDES[picks.side]
        line *= sign / sd
        values -= line * (values[own, draws] * sign / sd)
        to_lower, to_upper = ((x[:, None] * picks.scale - values) / line for x in self.limits)
        exits = np.maximum(to_lower, to_upper)
        node = exits.argmin(axis=0)
        end = exits[node, draws]
        kept = np.flatnonzero(np.minimum(to_lower, to_upper).max(axis=0) < end)
        side = (line[node, draws] > 0).astype(np.intp)
        picks = picks._replace(log_weight=picks.log_weight - end**2 / 2 + np.log(sd))
        values += line * end
        return picks.take(kept), values.take(kept, axis=1), node[kept], side[kept]

    def _shares(self, picks: _Picks, values: Array, cov: Array) -> Array:
        """The log of each pick's share in its exit, over its covariance with the exit's node.

        `cov` (d, k) holds all such covariances, signed by the exit's side. A wall's share falls as
        fast with its gap as its weight would grow.
        """
        total, log_own = np.zeros((2, len(picks.node)))
        for side, sign in enumerate(walls.SIDES):
            nodes = np.flatnonzero(np.isfinite(self.limits[side]))
            sd, level = self.sd[nodes, None], sign * self.limits[side, nodes, None] * picks.scale
            gap = np.maximum(level - sign * values[nodes], 0) / sd
            log_share = -gap * (np.maximum(level / sd, 0) + 0.5) - np.log(sd)
            total += np.einsum("ik,ik->k", np.maximum(sign * cov[nodes], 0), np.exp(log_share))
            own = np.flatnonzero(picks.side == side)
            log_own[own] = log_share[nodes.searchsorted(picks.node[own]), own]
        return log_own - np.log(total)

    def _add(self, sums: Kinds, sweeps: Sweeps, picks: _Picks, rng: np.random.Generator) -> Array:
        """Add these picks' terms to the sums. Returns their weights, in standard deviations."""
        picks, values, node, side = self._slide(sweeps, picks, rng)
        if not len(node):
            return np.zeros(0)
        sign, law = walls.SIDES[side], self.box.law
        force = _unit_vectors(self.box.size, node) * sign
        sweeps.backwards(force)
        cov = force.copy()
        sweeps.forwards(cov)
        weight = np.exp(picks.log_weight + self._shares(picks, values, cov))
        face = sign * weight * picks.scale
        np.add.at(sums.shift, node, face)
        np.add.at(sums.lower, node, face * (side == 0))
        np.add.at(sums.upper, node, face * (side == 1))
        force *= -weight
        sums.log_noise[:] += np.einsum("ik,ik->i", force, sweeps.normals(values))
        sums.coef[:] += sweeps.along_edges(force, values)
        if isinstance(law, Student):
            sums.df[:] += (face * self.limits[side, node]) @ drift(law, np.log(picks.scale))
        return np.abs(face) * self.sd[node]

    def run(self, key: int, poll: Poll) -> tuple[Array, Array]:
        """One run's derivatives, and the weights of its draws."""
        process, rng = process_of(self.box), np.random.default_rng(int(key))
        sweeps, picks = Sweeps(process.graph, process.coef[0]), self._picks(rng)
        vector, weights = np.zeros(n_entries(process.size, process.coef.size)), []
        step = max(_NUMBERS_AT_ONCE // process.size, _FEWEST_AT_ONCE)
        for start in range(0, self.n_draws, step):
            poll()
            some = picks.take(slice(start, start + step))
            weights.append(self._add(Kinds.of(vector, process.size), sweeps, some, rng))
        return vector, np.concatenate(weights)


def _scale_table(law: ScaleLaw, levels: Levels) -> Table | None:
    """Scales by the density of the walls, but fewer where so many fail that no line is clear."""
    if not isinstance(law, Mixture):
        return None
    distance, count = np.unique(levels.distance[levels.distance < np.inf], return_counts=True)

    def log_factor(t: Array) -> Array:
        scaled = to_scale(t)[..., None] * distance
        n_failing = ndtr(-scaled) @ count
        return t + logsumexp(np.log(count) - scaled**2 / 2, axis=-1) - np.log1p(n_failing)

    return tabulate(law, log_factor, 1)


def from_walls(
    box: Box, answers: Answers, settings: Settings, key: int, each: Each, poll: Poll
) -> GraphDerivatives:
    """For one problem, whose probability is that of `answers`."""
    log_prob = float(answers.log_prob[0])
    n_runs, n_draws = runs_of(settings, _SHARE_NEAR_ONE if log_prob > tuning.NEAR_ONE else _SHARE)
    limits, sd = walls.limits_of(box)[0], box.gaussian.deviations()[0]
    levels = Levels.of(box.law, limits / sd, poll)
    ceiling = np.exp(levels.log_density - log_prob)  # no face exceeds its marginal density
    if not ceiling.any():
        return GraphDerivatives.exact(
            *np.zeros((2, 1, n_entries(box.size, process_of(box).coef.size)))
        )
    slider = _Slider(
        box=box,
        limits=limits,
        table=_scale_table(box.law, levels),
        sd=sd,
        log_prob=log_prob,
        n_draws=n_draws,
    )
    vectors, weights = zip(*each(slider.run, streams.spawn(key, range(n_runs))[0]))

    # A wall that few draws reached may be off by the weight of one more.
    largest = np.concatenate(weights).max(initial=0) / n_runs or np.inf
    shares, bias_bound = (
        np.full(n_runs, 1 / n_runs),
        unseen(box, np.fmin(ceiling, largest) / sd, sd, np.ones(box.size)),
    )
    return pooled(np.array(vectors), shares, shares * answers.std_error[0], bias_bound)
