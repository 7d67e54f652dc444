"""Sites that follow the scale, and what they say of its law given the constraints.

They keep their precision at every r, and their location is affine in r.
"""

from __future__ import annotations

import numpy as np

from orthantsk._engine.methods.sequential.planning.scale.defence import defended, rigorous_bound
from orthantsk._engine.methods.sequential.proposal.plan import Proposal
from orthantsk._engine.methods.sequential.proposal.sites import Sites, Solver
from orthantsk._engine.methods.simulation.scale_proposal import TabledScale
from orthantsk._engine.methods.simulation.tables import Table, table_for
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.model.laws.knots import LogDensity, relative_to_bulk
from orthantsk._engine.model.laws.mixing import Mixing
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._engine.stacks import replace
from orthantsk._kernels.tables import log_moments
from orthantsk._typing import Array

_NUDGE = 1e-5  # the relative step of a central difference in r: the cube root of the rounding
_ROUNDS = 6  # rounds of moving r to its mean and solving again; set by hand
# The sites must serve up to the largest r whose log density is within the first number of the peak.
# Their tangent will do if that r is within the second number's factor of their own. Both were set
# on random polygons, and checked on Students of `benchmarks/random_problems.py`.
_PLAUSIBLE, _NEARBY = 5.0, 1.5
_POSSIBLE = 10.0  # as the first, for a caller's law: a mode this faint is within the usual error


def frozen(sites: Sites) -> Sites:
    """The same tilt for every r."""
    mean, beta = np.zeros((2, *sites.mean.shape))
    mean[:, 0], beta[:, 0] = sites.at(sites.mean), sites.at(sites.beta)
    return replace(sites, mean=mean, beta=beta)


def _tangent(sites: Sites, box: Box) -> tuple[Array, Array]:
    """Intercept and slope (n, 1) of the line that touches `log_prob` where it was solved."""
    r = sites.scale[:, None] * np.array([1 - _NUDGE, 1, 1 + _NUDGE])
    values = sites.log_prob(box, r)
    slope = (values[:, 2:] - values[:, :1]) / (r[:, 2:] - r[:, :1])
    return values[:, 1:2] - slope * r[:, 1:2], slope


def _ceiling(box: Box, sites: Sites) -> LogDensity:
    """log P is concave in r, so it stays under its tangent even where the sites are far off."""
    (intercept, slope), bound = _tangent(sites, box), rigorous_bound(box)
    return lambda t: np.fmin(intercept + slope * to_scale(t), bound(t))


def _scale_density(law: Mixture, box: Box, sites: Sites) -> LogDensity:
    """The approximate law of t given the constraints."""
    usable, ceiling = sites.usable[:, None], _ceiling(box, sites)

    def log_density(t: Array) -> Array:
        log_prob = np.fmin(sites.log_prob(box, to_scale(t)), ceiling(t))
        return law.log_density(t) + np.where(usable, log_prob, 0)

    return log_density


def _largest_possible(law: Mixing, box: Box, sites: Sites) -> Array:
    """The largest r (n,) that may matter under a caller's law.

    That law can have a mode or a long tail far beyond the sites' scale, where their own log P is
    far too low. So this goes by the ceiling.
    """
    usable, ceiling = sites.usable[:, None], _ceiling(box, sites)
    knots, values = law.bracket(
        lambda t: law.log_density(t) + np.where(usable, ceiling(t), 0), len(box)
    )
    possible = relative_to_bulk(knots, values, law.is_smooth) > -_POSSIBLE
    return to_scale(np.where(possible, knots, -np.inf).max(axis=1))


def _reaching(near: Sites, far: Sites) -> Sites:
    """Sites on the line through two solutions, and no tighter than either.

    A tangent would push past the region as r grows, and a region that has grown needs wider sites.
    Either fault gives the weights a heavy tail that most runs never meet.
    """

    def secant(at_near: Array, at_far: Array) -> Array:
        slope = (at_far - at_near) / (far.scale - near.scale)[:, None]
        return np.stack([at_near - slope * near.scale[:, None], slope], axis=1)

    return replace(
        near,
        mean=secant(near.at(near.mean), far.at(far.mean)),
        beta=secant(near.at(near.beta), far.at(far.beta)),
        tau=np.minimum(near.tau, far.tau),
    )


