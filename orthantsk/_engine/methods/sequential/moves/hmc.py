"""Exact Hamiltonian Monte Carlo (section 4.3.2 of the paper), after Pakman and Paninski."""

import numpy as np

from orthantsk._engine.methods.sequential.moves.polytope import Chain, Polytope
from orthantsk._kernels.hmc import travel
from orthantsk._typing import Poll


def hmc(target: Polytope, rng: np.random.Generator, poll: Poll) -> Chain:
    """Each move follows one trajectory of random duration, which bounces off the walls."""
    start, walls, unwhiten = target.whiten()
    offset = np.ascontiguousarray((target.slack - walls @ start).T)
    if not len(walls):  # the kernel needs a wall, so it gets one that is never reached
        walls, offset = np.ones((1, len(start))), np.full((len(offset), 1), 1e9)
    position, gram = np.ascontiguousarray(start.T), walls @ walls.T
    max_bounces = 1000 + 50 * len(start)  # narrow intervals would otherwise take for ever
    while True:
        trial, velocity = position.copy(), rng.standard_normal(position.shape)
        duration = rng.uniform(0, np.pi, len(position))
        finished = travel(walls, gram, offset, trial, velocity, duration, max_bounces, poll)
        position = np.where(finished[:, None], trial, position)
        yield target.z + unwhiten @ (position.T - start), float(finished.mean())
