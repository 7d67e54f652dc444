"""The choice of sites and order for each problem of a stack, with fallbacks that stay valid."""

import math

import numpy as np

from orthantsk._engine.methods.sequential.gaussians import admits_sites, informative_orders
from orthantsk._engine.methods.sequential.planning.field import field_sites
from orthantsk._engine.methods.sequential.planning.scale.proposals import (
    first_proposal,
    fitted_proposal,
    log_overall,
    minimax_bound,
    plan_with_bound,
)
from orthantsk._engine.methods.sequential.planning.solve import ep_sites, first_sites, minimax_sites
from orthantsk._engine.methods.sequential.proposal.plan import Plan, Proposal
from orthantsk._engine.methods.sequential.proposal.sites import Sites, weakened
from orthantsk._engine.methods.sequential.proposal.strength import LOG_RARE
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.factor import Factor
from orthantsk._engine.model.gaussians.interface import Limits
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._engine.model.structure import typical_scale
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll

# Sites with a strength under the first do better in Gibson's order, and under the second minimax
# tilting beats them. Both were set by hand, on the problems of `benchmarks/`.
_WEAK = 0.33
_FAINT = 0.25
_NEARLY_DETERMINED = 0.1  # a step with a smaller conditional deviation is nearly determined
_TINY = 7  # up to this size, a mild problem does as well in Gibson's order
_LARGE = 128  # beyond this size, faint sites gain less from the explaining order than it costs
# Above this P, sites gain nothing over none on `benchmarks/random_problems.py`, and the weights
# cannot be far from even. The exception is sites that shrink a shared direction and are not faint,
# as under two-sided limits with a common factor. Their `cost` then exceeds the second number.
_LOG_MILD = math.log(0.25)
_SHARED_COST = 0.4
_NAMES = np.array(["none", "ep"], "U7")


def _names(usable: Array) -> Array:
    return _NAMES.take(usable)


def _by_pull(box: Box, sites: Sites) -> Array:
    """The constraints that shrink their cavities most go first, and free ones last."""
    pull = np.where(box.width <= PINNED_WIDTH, np.inf, sites.tau * sites.variance)
    # Rounding, so that constraints alike by symmetry keep their order under a tiny perturbation.
    return np.argsort(-np.round(np.log(pull + 1e-300), 2), axis=1, kind="stable")


def _order(box: Box, sites: Sites, reorder: bool) -> tuple[Array, Array | None]:
    """Which problems (n,) take Gibson's order, and the orders (n, d) of the others."""
    if not reorder:
        return np.zeros(len(box), dtype=bool), None
    moderate = sites.guess > LOG_RARE  # on rarer problems the explaining order gains nothing
    if box.size > _LARGE:
        moderate &= sites.strength >= _FAINT
    explaining = np.count_nonzero(moderate) and informative_orders(box, sites.tau)
    if not explaining:
        return sites.strength < _WEAK, _by_pull(box, sites)
    order, found = explaining
    found &= moderate
    if np.count_nonzero(found) == len(box):
        return ~found, order
    return (sites.strength < _WEAK) & ~found, np.where(found[:, None], order, _by_pull(box, sites))


def _limits_at(box: Box, scale: Array) -> Limits:
    return (box.given(scale) if box.law.is_mixture else box).limits


def _gibson_prior(box: Box, scale: Array, reorder: bool, poll: Poll) -> Factor:
    gibson = np.array([reorder]).repeat(len(box))
    return box.gaussian.factorise(_limits_at(box, scale), gibson, poll)


def _ordered_prior(box: Box, sites: Sites, reorder: bool, poll: Poll) -> Factor:
    gibson, preset = _order(box, sites, reorder)
    return box.gaussian.factorise(_limits_at(box, sites.scale), gibson, poll, preset)


def _with_minimax(box: Box, proposal: Proposal, rows: Array, poll: Poll) -> Proposal:
    """Switch some problems to minimax tilting, where its solver succeeds."""
    if not len(rows):
        return proposal
    sites, tilt = proposal.sites, proposal.tilt.copy()
    found = minimax_sites(box.take(rows), proposal.prior.take(rows), sites.take(rows), poll)
    solved = found.usable.nonzero()[0]
    rows = rows[solved]
    tilt[rows] = "minimax"
    return replace(proposal, sites=sites.patched(rows, found.take(solved)), tilt=tilt)


def _untilted(box: Box, scale: Array, reorder: bool, poll: Poll) -> Proposal:
    prior = _gibson_prior(box, scale, reorder, poll)
    sites = Sites.none(np.ones(box.lower.shape), scale)
    return Proposal(prior=prior, sites=sites, tilt=_names(sites.usable))


def _with_ep(box: Box, proposal: Proposal, rows: Array, scale: Array, poll: Poll) -> Proposal:
    """Switch some problems to the sites of EP, solved from a typical `scale` (n,)."""
    if not len(rows):
        return proposal
    some, tilt = box.take(rows), proposal.tilt.copy()
    sites = weakened(ep_sites(some, first_sites(some, scale[rows], poll), poll))
    tilt[rows] = _names(sites.usable)
    return replace(proposal, sites=proposal.sites.patched(rows, sites), tilt=tilt)


def _minimax(box: Box, scale: Array, reorder: bool, poll: Poll) -> Proposal:
    proposal = _with_minimax(box, _untilted(box, scale, reorder, poll), np.arange(len(box)), poll)
    # EP is the sturdier solver, and its answer is a good start.
    failed = np.flatnonzero(~proposal.sites.at_saddle)
    return _with_minimax(box, _with_ep(box, proposal, failed, scale, poll), failed, poll)