def _solved_afar(box: Box, start: Sites, solver: Solver) -> Sites:
    """From a distant scale's sites the solver can diverge, and then it starts again from none."""
    found = solver(box, start)
    if not len(failed := np.flatnonzero(~found.usable)):
        return found
    blank = Sites.none(start.variance[failed], start.scale[failed])
    return found.patched(failed, solver(box.take(failed), blank))


def follow_scale(box: Box, sites: Sites, solver: Solver) -> Sites:
    """Make sites that were solved at one r serve for all.

    They are solved again at the mean of r and, if r varies widely, at its largest plausible value.
    """
    law = box.law
    if not isinstance(law, Mixture):
        return sites
    for _ in range(_ROUNDS):
        scale = sites.scale.copy()
        knots, values = law.bracket(_scale_density(law, box, sites), len(box))
        log_area, log_mean = log_moments(knots, values)
        shift, spread = np.log(to_scale(log_mean) / scale), np.exp(log_area) / 2.5
        rows = np.flatnonzero((np.abs(shift) > 0.2 * np.minimum(spread, 1)) & sites.usable)
        if not len(rows):
            break
        scale[rows] *= np.exp(np.clip(shift[rows], -5, 2))
        sites = sites.patched(rows, solver(box.take(rows), replace(sites, scale=scale).take(rows)))
    plausible = relative_to_bulk(knots, values, law.is_smooth) > -_PLAUSIBLE
    largest = to_scale(np.where(plausible, knots, -np.inf).max(axis=1))
    if isinstance(law, Mixing):
        largest = np.maximum(largest, _largest_possible(law, box, sites))
    rows = np.flatnonzero((largest > _NEARBY * sites.scale) & sites.usable)
    if not len(rows):
        return sites
    far = _solved_afar(box.take(rows), replace(sites, scale=largest).take(rows), solver)
    solved = np.flatnonzero(far.usable)
    return sites.patched(rows[solved], _reaching(sites.take(rows[solved]), far.take(solved)))


def first_table(law: Mixture, box: Box, proposal: Proposal) -> Table:
    """The table that the sites suggest for r."""
    return table_for(law, _scale_density(law, box, proposal.sites), len(box))


def _look_ahead(box: Box, proposal: Proposal, knots: Array) -> Array:
    """The log weight that the sites expect to come: (n, steps, knots)."""
    sites, prior = proposal.sites, proposal.prior
    log_prob, factors = sites.log_factors(box, to_scale(knots))
    # Where the approximation claims a probability above 1, resampling must not believe it.
    excess = np.fmax(log_prob, 0) * sites.usable[:, None]
    factors = prior.arrange(factors)
    factors = np.where(sites.usable[:, None, None], np.fmax(factors, -1e9), 0)
    remaining = np.zeros((len(box), box.size + 1, knots.shape[1]))
    remaining[:, -2::-1] = factors.transpose(0, 2, 1)[:, ::-1].cumsum(axis=1)
    ahead = np.take_along_axis(remaining, prior.starts[:, 1:, None], axis=1)
    return np.clip(ahead - 2 * excess[:, None], -1e200, 1e200)


def defended_table(law: Mixture, box: Box, proposal: Proposal) -> Table:
    """`first_table` with its defensive part, for runs that do not resample."""
    log_density = _scale_density(law, box, proposal.sites)
    return defended(law, box, log_density, table_for(law, log_density, len(box)))[0]


def first_scale(law: Mixture, box: Box, proposal: Proposal) -> TabledScale:
    """The proposal for r that the sites alone give. Resampling has to trust all of it."""
    table = defended_table(law, box, proposal)
    trusted = np.tile([0.0, table.knots.shape[1] - 1], (len(box), 1))
    ahead = _look_ahead(box, proposal, table.knots)
    return TabledScale.trusting(law, table, ahead, trusted, np.zeros(len(box)))


def envelope(law: Mixture, box: Box, proposal: Proposal) -> tuple[Table, Array]:
    """A table for r under which minimax weights are bounded, and the log of that bound (n,).

    With the tilt held fixed, the log weight is jointly concave in r and the draws, so its tangent
    in r at the saddle point lies above it everywhere.
    """
    intercept, slope = _tangent(frozen(proposal.sites), proposal.leading_box(box))

    def log_density(t: Array) -> Array:
        return law.log_density(t) + intercept + slope * to_scale(t)

    table = table_for(law, log_density, len(box))
    bound = table.log_bound(log_density)
    return table, np.where(proposal.at_saddle & np.isfinite(bound), bound, np.inf)
