"""The sites of a field, checked and mended by a pilot.

Neighbouring limits of a smooth field say nearly the same thing, but each gets a site of its own.
Together the sites then push too hard, and EP's log P is far too low. So the limits that EP sees are
moved outwards by a slack, in cavity deviations, until its log P agrees with that of a pilot.
"""

import numpy as np

from orthantsk._engine.methods.sequential.planning.pilot import measure
from orthantsk._engine.methods.sequential.planning.solve import ep_from, ep_sites
from orthantsk._engine.methods.sequential.proposal.plan import Proposal
from orthantsk._engine.methods.sequential.proposal.sites import Sites, weakened
from orthantsk._engine.methods.sequential.proposal.strength import on_a_field
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.factor import Factor
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll

# These were set by hand.
_LEAST_CHANGE = 0.08  # in the slack: a smaller one gains less than its solve costs
_MOST_SLACK = 1.5
_N_SOLVES = 3
_PILOT = 256  # particles: they need only show how far off EP is
_SHORTFALL = 0.5  # a pilot's log P may fall this far short of another estimate by noise alone


def _loosened(box: Box, sites: Sites, slack: Array) -> Box:
    """The box with its limits moved out by `slack` (n,) cavity deviations.

    A narrow interval grows by a share of its width instead, and equal limits stay equal.
    """
    unit = np.minimum(np.sqrt(sites.variance) / sites.scale[:, None], box.width / 4)
    step = slack[:, None] * np.where(box.width > PINNED_WIDTH, unit, 0)
    return replace(box, lower=box.lower - step, upper=box.upper + step, width=box.width + 2 * step)


def _without_overcount(
    box: Box, first: Sites, log_prob: Array, poll: Poll
) -> tuple[Box, Sites, Array]:
    """The looser box, its sites and its slack (n,), by Newton's method on a pilot's `log_prob`."""
    sites, slack = first, np.zeros(len(box))
    for _ in range(_N_SOLVES):
        # At EP's fixed point, the slope of its log P is that of its cavities' masses.
        here, further = (
            sites.log_prob(_loosened(box, first, x), sites.scale[:, None])[:, 0]
            for x in (slack, slack + _LEAST_CHANGE)
        )
        step = np.nan_to_num(_LEAST_CHANGE * (log_prob - sites.guess) / (further - here))
        wanted = np.clip(slack + step, 0, _MOST_SLACK)
        rows = np.flatnonzero(sites.usable & (np.abs(wanted - slack) > _LEAST_CHANGE))
        if not len(rows):
            break
        found = ep_from(_loosened(box, first, wanted).take(rows), sites.take(rows), poll)
        solved = np.flatnonzero(found.usable)
        sites = sites.patched(rows[solved], found.take(solved))
        slack[rows[solved]] = wanted[rows[solved]]
    return _loosened(box, first, slack), sites, slack


def _pilot(box: Box, prior: Factor, sites: Sites, poll: Poll) -> Array:
    """A rough log P (n,) at the sites' scale."""
    plan = Proposal(prior=prior, sites=sites, tilt=np.full(len(box), "ep")).plan(box)
    return measure(plan, np.log(sites.scale)[:, None], _PILOT, poll).log_prob[:, 0]


def field_sites(box: Box, prior: Factor, first: Sites, poll: Poll) -> Sites:
    """From `first_sites` to weakened sites that serve at every r."""
    log_prob = _pilot(box, prior, weakened(first), poll)
    # Under a very smooth kernel an incomplete tilt can be unstable, and the pilot then falls short.
    # Sites that only shift the mean need no tilt.
    unstable = ~(log_prob > first.guess - _SHORTFALL) & first.usable
    if np.count_nonzero(unstable):
        shifted = _pilot(box, prior, weakened(first, np.zeros(len(box))), poll)
        unstable &= ~(shifted < log_prob + _SHORTFALL)

    with_sites = box.without((first.tau == 0) & first.usable[:, None])
    looser, sites, slack = _without_overcount(with_sites, first, log_prob, poll)
    sites = ep_sites(looser, sites, poll)
    strength = on_a_field(sites.strength, sites.cost, slack)
    return weakened(sites, np.where(unstable, 0, strength))
