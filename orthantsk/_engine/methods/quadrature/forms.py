"""Stacks of boxes with unit variances whose probability at a given scale has a quadrature."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.links import Links
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._typing import Array, Poll

CORRELATION_ROUNDING = 1e-15  # dividing a covariance by two deviations rounds six times
_FURTHEST = 1e14  # deviations
_LEAST_WIDTH = 1e-300  # at that distance, a narrower width changes no digit of log P


@dataclass(frozen=True, kw_only=True)
class Form(ABC):
    """The limits are (n, d)."""

    lower: Array
    upper: Array
    width: Array
    law: ScaleLaw

    @property
    def limits(self) -> tuple[Array, Array, Array]:
        return self.lower, self.upper, self.width

    def take(self, rows: Array) -> Self:
        """The problems at increasing, distinct positions."""
        return self if len(rows) == len(self.lower) else take_rows(self, rows)

    @abstractmethod
    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        """`log_probs`, for boxes within `_FURTHEST` of the centre."""

    def direct_log_probs(self) -> Array | None:
        """A mixture's log P and errors (2, n) without a rule over r, and NaN where that fails."""
        return None

    def distance(self, complement: bool) -> Array:
        """(n,): the distance from the centre to the box or its complement, along one coordinate."""
        outside = np.maximum(self.lower, -self.upper).max(axis=1)
        return np.maximum(-outside if complement else outside, 0)

    def log_probs(self, scales: Array, complement: bool, poll: Poll) -> Array:
        """The log chances and their errors (2, n, k), at the scales r (n, k).

        The errors cover the rounding of the limits and the correlations. Only a box that holds
        the centre is asked for its complement.
        """
        furthest = max(self.lower.max(initial=0), -self.upper.min(initial=0))  # of the whole stack
        if not complement and furthest * scales.max(initial=0) < _FURTHEST:
            return self._integrals(scales, complement, poll)
        distance = self.distance(complement)[:, None]
        remote = (scales * distance > _FURTHEST) & (distance < np.inf)
        # Squares would overflow on the way. So far out, log P grows as r^2 to the last digit.
        nearer = np.where(remote, _FURTHEST / distance, scales)
        width = np.maximum(
            self.width, _LEAST_WIDTH / nearer.min(axis=1, keepdims=True, initial=np.inf)
        )
        width = np.where(remote.all(axis=1, keepdims=True), width, self.width)
        found = replace(self, width=width)._integrals(nearer, complement, poll)
        found *= scales / nearer
        found *= scales / nearer
        found[1, found[0] == -np.inf] = 0
        return found


@dataclass(frozen=True, kw_only=True)
class Linked(Form):
    """Each coordinate is `link` times another variable, plus `noise` times its own normal."""

    link: Array
    noise: Array
    misfit: Array
    """(n,): the most by which the true correlations differ from those that the links give.

    It is 0 for a structure that was stated, whose noise keeps its digits however small it is.
    """

    @classmethod
    def of(cls, box: Box, links: Links | None) -> Self | None:
        """For the whole stack. The problems that lack the structure have an infinite `misfit`."""
        if links is None or not np.count_nonzero(links.misfit < np.inf):
            return None
        lower, upper, width = (
            np.ascontiguousarray(x[:, links.nodes] / links.unit) for x in box.limits
        )
        return cls(
            lower=lower,
            upper=upper,
            width=width,
            law=box.law,
            link=np.ascontiguousarray(links.link),
            noise=np.ascontiguousarray(links.noise),
            misfit=links.misfit + CORRELATION_ROUNDING * box.gaussian.has_matrices,
        )


def fitting(form: Linked | None, n: int) -> Array:
    """Which of n problems have the structure, given the result of `Linked.of`."""
    return np.zeros(n, dtype=bool) if form is None else form.misfit < np.inf
