"""A smooth estimate of log P and its exact derivatives.

`freeze` fixes all that is chosen rather than computed: the order, the units, the sites and the
proposal for the scale. `differentiate` is then a smooth function of the covariance and the limits,
and unbiased for P wherever it is evaluated, so an optimiser can keep one `Frozen` for many steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orthantsk._engine.methods.sequential.ghk import run
from orthantsk._engine.methods.sequential.planning.choice import propose
from orthantsk._engine.methods.sequential.planning.scale.proposals import first_proposal
from orthantsk._engine.methods.sequential.proposal.plan import Plan, Proposal
from orthantsk._engine.methods.sequential.proposal.sites import Sites
from orthantsk._engine.methods.simulation.scale_proposal import ScaleProposal
from orthantsk._engine.model.box import Box, SingularError
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._kernels.dense import invert_lower
from orthantsk._kernels.reverse import Adjoints
from orthantsk._kernels.sequential import TILE_SIZE
from orthantsk._typing import Array, Poll

_REMOTE = 1e100  # deviations. The kernel multiplies a limit by a density of at least exp(-300)


@dataclass(frozen=True, kw_only=True)
class Frozen:
    """Arrays over coordinates are in the order of the steps."""

    order: Array
    unit: Array
    tau: Array
    nu: Array
    """The sites' linear terms, affine in the scale, for an anchor at zero."""
    anchors: Array
    """The weights of the lower and upper limit in the point that each site follows."""
    tilt: Array
    scale: ScaleProposal

    def take(self, rows: Array) -> Frozen:
        return take_rows(self, rows)


class PathDerivatives(NamedTuple):
    """Derivatives of log P: (n, d, d), (n, d) and (n, d). `shift` moves both limits of a node."""

    cov: Array
    shift: Array
    upper: Array


