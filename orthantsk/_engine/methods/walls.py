"""Densities at the walls of a box, and how the derivatives of P follow from them.

With X = Z / r and unit variances, the derivative in a limit x is its *face*,
+-E[r phi(r x) P(the rest is inside | Z_k = r x)]. The second derivative in limits x and y of two
coordinates, with the factor r**2 left out, is their *edge*. The derivative in a correlation is the
sum of its four edges (Plackett's identity).
"""

from __future__ import annotations

import math

import numpy as np

from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._typing import Array, Poll

LOG_SQRT_2PI = math.log(2 * math.pi) / 2
SIDES = np.array([-1.0, 1.0])  # the sign of a derivative in a lower and in an upper limit


def limits_of(box: Box) -> Array:
    """(problems, 2, d): the lower limits, then the upper."""
    return np.stack([box.lower, box.upper], axis=1)


def log_face_density(law: ScaleLaw, limit: Array, poll: Poll) -> Array:
    """The log of a face, without its factor for the chance that the rest is inside."""
    return law.log_mean_kernel(np.abs(limit), 1, poll) - LOG_SQRT_2PI


def deviation_given(rho: Array) -> Array:
    """The deviation of a standard normal, given another with which it has the correlation `rho`."""
    return np.sqrt((1 - rho) * (1 + rho))


def edge_radius(first: Array, second: Array, rho: Array) -> Array:
    """The Mahalanobis distance of the point where two limits meet; infinite if either is."""
    radius = np.hypot(first, (second - rho * first) / deviation_given(rho))
    return np.where(np.isnan(radius), np.inf, radius)


def log_edge_density(law: ScaleLaw, radius: Array, rho: Array, poll: Poll) -> Array:
    """The log of an edge, without its factor for the chance that the rest is inside."""
    return law.log_mean_kernel(radius, 0, poll) - 2 * LOG_SQRT_2PI - np.log(deviation_given(rho))


def times_limit(limit: Array, log_face: Array) -> Array:
    """limit * exp(log_face), which need not underflow where a heavy tail's face does."""
    product = np.sign(limit) * np.exp(np.log(np.abs(limit)) + log_face)
    return np.where(np.isinf(limit), 0, product)


def variance_derivatives(stretch: Array, corr: Array, cov: Array) -> Array:
    """The diagonal of the derivative in the covariance, since P does not depend on the units.

    `stretch` (..., d) is the sum of each coordinate's limits times the derivatives in them, and
    `cov` (..., d, d) is the derivative with zeros on its diagonal.
    """
    return -stretch / 2 - np.einsum("...ij,...ij->...i", corr, cov)


def log_mass_cap(law: ScaleLaw, low: Array, high: Array, width: Array) -> Array:
    """A bound, at any r, on the log chance of a normal interval whose ends r multiplies."""
    return np.zeros_like(low) if law.is_mixture else log_mass(low, high, width)
