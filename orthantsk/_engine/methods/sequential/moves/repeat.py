"""Repeating a move until the particles have travelled far enough (section 4.3.4 of the paper)."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from orthantsk._engine.methods.sequential.moves.gibbs import gibbs
from orthantsk._engine.methods.sequential.moves.hmc import hmc
from orthantsk._engine.methods.sequential.moves.overrelaxation import Overrelaxation
from orthantsk._engine.methods.sequential.moves.polytope import Chain, Polytope
from orthantsk._engine.settings import Settings
from orthantsk._typing import Array, Poll

MOVES = ("gibbs", "hmc", "overrelax", "block")


class Mover:
    """Repeats one kind of move: `n_moves` times, or until the distance travelled settles."""

    def __init__(self, settings: Settings, rng: np.random.Generator, poll: Poll) -> None:
        self.rng, self.poll = rng, poll
        self.kernel: Callable[..., Chain] = hmc if settings.move == "hmc" else gibbs
        # Stop once a move adds less than `growth` to the distance, or after `most` moves.
        # These numbers were set by hand.
        self.most, self.growth = 20, 0.1
        if settings.move == "overrelax":  # each of these is cheap and short
            self.kernel, self.most, self.growth = Overrelaxation(settings.alpha), 100, 0.02
        if settings.n_moves:
            self.most, self.growth = settings.n_moves, 0.0

    def apply(self, target: Polytope, zeta: Array, once: bool = False) -> tuple[float, int]:
        """Move the last rows of `zeta` (steps, m). Returns the acceptance rate and the count."""
        if not len(target.z):
            return 0.0, 0
        start = zeta[-len(target.z) :]
        rates, distance = [], 0.0
        chain = self.kernel(target, self.rng, self.poll)
        for z, acceptance in islice(chain, 1 if once else self.most):
            self.poll()  # a kernel polls only within a long move
            rates.append(acceptance)
            if self.growth:
                before, distance = distance, float(np.abs(z - start).sum())
                if distance - before < self.growth * distance:
                    break
        start[:] = z
        return float(np.mean(rates)), len(rates)
