"""The probability, as an integral over r."""

from __future__ import annotations

from typing import cast

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.laws.interface import NORMAL, to_scale
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.batch_draws import n_nodes, stacked_spans
from orthantsk._engine.tasks.estimate import evaluate
from orthantsk._engine.tasks.noncentral.integral import ScaleIntegral
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_READINGS = 100  # about how many values of r a problem takes
_RTOL_SHARE = 0.7  # each reading gets this share of rtol, since some have negative weights


def origin_of(event: Event) -> Array:
    """The point (n, dim) about which r scales the limits.

    It is the mean, or the lower end of a narrow interval, whose width then escapes rounding.
    """
    if event.constraints is not None:
        return event.mean
    narrow = event.upper - event.lower < 1e-3 * np.abs(event.lower - event.mean)
    return np.where(narrow, event.lower, event.mean)


def given_scales(event: Event, rows: Array, t: Array) -> Event:
    """The normal events of r (X - origin), for some `rows` (p,) of a part, at t (p, k)."""
    assert event.shift is not None
    origin, r = origin_of(event), to_scale(t)[:, :, None]
    centre = origin if event.constraints is None else origin @ event.constraints.T
    return replace(
        event,
        gaussian=event.gaussian.take(rows) if event.gaussian_shape else event.gaussian,
        gaussian_shape=(len(rows), 1) if event.gaussian_shape else (),
        law=NORMAL,
        lower=(event.lower - centre)[rows, None] * r,
        upper=(event.upper - centre)[rows, None] * r,
        mean=event.shift[rows, None] + (event.mean - origin)[rows, None] * r,
        batch_shape=t.shape,
        shift=None,
    )


def integrate(
    event: Event, rows: Array, settings: Settings, key: int, workers: Workers
) -> ScaleIntegral:
    each = replace(settings, rtol=settings.rtol and settings.rtol * _RTOL_SHARE)

    def read(some: Array, t: Array) -> Answers:
        return evaluate(given_scales(event, rows[some], t), each, key, workers)[0]

    return ScaleIntegral(cast(Mixture, event.law), read, len(rows))


def solve(
    event: Event, settings: Settings, key: int, workers: Workers
) -> tuple[Answers, list[tuple[Array, ScaleIntegral]]]:
    """A part's answers, and the integrals behind them: for all rows, then for those near 1."""
    rows = np.arange(event.n_problems)
    integrals = [(rows, integrate(event, rows, settings, key, workers))]
    answers = integrals[0][1].answers()
    if len(near := np.flatnonzero(answers.log_prob > tuning.NEARER_ONE)):
        other = replace(settings, complement=not settings.complement)
        integrals.append((near, integrate(event, near, other, key, workers)))
        opposite = integrals[1][1].answers()
        found = np.flatnonzero(opposite.verdict == Verdict.SOUND)
        answers.put(near[found], opposite.take(found).opposite())

    if settings.complement:
        plainly_empty = np.isinf(event.lower).all(axis=1) & np.isinf(event.upper).all(axis=1)
    else:
        plainly_empty = (event.lower == event.upper).any(axis=1)
    empty = plainly_empty & (answers.log_prob == -np.inf)
    answers.std_error[empty], answers.verdict[empty] = 0, Verdict.SOUND
    if settings.rtol is not None:
        capped = (answers.std_error > settings.rtol) & (answers.n_points > 0)
        answers.verdict[capped] = np.maximum(answers.verdict[capped], Verdict.CAPPED)
    return answers, integrals


def parts_of(event: Event) -> list[Event]:
    return [event.part(rows) for rows in stacked_spans(event, _READINGS * n_nodes(event))]


def evaluate_noncentral(event: Event, settings: Settings, key: int, workers: Workers) -> Answers:
    """As `evaluate`."""
    return Answers.stack([solve(part, settings, key, workers)[0] for part in parts_of(event)])