def _flip(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _in_units(box: Box, order: Array, unit: Array) -> Box:
    rows = np.arange(len(box))[:, None]
    cov = box.cov[rows[:, :, None], order[:, :, None], order[:, None, :]]
    cov /= unit[:, :, None] * unit[:, None, :]
    lower, upper, width = (x[rows, order] / unit for x in (box.lower, box.upper, box.width))
    if box.law.tail_index > 0.2:  # then so remote a limit cuts off less than rounding does
        below, above = (
            (lower < -_REMOTE) & (upper > lower / 2),
            (upper > _REMOTE) & (lower < upper / 2),
        )
        lower[below], upper[above], width[below | above] = -np.inf, np.inf, np.inf
    return Box(gaussian=Dense(cov), lower=lower, upper=upper, width=width, law=box.law)


def _anchor(anchors: Array, lower: Array, upper: Array) -> Array:
    return (anchors * np.where(anchors > 0, np.stack([lower, upper], axis=1), 0)).sum(axis=1)


def freeze(box: Box, settings: Settings, poll: Poll) -> Frozen:
    """Choose a proposal for each dense problem. The variances need not be 1."""
    unit = np.sqrt(box.gaussian.variances())
    box = _in_units(box, np.tile(np.arange(box.size), (len(box), 1)), unit)
    with np.errstate(all="ignore"):
        proposal = propose(box, settings.tilt, settings.reorder, poll)
        prior, sites = proposal.prior, proposal.sites
        scale = first_proposal(box, proposal)
        # A site stands for its constraint, so it follows the limits, the nearer one most.
        centre = sites.at(sites.mean) / sites.scale[:, None]
        near_upper = np.clip(np.nan_to_num((centre - box.lower) / box.width), 0, 1)
    near_upper[box.lower == -np.inf] = 1
    anchors = np.stack([1 - near_upper, near_upper], axis=1) * ~box.free[:, None]
    nu = sites.beta + sites.tau[:, None] * sites.mean
    nu[:, 1] -= sites.tau * _anchor(anchors, box.lower, box.upper)
    return Frozen(
        order=prior.order,
        unit=prior.arrange(unit),
        tau=prior.arrange(sites.tau),
        nu=prior.arrange(nu),
        anchors=prior.arrange(anchors),
        tilt=proposal.tilt,
        scale=scale,
    )


def _plan(box: Box, frozen: Frozen, poll: Poll) -> tuple[Plan, Array]:
    """The plan that frozen sites give a box in their order and units, and its factor's matrix."""
    prior = box.cholesky(poll)
    if not prior.regular:
        raise SingularError("the covariance is singular")
    tau, nu = frozen.tau, frozen.nu.copy()
    nu[:, 1] += tau * _anchor(frozen.anchors, box.lower, box.upper)
    tilted = prior.tilted(tau)
    beta = nu - tau[:, None] * (nu @ tilted.matrix @ _flip(tilted.matrix))
    sites = replace(Sites.none(np.ones(tau.shape), np.ones(len(box))), beta=beta, tau=tau)
    plan = Proposal(prior=prior, sites=sites, tilt=frozen.tilt).plan(box, tilted)
    return replace(plan, scale=frozen.scale), tilted.matrix


def _carry(factor: Array, tau: Array) -> Array:
    """inv(cov) G, where `factor` G is the Cholesky factor of inv(inv(cov) + diag(tau))."""
    inverse = factor.copy()
    invert_lower(inverse)
    return _flip(inverse) - tau[:, :, None] * factor


def _chain_rule(ready: Differentiator, found: Adjoints) -> PathDerivatives:
    """From derivatives in the plan's arrays to those in the covariance and the limits."""
    box, plan, frozen = ready.box, ready.plan, ready.frozen
    factor, carry, tau = ready.factor, ready.carry, plan.tau
    first, second = np.asarray(found.moments).T
    moments = np.stack([np.ones_like(first), first, first, second], axis=1).reshape(-1, 2, 2)
    mean_bar = np.asarray(found.mean) - 0.5 * moments @ plan.beta
    beta_bar = np.asarray(found.beta) - 0.5 * moments @ plan.mean + mean_bar @ box.cov
    # beta = inv(I + T cov) nu
    anchor_bar = tau[:, None] * (beta_bar - (tau[:, None] * beta_bar) @ factor @ _flip(factor))
    cov_bar = _flip(mean_bar - anchor_bar) @ plan.beta

    pulled = tau[:, :, None] * factor
    inner = np.tril(_flip(factor) @ np.tril(found.factor))
    inner[:, np.arange(box.size), np.arange(box.size)] /= 2
    cov_bar += (carry @ inner - 0.5 * pulled) @ _flip(carry)

    shift = anchor_bar[:, 1] * frozen.anchors.sum(axis=1) - np.asarray(found.mean)[:, 1]
    upper = np.asarray(found.upper) + anchor_bar[:, 1] * frozen.anchors[:, 1]
    return PathDerivatives(cov=(cov_bar + _flip(cov_bar)) / 2, shift=shift, upper=upper)


class Differentiator:
    """A stack's plan under frozen sites, ready to be run and differentiated on any points."""

    def __init__(self, box: Box, frozen: Frozen, poll: Poll) -> None:
        self.box, self.frozen = _in_units(box, frozen.order, frozen.unit), frozen
        self.plan, self.factor = _plan(self.box, frozen, poll)
        self.carry = _carry(self.factor, self.plan.tau)

    def run(
        self, settings: Settings, keys: Array, span: range, poll: Poll
    ) -> tuple[Runs, PathDerivatives]:
        """Run without resampling, and differentiate the log of the mean over the repeats.

        `keys` has the shape (problems, repeats). The derivatives are in the order of the steps
        and in the frozen units.
        """
        adjoints = Adjoints(len(self.box), self.box.size, min(len(span), TILE_SIZE))
        settings = replace(settings, ess_threshold=0.0)
        runs = run(self.plan, settings, keys, span, poll, adjoints=adjoints)
        return runs, _chain_rule(self, adjoints)


def differentiate(
    box: Box, frozen: Frozen, settings: Settings, keys: Array, poll: Poll
) -> tuple[Plan, Runs, PathDerivatives]:
    """One estimate from all the repeats, and its derivatives in the caller's order and units."""
    ready = Differentiator(box, frozen, poll)
    runs, (cov, shift, upper) = ready.run(settings, keys, range(settings.n_particles), poll)
    rows, back, unit = np.arange(len(box))[:, None], frozen.order.argsort(axis=1), frozen.unit
    cov /= unit[:, :, None] * unit[:, None, :]
    cov = cov[rows[:, :, None], back[:, :, None], back[:, None, :]]
    found = PathDerivatives(
        cov=cov, shift=(shift / unit)[rows, back], upper=(upper / unit)[rows, back]
    )
    return ready.plan, runs, found
