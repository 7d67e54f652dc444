"""How much of a covariance is rounding, read from its own digits, and the matrix without it.

Every function takes one matrix of shape (d, d).
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from orthantsk._kernels.screening import is_positive_definite
from orthantsk._typing import Array

# The relative error in a variance that a few operations in double precision leave.
ARITHMETIC = 1e-11
_SIX_DIGITS = 5e-6  # the most that six significant digits change an entry by, relative to it
_SIX_DECIMALS = 5e-7  # the most that six decimals change a correlation by
_COARSEST_STEP = 1e-6  # six decimals, or single precision. People type coarser numbers on purpose
# A variance must hold this many steps to count as rounded. Correlations typed with two decimals
# have 100.
_FEWEST_STEPS = 1000
# The steps of error in a difference prior - explained, whose second term is a long sum.
_SUBTRACTION = 32
_VANISHED = 1e-12  # a row that should be 0 keeps at most this share of the largest variance
_N_PROBES = 8  # coordinates whose entries are searched for a common step


class Unrounded(NamedTuple):
    cov: Array
    """Positive semidefinite, with the variances that were given, or 0 for negative ones."""
    doubt: Array
    """For each coordinate, the typical error of its entries as a share of its variance."""


def _is_whole(values: Array) -> Array:
    """Which values are integers, up to the few roundings that scaling a number takes."""
    return np.abs(values - np.rint(values)) <= 1e-15 * np.abs(values)


def _decimal_step(cov: Array) -> float:
    """The last place of a matrix that was written with a fixed number of decimals, or 0."""
    entries, typical = cov[cov != 0], np.median(np.diag(cov))
    for decimals in range(6, 16):
        steps = entries * 10.0**decimals
        if _is_whole(steps).all():
            last_place_is_used = np.mean(~_is_whole(steps / 10)) >= 0.5
            has_digits = typical * 10.0**decimals >= _FEWEST_STEPS
            return 10.0**-decimals if last_place_is_used and has_digits else 0.0
    return 0.0


def _least(sizes: Array) -> Array:
    """The positions of the few smallest positive sizes. Any step would divide a much larger one."""
    order = np.argsort(np.where(sizes > 0, sizes, np.inf))[:_N_PROBES]
    return order[(sizes[order] > 0) & (sizes[order] < 1e3 * sizes[order[0]])]


def _is_shared(cov: Array, step: float) -> bool:
    """Whether the covariances of the least variable coordinates are multiples of `step` too.

    The strong ones count most: a weak one can come from a small term, with finer last bits.
    """
    variance = np.maximum(np.diag(cov), step)
    probes = _least(variance)
    weights = cov[probes] ** 2 / variance / variance[probes, None]
    weights[np.arange(len(probes)), probes] = 0
    eighths = 8 * cov[probes] / step
    telling = np.abs(eighths) < 1e13  # any step fits a larger number
    return bool(weights[telling & _is_whole(eighths)].sum() >= 0.75 * weights.sum())


def _binary_step(cov: Array) -> float:
    """The value of the variances' last nonzero bit, or 0 if that shows no rounding.

    A difference keeps the last bit of the numbers that it came from.
    """
    values = np.diag(cov) if np.diag(cov).any() else cov
    fractions, exponents = np.frexp(np.abs(values[values != 0]))
    mantissas = np.ldexp(fractions, 53).astype(np.int64)
    step = float(np.ldexp(mantissas & -mantissas, exponents - 53).min())
    return step if step <= _COARSEST_STEP and _is_shared(cov, step) else 0.0


def _rescaled_step(cov: Array) -> float:
    """As `_binary_step`, for differences that were scaled by a constant, as by `normalize_y`."""
    sizes = np.abs(np.diag(cov))
    if not sizes.any():
        return 0.0
    probes = _least(sizes)
    least, block = sizes[probes[0]], np.abs(cov[probes])
    strongest = np.sort(np.where(block < 1e3 * least, block, 0), axis=1)[:, -2:]
    values = np.unique(sizes[probes])
    if len(values) < 3:
        values = np.unique(np.append(values, strongest))
    typed = all(math.isclose(float(f"{value:.9g}"), value, rel_tol=1e-15) for value in values)
    if typed or np.count_nonzero(values) < 3:  # fewer could share a step by chance
        return 0.0
    # With more than a million steps in each variance, the step is within six digits anyway.
    count = math.lcm(*(Fraction(x / least).limit_denominator(10**6).denominator for x in values))
    if count > 10**6 or not _is_whole(values / least * count).all():
        return 0.0
    step = least / count
    # A weak covariance has finer last bits than the variances, which come from the largest terms.
    telling = sizes[sizes < 1e13 * step]
    while _is_whole(telling / (2 * step)).all():
        step *= 2
    # Correlations with few decimals times round deviations have a step too, but then the variances
    # are multiples of 10 or 25 steps.
    skipped = any(_is_whole(sizes[probes] / step / skip).all() for skip in (10, 25))
    fine = step <= _COARSEST_STEP or count >= _FEWEST_STEPS
    return step if fine and not skipped and _is_shared(cov, step) else 0.0


def _vanished_entries(cov: Array) -> float:
    """The largest entry in the rows without a positive variance, if it is next to nothing."""
    variance = np.diag(cov)
    rows = np.abs(cov[variance <= 0])
    largest, reference = float(rows.max(initial=0)), variance.max()
    if np.count_nonzero(rows) == np.count_nonzero(variance < 0):
        # No covariance ties these rows to the others, whose units then say little about theirs.
        reference = min(reference, 1.0) / 100
    return largest if largest <= _VANISHED * reference else 0.0


def _without_noise(cov: Array, noise: Array) -> tuple[Array, float]:
    """Drop the directions that only rounding made, in units where `noise` (d,) is uniform.

    Also returns the size of the most negative eigenvalue in those units.
    """
    scale, variance = np.sqrt(noise), np.maximum(np.diag(cov), 0)
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    level = max(-values[0], 0.0)
    # Rounding moves the zero eigenvalues both ways, and upwards need not be by the same amount.
    kept = values > 3 * level
    root = vectors[:, kept] * np.sqrt(values[kept])
    length = np.linalg.norm(root, axis=1)
    root *= (np.sqrt(variance) / np.where(length > 0, length, 1))[:, None]
    result = root @ root.T
    np.fill_diagonal(result, variance)
    return result, level


class Rounding:
    """The error that each entry may have: six digits, plus the last place that the matrix has."""

    def __init__(self, cov: Array) -> None:
        self.cov = cov / 2 + cov.T / 2
        self.sd = np.sqrt(np.maximum(np.diag(cov), 0))
        with np.errstate(over="ignore", invalid="ignore"):
            written = max(_decimal_step(cov), _vanished_entries(cov))
            subtracted = max(_binary_step(cov), _rescaled_step(cov))
        self.step = max(written, subtracted)
        # Independent errors add up over a row to about the root of its length.
        self.absolute = max(written, _SUBTRACTION * subtracted) * math.sqrt(len(cov))

    def allowed(self) -> Array:
        """The largest error of each entry, of shape (d, d)."""
        relative = _SIX_DIGITS * np.abs(self.cov) + _SIX_DECIMALS * np.outer(self.sd, self.sd)
        return relative + self.absolute

    def _explains(self, margin: Array) -> bool:
        """Whether the matrix is positive definite once each variance has grown by its margin."""
        scale = np.sqrt(np.where(margin > 0, margin, 1))
        if self.cov[margin == 0].any():
            return False
        with np.errstate(over="ignore"):
            scaled = np.ascontiguousarray(self.cov / scale / scale[:, None])
        return bool(is_positive_definite(scaled[None], 1.0)[0])

    def undo(self) -> Unrounded | None:
        """The matrix before it was rounded, or None if rounding cannot be all that is wrong."""
        variance = self.sd**2
        divisor = np.where(variance > 0, self.sd, np.inf)
        with np.errstate(over="ignore"):
            correlations = np.minimum(np.abs(self.cov) / divisor / divisor[:, None], 1)
        six_digits = (_SIX_DIGITS * correlations + _SIX_DECIMALS).sum(axis=1)
        # The last place alone is tried first, since that leaves the large variances their digits.
        for relative, typical in ((ARITHMETIC, 0.0), (six_digits, _SIX_DECIMALS)):
            margin = self.absolute + relative * variance
            if self._explains(margin):
                cov, level = _without_noise(self.cov, np.where(margin > 0, margin, 1))
                error = np.maximum(level * margin / math.sqrt(len(cov)), self.step / 2)
                return Unrounded(cov=cov, doubt=np.minimum(typical + error / divisor**2, 1))
        return None
