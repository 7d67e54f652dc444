"""Averaging over the factors and a Student's scale, given which the coordinates are independent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.questions.lattice import Integrals, Integrand, TooCostly, integrate
from orthantsk._engine.methods.walls import LOG_SQRT_2PI
from orthantsk._engine.model.laws.interface import ScaleLaw, to_scale
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import Settings
from orthantsk._typing import Array, Poll

GIVEN_FACTORS = (
    "The coordinates are independent given the factors, which a quadrature integrates out."
)
_STEP = 0.75  # in deviations of a bell: twice this step integrates it to about 3e-4
_OWN_WORK = 1000  # of the lattice itself at one node
_MOST_NODES = 1e6  # whose neighbours take a few hundred megabytes
_BULK = 11.0  # deviations: every lattice spans at least this along each factor

GivenLatents = Callable[[Array, Array, Array], Integrals]
"""From scales (k, 1), factors (k, q) and sizes as in `Integrand`, to log chances (k, m)."""


@dataclass(frozen=True, kw_only=True)
class Latents:
    """How the m chances of one problem depend on its factors and its scale."""

    given: GivenLatents
    slopes: Array
    """(d, q): how many deviations of its own noise each factor moves each coordinate by."""
    n_at_once: int
    """The most coordinates whose limits can bind at once."""
    furthest: float
    """The most deviations that r multiplies."""
    node_work: float
    """Of `given` at one node, in the units of `tuning.py`."""
    most_work: float
    """At one scale."""


def furthest_of(lower: Array, upper: Array) -> float:
    """The size of the largest finite limit."""
    sizes = np.abs([lower, upper])
    return float(sizes[sizes < np.inf].max(initial=0))


def _log_normal(points: Array) -> Array:
    return -(points**2).sum(axis=1) / 2 - points.shape[1] * LOG_SQRT_2PI


def _over_factors(
    latents: Latents, scale: float, sizes: Array, goal: float, poll: Poll
) -> Integrals:
    def log_values(factors: Array, own_sizes: Array) -> Integrals:
        return latents.given(np.full((len(factors), 1), scale), factors, own_sizes)

    squares = np.sort(latents.slopes**2, axis=0)
    integrand = Integrand(
        log_weight=_log_normal,
        log_values=log_values,
        curvature=1 + squares[-latents.n_at_once :].sum(axis=0),
        step=_STEP / np.sqrt(1 + squares[-1]),
    )
    most_nodes = min(latents.most_work / (latents.node_work + _OWN_WORK), _MOST_NODES)
    if np.prod(_BULK / integrand.step) > most_nodes:
        raise TooCostly
    return integrate(integrand, sizes, goal, most_nodes, poll)


def over_scale(
    given: Callable[[Array, Array], Integrals],
    law: ScaleLaw,
    furthest: float,
    size: int,
    sizes: Array,
    goal: float,
    poll: Poll,
) -> Integrals:
    """The mean over r of m chances in `size` dimensions. `given` takes scales (k, 1) and sizes.

    Once r is small beside the `furthest` limit they are powers of r, so the steps in log r grow.
    """
    if not isinstance(law, Student):
        found = given(np.ones((1, 1)), sizes[None])
        return Integrals(found.log_value[0], found.error[0])
    bend = -math.log1p(furthest) - 2

    def log_scales(points: Array) -> Array:
        return np.maximum(points - np.exp(bend - points) + math.exp(bend), -1e300)

    def log_weight(points: Array) -> Array:
        return (law.log_density(log_scales(points)) + np.logaddexp(0, bend - points))[:, 0]

    integrand = Integrand(
        log_weight=log_weight,
        log_values=lambda points, own_sizes: given(to_scale(log_scales(points)), own_sizes),
        curvature=np.array([4 * (law.df + size + 4)]),
        step=np.array([_STEP / math.sqrt(2 * law.df + 40)]),
    )
    return integrate(integrand, sizes, goal, tuning.MOST_SCALES, poll)


def one_by_one(given: Callable[[float, Array], Integrals]) -> Callable[[Array, Array], Integrals]:
    """For `over_scale`, from a function of a single scale."""

    def at_each(scales: Array, sizes: Array) -> Integrals:
        found = [given(scale, own) for scale, own in zip(scales[:, 0].tolist(), sizes)]
        return Integrals(*(np.array(column) for column in zip(*found)))

    return at_each


def over_latents(
    latents: Latents, law: ScaleLaw, sizes: Array, goal: float, poll: Poll
) -> Integrals:
    """The m chances themselves. It may raise `TooCostly`."""
    size, n_factors = latents.slopes.shape

    def at_one(scale: float, own_sizes: Array) -> Integrals:
        return _over_factors(latents, scale, own_sizes, goal, poll)

    def without_factors(scales: Array, own_sizes: Array) -> Integrals:
        return latents.given(scales, np.zeros((len(scales), 0)), own_sizes)

    given = one_by_one(at_one) if n_factors else without_factors
    return over_scale(given, law, latents.furthest, size, sizes, goal, poll)


def as_answers(found: Integrals, settings: Settings) -> Answers:
    """Flattened. Those that rounding or the lattice left with few digits are not sound."""
    log_prob = np.minimum(found.log_value.ravel(), 0)
    error = found.error.ravel() - 2e-15 * np.where(log_prob > -np.inf, log_prob, 0)
    answers = Answers.exact(log_prob, error, settings.n_repeats)
    allowed = max(tuning.RESOLVED, 10 * (settings.rtol or 0))
    answers.verdict[~(error <= allowed * np.maximum(-log_prob, 1))] = Verdict.UNRESOLVED
    return answers
