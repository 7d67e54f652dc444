"""From a normal probability at a given resolution to an answer with an error."""

from functools import cache
from typing import NamedTuple

import numpy as np

from . import student
from .logs import LOG_HALF, complement

TOLERANCE = 1e-7
FINEST_LEVEL = 7


class Exact(NamedTuple):
    """`error` estimates the relative error of the smaller of P and 1 - P."""

    log_prob: float
    log_complement: float
    error: float

    @property
    def log_prob_error(self):
        return self.error * np.exp(min(self.log_complement - self.log_prob, 0.0))

    @property
    def log_complement_error(self):
        return self.error * np.exp(min(self.log_prob - self.log_complement, 0.0))


def solve(normal, largest_limit, df, rough):
    """`normal(r, level)` is log P with the limits times r, and is finer at each level from 0."""
    normal = cache(normal)
    with np.errstate(all="ignore"):
        if df is None or np.isinf(df):
            log_prob, error = (normal(1.0, 0), np.inf) if rough else _refined(normal)
        else:
            log_prob, error = _mixed(normal, largest_limit, df, rough)
        log_complement = complement(log_prob)
    # Two resolutions can share their nodes, and agree by more than either deserves.
    error = error + 1e-10 + 1e-14 * abs(min(log_prob, log_complement))
    return Exact(float(log_prob), float(log_complement), float(np.nan_to_num(error, nan=np.inf)))


def largest_finite(*limits):
    sizes = np.abs(np.concatenate([np.ravel(x) for x in limits]))
    return sizes[np.isfinite(sizes)].max(initial=0.0)


def _refined(normal):
    for level in range(2, FINEST_LEVEL + 1):
        coarse, fine = normal(1.0, level - 1), normal(1.0, level)
        error = abs(fine - coarse if fine < LOG_HALF else complement(fine) - complement(coarse))
        if error < TOLERANCE:
            break
    return fine, error


def _mixed(normal, largest_limit, df, rough):
    """Average the smaller of P and 1 - P over the Student's scale."""
    start = -np.log(max(largest_limit, 1.0))

    def inside(t, level):
        return float(normal(np.exp(t), level))

    def outside(t, level):
        return float(complement(inside(t, level)))

    # One evaluation nearly always tells which is the smaller.
    sides = (inside, outside) if inside(0.0, 0) < LOG_HALF else (outside, inside)
    for side in sides:
        if rough:
            value, error = student.laplace(side, df, start), np.inf
        else:
            value, error = student.average(side, df, start, TOLERANCE, FINEST_LEVEL)
        if value < np.log(0.8):
            break
    value = min(value, np.log(0.9))
    return (value if side is inside else float(complement(value))), error
