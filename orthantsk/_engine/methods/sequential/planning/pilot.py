"""A pilot through the real pass, which measures log P at a few fixed scales.

It has a key of its own, the same for every problem and scale. A plan therefore depends on nothing
but its problem, the runs that use it stay unbiased, and neighbouring scales share their noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.paths.build import paths_of
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.sequential.proposal.sites import quadratic
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.settings import Settings
from orthantsk._kernels.resampling import gather, normalise, search
from orthantsk._kernels.sequential import Pass
from orthantsk._typing import Array, Poll

_ESS_THRESHOLD = 0.5  # the estimators' default
# A run has died out above this sum of squared weights: about three effective particles.
_DIED_OUT = 0.3


class Reading(NamedTuple):
    """Arrays (problems, scales) of what the pilot found."""

    log_scale: Array
    log_prob: Array
    noise: Array
    """The deviation that independent points would give `log_prob`. It is infinite if the
    particles died out, which leaves a reading that may be too low by any amount."""
    to_come: Array
    """The log weight still to come after each step, along a third axis."""


class _Watcher:
    """Watches the pilot's pass, and adds up the variance of each run as it goes."""

    def __init__(self, plan: Plan, particles: Pass, shape: tuple[int, ...], poll: Poll) -> None:
        self.plan, self.particles, self.poll = plan, particles, poll
        self.variance = np.zeros(shape)
        n = particles.n
        self.midpoints = (np.arange(n) + 0.5) / n
        self.parents = np.arange(n)

    def _concentration(self, weights: Array) -> float:
        """The sum of squared weights, pooled by parent.

        Copies of a particle count once, since a step that the past determines weighs them alike.
        """
        if self.particles.n_renewals and self.particles.field is None:
            weights = np.bincount(self.parents, weights)
        return float(weights @ weights)

    def renew(self, row: int, n_steps: int) -> None:
        particles, n = self.particles, len(self.midpoints)
        weights, log_sum = normalise(particles.log_weight)
        self.variance[row, particles.repeat] += weights @ weights - 1 / n
        if self._concentration(weights) > _DIED_OUT:
            self.variance[row, particles.repeat] = np.inf
        ancestors = self.parents = search(weights, self.midpoints)
        if particles.field is None:
            gather(particles.state[:n_steps], ancestors)
        else:
            self._renew_field(row, n_steps, weights, ancestors)
        particles.log_weight[:] = log_sum - np.log(n)

    def _renew_field(self, row: int, n_steps: int, weights: Array, ancestors: Array) -> None:
        """Resample a field and move it, or a later step could find only bad values to depend on."""
        particles = self.particles
        if particles.n_renewals == 0:
            self.paths = paths_of(self.plan, particles.state, particles.scale, particles)
            self.mover = Mover(Settings(), np.random.default_rng(streams.PILOT_KEY), self.poll)
        self.paths.inherit(n_steps, weights, ancestors, particles.scale)
        self.paths.move(row, n_steps, n_steps, self.mover)

    def finish(self) -> tuple[float, float]:
        weights = normalise(self.particles.log_weight)[0]
        return float(weights @ weights), self._concentration(weights)


def measure(plan: Plan, log_scale: Array, n: int, poll: Poll) -> Reading:
    """Filter n particles at each of `log_scale` (problems, scales). The plan has no `ahead` yet."""
    shape, scale = log_scale.shape, to_scale(log_scale)
    start = np.zeros((3, *shape, n))
    start[1] = scale[:, :, None]
    particles = Pass(plan, n, False, moved=True)
    watcher = _Watcher(plan, particles, shape, poll)
    progress = np.zeros((*shape, plan.factor.starts.shape[1] - 1))
    keys = np.full(shape, streams.PILOT_KEY, dtype=np.uint64)
    points = streams.points(True, plan.size + 1, 0, n)
    log_mean, squares, concentration = particles.run(
        keys, points, start, _ESS_THRESHOLD, watcher, progress=progress
    )
    log_prob = log_mean + quadratic(plan.log_norm, scale)
    noise = np.sqrt(np.maximum(watcher.variance + squares - 1 / n, 0))
    return Reading(
        log_scale=log_scale,
        log_prob=np.fmax(log_prob, -np.inf),
        noise=np.where((concentration > _DIED_OUT) | ~np.isfinite(log_prob), np.inf, noise),
        to_come=np.subtract(log_mean[:, :, None], progress, out=progress),
    )
