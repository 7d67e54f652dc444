"""The site that matches one truncated cavity, as a smooth function, and its derivatives."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from orthantsk._engine.model.box import Box
from orthantsk._kernels.normal import match_moments
from orthantsk._typing import Array

# A site shrinks its cavity's variance by at most this much. The pass divides it out again, and
# loses as many digits.
_MOST_SHRINK = 1e3
_STEP = 1e-5  # of a central difference: the cube root of rounding
_SHAPE_STEP = 0.1  # in deviations, for the differences that define a shape

INPUTS = MEAN, LOG_VARIANCE, LOG_SCALE, SHIFT, UPPER = range(5)
"""What a site depends on: its cavity, the scale, both its limits together, and the upper one."""
OUTPUTS = TAU, NU, PULL, GROWTH, SKEWNESS, KURTOSIS = range(6)
"""The site exp(nu x - tau x² / 2); the derivatives in log r of nu and of its log mass; and the
shape of the truncated cavity."""


class Cavities(NamedTuple):
    """Each node's law under all sites but its own, (n, d), at the scales exp(`log_scale`) (n,)."""

    mean: Array
    log_variance: Array
    log_scale: Array


def _bounded(share: Array) -> Array:
    """The share of a cavity's variance that its site leaves."""
    return np.minimum(np.hypot(share, 1 / _MOST_SHRINK) / np.hypot(1, 1 / _MOST_SHRINK), 1)


def _matched(box: Box, inputs: Array) -> Array:
    """The outputs (6, ..., n, d) for the inputs (5, ..., n, d)."""
    mean, variance, r = inputs[MEAN], np.exp(inputs[LOG_VARIANCE]), np.exp(inputs[LOG_SCALE])
    lower = r * (box.lower + inputs[SHIFT])
    upper = r * (box.upper + inputs[SHIFT] + inputs[UPPER])
    width = r * (box.width + inputs[UPPER])

    def truncated(centre: Array) -> Array:
        flat = (x.reshape(-1, box.size) for x in (lower, upper, width, centre, variance))
        return match_moments(*flat).reshape(2, *mean.shape)

    moved, share = truncated(mean)
    growth, share = 1 - share - moved * (mean + moved) / variance, _bounded(share)
    # The third and fourth cumulants are derivatives of the variance in the cavity's mean.
    step = _SHAPE_STEP * np.sqrt(variance / share)
    above, below = (_bounded(truncated(mean + x)[1]) / share for x in (step, -step))
    shape = (above - below) / (2 * _SHAPE_STEP), (above + below - 2) / _SHAPE_STEP**2

    tau = (1 - share) / (share * variance)
    nu = tau * (mean + moved) + moved / variance
    # As r changes, a site follows its two limits, in proportion to the densities there.
    at_lower = expit(width * ((lower - mean) + (upper - mean)) / (2 * variance))
    followed = np.where(at_lower > 0, at_lower * lower, 0)
    followed += np.where(at_lower < 1, (1 - at_lower) * upper, 0)
    return np.where(box.free, 0, np.stack([tau, nu, tau * followed, growth, *shape]))


def _inputs(cavities: Cavities) -> Array:
    zeros = np.zeros_like(cavities.mean)
    log_scale = zeros + cavities.log_scale[:, None]
    return np.stack([cavities.mean, cavities.log_variance, log_scale, zeros, zeros])


def matched(box: Box, cavities: Cavities) -> Array:
    """The outputs (6, n, d)."""
    return _matched(box, _inputs(cavities))


def sensitivities(box: Box, cavities: Cavities, n_inputs: int = len(INPUTS)) -> Array:
    """The derivatives (6, n_inputs, n, d) of the outputs in the first inputs.

    Differences are ample, since the sites move an estimate only within its error.
    """
    inputs, deviation = _inputs(cavities), np.exp(cavities.log_variance / 2)
    in_limits = deviation / np.exp(inputs[LOG_SCALE])
    ones = np.ones_like(deviation)
    steps = _STEP * np.stack([deviation, ones, ones, in_limits, np.minimum(in_limits, box.width)])
    nudges = np.eye(len(INPUTS), n_inputs)[:, :, None, None] * steps[:n_inputs]
    above, below = (_matched(box, inputs[:, None] + sign * nudges) for sign in (1, -1))
    return np.asarray((above - below) / (2 * steps[:n_inputs]))
