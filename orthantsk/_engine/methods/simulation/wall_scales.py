"""Drawing the scale r given that a point lies on a face or an edge of the box."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from orthantsk._engine.methods.simulation.tables import tabulate
from orthantsk._engine.model.laws.interface import ScaleLaw, log_kernel, to_scale
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._engine.model.laws.student import Student
from orthantsk._typing import Array, Poll

WallScales = Callable[[Callable[[Array], Array], Array, Poll], tuple[Array | None, Array | None]]
"""Takes a function that picks each wall's share of a pool of uniforms, and the walls' radii.

It returns the scales and their weights, with None for ones.
"""


def _tabled_scales(
    law: Mixture,
    uniforms: Array,
    power: int,
    pick: Callable[[Array], Array],
    radius: Array,
    poll: Poll,
) -> tuple[Array, Array]:
    """Scales (walls, parts, points), and weights with mean 1."""
    own = np.ascontiguousarray(pick(uniforms))
    distinct, position = np.unique(radius, return_inverse=True)
    table = tabulate(law, lambda t: log_kernel(distinct[:, None], power, t), len(distinct))
    t, _, log_proposal = table.take(position).invert(own.reshape(len(radius), -1))
    log_total = law.log_mean_kernel(radius, power, poll)[:, None]
    log_target = law.log_density(t) + log_kernel(radius[:, None], power, t) - log_total
    return to_scale(t).reshape(own.shape), np.exp(log_target - log_proposal).reshape(own.shape)


def scales_at_walls(law: ScaleLaw, uniforms: Array, power: int) -> WallScales:
    """A sampler of r under the weight `log_kernel`, from a pool of uniforms."""
    if not isinstance(law, Mixture):
        return lambda pick, radius, poll: (None, None)
    if not isinstance(law, Student):
        return partial(_tabled_scales, law, uniforms, power)
    # Under that weight, r**2 (df + radius**2) is a chi-square.
    chi = np.sqrt(2 * special.gammaincinv((law.df + power) / 2, uniforms))

    def draw(pick: Callable[[Array], Array], radius: Array, poll: Poll) -> tuple[Array, None]:
        scales = pick(chi) / np.hypot(math.sqrt(law.df), radius)[:, None, None]
        return np.ascontiguousarray(scales), None

    return draw
