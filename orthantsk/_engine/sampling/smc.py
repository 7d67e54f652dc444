"""SMC as a sampler (section 5.2 of the paper), and Markov chains that start at its particles."""

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.paths.build import paths_of
from orthantsk._engine.methods.sequential.paths.interface import Paths
from orthantsk._engine.methods.sequential.planning.choice import plan_for
from orthantsk._engine.methods.sequential.planning.feasibility import EMPTY, is_empty
from orthantsk._engine.methods.sequential.resampling import resample
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.sampling.grow import Grown, grow, largest_run
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll

_LARGE_RUN = 4096  # normalising weights within a run biases its draws by about one in this many
_N_CHAINS = 256  # enough to fill the vectorised moves
_LEAST_YIELD = 1 / 16  # draws for each particle; with fewer founders, more moves make up for it


def _has_collapsed(runs: Runs) -> bool:
    return bool(runs.squares[0, 0] > max(0.2, 10 / runs.n_points))


class SMCSampler:
    """Takes fewer draws from each run than it has effective particles, then moves them apart."""

    acceptance = None

    def __init__(self, box: Box, method: str, settings: Settings, key: int, poll: Poll) -> None:
        self.box, self.method, self.settings = box, method, replace(settings, qmc=False)
        self.plan = plan_for(box, settings, poll)
        self.most = largest_run(box, _LARGE_RUN)
        self._calibrate(key, poll)

    def _calibrate(self, key: int, poll: Poll) -> None:
        """Set the `least` particles of a run, the `share` that become draws, and their moves."""
        box, self.least, ancestry_matters = self.box, self.settings.n_particles, True
        # Then only r is inherited from afar, and whole paths are costly.
        if self.plan.factor.forgets:
            self.least, ancestry_matters = min(self.least, self.most), box.law.is_mixture
        # A pilot fixes the number of draws for each particle. If each run set its own, runs with
        # rare heavy particles would count for less.
        runs = self._grow(key, self.least, poll).runs
        squares = runs.concentration if ancestry_matters else runs.squares
        share = 0.5 / (squares[0, 0] * self.least)
        self.share = max(share, _LEAST_YIELD)
        self.n_moves: int | None = None if share < _LEAST_YIELD else 1
        self.collapsed = _has_collapsed(runs)

    def check(self, n: int) -> None:
        """Any number of draws is affordable."""

    def _grow(self, key: int, n: int, poll: Poll) -> Grown:
        for attempt in range(8):
            found = grow(self.plan, self.settings, streams.subkey(key, attempt), n, poll)
            if found.weights.any():
                return found
            if is_empty(self.plan, 0):
                raise ValueError(EMPTY)
        raise ValueError(
            "No particle reached the region, which is too thin or too remote. Increase "
            "n_particles, or state constraints that must hold exactly as equal limits. If cov is "
            "singular only to rounding, add jitter: a small multiple of the identity."
        )

    def _spread(self, n: int, key: int, rng: np.random.Generator, poll: Poll) -> tuple[Paths, bool]:
        """At most n equally weighted, distinct particles, and whether their run collapsed."""
        size = max(self.least, min(int(n / self.share) + 1, self.most))
        paths, weights, runs = self._grow(key, size, poll)
        n = min(n, max(int(size * self.share), 1))
        # Shuffled, so that neighbours among the draws are not relatives.
        paths = paths.take(rng.permutation(resample(weights, n, "systematic", rng)))
        # The yield assumes the sampler's own number of moves, so a caller can only raise that.
        n_moves = max(self.settings.n_moves or 0, self.n_moves or 0) or None
        # Only a Gibbs sweep is sure to separate every duplicate.
        paths.refresh(self.box.gaussian, Mover(Settings(n_moves=n_moves), rng, poll))
        return paths, _has_collapsed(runs)

    def _fill(
        self, out: Array, key: int, rng: np.random.Generator, poll: Poll
    ) -> tuple[list[Paths], bool]:
        """Returns the paths from which chains would start, and whether any run collapsed."""
        starts, done, collapsed = [], 0, False
        while done < len(out):
            paths, failed = self._spread(len(out) - done, streams.subkey(key, done), rng, poll)
            collapsed |= failed
            paths.values(out[done : done + len(paths.scale)])
            done += len(paths.scale)
            if self.method != "smc":
                starts.append(paths)
        return starts, collapsed

    def draw(self, out: Array, key: int, poll: Poll) -> bool:
        """Fill the rows of `out` (draws, d). Returns whether a run collapsed, as any one may."""
        rng = np.random.default_rng(key)
        if self.method == "smc":
            return self._fill(out, key, rng, poll)[1]
        n_chains = min(len(out), _N_CHAINS)
        starts, collapsed = self._fill(out[:n_chains], key, rng, poll)
        state = np.hstack([paths.state for paths in starts])
        scale = np.hstack([paths.scale for paths in starts])
        chains = paths_of(self.plan, state, scale)
        mover = Mover(Settings(move=self.method, n_moves=self.settings.n_moves or 1), rng, poll)
        for done in range(0, len(out), n_chains):
            poll()
            chains.refresh(self.box.gaussian, mover)
            out[done : done + n_chains] = chains.values()[: len(out) - done]
        return collapsed
