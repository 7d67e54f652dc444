"""The Gibbs move (section 4.3.1 of the paper). Keeping each slack makes a sweep quadratic."""

import numpy as np

from orthantsk._engine.methods.sequential.moves.polytope import Chain, Polytope
from orthantsk._kernels.gibbs import Sweeper
from orthantsk._typing import Poll


def gibbs(target: Polytope, rng: np.random.Generator, poll: Poll) -> Chain:
    """Each move draws every coordinate in turn, given the others."""
    sweeper = Sweeper(target.slopes, target.tau, target.linear)
    while True:
        sweeper.sweep(target.z, target.slack, target.scale, int(rng.integers(2**63)), poll)
        yield target.z, 1.0
