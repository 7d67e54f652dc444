"""Gaussian sites that stand in for the constraints still to come.

The sites' location is affine in the scale r. Arrays (n, 2, d) hold the constant term, then the
coefficient of r. The normal has r = 1, and only their sum matters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from orthantsk._engine.gaussians.interface import Factor
from orthantsk._engine.intervals import PINNED_WIDTH
from orthantsk._engine.problem.box import Box
from orthantsk._engine.proposal.strength import Balance
from orthantsk._engine.stacks import put_rows, replace, take_rows
from orthantsk._kernels.curves import site_factors
from orthantsk._kernels.solver import USABLE, solve
from orthantsk._typing import Array, Poll

_EP_TOLERANCE = 0.02  # a closer solve changes the variance by less than it costs; set by hand
_THINNING_ROUNDS = 2  # of giving sites back to redundant nodes; set by hand
_LOG_LIKELY = -0.2  # sites alone leave a node's cavity inside its limits about this often
_SADDLE_TOLERANCE = 1e-8  # the minimax bound holds only at the saddle point


@dataclass(frozen=True, kw_only=True)
class Sites:
    """N(mean, inv(inv(cov) + diag(tau))), where mean = cov @ beta. See `_kernels/solver.pyx`."""

    mean: Array
    beta: Array
    tau: Array
    variance: Array
    """Of the cavities, whose means are mean - variance * beta."""
    scale: Array
    """The r (n,) at which each problem was solved."""
    error: Array
    """(n,): the largest mismatch in standard deviations; infinite on failure."""
    shared: Array
    """(n,), like `cost`: what `strength.py` weighs, for the sites of EP."""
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
        return self.error < 100 * _SADDLE_TOLERANCE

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


def _solve(minimax: bool, tolerance: float, poll: Poll, box: Box, start: Sites) -> Sites:
    prior, scale, follows = box.gaussian.conditioner(), start.scale, box.law.n_uniforms > 0
    found = solve(prior, box.limits, scale, start.arrays, minimax, follows, tolerance, poll)
    return Sites(**found, scale=scale)


def ep_from(box: Box, start: Sites, poll: Poll) -> Sites:
    """The sites of EP at the scale of `start`, and from there."""
    return _solve(False, _EP_TOLERANCE, poll, box, start)


def _thinned(box: Box, start: Sites, poll: Poll) -> Sites:
    """Redundant nodes get no site, unless the others' sites leave them likely to fail."""
    skipped = box.gaussian.redundant(start.variance) & ~box.free & (box.width > PINNED_WIDTH)
    sites = ep_from(box.without(skipped), start, poll)
    for _ in range(_THINNING_ROUNDS):
        log_mass = sites.log_factors(box, sites.scale[:, None])[1][:, 0]
        needed = skipped & ((log_mass < _LOG_LIKELY) | ~box.gaussian.redundant(sites.variance))
        if not np.count_nonzero(needed):
            break
        skipped &= ~needed
        found = ep_from(box.without(skipped), sites, poll)
        solved = np.flatnonzero(found.usable)
        sites = sites.patched(solved, found.take(solved))
    return sites


def first_sites(box: Box, scale: Array, poll: Poll) -> Sites:
    """The sites of EP at their full strength, solved at a typical r (n,)."""
    start = Sites.none(box.gaussian.variances(), scale)
    return _thinned(box, start, poll) if box.gaussian.is_field else ep_from(box, start, poll)


def ep_sites(box: Box, first: Sites, poll: Poll) -> Sites:
    """From `first_sites` to sites that serve at every r."""
    return box.law.follow_scale(box, first, partial(_solve, False, _EP_TOLERANCE, poll))


def weakened(sites: Sites, strength: Array | None = None) -> Sites:
    """The sites of EP with tau scaled by a strength (n,), which is by default their own."""
    strength = sites.strength if strength is None else strength
    return replace(sites, tau=sites.tau * strength[:, None])


def leading_box(box: Box, factor: Factor) -> Box:
    """The box without the constraints that share a step with an earlier one."""
    return box if factor.regular else box.without(~factor.restore(factor.leading()))


def minimax_sites(
    box: Box, factor: Factor, guess: Sites, poll: Poll, tolerance: float = _SADDLE_TOLERANCE
) -> Sites:
    """Botev's tilt for the order of this factor, starting from other sites."""
    start = replace(guess, variance=factor.restore(factor.cond_sds()) ** 2)
    if not factor.regular:  # the guess may lean on constraints that are now left out
        warm = np.reshape(factor.leading().all(axis=1), (-1, 1, 1))
        start = replace(start, mean=warm * guess.mean, beta=warm * guess.beta)
    box, solver = leading_box(box, factor), partial(_solve, True, tolerance, poll)
    sites = box.law.follow_scale(box, solver(box, start), solver)
    return replace(sites, tau=np.zeros(sites.tau.shape))
