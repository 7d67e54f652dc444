"""Nodes z (..., q, N) and log weights (..., N) for the integral of a function near exp(-z'z / 2).

The weights leave out the normal's constant.
"""

from functools import cache

import numpy as np
from scipy.special import roots_hermitenorm

from orthantsk._kernels.normal import truncate
from orthantsk._kernels.points import Points
from orthantsk._typing import Array

# For each number of latents: the sizes of ever finer Gauss-Hermite rules, and the change in log P
# at which to stop. The change is the coarser rule's error, and the finer one is used. A large
# variance makes the integrand nearly a step, which needs the last sizes.
LADDERS = {
    1: ((8, 16, 32, 64, 160, 400, 1000, 2500, 6400), 1e-6),
    2: ((5, 8, 12, 20, 36, 72, 160), 5e-5),
    3: ((4, 6, 9, 14, 22, 36), 5e-4),
}
# Quasi-random normals x are stretched to x + this x^3. A skewed posterior has one tail that is
# longer than its normal's, and would give a few nodes huge weights. On random events with 1 to 10
# latents, this value came within a factor of two of the best, and 0 was up to ten times worse.
_STRETCH = 0.03


@cache
def gauss_hermite(n_latents: int, level: int) -> tuple[Array, Array]:
    size = LADDERS[n_latents][0][level]
    line, weights = roots_hermitenorm(size)
    # Far nodes are dropped. The radius grows, so that what lies beyond it shows as a change.
    radius = 1 + 3.5 * size**0.25
    kept = np.abs(line) < radius
    line, weights = line[kept], weights[kept]
    log_weights = np.log(weights / np.sqrt(2 * np.pi)) + line**2 / 2
    grid = np.indices([len(line)] * n_latents).reshape(n_latents, -1)
    grid = grid[:, np.square(line[grid]).sum(axis=0) < radius**2]
    return line[grid], log_weights[grid].sum(axis=0)


def quasi_random(points: Points, keys: Array, n_latents: int, n: int) -> tuple[Array, Array]:
    """n nodes under each of the keys."""
    uniform = np.stack([points.uniforms(keys, k, n) for k in range(n_latents)], axis=1)
    unlimited = np.full(uniform.size, np.inf)
    normal = truncate(-unlimited, unlimited, unlimited, uniform.ravel()).reshape(uniform.shape)
    square = normal * normal
    jacobian = (1 + 3 * _STRETCH * square).prod(axis=1)
    return normal * (1 + _STRETCH * square), np.log(jacobian / n) + square.sum(axis=1) / 2
