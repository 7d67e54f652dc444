"""The particle filter (section 3.2 and Algorithm 2 of the paper): GHK with resampling."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from orthantsk._engine.methods.sequential.paths.build import paths_of
from orthantsk._engine.methods.sequential.paths.interface import Paths
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.sequential.resampling import resample
from orthantsk._engine.results.runs import Renewal
from orthantsk._engine.settings import Settings
from orthantsk._kernels.resampling import normalise
from orthantsk._kernels.sequential import Pass
from orthantsk._typing import Array, Poll


class ParticleFilter:
    """Watches a `Pass`, which calls `renew`, `finish` and `poll`, and records what it did."""

    def __init__(
        self, plan: Plan, particles: Pass, settings: Settings, whole: bool, poll: Poll
    ) -> None:
        self.plan, self.particles, self.settings, self.poll = plan, particles, settings, poll
        self.whole = whole

    @cached_property
    def paths(self) -> Paths:
        """The paths are made at the first resampling, like the arrays behind them."""
        plan, particles = self.plan, self.particles
        return paths_of(plan, particles.state, particles.scale, particles)

    def begin_block(self, first_point: int) -> None:
        self.first_point = first_point
        self.renewals: list[Renewal] = []

    def begin_run(self) -> None:
        """Called at a run's first resampling, since most runs have none."""
        self.rng = np.random.default_rng([self.particles.key, self.first_point])
        self.ancestors = self.founders = np.arange(len(self.particles.scale))
        self.largest_squares = 0.0
        self.paths.begin_run()

    def move(self, row: int, n_steps: int) -> tuple[float, int]:
        """What follows a resampling: the share of moves accepted, and their number."""
        return 0.0, 0

    def _ancestors(self, weights: Array, spared: Array) -> Array:
        """Each particle's ancestor. A particle that is `spared` from resampling is its own."""
        n, scale = len(weights), self.plan.scale
        scheme = partial(resample, n=n - len(spared), scheme=self.settings.resampling, rng=self.rng)
        picked = scale.resample(weights, scheme, self.particles)
        return np.insert(picked, spared - np.arange(len(spared)), spared) if len(spared) else picked

    def renew(self, row: int, n_steps: int) -> None:
        """Resample the particles of problem `row`, which have taken `n_steps`, in place."""
        particles, scale = self.particles, self.plan.scale
        if particles.n_renewals == 0:
            self.begin_run()
        log_weight = particles.log_weight + scale.look_ahead(row, n_steps, particles)
        weights, log_sum = normalise(log_weight)
        if log_sum == -np.inf:  # only spared particles are left
            self.ancestors = np.arange(len(weights))
            return
        old_scale, spared = particles.scale.copy(), scale.spared(row, particles)
        ancestors, own_weights = self._ancestors(weights, spared), particles.log_weight[spared]
        scale.inherit(ancestors, particles)
        self.paths.inherit(n_steps, weights, ancestors, old_scale)
        self.ancestors, self.founders = ancestors, self.founders[ancestors]
        self.largest_squares = max(self.largest_squares, float(weights @ weights))

        acceptance, n_moves = self.move(row, n_steps)
        log_mean = log_sum - np.log(len(weights) - len(spared))
        particles.log_weight[:] = log_mean - scale.look_ahead(row, n_steps, particles)
        particles.log_weight[spared] = own_weights
        if row == 0:
            self.renewals.append(
                Renewal(
                    repeat=particles.repeat, step=n_steps, acceptance=acceptance, n_moves=n_moves
                )
            )

    def finish(self) -> tuple[float, float]:
        """The run's `squares` and `concentration`, as `Runs` defines them."""
        weights = normalise(self.particles.log_weight)[0]
        by_founder = np.bincount(self.founders, weights)
        return max(self.largest_squares, np.dot(weights, weights)), float(
            by_founder @ by_founder
        ) or 1.0
