"""Gaussian sites that stand in for the constraints still to come.

The sites' location is affine in the scale r. Arrays (n, 2, d) hold the constant term, then the
coefficient of r. The normal has r = 1, and only their sum matters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine.methods.sequential.proposal.strength import Balance
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.factor import Factor
from orthantsk._engine.stacks import put_rows, replace, take_rows
from orthantsk._kernels.curves import site_factors
from orthantsk._kernels.solver import USABLE
from orthantsk._typing import Array

SADDLE_TOLERANCE = 1e-8  # the minimax bound holds only at the saddle point


@dataclass(frozen=True, kw_only=True)
class Sites:
    """N(mean, inv(inv(cov) + diag(tau))), where mean = cov @ beta. See `_kernels/solver.pyx`."""

    mean: Array
    beta: Array
    tau: Array
    variance: Array
    """The variances of the cavities, whose means are mean - variance * beta."""
    scale: Array
    """The r (n,) at which each problem was solved."""
    error: Array
    """(n,): the largest mismatch in standard deviations; infinite on failure."""
    shared: Array
    """(n,), like `cost`. `strength.py` defines both, for the sites of EP."""
    cost: Array
    guess: Array
    """(n,): EP's approximation to log P at `scale`."""

    @classmethod
    def none(cls, variance: Array, scale: Array) -> Sites:
        """No tilt, for cavity variances (n, d)."""
        n, size = variance.shape
        unknown = np.array([np.inf]).repeat(n)
        return cls(
            mean=np.zeros((n, 2, size)),
            beta=np.zeros((n, 2, size)),
            tau=np.zeros(variance.shape),
            variance=variance,
            scale=scale,
            error=unknown,
            shared=unknown,
            cost=unknown,
            guess=-unknown,
        )

    @cached_property
    def usable(self) -> Array:
        return self.error < USABLE

    @cached_property
    def strength(self) -> Array:
        """(n,): the share of EP's tau that it is safe to use."""
        return Balance().safe_strength(self.shared, self.cost, self.guess)

    @property
    def at_saddle(self) -> Array:
        return self.error < 100 * SADDLE_TOLERANCE

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """As the kernels take them."""
        return self.mean, self.beta, self.tau, self.variance

    def at(self, affine: Array) -> Array:
        """`mean` or `beta` at the scale of the solution: (n, d)."""
        return affine[:, 0] + self.scale[:, None] * affine[:, 1]

    def take(self, rows: Array) -> Sites:
        """The problems at increasing, distinct positions."""
        return self if len(rows) == len(self.scale) else take_rows(self, rows)

    def patched(self, rows: Array, others: Sites) -> Sites:
        """These sites, with those of some problems replaced."""
        if len(rows) in (0, len(self.scale)):
            return others if len(rows) else self
        result = take_rows(self, np.arange(len(self.scale)))
        put_rows(result, rows, others)
        return result

    def log_factors(self, box: Box, r: Array) -> tuple[Array, Array]:
        """The approximate log P (n, k) at scales r (n, k), and each constraint's part (n, k, d).

        The terms in tau are left out, since they do not vary.
        """
        return site_factors(box.limits, self.arrays, r)

    def log_prob(self, box: Box, r: Array) -> Array:
        return self.log_factors(box, r)[0]


Solver = Callable[[Box, Sites], Sites]
"""Solves some problems at the scale of other sites, starting from those."""


def quadratic(form: Array, r: Array) -> Array:
    """(1, r) form (1, r)' for forms (n, 2, 2) and scales (n, k)."""
    return form[:, 0, :1] + r * (form[:, 0, 1:] + form[:, 1, :1] + r * form[:, 1, 1:])


def weakened(sites: Sites, strength: Array | None = None) -> Sites:
    """The sites of EP with tau scaled by a strength (n,), which is by default their own."""
    strength = sites.strength if strength is None else strength
    return replace(sites, tau=sites.tau * strength[:, None])


def leading_box(box: Box, factor: Factor) -> Box:
    """The box without the constraints that share a step with an earlier one."""
    return box if factor.regular else box.without(~factor.restore(factor.leading()))
