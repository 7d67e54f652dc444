"""The mean of the largest coordinate, or of a floor if that is larger.

With F(x) the chance that all are below x, and any c at or above the floor, that mean is c, plus the
integral of 1 - F above c, less that of F between the floor and c. Each F(x) is a box.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.results.answers import Verdict
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.questions.asking import estimate_boxes
from orthantsk._engine.tasks.questions.maximum_gradient import derivatives_of_maximum
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_N_NODES = 17
# These include a panel's ends, so that they cannot miss a jump in F.
_NODES = chebyshev.chebpts2(_N_NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _N_NODES - 1))
_WEIGHTS = chebyshev.chebval(1, chebyshev.chebint(_TO_SERIES, lbnd=-1))
_GOAL = 1e-9  # for a panel's last coefficients, relative to the integrals
_MOST_HALVINGS, _MOST_PANELS = 40, 64  # the second is for one problem at a time
_REACH = 7.5  # deviations, beyond which a normal's tail is left out
_POWER_LAW = 1e12  # deviations, from which a Student's tail has a closed integral


class _Side(NamedTuple):
    """The levels c + sign unit sinh(u), for u from 0 to `end`. The arrays are (n,)."""

    sign: int
    unit: Array
    end: Array
    tail: Array
    """What lies beyond the end, as a multiple of the integrand there."""

    @classmethod
    def of(cls, sign: int, unit: Array, reach: Array, limit: Array | float, law: ScaleLaw) -> _Side:
        """The panels span the `reach`. A Student's power law goes on from there to the `limit`."""
        reach, tail = np.minimum(reach, limit), np.zeros(len(unit))
        if isinstance(law, Student):
            tail = (1 - (reach / limit) ** (law.df - 1)) / (law.df - 1)
        return cls(sign, unit, np.where(unit > 0, np.arcsinh(reach / unit), 0), tail)


def _sides(event: Event, sd: Array, centre: Array, floor: Array) -> tuple[_Side, _Side]:
    """Above the `centre`, and below it."""
    gap, law = centre[:, None] - event.mean, event.law
    # Far above all the means, 1 - F falls the faster the further the nearest one is.
    nearest = np.where(sd > 0, gap / sd, np.inf).min(axis=1, keepdims=True)
    above = np.where(sd > 0, sd * np.hypot(nearest, _REACH) - gap, 0).max(axis=1)
    below = (gap + _REACH * sd).min(axis=1)
    units = above / 4, below / 4
    if isinstance(law, Student):
        stretch = _POWER_LAW ** min(1 / (law.df - 1), 1)
        units = np.maximum(units[0], gap.min(axis=1) / law.df), units[1]
        above = stretch * (gap + _REACH * sd).max(axis=1)
        below = (gap + stretch * _REACH * sd).min(axis=1)
    return _Side.of(1, units[0], above, np.inf, law), _Side.of(
        -1, units[1], below, centre - floor, law
    )


class _Integrals(NamedTuple):
    value: Array
    error: Array
    reliable: Array


def _integrate(
    event: Event, centre: Array, side: _Side, settings: Settings, key: int, workers: Workers
) -> _Integrals:
    """Of 1 - F above the centre, or of F below it, on panels that are halved where need be."""
    n, settings = event.n_problems, replace(settings, complement=side.sign > 0)
    value, error, doubt = np.zeros((3, n))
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
        done |= np.bincount(rows)[rows] > _MOST_PANELS
        sums += (right == side.end[rows]) * side.tail[rows] * terms[:, -1] / half[:, 0]
        is_doubtful = (found.verdict != Verdict.SOUND).reshape(u.shape)
        value += np.bincount(rows, done * sums, n)
        error += np.bincount(rows, done * (noise + 3 * misfit), n)
        doubt += np.bincount(rows, done * ((terms * is_doubtful) @ _WEIGHTS), n)
        rows, left, right = rows[~done], left[~done], right[~done]
        middle = (left + right) / 2
        rows, left, right = np.tile(rows, 2), np.append(left, middle), np.append(middle, right)
    # An unreliable box does no harm if the whole of its part is within the error.
    return _Integrals(value, error + 1e-12 * value, doubt <= error / 3)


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
        derivatives_of_maximum(event, floor, names, settings, key, workers) if names else ({}, True)
    )
    reliable = above.reliable & below.reliable & reliable
    return derivatives | {"value": value, "std_error": error, "reliable": reliable}