def _minimax_is_brittle(box: Box, prior: Factor) -> Array:
    """Which problems (n,) are nearly singular mixtures, where that tilt suits one scale only."""
    if not box.law.is_mixture:
        return np.zeros(len(box), dtype=bool)
    return prior.cond_sds().min(axis=1) <= _NEARLY_DETERMINED


def _ep_on_field(box: Box, first: Sites, poll: Poll) -> Proposal:
    """EP on a field, whose order is fixed. Minimax tilting is only the fallback."""
    prior = _gibson_prior(box, first.scale, False, poll)
    sites = field_sites(box, prior, first, poll)
    proposal = Proposal(prior=prior, sites=sites, tilt=_names(sites.usable))
    return _with_minimax(box, proposal, (~sites.usable).nonzero()[0], poll)


def _ep(box: Box, first: Sites, reorder: bool, may_switch: bool, poll: Poll) -> Proposal:
    if box.gaussian.is_field:
        return _ep_on_field(box, first, poll)
    full = ep_sites(box, first, poll)
    sites, prior = weakened(full), _ordered_prior(box, full, reorder, poll)
    # Minimax tilting sees one constraint a step, so a singular problem keeps its EP sites.
    switch = full.strength < (_FAINT if may_switch else 0)
    if not prior.regular:
        switch &= prior.leading().all(axis=1)
    switch &= ~_minimax_is_brittle(box, prior)
    proposal = Proposal(prior=prior, sites=sites, tilt=_names(sites.usable))
    return _with_minimax(box, proposal, (switch | ~sites.usable).nonzero()[0], poll)


def propose(box: Box, tilt: str | None, reorder: bool, poll: Poll) -> Proposal:
    """The order and sites of each problem, for the estimators' `tilt` and `reorder`."""
    scale = typical_scale(box)
    if tilt is None or not admits_sites(box):
        return _untilted(box, scale, reorder, poll)
    if tilt == "minimax":
        return _minimax(box, scale, reorder, poll)
    return _ep(box, first_sites(box, scale, poll), reorder, tilt == "auto", poll)


def _completed(box: Box, proposal: Proposal, refined: bool, poll: Poll) -> Plan:
    plan = proposal.plan(box)
    if refined:
        plan = replace(plan, scale=fitted_proposal(box, proposal, plan, poll))
    else:
        plan = replace(plan, scale=first_proposal(box, proposal))
    if "minimax" in proposal.tilt.tolist():
        plan = plan.bounded_by(minimax_bound(box, proposal))
    return plan


def plan_for(box: Box, settings: Settings, poll: Poll) -> Plan:
    """One plan of the sequential pass for a whole stack."""
    with np.errstate(all="ignore"):
        proposal = propose(box, settings.tilt, settings.reorder, poll)
        brittle = np.zeros(0, dtype=np.intp)
        if settings.tilt == "minimax":
            brittle = np.flatnonzero(_minimax_is_brittle(box, proposal.prior))
        if not len(brittle):
            return _completed(box, proposal, settings.tilt is not None, poll)
        sturdy = _with_ep(box, proposal, brittle, typical_scale(box), poll)
        return _completed(box, sturdy, True, poll).bounded_by(minimax_bound(box, proposal))


def _is_mild(box: Box, first: Sites) -> Array:
    mild = log_overall(box.law, first.guess, first.scale) > _LOG_MILD
    if box.size > _TINY:
        mild &= ~((first.cost > _SHARED_COST) & (first.strength > _FAINT))
    return mild


def _mild_plan(box: Box, first: Sites, reorder: bool, poll: Poll) -> Plan:
    """A plan without sites. EP's sites serve only to choose the order."""
    if box.size > _TINY:
        return Plan.without_sites(box, _ordered_prior(box, first, reorder, poll))
    return Plan.without_sites(box, _gibson_prior(box, first.scale, reorder, poll))


def first_look(box: Box, settings: Settings, poll: Poll) -> Sites | None:
    """The sites from which `tilt="auto"` starts, if it uses any."""
    if settings.tilt != "auto" or not admits_sites(box):
        return None
    return first_sites(box, typical_scale(box), poll)


def plans_for(
    box: Box, settings: Settings, first: Sites | None, poll: Poll
) -> list[tuple[Array, Plan]]:
    """As `plan_for`, from the sites of `first_look`, as pairs of rows and their plan.

    Mild problems, whose P is large enough to need no sites, get a plan of their own.
    """
    if first is None:
        return [(np.arange(len(box)), plan_for(box, settings, poll))]
    plans, mild = [], _is_mild(box, first)
    if len(rows := mild.nonzero()[0]):
        plans.append((rows, _mild_plan(box.take(rows), first.take(rows), settings.reorder, poll)))
    if len(rows) < len(box):
        rows = (~mild).nonzero()[0]
        proposal = _ep(box.take(rows), first.take(rows), settings.reorder, True, poll)
        plans.append((rows, _completed(box.take(rows), proposal, True, poll)))
    return plans


def bounded_plan(box: Box, poll: Poll) -> Plan:
    """A minimax plan none of whose log weights exceeds its `log_bound`, if that is finite."""
    with np.errstate(all="ignore"):
        return plan_with_bound(box, propose(box, "minimax", True, poll))
