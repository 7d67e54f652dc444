"""Gaussian sites that stand in for the constraints still to come.

In a scale mixture the sites keep their precision, and their location is affine in the scale r.
Arrays with an axis of length 2 hold the constant term, then the coefficient of r.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array, Poll
from .box import Box
from .gaussians import Posterior
from .intervals import log_mass
from .mixing import to_scale
from .ordering import Ordering
from .solver import MAX_SHRINK, Solution, mismatch, solve
from .tables import LogDensity, bracket, mean_log_scale
from .tempering import safe_strength

_EP_TOLERANCE = 0.02  # a closer solve changes the variance by less than it costs
_SADDLE_TOLERANCE = 1e-8  # the minimax bound holds only at the saddle point
_USABLE = 0.2  # sites further than this from their fixed point are dropped
_NUDGE = 1e-5
_TAIL = 12.0  # scales whose log density is within this of the peak count as plausible
_OVERSHOOT = 9.0  # squared standard deviations


@dataclass(frozen=True)
class Sites:
    mean: Array
    beta: Array
    tau: Array
    variance: Array
    scale: Array
    """The r at which each problem was solved."""
    error: Array

    @property
    def usable(self) -> Array:
        return self.error < _USABLE

    @property
    def at_saddle(self) -> Array:
        return self.error < 100 * _SADDLE_TOLERANCE

    def at(self, affine: Array) -> Array:
        return affine[:, 0] + self.scale[:, None] * affine[:, 1]

    def take(self, rows: Array) -> Sites:
        return Sites(*(field[rows] for field in vars(self).values()))

    def patched(self, rows: Array, others: Sites) -> Sites:
        """These sites, with those of some problems replaced."""
        fields = [field.copy() for field in vars(self).values()]
        for field, new in zip(fields, vars(others).values()):
            field[rows] = new
        return Sites(*fields)

    def frozen_in_scale(self) -> Sites:
        """The same tilt for every r."""
        mean, beta = (_affine(self.at(x), np.zeros_like(self.tau)) for x in (self.mean, self.beta))
        return replace(self, mean=mean, beta=beta)

    def log_factors(self, box: Box, r: Array) -> Array:
        """What each constraint adds to the approximate log P at scales r: (problems, r, rows)."""
        r, variance = r[:, :, None], self.variance[:, None]
        beta = self.beta[:, :1] + r * self.beta[:, 1:]
        centre = self.mean[:, :1] + r * self.mean[:, 1:] - variance * beta
        inverse = variance**-0.5
        low = (box.lower[:, None] * r - centre) * inverse
        high = (box.upper[:, None] * r - centre) * inverse
        return log_mass(low, high, box.width[:, None] * inverse * r) + variance * beta * beta / 2

    def log_prob(self, box: Box, r: Array, factors: Array | None = None) -> Array:
        """Approximate log P at each scale, without the terms in tau, which do not vary with it."""
        norm = quadratic(-0.5 * self.beta @ self.mean.transpose(0, 2, 1), r)
        return (self.log_factors(box, r) if factors is None else factors).sum(axis=2) + norm

    def tangent(self, box: Box) -> tuple[Array, Array]:
        """Intercept and slope of the line that touches `log_prob` where it was solved."""
        r = self.scale[:, None] * np.array([1 - _NUDGE, 1, 1 + _NUDGE])
        values = self.log_prob(box, r)
        slope = (values[:, 2:] - values[:, :1]) / (r[:, 2:] - r[:, :1])
        return values[:, 1:2] - slope * r[:, 1:2], slope


def quadratic(form: Array, r: Array) -> Array:
    """(1, r) form (1, r)' for each problem's 2 x 2 form and row of scales."""
    return form[:, 0, :1] + r * (form[:, 0, 1:] + form[:, 1, :1] + r * form[:, 1, 1:])


def _affine(constant: Array, slope: Array) -> Array:
    return np.stack([constant, slope], axis=1)


def no_sites(shape: tuple[int, ...], scale: Array) -> Sites:
    zeros = np.zeros((shape[0], 2, shape[1]))
    return Sites(zeros, zeros, np.zeros(shape), np.ones(shape), scale, np.full(shape[0], np.inf))


def scale_density(box: Box, sites: Sites) -> LogDensity:
    """The approximate law of log r given the constraints."""
    law = box.law
    assert law is not None
    intercept, slope = sites.tangent(box)
    usable = sites.usable[:, None]

    def log_density(t: Array) -> Array:
        # log P is concave in r, so it stays under its tangent even where the sites are far off.
        r = to_scale(t)
        ceiling = np.minimum(intercept + slope * r, 0)
        return law.log_density(t) + np.where(usable, np.fmin(sites.log_prob(box, r), ceiling), 0)

    return log_density


def survey(box: Box) -> Array:
    assert box.law is not None
    return np.tile(box.law.survey, (len(box), 1))


def guess_scale(box: Box) -> Array:
    """A typical r, judged from the least likely constraint alone."""
    law = box.law
    if law is None:
        return np.ones(len(box))
    inverse = box.gaussian.variances() ** -0.5
    lower, upper, width = ((x * inverse)[:, None] for x in (box.lower, box.upper, box.width))

    def log_density(t: Array) -> Array:
        r = to_scale(t)[:, :, None]
        return law.log_density(t) + log_mass(lower * r, upper * r, width * r).min(axis=2)

    return to_scale(mean_log_scale(*bracket(log_density, survey(box))))


def _as_sites(box: Box, found: Solution, scale: Array, posterior: Posterior | None) -> Sites:
    """Follow a solution to first order in r. Where the solver failed, there are no sites."""
    usable = (found.error < _USABLE)[:, None]
    mean, beta = np.where(usable, found.mean, 0), np.where(usable, found.beta, 0)
    variance = np.where(usable, found.variance, 1)
    tau = np.where(usable & ~box.free, np.minimum(found.tau, MAX_SHRINK / variance), 0)
    slopes = mean, beta
    if box.law is not None:
        ahead, behind = (
            mismatch(box.given(scale * factor), mean, beta, variance)[0]
            for factor in (1 + _NUDGE, 1 - _NUDGE)
        )
        force = (1 + tau * variance) * (ahead - behind) / (2 * _NUDGE * scale[:, None])
        slopes = (posterior or box.gaussian.condition(found.tau)).respond(force)
    mean_slope, beta_slope = (np.where(usable, slope, 0) for slope in slopes)
    mean, beta = mean - scale[:, None] * mean_slope, beta - scale[:, None] * beta_slope
    return Sites(
        _affine(mean, mean_slope), _affine(beta, beta_slope), tau, variance, scale, found.error
    )


def _restrained(box: Box, sites: Sites, far: Array) -> Sites:
    """Stop following r where that overshoots at a plausible large scale `far`.

    Limits around the origin cease to matter as r grows, so a tilt that grows with it goes astray.
    """

    def misfit(candidate: Sites) -> Array:
        there = replace(candidate, scale=far)
        gap = mismatch(box.given(far), there.at(there.mean), there.at(there.beta), there.variance)
        return (gap[0] ** 2 * there.variance * (1 + there.tau * there.variance)).sum(axis=1)

    still = replace(sites.frozen_in_scale(), tau=np.zeros_like(sites.tau))
    rows = np.flatnonzero(misfit(sites) > misfit(still) + _OVERSHOOT)
    return sites.patched(rows, still.take(rows))


def _fit(
    box: Box, start: Solution, scale: Array, minimax: bool, poll: Poll
) -> tuple[Sites, Solution, Posterior | None]:
    """Solve at a scale, move the scale to its mean under that solution, and so on."""
    tolerance = _SADDLE_TOLERANCE if minimax else _EP_TOLERANCE
    found, posterior = solve(box.given(scale), start, minimax, tolerance, poll)
    sites = _as_sites(box, found, scale, posterior)
    for _ in range(0 if box.law is None else 6):
        knots, values = bracket(scale_density(box, sites), survey(box))
        shift = np.log(to_scale(mean_log_scale(knots, values)) / scale)
        spread = np.exp(values).sum(axis=1) * (knots[:, 1] - knots[:, 0]) / 2.5
        rows = np.flatnonzero((np.abs(shift) > 0.2 * np.minimum(spread, 1)) & sites.usable)
        if not len(rows):
            break
        scale = scale.copy()
        scale[rows] *= np.exp(np.clip(shift[rows], -5, 2))
        moved = replace(sites, scale=scale)
        start = found._replace(mean=moved.at(sites.mean), beta=moved.at(sites.beta)).take(rows)
        again, posterior = solve(box.given(scale).take(rows), start, minimax, tolerance, poll)
        for kept, new in zip(found, again):
            kept[rows] = new
        posterior = posterior if len(rows) == len(box) else None
        sites = _as_sites(box, found, scale, posterior)
    if box.law is not None:
        largest = np.where(values > -_TAIL, knots, -np.inf).max(axis=1)
        sites = _restrained(box, sites, to_scale(largest))
    return sites, found, posterior


def ep_sites(box: Box, scale: Array, poll: Poll) -> tuple[Sites, Array]:
    """The sites of EP, with tau scaled by a safe strength, and that strength."""
    start = Solution.initial(box.gaussian.variances())
    sites, found, posterior = _fit(box, start, scale, False, poll)
    posterior = posterior or box.gaussian.condition(found.tau)
    strength = np.where(sites.usable, safe_strength(box.given(sites.scale), found, posterior), 0)
    return replace(sites, tau=sites.tau * strength[:, None]), strength


def leading_box(box: Box, ordering: Ordering) -> Box:
    """The box without the constraints that share a step with an earlier one."""
    if ordering.regular:
        return box
    leading = ordering.restore(ordering.leading())
    return replace(
        box,
        lower=np.where(leading, box.lower, -np.inf),
        upper=np.where(leading, box.upper, np.inf),
        width=np.where(leading, box.width, np.inf),
    )


def minimax_sites(box: Box, ordering: Ordering, guess: Sites, poll: Poll) -> Sites:
    """Botev's tilt for this order, starting from other sites."""
    start = Solution.initial(ordering.restore(ordering.gains(ordering.factor)) ** 2)
    warm = ordering.leading().all(axis=1, keepdims=True)
    start = start._replace(mean=warm * guess.at(guess.mean), beta=warm * guess.at(guess.beta))
    sites = _fit(leading_box(box, ordering), start, guess.scale, True, poll)[0]
    return replace(sites, tau=np.zeros_like(sites.tau))
