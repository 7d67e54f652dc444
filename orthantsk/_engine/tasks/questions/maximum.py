"""The mean of the largest coordinate, or of a floor if that is larger.

With F(x) the chance that all are below x, and any c at or above the floor, that mean is c, plus the
integral of 1 - F above c, less that of F between the floor and c. Each F(x) is a box.

Its derivative in a mean is that coordinate's chance of being the largest. Half the derivatives of
those chances in the means are its derivatives in the covariance (Price's theorem).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.laws.build import law_for
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import MAX_NOISE
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import flip, replace
from orthantsk._engine.tasks.questions.argmax import argmax, argmax_gradient
from orthantsk._engine.tasks.questions.asking import estimate_boxes
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_N_NODES = 17
# These include a panel's ends, so that they cannot miss a jump in F.
_NODES = chebyshev.chebpts2(_N_NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _N_NODES - 1))
_WEIGHTS = chebyshev.chebval(1, chebyshev.chebint(_TO_SERIES, lbnd=-1))
_GOAL = 1e-9  # for a panel's last coefficients, relative to the integrals
_MOST_HALVINGS = 40
_REACH = 7.5  # deviations, beyond which a normal's tail is left out
_POWER_LAW = 1e12  # deviations, from which a Student's tail has a closed integral


class _Side(NamedTuple):
    """The levels c + sign unit sinh(u), for u from 0 to `end`. The arrays are (n,)."""

    sign: int
    unit: Array
    end: Array


def _sides(event: Event, sd: Array, centre: Array, floor: Array) -> tuple[_Side, _Side]:
    """Above the `centre`, and below it."""
    gap = np.where(sd > 0, (centre[:, None] - event.mean) / sd, np.inf)
    least = gap.min(axis=1, keepdims=True)
    reach_above = (np.where(sd > 0, sd * (np.hypot(least, _REACH) - gap), 0)).max(axis=1)
    reach_below = (centre[:, None] - event.mean + _REACH * sd).min(axis=1)
    above, below = reach_above / 4, reach_below / 4
    if isinstance(event.law, Student):
        stretch = min(1e12 ** (1 / (event.law.df - 1)), _POWER_LAW)
        above = np.maximum(above, (centre - event.mean.max(axis=1)) / event.law.df)
        reach_above = stretch * (sd.max(axis=1) * _REACH + centre - event.mean.min(axis=1))
        reach_below = (centre[:, None] - event.mean + stretch * _REACH * sd).min(axis=1)
    reach_below = np.minimum(reach_below, centre - floor)
    ends = (
        np.where(x > 0, np.arcsinh(r / x), 0)
        for x, r in ((above, reach_above), (below, reach_below))
    )
    return _Side(1, above, next(ends)), _Side(-1, below, next(ends))


class _Integrals(NamedTuple):
    value: Array
    error: Array
    reliable: Array


def _integrate(
    event: Event, centre: Array, side: _Side, settings: Settings, key: int, workers: Workers
) -> _Integrals:
    """Of 1 - F above the centre, or of F below it, on panels that are halved where need be."""
    n, settings = event.n_problems, replace(settings, complement=side.sign > 0)
    value, error, doubt, scale = np.zeros((4, n))
    rows = np.flatnonzero(side.end > 0)
    left, right = np.zeros(len(rows)), side.end[rows]
    for n_halvings in range(_MOST_HALVINGS + 1):
        if not len(rows):
            break
        half = (right - left)[:, None] / 2
        u, unit = left[:, None] + half * (_NODES + 1), side.unit[rows, None]
        # The means are moved and not the limits, which keeps the digits of a narrow spread.
        boxes = replace(event, mean=event.mean - centre[:, None]).part(rows.repeat(_N_NODES))
        upper = (side.sign * unit * np.sinh(u)).reshape(-1, 1).repeat(event.dim, axis=1)
        found = estimate_boxes(replace(boxes, upper=upper), settings, key, workers)
        terms = np.exp(found.log_prob).reshape(u.shape) * unit * np.cosh(u) * half
        errors = terms * np.minimum(found.std_error, 1).reshape(u.shape)
        sums, noise = terms @ _WEIGHTS, errors @ _WEIGHTS
        misfit = np.abs(terms @ _TO_SERIES[-2:].T).sum(axis=1)
        scale = value + np.bincount(rows, sums, n)
        done = (misfit <= np.maximum(_GOAL * scale[rows], noise)) | (n_halvings == _MOST_HALVINGS)
        if isinstance(event.law, Student):  # beyond the end it is a power law
            is_last = (right == side.end[rows]) & (u[:, -1] > math.asinh(_POWER_LAW) - 3)
            sums += is_last * terms[:, -1] / half[:, 0] / (event.law.df - 1)
        is_doubtful = (found.verdict != Verdict.SOUND).reshape(u.shape)
        value += np.bincount(rows, done * sums, n)
        error += np.bincount(rows, done * (noise + 3 * misfit), n)
        doubt += np.bincount(rows, done * ((terms * is_doubtful) @ _WEIGHTS), n)
        rows, left, right = rows[~done], left[~done], right[~done]
        middle = (left + right) / 2
        rows, left, right = np.tile(rows, 2), np.append(left, middle), np.append(middle, right)
    # An unreliable box does no harm if the whole of its part is within the error.
    return _Integrals(value, error + 1e-12 * value, doubt <= error / 3)


def _with_floor(event: Event, floor: Array) -> Event:
    """The floor as one more coordinate, which is constant."""
    cov = np.pad(event.gaussian.matrices("The gradient"), [(0, 0), (0, 1), (0, 1)])
    no_limit = np.full((len(floor), event.dim + 1), np.inf)
    mean = np.column_stack([event.mean, floor])
    return replace(event, gaussian=Dense(cov), mean=mean, lower=-no_limit, upper=no_limit)


def _in_cov(
    event: Event, settings: Settings, key: int, workers: Workers
) -> tuple[Array, Array, Array]:
    """The derivatives (n, K, K), their errors, and which problems' are reliable."""
    n, factor = event.n_problems, 0.5
    if isinstance(event.law, Student):
        # Each scale counts for 1 / r**2 more than in a derivative of the chances, and that makes
        # the law of r a Student's with two degrees fewer.
        df = event.law.df
        cov = event.gaussian.matrices("The gradient") * (df / (df - 2))
        event = replace(event, gaussian=Dense(cov), law=law_for(df - 2, None))
        factor *= df / (df - 2)
    found = argmax_gradient(event, settings, key, workers, ("mean",))
    shares = factor * np.exp(found.answers.log_prob).reshape(n, -1, 1)
    value, error = (
        shares * found.derivatives[name].reshape(n, event.dim, -1)
        for name in ("mean", "mean_std_error")
    )
    error += np.abs(value) * found.answers.std_error.clip(0, 1).reshape(shares.shape)
    error = np.nan_to_num(error, posinf=np.inf)
    reliable = error.max(axis=(1, 2)) <= MAX_NOISE * np.abs(value).max(axis=(1, 2))
    return (value + flip(value)) / 2, (error + flip(error)) / 2, reliable


