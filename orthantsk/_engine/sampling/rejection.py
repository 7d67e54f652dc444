"""Independent draws by accept-reject under minimax tilting."""

import math

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.paths.interface import Paths
from orthantsk._engine.methods.sequential.planning.choice import bounded_plan
from orthantsk._engine.methods.sequential.planning.feasibility import EMPTY, is_empty
from orthantsk._engine.model.box import Box
from orthantsk._engine.sampling.grow import grow, largest_run
from orthantsk._engine.settings import Settings
from orthantsk._typing import Array, Poll

# A chance of acceptance above this breaks the bound. Up to it, rounding at very remote limits can
# be the cause.
BROKEN_BOUND = 1.01

_INDEPENDENT = Settings(qmc=False)
_PILOT = 256  # proposals: enough to tell a rate of 10% from one of 5%
_MAX_WORK = 3e9  # coordinates proposed: about a minute
_PATIENCE = 20  # it gives up after this many times the predicted number of proposals


class RejectionSampler:
    """For one problem. `acceptance` is the rate that a pilot predicts."""

    method = "exact"
    collapsed = False

    def __init__(self, box: Box, key: int, poll: Poll) -> None:
        self.plan = bounded_plan(box, poll)
        self.log_bound = float(self.plan.log_bound[0])
        self.acceptance = 0.0
        self.most = largest_run(box, int(np.clip(2**16 // box.size, 512, 4096)))
        if math.isfinite(self.log_bound):
            chances = self._propose(key, _PILOT, poll)[1]
            if chances.max() < BROKEN_BOUND:
                self.acceptance = min(float(chances.mean()), 1.0)
        if not self.acceptance and is_empty(self.plan, 0):
            raise ValueError(EMPTY)

    def _propose(self, key: int, n: int, poll: Poll) -> tuple[Paths, Array]:
        """Proposals, and the chance of accepting each."""
        paths, weights, runs = grow(self.plan, _INDEPENDENT, key, n, poll)
        return paths, weights * n * np.exp(runs.log_mean[0, 0] - self.log_bound)

    def check(self, n: int) -> None:
        """Refuse a run that would spend more than about a minute on rejections."""
        work = self.plan.size * (1 + self.plan.factor.n_terms() / 500)
        if self.acceptance < 0.01 and n * work >= _MAX_WORK * self.acceptance:
            raise ValueError(
                f'method="exact" would accept about {self.acceptance:.1e} of its proposals, too '
                f'few for {n} draw(s). Use method="smc", or "auto".'
            )

    def draw(self, out: Array, key: int, poll: Poll) -> bool:
        """Fill the rows of `out` (draws, d). Returns False: exact draws cannot collapse."""
        rng, done, proposed = np.random.default_rng(key), 0, 0
        while done < len(out):
            if proposed * self.acceptance > _PATIENCE * (len(out) + 10):
                raise ValueError(
                    'method="exact" accepts far fewer proposals than predicted. Use method="smc".'
                )
            poll()
            n = int(min(1.05 * (len(out) - done) / self.acceptance + 16, self.most))
            paths, chances = self._propose(streams.subkey(key, proposed), n, poll)
            accepted = np.flatnonzero(rng.random(n) < chances)[: len(out) - done]
            paths.take(accepted).values(out[done : done + len(accepted)])
            done, proposed = done + len(accepted), proposed + n
        return False
