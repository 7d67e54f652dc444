"""Particles of a dense factor: a row of standard normals, zeta, for each step."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from orthantsk._engine.methods.sequential.moves.polytope import Polytope
from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.paths.interface import Paths, Rescaling
from orthantsk._engine.methods.sequential.paths.scale_move import move_scale
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._kernels.resampling import gather
from orthantsk._typing import Array, Poll


class DensePaths(Paths):
    """`matrix` is that of the plan's factor."""

    def __init__(self, plan: Plan, state: Array, scale: Array, matrix: Array) -> None:
        super().__init__(plan, state, scale)
        self.matrix = matrix

    def with_particles(self, state: Array, scale: Array) -> DensePaths:
        return DensePaths(self.plan, state, scale, self.matrix)

    def _zeta(self, n_steps: int) -> Array:
        return self.state[:n_steps, : len(self.scale)]

    def _write_centred(self, back: Array, out: Array) -> None:
        n_steps = self.plan.factor.n_steps()
        np.matmul(self._zeta(n_steps).T, self.matrix[0, back, :n_steps].T, out=out)

    def inherit(self, n_steps: int, weights: Array, ancestors: Array, old_scale: Array) -> None:
        gather(self.state[:n_steps], ancestors)

    def rescaling(self, row: int, n_steps: int) -> Rescaling:
        plan, zeta, scale = self.plan, self._zeta(n_steps), self.scale
        starts = plan.factor.starts[row]
        rows, leading = slice(starts[n_steps]), starts[:n_steps]
        factor, tau = self.matrix[row, rows, :n_steps], plan.tau[row, rows]
        mean, beta = plan.mean[row, 0, rows], plan.beta[row, :, rows]

        # Multiplying r by rho multiplies `free` and `centred` by rho.
        origin = solve_triangular(factor[leading], mean[leading], lower=True, check_finite=False)
        free = zeta + origin[:, None]
        centred = factor @ free
        square = (tau @ centred**2 - (free**2).sum(axis=0)) / 2 - scale * (beta[1] @ centred)
        linear = origin @ free - (tau * mean + beta[0]) @ centred + scale * (beta[1] @ mean)

        def apply(rho: Array) -> None:
            zeta[:] = rho * free - origin[:, None]

        return Rescaling(sums=np.stack([linear, square]), apply=apply)

    def _polytope(self, row: int, n_steps: int, window: int) -> Polytope:
        """The target of the last `window` of the steps taken so far, given the ones before."""
        plan, zeta, scale = self.plan, self._zeta(n_steps), self.scale
        starts = plan.factor.starts[row]
        pinned = plan.width[row, starts[:n_steps]] <= PINNED_WIDTH
        first = max(n_steps - window, int(np.argmin(np.append(pinned, False))))
        rows = slice(starts[first], starts[n_steps])
        factor, tau = self.matrix[row, rows, :n_steps], plan.tau[row, rows]
        mean, beta = plan.mean[row, :, rows], plan.beta[row, :, rows]
        limits = np.stack([plan.lower[row, rows], plan.upper[row, rows]])

        # A site is written in the slack of the nearer wall, since a remote one would cancel.
        nearer = np.abs(limits - (mean[0] + mean[1] * scale[0])).argmin(axis=0)
        anchor = np.where(tau > 0, np.choose(nearer, limits), 0)
        linear = np.stack([-tau * mean[0], tau * (anchor - mean[1])]) - beta

        side, wall = np.nonzero(np.isfinite(limits))
        sign = (1.0 - 2 * side)[:, None]
        slack = (factor @ zeta)[wall]
        slack += mean[0, wall, None]
        slack += (mean[1, wall] - limits[side, wall])[:, None] * scale
        slack *= sign
        return Polytope(
            z=zeta[first:].copy(),
            slack=slack,
            slopes=sign * factor[wall, first:],
            tau=np.where(side == nearer[wall], tau[wall], 0),
            linear=linear @ factor[:, first:],
            scale=scale,
        )

    def move(
        self, row: int, n_steps: int, window: int, mover: Mover, once: bool = False
    ) -> tuple[float, int]:
        return mover.apply(self._polytope(row, n_steps, window), self._zeta(n_steps), once)

    def finish(self, rng: np.random.Generator, poll: Poll) -> None:
        """Nothing is left to do, since each resampling copied the whole paths."""

    def refresh(self, prior: Gaussian, mover: Mover) -> None:
        n_steps = self.plan.factor.n_steps()
        move_scale(self, 0, n_steps, mover.rng)
        self.move(0, n_steps, n_steps, mover)