def _derivatives(
    event: Event,
    floor: Array,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    workers: Workers,
) -> tuple[dict[str, Array], Array]:
    n, size = event.n_problems, event.dim
    found: dict[str, Array] = {}
    settings = replace(settings, stated=settings.stated or not event.gaussian.has_matrices)
    event = _with_floor(event, floor) if (floor > -np.inf).any() else event
    reliable = np.ones(n, dtype=bool)
    if {"mean", "floor"}.intersection(names):
        answers: Answers = argmax(event, settings, key, workers)
        shares = np.exp(answers.log_prob)
        errors = shares * answers.std_error.clip(0, 1)
        is_doubtful = (answers.verdict != Verdict.SOUND).reshape(n, -1)
        shares, errors = (np.pad(x.reshape(n, -1), [(0, 0), (0, 1)]) for x in (shares, errors))
        reliable &= (shares[:, :-1] * is_doubtful).max(axis=1) <= errors.max(axis=1)
        found |= {"mean": shares[:, :size], "mean_std_error": errors[:, :size]}
        found |= {"floor": shares[:, size], "floor_std_error": errors[:, size]}
    if "cov" in names:
        value, error, is_sound = _in_cov(event, settings, key, workers)
        found |= {"cov": value[:, :size, :size], "cov_std_error": error[:, :size, :size]}
        reliable &= is_sound
    return {
        f"{name}{x}": found[f"{name}{x}"] for name in names for x in ("", "_std_error")
    }, reliable


def expected_max(
    event: Event,
    floor: Array,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    workers: Workers,
) -> dict[str, Array]:
    """The fields of `ExpectedMax` and the derivatives with these `names`, as in `Differentiated`.

    The batch has one axis, and so have the floors.
    """
    sd = np.broadcast_to(
        event.gaussian.deviations()[:, event.gaussian.coordinates], event.mean.shape
    )
    centre = np.maximum(event.mean.max(axis=1), floor)
    above, below = (
        _integrate(event, centre, side, settings, key, workers)
        for side in _sides(event, sd, centre, floor)
    )
    value = centre + (above.value - below.value)
    error = above.error + below.error + 2e-16 * np.abs(value)
    derivatives, reliable = (
        _derivatives(event, floor, names, settings, key, workers) if names else ({}, True)
    )
    reliable = above.reliable & below.reliable & reliable
    return derivatives | {"value": value, "std_error": error, "reliable": reliable}
