"""Moves on whole particles, under the final truncated law."""

import numpy as np

from ..._typing import Array, Poll
from ..box import Box
from ..gaussians import Banded
from ..intervals import quantile
from ..mixing import to_scale
from ..moves import Mover
from ..polytope import Polytope
from ..scale_move import move_scale, random_walk
from .cloud import Cloud

_BANDED_SWEEPS = 2  # unless a number is asked for; backward sampling has done the mixing


def _sweep_chain(box: Box, x: Array, scale: Array, rng: np.random.Generator) -> None:
    """Gibbs on the values x (coordinates, particles). Those a band apart are drawn at once."""
    assert isinstance(box.gaussian, Banded)
    noise, period, law = box.gaussian.innovations(), box.gaussian.chain.shape[2], box.law
    if law is not None:
        energy = np.square(noise @ x).sum(axis=0) / 2

        def log_density(t: Array) -> Array:
            return law.log_density(t) + box.size * t - energy * to_scale(t) ** 2

        scale[:] = to_scale(random_walk(log_density, np.log(scale), box.size, rng))
    precision = (noise.T @ noise).tocsr()
    diagonal = precision.diagonal()[:, None]
    for first in range(min(period, box.size)):
        rows = slice(first, None, period)
        centre = x[rows] - precision[rows] @ x / diagonal[rows]
        root = np.sqrt(diagonal[rows]) * scale
        lower, upper, width = (limit[0, rows, None] for limit in (box.lower, box.upper, box.width))
        uniforms = np.maximum(rng.random(centre.shape), 2.0**-54)
        draws = quantile((lower - centre) * root, (upper - centre) * root, width * root, uniforms)
        x[rows] = centre + draws / root


def refresh(box: Box, cloud: Cloud, mover: Mover, poll: Poll) -> None:
    """Move every coordinate of every particle, and its scale, in place."""
    plan = cloud.plan
    if not plan.banded:
        if plan.law is not None:
            move_scale(plan, 0, cloud.state, cloud.scale, mover.rng)
        mover.apply(Polytope.of(plan, 0, cloud.state, cloud.scale, plan.size), cloud.state)
        return
    x = np.ascontiguousarray(cloud.values().T)
    for _ in range(_BANDED_SWEEPS if mover.growth else mover.most):
        poll()
        _sweep_chain(box, x, cloud.scale, mover.rng)
    constant, slope = plan.mean[0, :, :, None]
    cloud.state = (x - slope) * cloud.scale - constant
