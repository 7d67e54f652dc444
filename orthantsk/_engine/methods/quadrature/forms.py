"""Stacks of boxes with unit variances whose probability at a given scale has a quadrature."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._kernels import small
from orthantsk._kernels.chain import Chain
from orthantsk._kernels.one_factor import OneFactor
from orthantsk._kernels.student import log_rectangles
from orthantsk._typing import Array, Poll

MOST_WORK = 3e10  # for one problem: about a minute
_FACTOR_WORK = 1200  # for each coordinate: about 200 nodes, each worth six kernel values
CORRELATION_ROUNDING = 1e-15  # dividing a covariance by two deviations rounds six times
_LIMIT_ROUNDING = 2e-15  # relative, of a limit and a link together, with a margin
_FURTHEST = 1e14  # deviations
_LEAST_WIDTH = 1e-300  # that far out, a narrower one changes no digit of log P


@dataclass(frozen=True, kw_only=True)
class Form(ABC):
    """The limits are (n, d). Work is counted in values of a chain's kernel, of about 2 ns each."""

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
        """(n,): along one coordinate, from the centre to the box, or to its complement."""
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
class Small(Form):
    """At most three dimensions."""

    corr: Array

    @classmethod
    def of(cls, box: Box) -> Small:
        return cls(lower=box.lower, upper=box.upper, width=box.width, law=box.law, corr=box.cov)

    def direct_log_probs(self) -> Array | None:
        if isinstance(self.law, Student) and self.corr.shape[1] == 2:
            return log_rectangles(self.limits, self.corr[:, 0, 1], self.law.df)
        return None

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return small.log_probs(
            self.limits, self.corr, scales, complement, CORRELATION_ROUNDING, poll
        )


@dataclass(frozen=True, kw_only=True)
class Linked(Form):
    """Each coordinate is `link` times another variable, plus `noise` times its own normal."""

    link: Array
    noise: Array
    misfit: Array
    """(n,): the most by which the true correlations differ from those that the links give.

    It is 0 for a structure that was stated, whose noise keeps its digits however small it is.
    """

    @abstractmethod
    def work(self, complement: bool) -> Array:
        """(n,), at one scale."""


@dataclass(frozen=True, kw_only=True)
class Factored(Linked):
    """The other variable is one factor."""

    def kernel(self, poll: Poll) -> OneFactor:
        return OneFactor(self.limits, self.link, self.noise, poll)

    def work(self, complement: bool) -> Array:
        return np.full(len(self.link), _FACTOR_WORK * self.link.shape[1], dtype=float)

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return self.kernel(poll).log_probs(scales, complement, self.misfit)


@dataclass(frozen=True, kw_only=True)
class Chained(Linked):
    """The other variable is the coordinate before."""

    def kernel(self, poll: Poll) -> Chain:
        return Chain(self.limits, self.link, self.noise, poll)

    def about_second_step(self) -> Factored:
        """Of two or three steps: the second is a factor of the others, so no grid is needed."""
        link, noise = self.link.copy(), self.noise.copy()
        link[:, 0], noise[:, 0] = self.link[:, 1], self.noise[:, 1]
        link[:, 1], noise[:, 1] = 1, 0
        return Factored(
            lower=self.lower,
            upper=self.upper,
            width=self.width,
            law=self.law,
            link=link,
            noise=noise,
            misfit=self.misfit,
        )

    def work(self, complement: bool) -> Array:
        return self.kernel(lambda: None).costs(np.ones(len(self.link)), complement)

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        found = self.kernel(poll).log_probs(scales, complement, MOST_WORK / self.law.n_nodes**0.5)
        # The squared means of the standardised steps add up to at most -2 log P. Limits that pinch
        # feel an error in a correlation relative to a step's variance; a complement has none such.
        precision = (self.noise**-2).sum(axis=1)
        leverage = (1 / self.noise).sum(axis=1) if complement else 2 * precision
        sensitivity = _LIMIT_ROUNDING * np.sqrt(precision)
        sensitivity += np.where(self.misfit > 0, self.misfit * leverage, 0)
        found[1] += np.where(found[0] > -np.inf, sensitivity[:, None] * (1 - found[0]), 0)
        return found
