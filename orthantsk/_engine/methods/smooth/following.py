"""A plan that follows its box: a fixed order, with the sites of EP solved afresh each time."""

from __future__ import annotations

import numpy as np

from orthantsk._engine.methods.sequential.gradient.parts import in_tau
from orthantsk._engine.methods.sequential.gradient.pathwise import (
    PathDerivatives,
    PlanDerivatives,
    Reversible,
    in_units,
    stretch,
)
from orthantsk._engine.methods.smooth.fixed_point import pull_back, solve
from orthantsk._engine.methods.smooth.matching import NU, PULL, TAU
from orthantsk._engine.methods.smooth.scale import smooth_proposal
from orthantsk._engine.methods.smooth.strength import Strength
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.stacks import flip
from orthantsk._typing import Array, Poll


def fixed_order(box: Box, reorder: bool) -> Array:
    """An order (n, d) that knows only which coordinates have limits.

    It starts with the last, and halves the gaps again and again. If neighbours are alike, as in a
    series or on a grid, the first steps then explain the most. Free coordinates go last.
    """
    if not reorder:
        return np.tile(np.arange(box.size), (len(box), 1))
    n_bits = box.size.bit_length()
    from_the_end = np.arange(box.size)[::-1]
    reversed_bits = sum((from_the_end >> bit & 1) << (n_bits - bit) for bit in range(n_bits))
    return np.argsort(reversed_bits + box.free * 2 ** (n_bits + 1), axis=1)


class Following(Reversible):
    """For a box with unit variances. `settled` (n,) marks the problems on which it is smooth."""

    def __init__(self, box: Box, reorder: bool, poll: Poll) -> None:
        self.order = fixed_order(box, reorder)
        self.box = box = in_units(box, self.order, np.ones(box.lower.shape))
        prior = box.cholesky(poll)
        self.at, self.settled = solve(box, prior, poll)
        sites, log_scale = self.at.sites, self.at.cavities.log_scale
        # Under the normal law r is 1, and the pass is most precise with all in the term in r.
        pull = sites[PULL] if box.law.is_mixture else sites[NU]
        self.nu = np.stack([sites[NU] - pull, pull / np.exp(log_scale)[:, None]], axis=1)
        self.mean = self.nu @ self.at.cov
        scale = smooth_proposal(box.law, log_scale)
        beta = self.nu - sites[TAU][:, None] * self.mean
        self.strength = Strength(self.at)
        tau = self.strength.value[:, None] * sites[TAU]
        self.make_plan(prior, tau, beta, np.full(len(box), "ep", "U7"), scale)

    def judged(self, answers: Answers) -> Answers:
        answers.verdict[~self.settled & (answers.verdict == Verdict.SOUND)] = Verdict.ROUGH
        return answers

    def _in_centre(self, found: PlanDerivatives) -> Array:
        """The derivative in the centre of the scale's proposal, which moves every r."""
        box = self.box
        if not isinstance(box.law, Student):
            return np.zeros_like(found.mean_square_scale)
        moved = (
            stretch(box, found.shift, found.upper) + self.plan.beta[:, 1] * found.beta[..., 1, :]
        )
        return np.asarray(moved.sum(axis=-1) + box.law.df * (1 - found.mean_square_scale))

    def through_sites(self, found: PlanDerivatives) -> PathDerivatives:
        tau, r = self.at.sites[TAU][:, None], np.exp(self.at.cavities.log_scale)[:, None]
        # beta = inv(I + T cov) nu
        nu = found.beta - (tau * found.beta) @ self.at.cov
        constant, slope = nu[..., 0, :], nu[..., 1, :]
        in_weakened, through_strength = in_tau(self.plan, found), self.strength.derivatives()
        in_strength = (in_weakened * tau[:, 0]).sum(axis=-1, keepdims=True)
        sites = in_strength * through_strength.sites[:, None]
        sites[TAU] += self.strength.value[:, None] * in_weakened - (nu * self.mean).sum(axis=-2)
        if self.box.law.is_mixture:
            sites[NU], sites[PULL] = constant, slope / r - constant
        else:
            sites[NU] = slope
        in_scale = self._in_centre(found) - (slope * self.nu[:, 1]).sum(axis=-1)
        implied = pull_back(self.at, sites, in_scale)
        implied.cov[:] += in_strength[..., None] * through_strength.cov
        for part in implied:
            part[:, ~self.settled] = 0
        return PathDerivatives(
            cov=flip(found.mean - tau * nu) @ self.plan.beta + implied.cov,
            shift=found.shift + implied.shift,
            upper=found.upper + implied.upper,
        )
