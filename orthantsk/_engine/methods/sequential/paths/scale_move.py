"""The move on a particle's scale r (section 5.1 of the paper), with its value Z / r held fixed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from orthantsk._engine.methods.sequential.paths.interface import Paths
from orthantsk._engine.methods.sequential.proposal.sites import quadratic
from orthantsk._engine.methods.simulation.scale_proposal import TabledScale
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._typing import Array

_N_STEPS = 4  # set by hand


def random_walk(
    log_density: Callable[[Array], Array], t: Array, n_coordinates: int, rng: np.random.Generator
) -> Array:
    """Metropolis steps on t (m,). Given k coordinates its spread is about 1 / sqrt(2 k).

    A step is 2.4 such spreads, the usual optimum in one dimension.
    """
    current = log_density(t)
    for _ in range(_N_STEPS):
        trial = t + rng.standard_normal(len(t)) * 1.7 / np.sqrt(n_coordinates + 1)
        value = log_density(trial)
        accepted = value > current - rng.standard_exponential(len(t))
        t, current = np.where(accepted, trial, t), np.where(accepted, value, current)
    return t


def move_scale(paths: Paths, row: int, n_steps: int, rng: np.random.Generator) -> None:
    """Multiply each particle's r and Z by a factor rho, in place, unless it is `spared`."""
    proposal = paths.plan.scale
    if not isinstance(proposal, TabledScale):  # the normal's r is 1
        return
    rescaling, start = paths.rescaling(row, n_steps), np.log(paths.scale)
    if rescaling is None:
        return
    (linear, square), knots = rescaling.sums, proposal.table.knots[row]
    log_norm = paths.plan.log_norm[row, None]

    def log_density(t: Array) -> Array:
        rho = np.exp(t - start)
        value = proposal.law.log_density(t) + quadratic(log_norm, to_scale(t)[None])[0]
        value += proposal.ahead_at(row, n_steps, t)
        value += rho * (linear + rho * square) + n_steps * t
        return np.where((knots[0] <= t) & (t <= knots[-1]), value, -np.inf)

    rho = to_scale(random_walk(log_density, start, n_steps, rng)) / paths.scale
    rho[proposal.ahead_at(row, n_steps, start) == -np.inf] = 1
    rescaling.apply(rho)
    paths.scale *= rho
