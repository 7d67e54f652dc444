"""The weights that the sequential pass has at each step, as estimates for the prefixes.

Without sites, the mean weight after k steps is the chance of the first k, as in the paper. With
sites, the particles already lean towards the limits to come. So each weight is corrected by the
prior's density of its path, over the density that the sites gave it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.linalg import solve_triangular

from orthantsk._engine import streams
from orthantsk._engine.methods.questions.simulation import in_blocks, one_run
from orthantsk._engine.methods.sequential.ghk import new_watcher
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.sequential.proposal.sites import quadratic
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.sequential import TILE_SIZE
from orthantsk._typing import Array, Poll

_STEPS_AT_ONCE = 96  # whose corrections stay in cache
_N_TRIED, _N_POWERS = 24, 6  # the steps at which `narrowing` takes powers, and how many


@dataclass(frozen=True)
class Correction:
    """The prior's standard normals are `mixing` times the pass's, plus `offset` (2, d) at r."""

    mixing: Array
    offset: Array

    @classmethod
    def of(cls, plan: Plan, root: Array) -> Correction | None:
        if not (plan.tau.any() or plan.beta.any()):
            return None
        both = np.hstack([cast(DenseFactor, plan.factor).matrix[0], plan.mean[0].T])
        solved = solve_triangular(root, both, lower=True, check_finite=False)
        kind = float if plan.single_rounding is None else np.float32
        return cls(solved[:, :-2].astype(kind, order="C"), solved[:, -2:].T)

    def narrowing(self, plan: Plan) -> Array:
        """For each prefix: the largest share of a variance that the later sites take from it.

        That is the top eigenvalue of what the later rows of `mixing` and of the sites say about the
        earlier normals. The power method finds it at some steps, and single rows fill in between.
        """
        factor, steps = cast(DenseFactor, plan.factor).matrix[0], np.arange(plan.size)
        sites = (np.sqrt(plan.tau[0, :, None]) * factor).astype(np.float32)
        parts = self.mixing.astype(np.float32, copy=False), sites
        of_a_row = np.tril((parts[0] ** 2 + sites**2).cumsum(axis=1), -1).max(axis=0)
        tried = np.unique(np.linspace(0, plan.size - 1, _N_TRIED).round())
        is_past = steps[:, None] <= tried
        vectors = is_past * np.random.default_rng(0).standard_normal(is_past.shape, np.float32)
        for _ in range(_N_POWERS):
            vectors /= np.maximum(np.linalg.norm(vectors, axis=0), 1e-30)
            vectors = is_past * sum(part.T @ (~is_past * (part @ vectors)) for part in parts)
        found = np.interp(steps, tried, np.linalg.norm(vectors, axis=0))
        return np.minimum(np.maximum(found, of_a_row), 1)


class _Recorder:
    """Watches a pass in place of its `watcher`, and sums the weights of each step."""

    def __init__(self, plan: Plan, correction: Correction | None, watcher: Any) -> None:
        self.plan, self.correction, self.watcher = plan, correction, watcher
        self.poll, self.finish, self.n_done = watcher.poll, watcher.finish, 0
        self.draws, self.partials, self.log_weights, self.offsets = watcher.particles.keep_history()
        self.log_mean, self.squares, self.founders = np.zeros((3, plan.size))
        self.increments = self.partials  # which are not read again
        self.old_draws, self.scale = self.draws[:0], np.ones(1)

    def _at_scale(self, affine: Array) -> Array:
        """From (2, steps) to a column for all the particles, or one for each under a mixture."""
        constant, slope = affine.astype(self.draws.dtype)[:, :, None]
        return constant + slope * self.scale.astype(self.draws.dtype)

    def _increments(self, correction: Correction, steps: slice, partials: Array) -> Array:
        """What each of these steps adds to the log correction: (steps, particles)."""
        plan, kind, draws = self.plan, self.draws.dtype, self.draws[steps]
        cond_sds = plan.factor.cond_sds()[0, steps, None]
        prior = correction.mixing[steps, : steps.stop] @ self.draws[: steps.stop]
        prior += self._at_scale(correction.offset[:, steps])
        # In place, since these arrays are large. First the sites, then the two densities.
        value = cond_sds.astype(kind) * draws
        value += partials
        found = value * (-plan.tau[0, steps, None] / 2).astype(kind)
        found += self._at_scale(plan.beta[0, :, steps])
        found *= value
        np.subtract(draws, prior, out=value)
        prior += draws
        value *= prior
        value /= 2
        found += value
        found += np.log(cond_sds / plan.cond_sds[0, steps, None]).astype(kind)
        return found

    def _correction_so_far(self, correction: Correction) -> Array:
        """After a resampling, the increments are inherited as far as no move changed the paths."""
        plan, done = self.plan, self.n_done
        if done:
            ancestors = self.watcher.ancestors
            self.increments[:done] = self.increments[:done].take(ancestors, axis=1)
            is_moved = (self.draws[:done] != self.old_draws.take(ancestors, axis=1)).any(axis=1)
            first = 0 if plan.law.is_mixture else int(np.append(is_moved, True).argmax())
            factor = np.tril(cast(DenseFactor, plan.factor).matrix[0, first:done, :done], first - 1)
            partials = factor.astype(self.draws.dtype) @ self.draws[:done]
            self.increments[first:done] = self._increments(correction, slice(first, done), partials)
        found = self.increments[:done].sum(axis=0, dtype=float)
        if plan.law.is_mixture:  # the first weights had the sites' normaliser at their r
            found -= quadratic(plan.log_norm, self.scale[None])[0]
        return found

    def _sums(self, log_weights: Array) -> tuple[Array, Array]:
        top = np.maximum(log_weights.max(axis=1, keepdims=True), -1e30)
        weights = log_weights - top
        np.exp(weights, out=weights)
        total = weights.sum(axis=1)
        squares = np.einsum("ij,ij->i", weights, weights) / np.maximum(total, 1) ** 2
        return top[:, 0] + np.log(total.astype(float) / weights.shape[1]), squares

    def record(self, stop: int) -> None:
        """The steps since the last resampling, up to `stop`."""
        correction, first = self.correction, self.n_done
        so_far = None if correction is None else self._correction_so_far(correction)
        for start in range(first, stop, _STEPS_AT_ONCE):
            steps = slice(start, min(start + _STEPS_AT_ONCE, stop))
            log_weights, centre = self.log_weights[steps], 0.0
            if correction is not None and so_far is not None:
                running = self._increments(correction, steps, self.partials[steps])
                self.increments[steps] = running
                centre = float(np.median(so_far))  # which singles would round
                running[0] += so_far - centre
                running = np.tri(len(running), dtype=running.dtype) @ running
                so_far, log_weights = running[-1].astype(float) + centre, log_weights + running
            self.log_mean[steps], self.squares[steps] = self._sums(log_weights)
            self.log_mean[steps] += self.offsets[steps] + centre
        if first:
            self.founders[first:stop] = self.finish()[1]
        self.n_done = stop

    def renew(self, row: int, n_steps: int) -> None:
        self.record(n_steps)
        if self.correction is not None:
            self.old_draws = self.draws[:n_steps].copy()
        self.watcher.renew(row, n_steps)
        if self.plan.law.is_mixture:
            self.scale = self.watcher.particles.scale.copy()

    def run(self, key: int, first: int, settings: Settings) -> Runs:
        """One pass, on the points from number `first` on."""
        plan, particles, keys = self.plan, self.watcher.particles, np.array([[key]], np.uint64)
        points = streams.points(settings.qmc, plan.size + 1, first, particles.n)
        start = plan.scale.draw(keys, points, particles.n, plan.log_norm)
        self.scale = self.scale if start is None else start[1, 0, 0]
        self.watcher.begin_block(first)
        found = particles.run(keys, points, start, settings.ess_threshold, self)
        log_mean, *spread = found.ravel()
        self.record(plan.size - 1)
        # The last step has no draw, and nothing is left to correct for.
        self.log_mean[-1] = log_mean + np.sum(plan.scale.log_constant(plan.log_norm))
        self.squares[-1], self.founders[-1] = spread
        return one_run(self.log_mean, self.squares, particles.n, self.founders)


def repeat_of_prefixes(
    plan: Plan,
    correction: Correction | None,
    settings: Settings,
    key: int,
    span: range,
    poll: Poll,
) -> Runs:
    def block(first: int, m: int) -> Runs:
        def run(plan: Plan) -> Runs:
            watcher = new_watcher(plan, settings, m, poll)
            return _Recorder(plan, correction, watcher).run(key, first, settings)

        runs = run(plan)
        needs_doubles = np.isnan(runs.log_mean).any()
        return run(replace(plan, single_rounding=None)) if needs_doubles else runs

    return in_blocks(block, span, min(settings.n_particles, TILE_SIZE))
