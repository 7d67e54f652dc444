"""Exact draws for every problem of a dense stack at once."""

import math

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.chunking import spans_of
from orthantsk._engine.methods.sequential.particles import AT_ONCE, particles_of
from orthantsk._engine.methods.sequential.planning.choice import bounded_plan
from orthantsk._engine.methods.sequential.planning.quick import plain_plan, rough_plan
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.sampling.rejection import BROKEN_BOUND
from orthantsk._typing import Array, Poll

# Each budget is about the number of proposals that cost as much as the next, better sampler's
# set-up: a rough tilt, a tilt with a table for the scale, a close tilt, and that of one problem.
_PLAIN_BUDGET = 32
_PLAIN_BUDGET_WITH_SCALE = 1000
_ROUGH_BUDGET = 100
_TILTED_BUDGET = 20_000
# After its set-up, a draw from the sampler of one problem costs as much as this many proposals.
_PROPOSALS_FOR_A_DRAW = 20
_MARGIN = 4  # a plain plan is tried if its budget should give this many times the draws
_FAIR_TRIAL = 0.1  # this share of a budget is enough to predict whether the rest of it will do
_LANES = 8  # fewer proposals take as long as these


def _plain_acceptance(box: Box) -> Array:
    """A guess (n,) at the rate without a tilt, as if the coordinates were independent."""
    if box.law.is_mixture:  # a shared scale makes that guess useless
        return np.ones(len(box))
    log_masses = log_mass(*box.limits)
    return np.exp(log_masses.sum(axis=1) - log_masses.min(axis=1))


class StackDraws:
    """Accept-reject under a cheap plan, then under better ones for the problems that need them.

    Whichever plan proposed it, an accepted draw is exact. Problem i gets the first `filled[i]` of
    its `values` (problems, n, d). It is left short if the rest would cost too much.
    """

    def __init__(self, box: Box, n: int, keys: Array, poll: Poll) -> None:
        self.n, self.keys, self.poll = n, keys, poll
        self.values = np.zeros((len(box), n, box.size))
        self.filled = np.zeros(len(box), dtype=np.intp)
        self.n_points = 0  # the most points that any problem has used so far
        budget = _PLAIN_BUDGET_WITH_SCALE if box.law.is_mixture else _PLAIN_BUDGET
        if len(rows := np.flatnonzero(_MARGIN * n < budget * _plain_acceptance(box))):
            self._reject(rows, plain_plan(box.take(rows), poll), budget)
        rough = not box.law.is_mixture and _MARGIN * n < _ROUGH_BUDGET
        if rough and len(rows := np.flatnonzero(self.filled < n)):
            self._reject(rows, rough_plan(box.take(rows), poll), _ROUGH_BUDGET)
        if len(rows := np.flatnonzero(self.filled < n)):
            plan = bounded_plan(box.take(rows), poll)
            self._reject(rows, plan, _TILTED_BUDGET + _PROPOSALS_FOR_A_DRAW * n)

    def _reject(self, rows: Array, plan: Plan, budget: int) -> None:
        """Rounds of proposals, for the problems that are still short and within `budget`."""
        going, wanted = np.isfinite(plan.log_bound), float(self.n)
        spent, chances = 0, np.zeros(len(rows))
        while going.any() and spent < budget:
            rows, plan, chances = rows[going], plan.take(np.flatnonzero(going)), chances[going]
            m = _LANES * math.ceil(min(wanted, budget, AT_ONCE / plan.size) / _LANES)
            step = max(AT_ONCE // (m * plan.size), 1)
            for some in map(np.array, spans_of(len(rows), step)):
                self.poll()
                chances[some] += self._propose(rows[some], plan.take(some), m)
            self.n_points, spent = self.n_points + m, spent + m

            broken = np.isnan(chances)
            self.filled[rows[broken]] = 0
            needed = (self.n - self.filled[rows]) * spent / np.maximum(chances, 1e-300)
            hopeless = (needed > budget) & (spent >= _FAIR_TRIAL * budget)
            going = (needed > 0) & ~broken & ~hopeless
            if going.any():
                wanted = min(np.median(needed[going]), 4 * spent)

    def _propose(self, rows: Array, plan: Plan, m: int) -> Array:
        """Keep what is accepted of m proposals each.

        Returns the sum of each problem's chances of acceptance, or NaN if its bound failed to hold.
        """
        keys, points = self.keys[rows], streams.points(False, 0, self.n_points, m)
        values, log_weight = particles_of(plan, keys, points, m, self.poll)
        chances = np.exp(log_weight - plan.log_bound[:, None])
        # The pass uses the earlier coordinates.
        accepted = points.uniforms(keys, plan.size + 1, m) < chances
        slots = accepted.cumsum(axis=1) + self.filled[rows, None]
        own, proposal = np.nonzero(accepted & (slots <= self.n))
        self.values[rows[own], slots[own, proposal] - 1] = values[own, :, proposal]
        self.filled[rows] = np.minimum(slots[:, -1], self.n)
        return np.where(chances < BROKEN_BOUND, chances, np.nan).sum(axis=1)
