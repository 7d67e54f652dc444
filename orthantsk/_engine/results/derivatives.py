"""Derivatives of log P with their errors, whichever method found them.

A table of derivatives has the shape (..., 3 + d, d). Its rows are named below.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import put_rows, take_rows
from orthantsk._typing import Array

SHIFT, LOWER, UPPER = range(3)  # a shift moves both limits of a coordinate together
COV = slice(3, None)

MIN_REPEATS = 4  # the spread of fewer is under a third of the true error too often
_MIN_PARTS = 8  # fewer repeats than that are cut into at least this many parts
_MAX_PARTS = 16  # more would cost time and memory, and say little more about the error

# A gradient is reliable up to this `noise`, which is also the limit on the error of log P.
MAX_NOISE = 0.25


def n_parts(settings: Settings) -> int:
    """Into how many parts the points are divided, to judge the error from their spread."""
    n_repeats = settings.n_repeats
    if n_repeats >= MIN_REPEATS:
        return min(n_repeats, _MAX_PARTS)
    return n_repeats * min(-(-_MIN_PARTS // n_repeats), settings.n_particles)


def table_of(shift: Array, lower: Array, upper: Array, cov: Array) -> Array:
    """From three arrays (..., d) and one (..., d, d)."""
    return np.concatenate([np.stack([shift, lower, upper], axis=-2), cov], axis=-2)


def lines_of(coordinates: Array) -> Array:
    """The rows (n, 3 + k) of tables that hold the derivatives for some `coordinates` (n, k)."""
    return np.hstack([np.tile([SHIFT, LOWER, UPPER], (len(coordinates), 1)), 3 + coordinates])


def shares_of(log_totals: Array) -> Array:
    """The parts' shares (problems, parts) of the probability, from the logs of their weights."""
    logs = np.fmax(log_totals, -1e300)
    shares = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def deviation_weights(shares: Array) -> Array:
    """The factors (problems, parts) that make deviations of the differences from the mean."""
    parts = shares.shape[1]
    return np.asarray(shares * np.sqrt(parts / max(parts - 1, 1)))


def length(values: Array, axis: int) -> Array:
    """The Euclidean norm along an axis, for values whose squares may leave the doubles."""
    if values.shape[axis] == 1:
        return np.abs(values.squeeze(axis))
    moved = np.moveaxis(values, axis, 0)
    squares = np.einsum("k...,k...->...", moved, moved)
    result = np.sqrt(squares)
    if (doubtful := ~((squares > 1e-280) & (squares < np.inf))).any():
        doubtful &= moved.any(axis=0)
        result[doubtful] = np.hypot.reduce(moved[:, doubtful], axis=0, initial=0)
    return np.asarray(result)


@dataclass(frozen=True)
class Derivatives:
    """Tables for a stack of problems."""

    value: Array
    deviations: Array
    """(problems, parts, 3 + d, d), scaled so that their squares sum to the variance of `value`.

    A linear function of the derivatives gets its error from the same function of these.
    """
    bias_bound: Array
    """The error that the parts cannot show: rounding, and what was too rare for any to hit."""

    @classmethod
    def zeros(cls, n: int, parts: int, size: int) -> Derivatives:
        return cls(
            value=np.zeros((n, 3 + size, size)),
            deviations=np.zeros((n, parts, 3 + size, size)),
            bias_bound=np.zeros((n, 3 + size, size)),
        )

    @classmethod
    def exact(cls, value: Array, error: Array) -> Derivatives:
        return cls(value=value, deviations=np.zeros_like(value[:, None]), bias_bound=error)

    @classmethod
    def from_parts(cls, tables: Array, shares: Array, bias_bound: Array) -> Derivatives:
        """The ratio estimate from tables (problems, parts, 3 + d, d), which it overwrites.

        `shares` (problems, parts) are the parts' shares of the probability.
        """
        value = np.einsum("np,npij->nij", shares, tables)
        tables -= value[:, None]
        tables *= deviation_weights(shares)[:, :, None, None]
        return cls(value=value, deviations=tables, bias_bound=bias_bound)

    def take(self, rows: Array) -> Derivatives:
        return take_rows(self, rows)

    def put(self, rows: Array, other: Derivatives) -> None:
        put_rows(self, rows, other)

    def embed(self, rows: Array, members: Array, other: Derivatives) -> None:
        """Write in marginals' derivatives: other[i] is for coordinates members[i] of rows[i]."""
        place = rows[:, None, None], lines_of(members)[:, :, None], members[:, None, :]
        self.value[place] = other.value
        self.bias_bound[place] = other.bias_bound
        np.moveaxis(self.deviations, 1, -1)[place] = np.moveaxis(other.deviations, 1, -1)

    def add_error_of_total(self, std_error: Array) -> None:
        """For derivatives of P that were divided by an estimate with this relative error (n,).

        It goes equally to every part, whose deviations sum to 0, and so adds in quadrature.
        """
        share = std_error / np.sqrt(self.deviations.shape[1])
        common = np.where(self.value == 0, 0, self.value * share[:, None, None])
        np.add(self.deviations, common[:, None], out=self.deviations)

    def error(self) -> Array:
        return np.hypot(length(self.deviations, axis=1), self.bias_bound)


def _first_order(size: Array) -> Array:
    """The yardstick (n,) for the first three rows of tables, from the sizes of their entries.

    Derivatives in a limit raise it to at most 1, since a narrow interval makes them huge.
    """
    grad_limits = np.minimum(size[:, LOWER : UPPER + 1].max(axis=(1, 2)), 1)
    return np.maximum(size[:, SHIFT].max(axis=1), grad_limits)


def _largest_share(error: Array, yardstick: Array) -> Array:
    # The floor is the least normal double, since a subnormal derivative has no digits to lose.
    shares = error / np.maximum(yardstick, np.finfo(float).tiny)
    return np.fmin(shares.max(axis=(1, 2)), np.inf)  # which replaces NaN


def mapped_noise(value: Array, error: Array, tables: Array) -> Array:
    """As `noise`, for a linear function (n, any, any) of the tables, in standard deviations.

    Huge entries may cancel in it, so the first three rows raise its yardstick to at most 1.
    """
    least = np.minimum(_first_order(np.abs(tables[:, : UPPER + 1])), 1)
    yardstick = np.maximum(np.abs(value).max(axis=(1, 2)), least)
    return _largest_share(error.max(axis=(1, 2), keepdims=True), yardstick[:, None, None])


def noise(value: Array, error: Array, with_cov: bool = True) -> Array:
    """Each problem's largest error, as a share of its largest derivative of the same kind.

    The tables are in standard deviations. A derivative may truly be 0, so it cannot be judged by
    its own size.
    """
    size = np.abs(value[:, : UPPER + 1])
    yardstick = np.maximum(size, _first_order(size)[:, None, None])
    found = _largest_share(error[:, : UPPER + 1], yardstick)
    if not with_cov:
        return found
    return np.maximum(found, mapped_noise(value[:, COV], error[:, COV], value))
