"""Plans whose estimate of log P is smooth in the box, and can be differentiated.

`freeze` fixes all that is chosen rather than computed: the order, the units, the sites and the
proposal for the scale. The estimate is then a smooth function of the covariance and the limits,
and unbiased for P wherever it is evaluated, so an optimiser can keep one `Frozen` for many steps.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from orthantsk._engine.methods.sequential.planning.choice import propose
from orthantsk._engine.methods.sequential.planning.scale.proposals import first_proposal
from orthantsk._engine.methods.sequential.proposal.plan import Proposal
from orthantsk._engine.methods.sequential.proposal.sites import Sites
from orthantsk._engine.methods.simulation.scale_proposal import ScaleProposal
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import flip, replace, take_rows
from orthantsk._typing import Array, Poll

REMOTE = 1e100  # deviations. The kernel multiplies a limit by a density of at least exp(-300)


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

    def __len__(self) -> int:
        return len(self.order)

    def take(self, rows: Array) -> Frozen:
        return take_rows(self, rows)


class PathDerivatives(NamedTuple):
    """Derivatives of log P in a box: (..., n, d, d), (..., n, d) and (..., n, d)."""

    cov: Array
    shift: Array
    """In both limits of a node together."""
    upper: Array


class PlanDerivatives(NamedTuple):
    """Derivatives of log P in the arrays of a plan. The first axis is that of the parts."""

    shift: Array
    upper: Array
    mean: Array
    beta: Array
    """Including what passes through the mean."""
    tau: Array
    factor: Array
    """It is empty if no derivative in the covariance is wanted."""
    mean_square_scale: Array
    """Not a derivative, but the weighted mean of r²."""


def stretch(box: Box, shift: Array, upper: Array) -> Array:
    """The derivatives (..., n, d) in the log of a factor that multiplies both limits of a node."""
    has_lower, has_upper = box.lower > -np.inf, box.upper < np.inf
    first = np.where(has_lower, box.lower, np.where(has_upper, box.upper, 0))
    return np.asarray(first * shift + np.where(has_lower & has_upper, box.width, 0) * upper)


def in_units(box: Box, order: Array, unit: Array) -> Box:
    rows = np.arange(len(box))[:, None]
    cov = box.cov[rows[:, :, None], order[:, :, None], order[:, None, :]]
    cov /= unit[:, :, None] * unit[:, None, :]
    lower, upper, width = (x[rows, order] / unit for x in (box.lower, box.upper, box.width))
    if box.law.tail_index > 0.2:  # then so remote a limit cuts off less than rounding does
        below, above = (
            (lower < -REMOTE) & (upper > lower / 2),
            (upper > REMOTE) & (lower < upper / 2),
        )
        lower[below], upper[above], width[below | above] = -np.inf, np.inf, np.inf
    return Box(gaussian=Dense(cov), lower=lower, upper=upper, width=width, law=box.law)


def root_of(factor: DenseFactor) -> Array:
    """The matrix of a box's factor, with its rows in the order of that box."""
    if factor.regular:
        return factor.matrix
    root = np.empty_like(factor.matrix)
    root[np.arange(len(root))[:, None], factor.order] = factor.matrix
    return root


def _anchor(anchors: Array, lower: Array, upper: Array) -> Array:
    return (anchors * np.where(anchors > 0, np.stack([lower, upper], axis=1), 0)).sum(axis=1)


def freeze(box: Box, settings: Settings, poll: Poll) -> Frozen:
    """Choose a proposal for each dense problem. The variances need not be 1."""
    unit = np.sqrt(box.gaussian.variances())
    box = in_units(box, np.tile(np.arange(box.size), (len(box), 1)), unit)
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


class Reversible(ABC):
    """A stack's plan, ready to be run and differentiated on any points.

    A subclass chooses the sites, calls `make_plan`, and says how the sites depend on the box.
    """

    order: Array
    box: Box
    """In that order."""

    def make_plan(
        self,
        prior: DenseFactor,
        tau: Array,
        beta: Array,
        tilt: Array,
        scale: ScaleProposal,
        tilted: DenseFactor | None = None,
    ) -> None:
        sites = replace(Sites.none(np.ones(tau.shape), np.ones(len(tau))), beta=beta, tau=tau)
        plan = Proposal(prior=prior, sites=sites, tilt=tilt).plan(self.box, tilted)
        self.plan = replace(plan, scale=scale)

    @property
    def factor(self) -> Array:
        """The Cholesky factor of inv(inv(cov) + diag(tau))."""
        return cast(DenseFactor, self.plan.factor).matrix

    @abstractmethod
    def through_sites(self, found: PlanDerivatives) -> PathDerivatives:
        """The derivatives in the box, but for what the covariance does through the `factor`."""


class Differentiator(Reversible):
    """The plan that frozen sites give a box, in their order and units."""

    def __init__(self, box: Box, frozen: Frozen, poll: Poll) -> None:
        self.order, self.frozen = frozen.order, frozen
        self.box = box = in_units(box, frozen.order, frozen.unit)
        prior, tau, nu = box.cholesky(poll), frozen.tau, frozen.nu.copy()
        nu[:, 1] += tau * _anchor(frozen.anchors, box.lower, box.upper)
        tilted = prior.tilted(prior.arrange(tau))
        self.root = root_of(tilted)
        beta = nu - tau[:, None] * (nu @ self.root @ flip(self.root))
        self.make_plan(prior, tau, beta, frozen.tilt, frozen.scale.under(box.law), tilted)

    def through_sites(self, found: PlanDerivatives) -> PathDerivatives:
        tau, anchors = self.frozen.tau[:, None], self.frozen.anchors
        # beta = inv(I + T cov) nu, and nu moves by tau times the anchor.
        moved = tau * (found.beta - (tau * found.beta) @ self.root @ flip(self.root))
        return PathDerivatives(
            cov=flip(found.mean - moved) @ self.plan.beta if found.factor.size else found.factor,
            shift=found.shift + moved[..., 1, :] * anchors.sum(axis=1),
            upper=found.upper + moved[..., 1, :] * anchors[:, 1],
        )
