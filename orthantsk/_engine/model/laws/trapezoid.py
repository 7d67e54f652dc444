"""Integrals over a Student's scale, by the trapezoid rule in t = log r.

The chance of a region in d dimensions at scale r, times the density of t, is a positive mixture of
shifted copies of exp((df + d) t - exp(2 t)). By Poisson's summation formula, a step h then errs by
at most 2 |Gamma(a + i pi / h)| / Gamma(a), with a = (df + d) / 2, whatever the region. So the step
is known in advance, and only the ends have to be found.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.special import loggamma

from orthantsk._engine.model.laws.interface import Extent, LogValue, Rule
from orthantsk._engine.model.laws.knots import LogDensity
from orthantsk._kernels.curves import LOG_RANGE
from orthantsk._typing import Array, Poll

_TOLERANCE = 1e-13  # for the step, and for each end
_DEPTH = -math.log(_TOLERANCE)
_MOST_AT_ONCE = 256  # nodes for each problem


@lru_cache(maxsize=256)
def _step(df: float, size: int) -> float:
    a = (df + size) / 2
    if a > 1e6:  # the shape is Gaussian, and the gammas would cancel
        return math.pi / math.sqrt(2 * a * (_DEPTH + 1))

    low, high = 1.0, 100 + 20 * math.sqrt(a)
    while high - low > 1e-3:  # by bisection, since loading a root finder takes far longer
        y = (low + high) / 2
        is_enough = loggamma(complex(a, y)).real - math.lgamma(a) < -_DEPTH - 1
        low, high = (low, y) if is_enough else (y, high)
    return math.pi / high


def _log_remainder(t: Array, terms: Array, furthest: Array) -> tuple[Array, Array]:
    """The log of what lies beyond the last of `terms` (k, 3) on the left, and that of its error.

    Once r is small beside every limit, P is a power of r and the terms are a geometric series.
    """
    fall = terms[:, 1] - terms[:, 2]
    bend = np.abs(terms[:, 0] - terms[:, 1] - fall)
    log_rest = terms[:, 2] - np.log(np.expm1(fall))
    doubt = np.exp(t) * (furthest + 1) + np.maximum(bend - 4e-16 * np.abs(terms[:, 2]), 0)
    return log_rest, log_rest + np.log(np.minimum(doubt / -np.expm1(-fall), 1))


def trapezoid_rule(
    df: float, log_density: LogDensity, log_value: LogValue, extent: Extent, poll: Poll
) -> Rule:
    """Walks both ways from a guess at the integrand's only peak, until the terms are negligible."""
    step, n = _step(df, extent.size), len(extent.nearest)
    centre = -np.logaddexp(0, 2 * np.log(extent.nearest) - math.log(df)) / 2
    top, parts = np.full(n, -1e300), []
    # The first block of each side spans the law's own tail there.
    upwards = math.log1p(2 * math.sqrt(_DEPTH / df) + 2 * _DEPTH / df) / 2
    downwards = math.sqrt(_DEPTH / df) + min(0.7 * _DEPTH / df, 15)
    for direction, reach in ((1, upwards), (-1, min(downwards, 20))):
        rows, done = np.arange(n), int(direction < 0)
        count = min(max(math.ceil(reach / step) + 1, 3), _MOST_AT_ONCE)
        while len(rows):
            poll()
            t = centre[rows, None] + direction * step * np.arange(done, done + count)
            terms = np.fmax(log_density(t) + log_value(rows, t), -np.inf) + math.log(step)
            top[rows] = np.maximum(top[rows], terms.max(axis=1))
            left_out, falling = terms[:, -1].copy(), terms[:, -1] <= terms[:, -2]
            if direction < 0:
                log_rest, left_out = _log_remainder(t[:, -1], terms[:, -3:], extent.furthest[rows])
            ended = (falling & ~(left_out > top[rows] - _DEPTH)) | (t[:, -1] < LOG_RANGE[0])
            ended |= t[:, -1] > LOG_RANGE[1]
            if direction < 0:
                closed = ended & (log_rest < np.inf)
                terms[closed, -1] = np.logaddexp(terms[closed, -1], log_rest[closed])
            parts.append((rows.repeat(count), t.ravel(), terms.ravel()))
            rows, done = rows[~ended], done + count
            count = min(max(done // 4, 4), _MOST_AT_ONCE)
    rows, t, log_term = map(np.concatenate, zip(*parts))
    return Rule(
        rows=rows, t=t, log_term=log_term, error=np.full(n, 4 * _TOLERANCE + 2e-16 * min(df, 1e3))
    )
