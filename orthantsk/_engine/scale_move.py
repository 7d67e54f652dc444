"""The move on a particle's scale r, which holds the particle's value Z / r fixed."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from .._typing import Array
from .mixing import to_scale
from .plan import Plan
from .sites import quadratic

_N_STEPS = 4


def random_walk(
    log_density: Callable[[Array], Array], t: Array, n_coordinates: int, rng: np.random.Generator
) -> Array:
    """Metropolis steps on log r. Given n coordinates its spread is about 1 / sqrt(2 n)."""
    current = log_density(t)
    for _ in range(_N_STEPS):
        trial = t + rng.standard_normal(len(t)) * 1.7 / np.sqrt(n_coordinates + 1)
        value = log_density(trial)
        accepted = value > current - rng.standard_exponential(len(t))
        t, current = np.where(accepted, trial, t), np.where(accepted, value, current)
    return t


def move_scale(plan: Plan, row: int, zeta: Array, scale: Array, rng: np.random.Generator) -> None:
    """Update `scale` and the standardised draws `zeta` of a dense plan in place."""
    law, table, n_steps = plan.law, plan.table, len(zeta)
    assert law is not None and table is not None
    rows, leading = slice(plan.starts[row, n_steps]), plan.starts[row, :n_steps]
    factor, tau = plan.factor[row, rows, :n_steps], plan.tau[row, rows]
    mean, beta, knots = plan.mean[row, 0, rows], plan.beta[row, :, rows], table.knots[row]

    # Multiplying r by rho multiplies these two by rho, so the log density is quadratic in rho.
    origin = solve_triangular(factor[leading], mean[leading], lower=True, check_finite=False)
    free = zeta + origin[:, None]
    centred = factor @ free
    square = (tau @ centred**2 - (free**2).sum(axis=0)) / 2 - scale * (beta[1] @ centred)
    linear = origin @ free - (tau * mean + beta[0]) @ centred + scale * (beta[1] @ mean)
    start = np.log(scale)

    def log_density(t: Array) -> Array:
        rho = np.exp(t - start)
        value = law.log_density(t) + quadratic(plan.log_norm[row, None], to_scale(t)[None])[0]
        if plan.ahead is not None:
            value += np.interp(t, knots, plan.ahead[row, n_steps - 1])
        value += rho * (linear + rho * square) + n_steps * t
        return np.where((knots[0] <= t) & (t <= knots[-1]), value, -np.inf)

    rho = to_scale(random_walk(log_density, start, n_steps, rng)) / scale
    zeta[:] = rho * free - origin[:, None]
    scale *= rho
