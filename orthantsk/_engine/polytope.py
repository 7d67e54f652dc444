"""The target part of the way through a dense pass, in the form that the moves need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from .._typing import Array
from .box import PINNED_WIDTH
from .plan import Plan


@dataclass
class Polytope:
    """Particles z (coordinates, particles) under a Gaussian, truncated to positive `slack`.

    Each finite limit is a wall, whose slack changes with z by `slopes`. The log density is
    -|z|^2 / 2 + sum(tau slack^2) / 2 + (linear[0] + linear[1] scale) z.
    """

    z: Array
    slack: Array
    slopes: Array
    tau: Array
    linear: Array
    scale: Array

    @classmethod
    def of(cls, plan: Plan, row: int, zeta: Array, scale: Array, n_last: int) -> Polytope:
        """The last `n_last` of the steps taken so far, given the ones before."""
        starts, n_steps = plan.starts[row], len(zeta)
        pinned = plan.width[row, starts[:n_steps]] <= PINNED_WIDTH
        first = max(n_steps - n_last, int(np.argmin(np.append(pinned, False))))
        rows = slice(starts[first], starts[n_steps])
        factor, tau = plan.factor[row, rows, :n_steps], plan.tau[row, rows]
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
        return cls(
            zeta[first:].copy(),
            slack,
            sign * factor[wall, first:],
            np.where(side == nearer[wall], tau[wall], 0),
            linear @ factor[:, first:],
            scale,
        )

    def whiten(self) -> tuple[Array, Array, Array]:
        """Coordinates u in which the Gaussian is standard.

        Returns u, the slopes of the walls in u, and the matrix that turns changes of u into
        changes of z.
        """
        pulls = self.slopes.T * self.tau
        gradient = self.linear[0, :, None] + self.linear[1, :, None] * self.scale - self.z
        if not self.tau.any():
            return -gradient, self.slopes, np.eye(len(self.z))
        gradient += pulls @ self.slack
        root = cholesky(np.eye(len(self.z)) - pulls @ self.slopes, lower=True)
        inverse = solve_triangular(root, np.eye(len(root)), lower=True)
        return -inverse @ gradient, self.slopes @ inverse.T, inverse.T
