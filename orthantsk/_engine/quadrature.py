"""Deterministic answers: boxes of one or two dimensions, and integrals over the scale."""

from collections.abc import Callable

import numpy as np

from .._kernels.bivariate import log_rectangle
from .._typing import Array, Poll
from .box import Box
from .gaussians import Dense
from .intervals import log_mass
from .mixing import ScaleLaw, to_scale
from .tables import bracket

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TOLERANCE = 1e-12
_MAX_DEPTH = 40
_MAX_PANELS = 200  # for each problem, so that an integrand of pure rounding noise ends too


def average_over_scale(
    law: ScaleLaw, log_value: Callable[[Array, Array], Array], n: int, poll: Poll
) -> tuple[Array, Array]:
    """log E[exp(log_value(rows, t))] for n problems, and its error, by adaptive Gauss-Legendre."""
    everything = np.arange(n)

    def integrand(rows: Array, t: Array) -> Array:
        poll()
        return np.fmax(law.log_density(t) + log_value(rows, t), -1e300)

    knots, values = bracket(lambda t: integrand(everything, t), np.tile(law.survey, (n, 1)))
    peak = np.take_along_axis(knots, values.argmax(axis=1)[:, None], axis=1)
    top = integrand(everything, peak)[:, 0]

    def panels(rows: Array, left: Array, right: Array) -> Array:
        half = (right - left) / 2
        t = left[:, None] + half[:, None] * (_NODES + 1)
        return np.exp(np.minimum(integrand(rows, t) - top[rows, None], 300)) @ _WEIGHTS * half

    edges = knots[:, ::16]
    rows, left, right = everything.repeat(4), edges[:, :-1].ravel(), edges[:, 1:].ravel()
    whole = panels(rows, left, right)
    allowed = np.bincount(rows, whole) * (_TOLERANCE + 1e-15 * np.abs(top))
    total, error = np.zeros((2, n))
    for depth in range(_MAX_DEPTH + 1):
        middle = (left + right) / 2
        first, second = panels(rows, left, middle), panels(rows, middle, right)
        change = np.abs(first + second - whole)
        going = (change > allowed[rows]) & (np.bincount(rows)[rows] < _MAX_PANELS)
        going &= depth < _MAX_DEPTH
        total += np.bincount(rows, (first + second) * ~going, n)
        error += np.bincount(rows, change * ~going, n)
        if not going.any():
            break
        rows, whole = np.tile(rows[going], 2), np.r_[first[going], second[going]]
        left, right = np.r_[left[going], middle[going]], np.r_[middle[going], right[going]]
    found = (top > -1e300) & (total > 0)
    return np.where(found, top + np.log(total), -np.inf), np.where(found, error / total, 0)


def _normal(lower: Array, upper: Array, width: Array, rho: Array | None) -> Array:
    if rho is None:
        return log_mass(lower, upper, width)[:, 0]
    line = np.abs(rho) > 1 - 1e-15
    result = log_rectangle(lower, upper, width, np.where(line, 0, rho))
    if line.any():  # the second limits bound the first coordinate too
        low = np.maximum(lower[:, 0], np.where(rho > 0, lower[:, 1], -upper[:, 1]))
        high = np.minimum(upper[:, 0], np.where(rho > 0, upper[:, 1], -lower[:, 1]))
        span = np.where(high == low, 0, high - low)
        for k, sign in enumerate([np.ones_like(rho), np.sign(rho)]):
            ends = np.sort([sign * lower[:, k], sign * upper[:, k]], axis=0)
            span = np.where((ends[0] == low) & (ends[1] == high), width[:, k], span)
        result = np.where(line, log_mass(low, high, span), result)
    return result


def small_box(box: Box, poll: Poll) -> tuple[Array, Array]:
    """log P and its error, for dense problems with unit variances and at most two coordinates."""
    assert isinstance(box.gaussian, Dense)
    rho = np.ascontiguousarray(box.gaussian.cov[:, 0, 1]) if box.size == 2 else None

    def given(rows: Array, t: Array) -> Array:
        r, each = to_scale(t).reshape(-1, 1), rows.repeat(t.shape[1])
        lower, upper, width = (x[each] * r for x in (box.lower, box.upper, box.width))
        return _normal(lower, upper, width, None if rho is None else rho[each]).reshape(t.shape)

    with np.errstate(all="ignore"):
        if box.law is None:
            log_prob, error = _normal(box.lower, box.upper, box.width, rho), np.zeros(len(box))
        else:
            log_prob, error = average_over_scale(box.law, given, len(box), poll)
    rounding = 1e-14 * box.size * (1 - np.where(log_prob > -np.inf, log_prob, 1))
    return np.minimum(log_prob, 0), error + rounding
