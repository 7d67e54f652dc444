"""Plans: all that the sequential loop needs, computed once and shared by every repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.methods.sequential.proposal.sites import Sites, leading_box
from orthantsk._engine.methods.simulation.scale_proposal import ScaleProposal, own_proposal
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.factor import Factor
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._kernels.dense import normaliser
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A stack of tilted proposals. Arrays are (n, d), in the order of the steps, unless noted.

    The prior times the sites is a Gaussian with the mean `mean` and the factor `factor`.
    """

    tilt: Array
    """(n,): the name of each problem's sites, "ep", "minimax" or "none"."""
    factor: Factor
    cond_sds: Array
    """The prior's conditional standard deviations."""
    deviations: Array
    """The prior's marginal standard deviations."""
    variances: Array
    """The marginal variances of `factor`."""
    lower: Array
    upper: Array
    width: Array
    mean: Array
    """(n, 2, d) and affine in r, like `beta`."""
    beta: Array
    tau: Array
    log_norm: Array
    """(n, 2, 2): the log normaliser of that Gaussian, as a quadratic form in (1, r)."""
    law: ScaleLaw
    scale: ScaleProposal
    log_bound: Array
    """(n,): Botev's upper bound on log P where it was computed, and infinite elsewhere."""
    singular_prior: Array | None
    """The prior's `staircase`, if some problem is singular and so may be empty."""
    mild: bool = False
    """Whether it has no sites because it needs none."""
    single_rounding: Array | None = None
    """(n,): if the pass is to run in single precision, how far that may move log P."""

    @classmethod
    def without_sites(cls, box: Box, prior: Factor) -> Plan:
        """For mild problems. The scale comes from its own law."""
        n, size = box.lower.shape
        variances, lower, upper, width = prior.arrange_each((box.gaussian.variances(), *box.limits))
        zeros = np.zeros((n, 2, size))
        return cls(
            tilt=np.array(["none"], "U7").repeat(n),
            factor=prior,
            cond_sds=prior.cond_sds(),
            deviations=np.sqrt(variances),
            variances=variances,
            lower=lower,
            upper=upper,
            width=width,
            mean=zeros,
            beta=zeros,
            tau=np.zeros((n, size)),
            log_norm=np.zeros((n, 2, 2)),
            law=box.law,
            scale=own_proposal(box.law, n),
            log_bound=np.array([np.inf]).repeat(n),
            singular_prior=prior.staircase(),
            mild=True,
        )

    @property
    def size(self) -> int:
        return self.lower.shape[1]

    def take(self, rows: Array) -> Plan:
        """The problems at increasing, distinct positions."""
        return self if len(rows) == len(self.lower) else take_rows(self, rows)

    def bounded_by(self, log_bound: Array) -> Plan:
        return replace(self, log_bound=log_bound)


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """The choices behind a plan: the prior's factor in its order, the sites, and their names."""

    prior: Factor
    sites: Sites
    tilt: Array

    @property
    def at_saddle(self) -> Array:
        """Which problems (n,) have minimax sites that are close enough for their bound to hold."""
        return (self.tilt == "minimax") & self.sites.at_saddle

    def leading_box(self, box: Box) -> Box:
        """The constraints that minimax tilting sees."""
        return leading_box(box, self.prior)

    def plan(self, box: Box, tilted: Factor | None = None) -> Plan:
        """The plan for r = 1, from the `tilted` factor if the caller has that already."""
        prior = self.prior
        own = self.sites.beta, self.sites.tau, box.gaussian.variances(), *box.limits
        beta, tau, variances, lower, upper, width = prior.arrange_each(own)
        tilted = prior.tilted(tau) if tilted is None else tilted
        (mean, form), cond_sds = prior.shift(beta, self.sites.mean), prior.cond_sds().copy()
        return Plan(
            tilt=self.tilt,
            factor=tilted,
            cond_sds=cond_sds,
            deviations=np.sqrt(variances),
            variances=tilted.variances(),
            lower=lower,
            upper=upper,
            width=width,
            mean=mean,
            beta=beta,
            tau=tau,
            log_norm=normaliser(form, cond_sds, tilted.cond_sds()),
            law=box.law,
            scale=ScaleProposal(),
            log_bound=np.array([np.inf]).repeat(len(box)),
            singular_prior=prior.staircase(),
        )
