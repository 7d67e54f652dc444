"""Plans with bounded weights that are quick to make, for dense problems that need few draws.

Their bounds are looser than that of `choice.bounded_plan`, and infinite where they fail.
"""

import numpy as np

from orthantsk._engine.methods.sequential.planning.scale.proposals import own_log_bound
from orthantsk._engine.methods.sequential.planning.solve import minimax_sites
from orthantsk._engine.methods.sequential.proposal.plan import Plan, Proposal
from orthantsk._engine.methods.sequential.proposal.sites import Sites
from orthantsk._engine.methods.walls import log_mass_cap
from orthantsk._engine.model.box import Box
from orthantsk._typing import Array, Poll

_SLACK = 0.5  # the most that a rough tilt should add to the log of its bound
# How far a draw can lie from the saddle point, in deviations. The truncated law is no wider than
# the prior.
_REACH = 8.0


def plain_plan(box: Box, poll: Poll) -> Plan:
    """A bounded plan without a tilt."""
    prior = box.gaussian.factorise(box.limits, np.ones(len(box), dtype=bool), poll)
    plan = Plan.without_sites(box, prior)
    # The first interval stays where it is. A later one has the most mass when it is centred.
    width = plan.width / plan.cond_sds
    low, high = -width / 2, width / 2
    low[:, 0], high[:, 0] = plan.lower[:, 0], plan.upper[:, 0]
    caps = np.where(prior.leading(), log_mass_cap(box.law, low, high, width), 0)
    return plan.bounded_by(caps.sum(axis=1) + own_log_bound(box.law))


def rough_plan(box: Box, poll: Poll) -> Plan:
    """For the normal: minimax tilting that stops short of the saddle point.

    The log weight is concave, so it lies under its tangent there, which is nearly flat. The bound
    allows for the most that this tangent can rise.
    """
    n = len(box)
    prior = box.gaussian.factorise(box.limits, np.ones(n, dtype=bool), poll)
    rise: Array = _REACH * (1 / prior.cond_sds()).sum(axis=1)  # for each unit of the solver's error
    start = Sites.none(np.ones(box.lower.shape), np.ones(n))
    sites = minimax_sites(box, prior, start, poll, tolerance=_SLACK / float(np.median(rise)))
    log_bound = sites.log_prob(box, np.ones((n, 1)))[:, 0]
    slack = rise * sites.error + 1e-12 * np.abs(log_bound)
    holds = sites.usable & prior.leading().all(axis=1) & (slack < 2 * _SLACK)
    plan = Proposal(prior=prior, sites=sites, tilt=np.full(n, "minimax")).plan(box)
    return plan.bounded_by(np.where(holds, log_bound + slack, np.inf))
