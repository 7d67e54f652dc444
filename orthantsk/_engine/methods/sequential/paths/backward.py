"""Backward sampling: whole paths from a sparse run, which do not all share one early ancestor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orthantsk._engine.model.gaussians.sparse.graph import Graph
from orthantsk._typing import Array

BACKWARD_STEPS = 8  # Metropolis steps at each resampling; set by hand


class Generation(NamedTuple):
    """A run just before a resampling: enough to trace whole paths back through it."""

    n_steps: int
    window: Array
    """(nodes, m): the values in the graph's `window`."""
    weights: Array
    ancestors: Array
    scale: Array


@dataclass(frozen=True, kw_only=True)
class History:
    """A run's generations, with the `innovations` of the Gaussian that proposed them."""

    graph: Graph
    innovations: sparse.csr_array
    generations: list[Generation]

    def seam_noise(self, cut: int) -> tuple[Array, Array]:
        """The standard normals of the graph's `seam`, which tie future to past.

        Returns their coefficients on the window (seam, window) and on the seam (seam, seam).
        """
        first, end = self.graph.window(cut).start, self.graph.seam(cut).stop
        block = self.innovations[cut:end, first:end].toarray()
        return block[:, : cut - first], block[:, cut - first :]

    def _reconnect(
        self, generation: Generation, state: Array, chosen: Array, rng: np.random.Generator
    ) -> Array:
        """Let each path pick a new past at a resampling, by Metropolis on the backward law."""
        past, ahead = self.seam_noise(generation.n_steps)
        from_past = past @ generation.window
        from_future = ahead @ state[self.graph.seam(generation.n_steps)]

        def misfit(candidates: Array) -> Array:
            return np.square(from_past[:, candidates] + from_future).sum(axis=0) / 2

        current = misfit(chosen)
        shape = BACKWARD_STEPS, len(chosen)
        for trial in rng.choice(len(generation.weights), shape, p=generation.weights):
            value = misfit(trial)
            accepted = value < current + rng.standard_exponential(len(chosen))
            chosen, current = np.where(accepted, trial, chosen), np.where(accepted, value, current)
        return chosen

    def trace_back(self, state: Array, rng: np.random.Generator) -> None:
        """Rearrange a normal run's `state` (d, m) into paths, in place."""
        chosen, end = np.arange(state.shape[1], dtype=np.intp), len(state)
        for generation in reversed(self.generations):
            start = generation.n_steps
            state[start:end] = state[start:end].take(chosen, axis=1)
            state[start - len(generation.window) : start] = generation.window
            chosen, end = generation.ancestors[chosen], start
            chosen = self._reconnect(generation, state, chosen, rng)
        state[:end] = state[:end].take(chosen, axis=1)
