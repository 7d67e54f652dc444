"""What several methods ask of a box: its independent blocks, and its typical scale."""

import numpy as np

from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._kernels.tables import log_moments
from orthantsk._typing import Array


def independent_blocks(box: Box, nodes: Array) -> list[Array]:
    """Split some nodes of one problem into independent sets: (sets, size) for each size."""
    if not len(nodes):
        return []
    if box.law.is_mixture:  # a shared scale ties all the nodes together
        return [(nodes if box.gaussian.has_matrices else np.arange(box.size))[None]]
    return box.gaussian.independent_sets(nodes)


def typical_scale(box: Box) -> Array:
    """A typical r (n,), judged from the least likely constraint alone."""
    law = box.law
    if not isinstance(law, Mixture):
        return np.ones(len(box))
    inverse = box.gaussian.variances() ** -0.5
    lower, upper, width = ((x * inverse)[:, None] for x in (box.lower, box.upper, box.width))

    def log_density(t: Array) -> Array:
        r = to_scale(t)[:, :, None]
        return law.log_density(t) + log_mass(lower * r, upper * r, width * r).min(axis=2)

    return to_scale(log_moments(*law.bracket(log_density, len(box)))[1])
