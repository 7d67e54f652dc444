"""Particles on a band, whose steps soon forget the past and so need no moves."""

from __future__ import annotations

import numpy as np

from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.paths.backward import Generation, History
from orthantsk._engine.methods.sequential.paths.interface import Rescaling
from orthantsk._engine.methods.sequential.paths.scale_backward import trace_back_with_scale
from orthantsk._engine.methods.sequential.paths.sparse import SparsePaths
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.simulation.scale_proposal import TabledScale
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._kernels.resampling import gather
from orthantsk._typing import Array, Poll


class BandPaths(SparsePaths):
    """`sums` are the pass's `scale_sums`, if it keeps those: the coefficients of `Rescaling`."""

    def __init__(
        self,
        plan: Plan,
        state: Array,
        scale: Array,
        tilted: Autoregression,
        sums: Array | None,
        whole: bool,
    ) -> None:
        super().__init__(plan, state, scale, tilted)
        self.sums, self.whole = sums, whole
        self.generations: list[Generation] = []

    def with_particles(self, state: Array, scale: Array) -> BandPaths:
        return BandPaths(self.plan, state, scale, self.tilted, sums=None, whole=True)

    def inherit(self, n_steps: int, weights: Array, ancestors: Array, old_scale: Array) -> None:
        """With whole paths, only the latest nodes are copied. `finish` traces the rest back."""
        if self.sums is not None:
            self.sums[:] = self.sums[:, ancestors]
        if not self.whole:
            gather(self.state[:n_steps], ancestors)
            return
        window = self.state[self.graph.window(n_steps).start : n_steps]
        generation = Generation(
            n_steps=n_steps,
            window=window[:, : len(weights)].copy(),
            weights=weights,
            ancestors=ancestors,
            scale=old_scale,
        )
        self.generations.append(generation)
        gather(window, ancestors)

    def rescaling(self, row: int, n_steps: int) -> Rescaling:
        """Only the nodes that later ones read are rescaled, so the cost is the same at any step."""
        sums, nodes = self.sums, self.graph.frontier(n_steps)
        assert sums is not None
        place = (nodes if self.whole else self.graph.slots()[nodes]), slice(len(self.scale))
        mean = self.plan.mean[row, 0, nodes, None]

        def apply(rho: Array) -> None:
            self.state[place] = rho * (self.state[place] + mean) - mean
            sums[:] *= [rho, rho * rho]

        return Rescaling(sums=sums, apply=apply)

    def move(
        self, row: int, n_steps: int, window: int, mover: Mover, once: bool = False
    ) -> tuple[float, int]:
        """No move: the next few steps replace all that the future depends on."""
        return 0.0, 0

    def finish(self, rng: np.random.Generator, poll: Poll) -> None:
        history = History(
            graph=self.graph, innovations=self.tilted.innovations(), generations=self.generations
        )
        if isinstance(self.plan.scale, TabledScale):
            trace_back_with_scale(self.plan.scale, self, history, rng, poll)
        else:
            history.trace_back(self.state[:, : len(self.scale)], rng)
