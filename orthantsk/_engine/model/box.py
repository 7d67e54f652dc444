"""A stack of standardised problems of one size."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.interface import Gaussian, Limits
from orthantsk._engine.model.laws.interface import NORMAL, ScaleLaw
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._typing import Array, Poll


class SingularError(ValueError):
    """A covariance has no Cholesky factor, so log P has no derivative in it."""


@dataclass(frozen=True, kw_only=True)
class Box:
    """P(lower r < Z < upper r) for centred Z, with limits of shape (n, d)."""

    gaussian: Gaussian
    lower: Array
    upper: Array
    width: Array
    """upper - lower, before the centring rounded it."""
    law: ScaleLaw = NORMAL

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def size(self) -> int:
        return self.lower.shape[1]

    @property
    def limits(self) -> Limits:
        return self.lower, self.upper, self.width

    @cached_property
    def free(self) -> Array:
        """Which nodes (n, d) have no limit."""
        return (self.lower == -np.inf) & (self.upper == np.inf)

    @cached_property
    def n_limited(self) -> Array:
        """How many nodes (n,) have a limit."""
        return np.add.reduce(~self.free, axis=1)

    @property
    def cov(self) -> Array:
        """(n, d, d). Quadrature and gradients read it; their callers make the event dense first."""
        return self.gaussian.matrices("This computation")

    def as_dense(self, most: float) -> Box | None:
        """The caller's coordinates, with their correlations.

        It is None if those would have to be computed, and are more than `most` or overflow.
        """
        gaussian, nodes = self.gaussian, self.gaussian.coordinates
        if gaussian.has_matrices:
            return self
        if self.lower[:1, nodes].size > most or not gaussian.deviations().max() < 1e100:
            return None
        dense, unit = Dense(self.cov).standardised()
        lower, upper, width = (np.ascontiguousarray(x[:, nodes] / unit) for x in self.limits)
        return Box(gaussian=dense, lower=lower, upper=upper, width=width, law=self.law)

    def cholesky(self, poll: Poll) -> DenseFactor:
        """The factor of `cov` in the box's own order."""
        return Dense(self.cov).factorise(self.limits, np.zeros(len(self), dtype=bool), poll)

    def require_regular(self, poll: Poll) -> None:
        if not self.cholesky(poll).regular:
            raise SingularError("the covariance is singular")

    def take(self, rows: Array) -> Box:
        """The problems at increasing, distinct positions."""
        return self if len(rows) == len(self) else take_rows(self, rows)

    def marginals(self, members: Array, rows: Array | None = None) -> Box:
        """One problem for each row of nodes `members` (k, size), from `rows` (k,) or the first."""
        rows = np.zeros(len(members), dtype=np.intp) if rows is None else rows
        cov = self.cov[rows[:, None, None], members[:, :, None], members[:, None, :]]
        place = rows[:, None], members
        return Box(
            gaussian=Dense(cov),
            lower=self.lower[place],
            upper=self.upper[place],
            width=self.width[place],
            law=self.law,
        )

    def given(self, scale: Array) -> Box:
        """The normal problems that remain once each r (n,) is known."""
        r = scale[:, None]
        return Box(
            gaussian=self.gaussian, lower=self.lower * r, upper=self.upper * r, width=self.width * r
        )

    def without(self, dropped: Array) -> Box:
        """The box with no limits on the nodes that are marked in `dropped` (n, d)."""
        return replace(
            self,
            lower=np.where(dropped, -np.inf, self.lower),
            upper=np.where(dropped, np.inf, self.upper),
            width=np.where(dropped, np.inf, self.width),
        )
