"""The target part of the way through a dense pass, in the form that the moves need."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from orthantsk._typing import Array

Chain = Iterator[tuple[Array, float]]
"""Yields the particles after each further move, with the share of proposals it accepted."""


@dataclass(kw_only=True)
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
