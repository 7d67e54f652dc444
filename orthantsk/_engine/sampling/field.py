"""Draws from a field, whose particles soon inherit their early nodes from a few ancestors.

Where the range is short, Gibbs sweeps make such relatives independent again, so a run can give many
draws. Where it is long they cannot, and a run gives only as many draws as it has ancestors.
"""

from typing import cast

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.paths.interface import Paths
from orthantsk._engine.methods.sequential.resampling import resample
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.sampling.smc import SMCSampler
from orthantsk._engine.settings import Settings
from orthantsk._typing import Array, Poll

_N_PAIRS = 8  # pairs of Gibbs chains that measure the mixing
_FORGOTTEN = 0.05  # the correlation with the start at which chains count as independent
_MOST_SWEEPS = 256  # about the cost of a run for each draw
# Draws for each particle. From this yield on, sweeps would not be cheaper than more runs.
_AMPLE_SHARE = 1 / 16
_FEW_FOUNDERS = 3.0  # with fewer, and no sweeps to mend it, a run cannot correct its proposal


class FieldSampler(SMCSampler):
    """A pilot of two runs chooses between sweeps and a low yield."""

    def _calibrate(self, key: int, poll: Poll) -> None:
        self.least = min(self.settings.n_particles, self.most)
        rng, chains, concentration = np.random.default_rng(key), [], 0.0
        for run in range(2):
            paths, weights, runs = self._grow(streams.subkey(key, run), self.least, poll)
            chains.append(paths.take(resample(weights, _N_PAIRS, "systematic", rng)))
            concentration += runs.concentration[0, 0] / 2
            del paths
        self.share, self.n_moves, self.collapsed = 0.5 / (concentration * self.least), 1, False
        if self.share >= _AMPLE_SHARE:
            return
        n_sweeps = self._sweeps_to_forget(chains, rng, poll)
        if n_sweeps is None:
            self.collapsed = 1 / concentration < min(_FEW_FOUNDERS, self.least / 2)
            if self.collapsed:  # the caller is warned, and more runs would not mend it
                self.share = _AMPLE_SHARE
            return
        self.n_moves = n_sweeps
        if not self.box.law.is_mixture:  # no sweep can change a scale that all the nodes share
            self.share = 0.5

    def _sweeps_to_forget(
        self, chains: list[Paths], rng: np.random.Generator, poll: Poll
    ) -> int | None:
        """How many sweeps make the chains forget their start, or None if that takes too many.

        It compares differences between chains from two runs, so the mean need not be known.
        """
        gaussian = self.box.gaussian
        sd, process = gaussian.deviations(), cast(Sparse, gaussian).process

        def differences() -> Array:
            return chains[0].values() - chains[1].values()

        # The prior's covariance picks out the large-scale patterns, which decorrelate last.
        start = differences()
        patterns = np.vstack([process.times(one / sd**2) for one in start]) / sd**2
        size, n_sweeps, step = np.vdot(patterns, start), 0, 4
        while size > 0:
            for paths in chains:
                paths.refresh(gaussian, Mover(Settings(n_moves=step), rng, poll))
            n_sweeps += step
            left, step = np.vdot(patterns, differences()) / size, max(n_sweeps // 2, 4)
            if left < _FORGOTTEN:
                break
            if left ** (_MOST_SWEEPS / n_sweeps) > _FORGOTTEN:  # the decay can only slow down
                return None
        return max(n_sweeps, 1)
