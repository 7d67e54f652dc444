"""Solving for the sites, by expectation propagation (EP) or by minimax tilting."""

from functools import partial

import numpy as np

from orthantsk._engine.methods.sequential.gaussians import better_without_sites, conditioner
from orthantsk._engine.methods.sequential.planning.scale.sites import follow_scale
from orthantsk._engine.methods.sequential.proposal.sites import SADDLE_TOLERANCE, Sites, leading_box
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.factor import Factor
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._engine.stacks import replace
from orthantsk._kernels.solver import solve
from orthantsk._typing import Array, Poll

_EP_TOLERANCE = 0.02  # a closer solve changes the variance by less than it costs; set by hand
_THINNING_ROUNDS = 2  # rounds of giving sites back to redundant nodes; set by hand
# A node without a site gets one if the log chance of its interval, under its cavity, is lower.
_LOG_LIKELY = -0.2


def _solve(minimax: bool, tolerance: float, poll: Poll, box: Box, start: Sites) -> Sites:
    prior, scale, follows = conditioner(box.gaussian), start.scale, box.law.is_mixture
    found = solve(prior, box.limits, scale, start.arrays, minimax, follows, tolerance, poll)
    return Sites(**found, scale=scale)


def ep_from(box: Box, start: Sites, poll: Poll) -> Sites:
    """The sites of EP, solved at the scale of `start` and starting from it."""
    return _solve(False, _EP_TOLERANCE, poll, box, start)


def _thinned(box: Box, start: Sites, poll: Poll) -> Sites:
    """Redundant nodes get no site, unless the others' sites leave them likely to fail."""
    skipped = (
        better_without_sites(box.gaussian, start.variance) & ~box.free & (box.width > PINNED_WIDTH)
    )
    sites = ep_from(box.without(skipped), start, poll)
    for _ in range(_THINNING_ROUNDS):
        log_mass = sites.log_factors(box, sites.scale[:, None])[1][:, 0]
        needed = skipped & (
            (log_mass < _LOG_LIKELY) | ~better_without_sites(box.gaussian, sites.variance)
        )
        if not np.count_nonzero(needed):
            break
        skipped &= ~needed
        found = ep_from(box.without(skipped), sites, poll)
        solved = np.flatnonzero(found.usable)
        sites = sites.patched(solved, found.take(solved))
    return sites


def first_sites(box: Box, scale: Array, poll: Poll) -> Sites:
    """The sites of EP at their full strength, solved at a typical r (n,)."""
    start = Sites.none(box.gaussian.variances(), scale)
    return _thinned(box, start, poll) if box.gaussian.is_field else ep_from(box, start, poll)


def ep_sites(box: Box, first: Sites, poll: Poll) -> Sites:
    """From `first_sites` to sites that serve at every r."""
    return follow_scale(box, first, partial(_solve, False, _EP_TOLERANCE, poll))


def minimax_sites(
    box: Box, factor: Factor, guess: Sites, poll: Poll, tolerance: float = SADDLE_TOLERANCE
) -> Sites:
    """Botev's tilt for the order of this factor, starting from other sites."""
    start = replace(guess, variance=factor.restore(factor.cond_sds()) ** 2)
    if not factor.regular:  # the guess may depend on constraints that are now left out
        warm = np.reshape(factor.leading().all(axis=1), (-1, 1, 1))
        start = replace(start, mean=warm * guess.mean, beta=warm * guess.beta)
    box, solver = leading_box(box, factor), partial(_solve, True, tolerance, poll)
    sites = follow_scale(box, solver(box, start), solver)
    return replace(sites, tau=np.zeros(sites.tau.shape))
