"""Independent draws by accept-reject under minimax tilting."""

import math

import numpy as np

from ..._typing import Array, Poll
from .. import streams
from ..box import Box
from ..feasibility import EMPTY, is_empty
from ..planning import bounded_plan
from ..settings import Settings
from .cloud import Cloud, grow

_INDEPENDENT = Settings(qmc=False)
_PILOT = 256
_MAX_WORK = 3e9  # coordinates proposed: about a minute
_PATIENCE = 20  # times the predicted number of proposals


class Rejection:
    method = "exact"

    def __init__(self, box: Box, key: int, poll: Poll) -> None:
        self.plan = bounded_plan(box, poll)
        assert self.plan.log_bound is not None
        self.log_bound = float(self.plan.log_bound[0])
        self.acceptance = 0.0
        if math.isfinite(self.log_bound):
            chances = self._propose(key, _PILOT, poll)[1]
            # Rounding can break the bound on absurdly remote limits.
            self.acceptance = min(float(chances.mean()), 1.0) if chances.max() < 1.01 else 0.0
        if not self.acceptance and is_empty(self.plan, 0):
            raise ValueError(EMPTY)

    def _propose(self, key: int, n: int, poll: Poll) -> tuple[Cloud, Array]:
        """Proposals, and the chance of accepting each."""
        cloud, weights, runs = grow(self.plan, _INDEPENDENT, key, n, poll)
        return cloud, weights * n * np.exp(runs.log_mean[0, 0] - self.log_bound)

    def check(self, n: int) -> None:
        """Refuse a run that would spend more than about a minute on rejections."""
        work = self.plan.size * (1 + self.plan.factor.shape[2] / 500)
        if self.acceptance < 0.01 and n * work >= _MAX_WORK * self.acceptance:
            raise ValueError(
                f'method="exact" would accept about {self.acceptance:.1e} of its proposals, too '
                f'few for {n} draw(s). Use method="smc", or "auto".'
            )

    def draw(self, out: Array, key: int, poll: Poll) -> None:
        rng, done, proposed = np.random.default_rng(key), 0, 0
        most = int(np.clip(2**16 // self.plan.size, 512, 4096))
        while done < len(out):
            if proposed * self.acceptance > _PATIENCE * (len(out) + 10):
                raise ValueError(
                    'method="exact" accepts far fewer proposals than predicted. Use method="smc".'
                )
            poll()
            n = int(min(1.05 * (len(out) - done) / self.acceptance + 16, most))
            cloud, chances = self._propose(streams.subkey(key, proposed), n, poll)
            accepted = np.flatnonzero(rng.random(n) < chances)[: len(out) - done]
            cloud.take(accepted).values(out[done : done + len(accepted)])
            done, proposed = done + len(accepted), proposed + n
