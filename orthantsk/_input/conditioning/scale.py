"""What k observed values at some Mahalanobis radius say under a Student's or a normal's scale.

`df` (n,) is infinite for the normal.
"""

import math

import numpy as np
from scipy import special

from orthantsk._input.conditioning.uncertain import EPSILON, Uncertain
from orthantsk._typing import Array

_STIRLING = 30  # from here the series is exact to rounding, and a difference of log gammas is not


def _stirling_remainder(x: Array) -> Array:
    y = x**-2.0
    return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y / 1680))) / x


def _log_rise(half: Array, step: float) -> Array:
    """log(Gamma(half + step) / Gamma(half) / half**step), which tends to 0."""
    plain = special.gammaln(half + step) - special.gammaln(half) - step * np.log(half)
    series = (half + step - 0.5) * np.log1p(step / half) - step
    series += _stirling_remainder(half + step) - _stirling_remainder(half)
    return np.where(half < _STIRLING, plain, series)


def _log_growth(radius: Array, df: Array) -> Array:
    """log(1 + radius**2 / df), even if the square overflows."""
    ratio = radius**2 / df
    return np.where(ratio < np.inf, np.log1p(ratio), 2 * np.log(radius) - np.log(df))


def log_kernel(radius: Array, k: int, df: Array) -> Uncertain:
    """The log density of the values, if their covariance has the determinant 1."""
    is_normal, constant = np.isinf(df), k * math.log(2 * math.pi) / 2
    fall = np.where(is_normal, radius**2, (df + k) * _log_growth(radius, df)) / 2
    rise = np.where(is_normal, 0, _log_rise(df / 2, k / 2))
    sizes = constant + fall + np.abs(rise) + np.where(is_normal, 0, 100 + k * math.log(k))
    return Uncertain(rise - fall - constant, 2 * EPSILON * sizes)


def spread(radius: Array, k: int, df: Array) -> Array:
    """The factor on the others' deviations. They have df + k degrees of freedom."""
    return np.where(np.isinf(df), 1, np.hypot(np.sqrt(df), radius) / np.sqrt(df + k))


def in_distance(factor: Array, k: int, df: Array, in_log_spread: Uncertain) -> Uncertain:
    """The derivative in radius**2 of `log_kernel` plus a function of the `spread`, `factor`."""
    share = 1 / (df + k)
    value, error = in_log_spread.value * share - 1, in_log_spread.error * share
    return Uncertain(value / factor**2 / 2, error / factor**2 / 2)


def in_df(radius: Array, k: int, df: Array, in_log_spread: Uncertain) -> Uncertain:
    """The same derivative in df."""
    excess = 1 - spread(radius, k, df) ** -2.0  # (radius**2 - k) / (df + radius**2)
    after, before, growth = special.psi((df + k) / 2), special.psi(df / 2), _log_growth(radius, df)
    slope = excess / (df + k)
    value = after - before - growth + excess - slope * in_log_spread.value
    error = 4 * EPSILON * (1 + np.abs(after) + np.abs(before) + growth + np.abs(excess))
    error += np.abs(slope) * in_log_spread.error
    return Uncertain(*(np.where(np.isinf(df), 0, x / 2) for x in (value, error)))
