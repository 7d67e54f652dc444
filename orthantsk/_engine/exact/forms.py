"""Stacks of boxes with unit variances whose probability at a given scale has a quadrature."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from orthantsk._engine.law import ScaleLaw
from orthantsk._engine.problem.box import Box
from orthantsk._engine.stacks import take_rows
from orthantsk._kernels import small
from orthantsk._kernels.chain import Chain
from orthantsk._kernels.one_factor import OneFactor
from orthantsk._typing import Array, Poll

MOST_WORK = 3e10  # for one problem: about a minute
_FACTOR_WORK = 1200  # for each coordinate: about 200 nodes, each worth six kernel values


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
    def log_probs(self, scales: Array, complement: bool, poll: Poll) -> Array:
        """The log chances and their relative errors (2, n, k), at the scales r (n, k).

        Only a box that holds the centre is asked for its complement.
        """


@dataclass(frozen=True, kw_only=True)
class Small(Form):
    """At most three dimensions."""

    corr: Array

    @classmethod
    def of(cls, box: Box) -> Small:
        return cls(lower=box.lower, upper=box.upper, width=box.width, law=box.law, corr=box.cov)

    def log_probs(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return small.log_probs(self.limits, self.corr, scales, complement)


@dataclass(frozen=True, kw_only=True)
class Linked(Form):
    """Each coordinate is `link` times another variable, plus `noise` times its own normal."""

    link: Array
    noise: Array
    misfit: Array
    """(n,): the most by which the true correlations differ from those that the links give."""

    @abstractmethod
    def work(self, complement: bool) -> Array:
        """(n,), at one scale."""

    @abstractmethod
    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        """`log_probs`, were the links exact."""

    def log_probs(self, scales: Array, complement: bool, poll: Poll) -> Array:
        found = self._integrals(scales, complement, poll)
        # A link is rounded too, and the less noise there is beside it, the more that matters.
        leverage = (1 / np.maximum(self.noise, 1e-3)).sum(axis=1)
        sensitivity = (self.misfit + 2e-16) * leverage
        found[1] += sensitivity[:, None] * np.where(found[0] > -np.inf, 1 - found[0], 0)
        return found


@dataclass(frozen=True, kw_only=True)
class Factored(Linked):
    """The other variable is one factor."""

    def kernel(self) -> OneFactor:
        return OneFactor(self.limits, self.link, self.noise)

    def work(self, complement: bool) -> Array:
        return np.full(len(self.link), _FACTOR_WORK * self.link.shape[1])

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        kernel, parts = self.kernel(), []
        step = max(2**16 // self.link.size, 1)  # so that Ctrl-C is seen within a second
        for first in range(0, scales.shape[1], step):
            poll()
            parts.append(kernel.log_probs(scales[:, first : first + step].copy(), complement))
        return np.concatenate(parts, axis=2)


@dataclass(frozen=True, kw_only=True)
class Chained(Linked):
    """The other variable is the coordinate before."""

    def kernel(self, poll: Poll) -> Chain:
        return Chain(self.limits, self.link, self.noise, poll)

    def work(self, complement: bool) -> Array:
        return self.kernel(lambda: None).costs(np.ones(len(self.link)), complement)

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return self.kernel(poll).log_probs(scales, complement, MOST_WORK / self.law.n_nodes**0.5)
