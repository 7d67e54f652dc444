"""The overrelaxed Metropolis move (section 4.3.3 of the paper)."""

import numpy as np

from orthantsk._engine.methods.sequential.moves.polytope import Chain, Polytope
from orthantsk._typing import Poll

_TARGET_ACCEPTANCE = 0.3  # near the usual optimum of a random walk, 0.23


class Overrelaxation:
    """Proposes alpha u + sqrt(1 - alpha^2) noise. Without `alpha` it tunes one between moves."""

    def __init__(self, alpha: float | None) -> None:
        self.tuned = alpha is None
        self.step = 0.1 if alpha is None else np.sqrt((1 - alpha) * (1 + alpha))

    def __call__(self, target: Polytope, rng: np.random.Generator, poll: Poll) -> Chain:
        start, walls, unwhiten = target.whiten()
        floor, position = walls @ start - target.slack, start
        while True:
            poll()
            trial = rng.standard_normal(start.shape)
            trial *= self.step
            trial += np.sqrt(1 - self.step**2) * position
            inside = (walls @ trial >= floor).all(axis=0)
            position, acceptance = np.where(inside, trial, position), float(inside.mean())
            if self.tuned:  # for small steps, -log(acceptance) is proportional to the step
                rate = -np.log(np.clip(acceptance, 1e-3, 0.7))
                self.step = min(self.step * -np.log(_TARGET_ACCEPTANCE) / rate, 1.0)
            yield target.z + unwhiten @ (position - start), acceptance
