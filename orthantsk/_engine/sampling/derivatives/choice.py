"""The choice between draws inside the box and draws on its walls."""

import numpy as np
from scipy.special import log_ndtr, logsumexp

from orthantsk._engine import tuning
from orthantsk._engine.methods import walls
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.graph_derivatives import GraphDerivatives
from orthantsk._engine.sampling.derivatives.on_walls import from_walls
from orthantsk._engine.sampling.derivatives.particles import from_particles, log_excess
from orthantsk._engine.sampling.derivatives.parts import Each, conditional_deviations, process_of
from orthantsk._engine.settings import Settings
from orthantsk._typing import Poll


def _log_variance_inside(box: Box, log_prob: float) -> float:
    """Roughly the log relative variance of one particle's sum of the faces, under the normal."""
    sd = box.gaussian.deviations()[0]
    if not sd.max() < 1e100:  # an explosive chain, which only its limits hold
        return -np.inf
    level = walls.SIDES[:, None] * walls.limits_of(box)[0] / sd
    own = np.minimum(conditional_deviations(process_of(box)) / sd, 1) ** 2
    exists = np.abs(level) < 1e100
    level, own = level[exists], np.broadcast_to(own, exists.shape)[exists]
    if not len(level):
        return np.inf
    log_faces, excess = -(level**2) / 2, log_excess(level, own)
    log_squares = logsumexp(2 * log_faces + excess + np.log(-np.expm1(-np.abs(excess))))
    # Walls that fail together count once in log P, and once in the sum of the faces.
    log_cluster = logsumexp(log_ndtr(-level)) - np.log(max(-log_prob, 1e-300))
    return float(log_squares - 2 * logsumexp(log_faces) + np.maximum(log_cluster, 0))


def _prefers_walls(box: Box, log_prob: float, log_variance: float) -> bool:
    """A draw on the walls counts with a chance of about P, so its relative variance is 1 / P."""
    if box.law.is_mixture and log_prob > tuning.MIXTURE_ON_WALLS:
        return True
    return log_variance > -log_prob and log_prob > tuning.LEAST_ON_WALLS


def derivatives_from_draws(
    box: Box, answers: Answers, settings: Settings, key: int, each: Each, poll: Poll
) -> GraphDerivatives:
    """For one sparse problem, whose probability is that of `answers`."""
    log_prob = float(answers.log_prob[0])
    log_variance = _log_variance_inside(box, log_prob)
    if _prefers_walls(box, log_prob, log_variance):
        return from_walls(box, answers, settings, key, each, poll)
    return from_particles(box, log_variance, settings, key, each, poll)
