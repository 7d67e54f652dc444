"""The proposal for r under each kind of plan, and the bounds that depend on it."""

from functools import lru_cache

import numpy as np

from orthantsk._engine.methods.sequential.planning.scale import sites
from orthantsk._engine.methods.sequential.planning.scale.fit import fitted_scale
from orthantsk._engine.methods.sequential.proposal.plan import Plan, Proposal
from orthantsk._engine.methods.simulation.scale_proposal import (
    ScaleProposal,
    TabledScale,
    own_table,
)
from orthantsk._engine.methods.simulation.tables import tabulate
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll


def first_proposal(box: Box, proposal: Proposal) -> ScaleProposal:
    """The proposal for r that the sites suggest. It gives resampling no look-ahead."""
    law = box.law
    if not isinstance(law, Mixture):
        return ScaleProposal()
    if not proposal.sites.usable.any():
        return TabledScale(law=law, table=tabulate(law, np.zeros_like, len(box)))
    return TabledScale(law=law, table=sites.defended_table(law, box, proposal))


def fitted_proposal(box: Box, proposal: Proposal, plan: Plan, poll: Poll) -> ScaleProposal:
    """The proposal for r that is fitted to pilot runs of the plan."""
    if not isinstance(box.law, Mixture):
        return ScaleProposal()
    return fitted_scale(box.law, box, proposal, plan, poll)


def log_overall(law: ScaleLaw, log_prob: Array, scale: Array) -> Array:
    """A rough log P (n,), from its value at an r (n,) that is typical given the constraints."""
    if not isinstance(law, Mixture):
        return log_prob
    table = own_table(law)
    return log_prob + np.interp(np.log(scale), table.knots[0], table.values[0])


@lru_cache(maxsize=64)
def own_log_bound(law: ScaleLaw) -> float:
    """The largest log weight of an r from `own_proposal`."""
    return float(own_table(law).log_bound(law.log_density)[0]) if isinstance(law, Mixture) else 0.0


def minimax_bound(box: Box, proposal: Proposal) -> Array:
    """Botev's upper bound (n,) on log P where the tilt is minimax, and infinity elsewhere."""
    if isinstance(box.law, Mixture):
        return sites.envelope(box.law, box, proposal)[1]
    bound = proposal.sites.log_prob(proposal.leading_box(box), proposal.sites.scale[:, None])[:, 0]
    return np.where(proposal.at_saddle, bound + 1e-12 * (1 + np.abs(bound)), np.inf)


def plan_with_bound(box: Box, proposal: Proposal) -> Plan:
    """A plan none of whose log weights exceeds its `log_bound`."""
    if not isinstance(box.law, Mixture):
        return proposal.plan(box).bounded_by(minimax_bound(box, proposal))
    table, log_bound = sites.envelope(box.law, box, proposal)
    plan = replace(proposal, sites=sites.frozen(proposal.sites)).plan(box)
    return replace(plan, scale=TabledScale(law=box.law, table=table), log_bound=log_bound)
