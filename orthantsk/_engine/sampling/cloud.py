"""Whole weighted particles from one run of the sequential loop."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels.resampling import normalise
from ..._kernels.sequential import Pass
from ..._typing import Array, Poll
from ..plan import Plan
from ..runs import Runs, run_block
from ..settings import Settings
from ..swarm import Generation, Swarm

_BACKWARD_STEPS = 8


@dataclass
class Cloud:
    """Particles in columns: standardised draws of a dense plan, centred values of a banded one."""

    plan: Plan
    state: Array
    scale: Array

    def take(self, columns: Array) -> Cloud:
        return Cloud(self.plan, np.ascontiguousarray(self.state[:, columns]), self.scale[columns])

    def values(self, out: Array | None = None) -> Array:
        """The particles as rows, in the order and units of the box."""
        plan, back = self.plan, self.plan.order[0].argsort()
        values = np.empty((len(self.scale), plan.size)) if out is None else out
        if plan.banded:
            values[:] = self.state.T
        else:
            np.matmul(self.state.T, plan.factor[0, back, : len(self.state)].T, out=values)
        constant, slope = plan.mean[0][:, back]
        if plan.law is None:
            values += constant + slope
        else:
            values += constant
            values /= self.scale[:, None]
            values += slope
        return values


def _reconnect(
    plan: Plan, generation: Generation, future: Array, chosen: Array, rng: np.random.Generator
) -> Array:
    """Let each path pick a new past at a resampling, by Metropolis steps on the backward law."""
    band, known = plan.factor.shape[2] - 1, len(generation.window)
    past, ahead = np.zeros((len(future), known)), np.zeros((len(future), len(future)))
    for i, link in enumerate(plan.factor[0, generation.n_steps :][: len(future)]):
        noise = np.zeros(band + len(future))
        noise[i : i + band + 1] = np.append(-link[:band], 1) / link[band]
        past[i], ahead[i] = noise[band - known : band], noise[band:]
    from_past, from_future = past @ generation.window[:, : len(generation.weights)], ahead @ future

    def misfit(candidates: Array) -> Array:
        return np.square(from_past[:, candidates] + from_future).sum(axis=0) / 2

    current = misfit(chosen)
    shape = _BACKWARD_STEPS, len(chosen)
    for trial in rng.choice(len(generation.weights), shape, p=generation.weights):
        value = misfit(trial)
        accepted = value < current + rng.standard_exponential(len(chosen))
        chosen, current = np.where(accepted, trial, chosen), np.where(accepted, value, current)
    return chosen


def _trace_back(
    plan: Plan, state: Array, generations: list[Generation], n: int, rng: np.random.Generator
) -> None:
    """Rearrange a banded run's rows into whole paths that do not all share one early ancestor."""
    chosen, end, band = np.arange(n), len(state), plan.factor.shape[2] - 1
    for generation in reversed(generations):
        start = generation.n_steps
        state[start:end, :n] = state[start:end, chosen]
        state[start - len(generation.window) : start] = generation.window
        chosen, end = generation.ancestors[chosen], start
        if plan.law is None:  # a past under another scale would not fit
            chosen = _reconnect(plan, generation, state[start : start + band, :n], chosen, rng)
    if generations:
        state[:end, :n] = state[:end, chosen]


def grow(plan: Plan, settings: Settings, key: int, n: int, poll: Poll) -> tuple[Cloud, Array, Runs]:
    """One run that keeps its n particles. Returns them, their normalised weights and a summary."""
    particles = Pass(plan, n, True)
    swarm = Swarm(plan, particles, settings, 0, poll)
    swarm.generations = [] if plan.banded else None
    runs = run_block(swarm, np.array([[key]], dtype=np.uint64))
    state = particles.state[: plan.n_steps()]
    if swarm.generations:
        _trace_back(plan, state, swarm.generations, n, swarm.rng)
    return Cloud(plan, state[:, :n], particles.scale), normalise(particles.log_weight)[0], runs
