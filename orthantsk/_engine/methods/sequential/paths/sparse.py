"""Particles of a sparse factor: a row of centred values for each node that is still needed."""

from __future__ import annotations

from typing import cast

import numpy as np

from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.moves.sparse_gibbs import Conditionals
from orthantsk._engine.methods.sequential.paths.interface import Paths
from orthantsk._engine.methods.sequential.paths.scale_move import random_walk
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._typing import Array

_SWEEPS = 2  # unless a number is asked for; on a band, backward sampling has done the mixing


class SparsePaths(Paths):
    """What bands and fields share. `tilted` is the Gaussian that proposed the particles."""

    def __init__(self, plan: Plan, state: Array, scale: Array, tilted: Autoregression) -> None:
        super().__init__(plan, state, scale)
        self.tilted, self.graph = tilted, tilted.graph

    def _write_centred(self, back: Array, out: Array) -> None:
        out[:] = self.state[:, : len(self.scale)].T

    def _move_scale(self, prior: Autoregression, rng: np.random.Generator) -> None:
        """A Metropolis move on each r, with the values of X held fixed."""
        plan, scale = self.plan, self.scale
        x = self.values().T
        energy = np.square(prior.whitening(0)[0] @ x).sum(axis=0) / 2

        def log_density(t: Array) -> Array:
            return plan.law.log_density(t) + plan.size * t - energy * to_scale(t) ** 2

        scale[:] = to_scale(random_walk(log_density, np.log(scale), plan.size, rng))
        constant, slope = plan.mean[0, :, :, None]
        self.state = np.ascontiguousarray((x - slope) * scale - constant)

    def refresh(self, prior: Gaussian, mover: Mover) -> None:
        """Gibbs sweeps on the values."""
        plan, gaussian = self.plan, cast(Sparse, prior).process
        nodes = np.flatnonzero(plan.width[0] > PINNED_WIDTH)
        laws = Conditionals.of(gaussian.precision[nodes], nodes, 1 / gaussian.noise[0])
        n_sweeps = _SWEEPS if mover.growth else mover.most
        target, slots = (plan, 0, np.zeros(plan.size)), np.arange(plan.size, dtype=np.intp)
        if not plan.law.is_mixture:
            laws.sweep(self.state, slots, self.scale, target, n_sweeps, mover)
            return
        for _ in range(n_sweeps):
            self._move_scale(gaussian, mover.rng)
            laws.sweep(self.state, slots, self.scale, target, 1, mover)
