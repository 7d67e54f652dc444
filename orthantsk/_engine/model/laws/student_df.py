"""How the law of a Student's t = log r changes with its degrees of freedom."""

import math

import numpy as np
from scipy import special

from orthantsk._engine.model.laws.student import Student
from orthantsk._typing import Array

_STEP = 1e-4  # in log df, for a central difference


def deviance(t: Array) -> Array:
    """D(t) = exp(2 t) - 1 - 2 t, which is never negative."""
    return np.expm1(2 * np.minimum(t, 300)) - 2 * t


def mean_deviance(df: float) -> float:
    """E[D]."""
    if df < 1e3:
        return math.log(df / 2) - float(special.digamma(df / 2))
    return (1 + (1 - 0.4 / df**2) / (3 * df)) / df  # a series, since the terms above cancel


def score(df: float, t: Array) -> Array:
    """The derivative in df of the log density of t."""
    return (mean_deviance(df) - deviance(t)) / 2


def drift(law: Student, t: Array) -> Array:
    """The derivative in df of the quantile that is now at t."""

    def log_tail(df: float) -> Array:
        half, square = df / 2, df / 2 * np.exp(2 * t)
        below, above = special.gammainc(half, square), special.gammaincc(half, square)
        return np.log(np.where(t < 0, below, above))

    df = law.df
    change = (log_tail(df * math.exp(_STEP)) - log_tail(df * math.exp(-_STEP))) / (2 * _STEP * df)
    found = np.where(t < 0, -change, change) * np.exp(log_tail(df) - law.log_density(t))
    # Where the tail underflows, it is the density over the slope of the log density.
    return np.where(np.isfinite(found), found, score(df, t) / (df * np.expm1(2 * t)))
