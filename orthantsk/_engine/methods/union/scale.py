"""The law of the scale given that some wall fails. `level` and `weight` are (n, walls)."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtr

from orthantsk._engine.methods.simulation.scale_proposal import ScaleProposal, TabledScale
from orthantsk._engine.methods.simulation.tables import Table
from orthantsk._engine.model.laws.interface import ScaleLaw, to_scale
from orthantsk._engine.model.laws.knots import LogDensity
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._kernels.tables import log_moments, relative
from orthantsk._typing import Array

# Walls are sorted by distance and grouped at ranks that grow by this ratio, which bounds the error
# in their sum.
_RANK_STEP = 1.25


def _scale_given_failure(law: Mixture, level: Array, weight: Array) -> LogDensity:
    """The density of log r, times the weighted chances that walls fail there, capped at 1."""
    order = level.argsort(axis=1)
    level = np.take_along_axis(level, order, axis=1)
    weight = np.take_along_axis(weight, order, axis=1) * (level < np.inf)
    powers = _RANK_STEP ** np.arange(np.log(level.shape[1]) / np.log(_RANK_STEP))
    firsts = np.unique(powers.astype(int)) - 1
    level, log_weight = level[:, firsts], np.log(np.add.reduceat(weight, firsts, axis=1))

    def log_density(t: Array) -> Array:
        terms = log_weight[:, None] + log_ndtr(-level[:, None] * to_scale(t)[:, :, None])
        return law.log_density(t) + np.minimum(np.logaddexp.reduce(terms, axis=2), 0)

    return log_density


def locate_failures(law: ScaleLaw, level: Array) -> tuple[Array, Array]:
    """Knots (n, any) in t that cover the scales at which walls fail, and a typical r (n, 1)."""
    if not isinstance(law, Mixture):
        return np.zeros((len(level), 1)), np.ones((len(level), 1))
    knots, values = law.bracket(_scale_given_failure(law, level, np.ones_like(level)), len(level))
    return knots, to_scale(log_moments(knots, values)[1])[:, None]


def log_failures(law: ScaleLaw, level: Array, weight: Array, knots: Array) -> Array:
    """The log of the weighted sum (n,) of the chances that the walls fail."""
    if not isinstance(law, Mixture):
        return np.log((weight * ndtr(-level)).sum(axis=1))
    return log_moments(knots, _scale_given_failure(law, level, weight)(knots))[0]


def failure_proposal(law: ScaleLaw, level: Array, weight: Array, knots: Array) -> ScaleProposal:
    """How to draw r given that a wall fails."""
    if not isinstance(law, Mixture):
        return ScaleProposal()
    log_density = _scale_given_failure(law, level, weight)
    table = Table.fit(log_density, knots, relative(log_density(knots)), law.landmarks)
    return TabledScale(law=law, table=table)
