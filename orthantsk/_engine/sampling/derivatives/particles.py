"""Derivatives as means over particles from inside the box.

By Fisher's identity, the derivative in a coefficient is the mean of the child's standard normal
times the parent. That is as noisy where the limits hardly matter as where they do. But each node
can be integrated out given the others, which leaves the force of its own two walls. A sweep back
through the graph adds these forces up, to a quantity with the same mean as the standard normal. It
is 0 far from the walls, and noisy where many walls push. So each node takes the mixture of the two
that a pilot found quietest, and passes that on to its parents.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from orthantsk._engine import streams
from orthantsk._engine.methods import walls
from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.planning.choice import plan_for
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.sequential.resampling import resample
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.model.laws.student_df import score
from orthantsk._engine.results.graph_derivatives import GraphDerivatives, Kinds
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.sampling.derivatives.parts import (
    Each,
    Levels,
    conditional_deviations,
    pooled,
    process_of,
    runs_of,
    unseen,
)
from orthantsk._engine.sampling.grow import grow, largest_run
from orthantsk._engine.settings import DEFAULT_SMC, Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.scores import Sweeps
from orthantsk._runtime import memory
from orthantsk._typing import Array, Poll

# Of an estimate's points. Whole paths in double precision cost several times as much each.
_SHARE = 0.25
_CROWD = 2  # particles for each draw, in a run that resamples
# If fewer draws would come near a wall, the forces' spread says nothing about their error.
_FEWEST_VISITS = 30
_TILE = 128  # particles that are scored at once
_PILOT = 128
# Runs count by their estimates of P, but those are tempered to at most this deviation in their
# logs, lest one run decide a large problem's derivatives alone.
_MOST_SPREAD = 0.5


class _Run(NamedTuple):
    log_mean: float
    """Its estimate of log P."""
    vector: Array
    centres: Array
    """(2, d): the mean of each node's conditional mean, and of its square."""


@dataclass(frozen=True, kw_only=True)
class _Scorer:
    box: Box
    plan: Plan
    settings: Settings
    table: Array
    """(4, d): the limits, the widths and the conditional deviations."""
    plain_share: Array
    """(d,): the weight of each node's own standard normal in its mixture."""

    def _draws(self, key: int, m: int, n: int, poll: Poll) -> tuple[Runs, Array, Array]:
        """A run of m particles, and n equally weighted values of Z (d, n) and of r from it."""
        paths, weights, runs = grow(self.plan, self.settings, key, m, poll)
        if not weights.any():
            raise ValueError(
                "No particle reached the region, so the derivatives of log P cannot be found. "
                "Increase n_particles."
            )
        # Shuffled, since every second one of some quasi-random points covers only half the space.
        rng = np.random.default_rng(key)
        order = rng.permutation(m)
        paths = paths.take(np.sort(order[resample(weights[order], n, "systematic", rng)]))
        if runs.renewals and not self.plan.factor.forgets:  # a band's paths were drawn backwards
            paths.refresh(self.box.gaussian, Mover(Settings(n_moves=1), rng, poll))
        constant, slope = self.plan.mean[0, :, :, None]
        paths.state += constant + slope * (paths.scale if self.box.law.is_mixture else 1)
        return runs, paths.state, paths.scale

    def _sweeps(self) -> Sweeps:
        process = process_of(self.box)
        return Sweeps(process.graph, process.coef[0])

    def pilot(self, key: int, poll: Poll) -> bool:
        """Set `plain_share`, and return whether the particles had to be resampled.

        Draws that chose their own shares would bias the mean.
        """
        runs, values, scale = self._draws(key, _PILOT, _PILOT, poll)
        self._sweeps().scores(values, scale, self.table, self.plain_share, True)
        return bool(runs.renewals)

    def run(self, m: int, n: int, key: int, poll: Poll) -> _Run:
        runs, values, scale = self._draws(key, m, n, poll)
        sweeps, law = self._sweeps(), self.box.law
        sums, coef = np.zeros((6, self.box.size)), np.zeros(process_of(self.box).coef.shape[1])
        for start in range(0, n, _TILE):
            poll()
            tile = slice(start, start + _TILE)
            some = np.ascontiguousarray(values[:, tile])
            at_nodes, at_edges = sweeps.scores(
                some, scale[tile], self.table, self.plain_share, False
            )
            sums += at_nodes / n
            coef += at_edges / n
        df = score(law.df, np.log(scale)).mean() if isinstance(law, Student) else 0.0
        vector = Kinds(sums[0], sums[1], sums[2], sums[3], np.array([df]), coef).joined()
        return _Run(runs.log_mean[0, 0], vector, sums[4:])


def log_excess(distance: Array, own: Array) -> Array:
    """For a normal node, the log of the mean square of a wall's force over its squared mean.

    The wall is at this `distance` in deviations, and the others leave the share `own` of the
    node's variance.
    """
    return distance**2 * (1 - own) / (2 - own) - np.log(own * (2 - own)) / 2


def _unseen(scorer: _Scorer, centres: Array, n_draws: int, poll: Poll) -> Array:
    """What the draws may have missed by never coming near a wall.

    A face is unlikely to be much more than a normal law would make it. Nor is it likely to be off
    by more than one typical visit would add.
    """
    box, own_sd = scorer.box, scorer.table[3]
    sd = np.sqrt(np.maximum(centres[1] - centres[0] ** 2, 0) + own_sd**2)
    levels = Levels.of(box.law, (walls.limits_of(box)[0] - centres[0]) / sd, poll)
    face = np.exp(levels.log_density) / sd
    if box.law.is_mixture:
        visit = np.exp(-walls.LOG_SQRT_2PI) / own_sd
    else:
        visit = face * np.expm1(log_excess(levels.distance, np.minimum(own_sd / sd, 1) ** 2))
    return unseen(box, np.fmin(2 * face, np.abs(visit) / n_draws), sd, 1 - scorer.plain_share)


def from_particles(
    box: Box, log_variance: float, settings: Settings, key: int, each: Each, poll: Poll
) -> GraphDerivatives:
    """For one problem. The particles are tilted and resampled, whatever the settings.

    `log_variance` is about that of the walls' total force on one particle, relative to its mean.
    """
    (n_runs, n), process = runs_of(settings, _SHARE), process_of(box)
    most = largest_run(box, _CROWD * n)
    memory.require(
        3 * most * box.size + 3 * n_runs * process.coef.size,
        f"The gradient in {box.size} dimensions",
        "Use fewer coordinates.",
    )
    settings, n = replace(DEFAULT_SMC, qmc=settings.qmc), min(n, most)
    scorer = _Scorer(
        box=box,
        plan=plan_for(box, settings, poll),
        settings=settings,
        table=np.vstack([*box.limits, conditional_deviations(process)]),
        plain_share=np.zeros(box.size),
    )
    keys = streams.spawn(key, range(n_runs + 1))[0]
    m = most if scorer.pilot(int(keys[-1]), poll) else n
    if log_variance > np.log(n_runs * n / _FEWEST_VISITS):
        scorer.plain_share[:] = 1
    log_means, vectors, centres = map(np.array, zip(*each(partial(scorer.run, m, n), keys[:-1])))

    log_means -= log_means.max()
    shares = softmax(log_means * _MOST_SPREAD / max(log_means.std(), _MOST_SPREAD))
    bias_bound = _unseen(scorer, np.tensordot(shares, centres, 1), n_runs * n, poll)
    return pooled(vectors, shares, softmax(log_means) - shares, bias_bound)
