"""Noncentral mixtures, X = mean + (Z + shift) / r.

No box can hold the shift, since r does not multiply it as it does the limits. But given r the
problem is normal. So each job here is done for a batch of normal problems at some values of r.
"""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.law import to_scale
from orthantsk._engine.pooling.pooled import Pooled, Verdict
from orthantsk._engine.problem.box import NORMAL
from orthantsk._engine.problem.event import Event
from orthantsk._engine.problem.frame import clipped
from orthantsk._engine.proposal.feasibility import EMPTY
from orthantsk._engine.scale.interpolated import ScaleIntegral
from orthantsk._engine.scale.mixture import Mixture
from orthantsk._engine.settings import DEFAULT_SMC, Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.batch_draws import by_draw, draw_rows, n_nodes, naming, stacked_spans
from orthantsk._engine.tasks.draws import OVERFLOW, require_room_for_draws
from orthantsk._engine.tasks.estimate import evaluate
from orthantsk._engine.tasks.gradient import Differentiated, gradient_of
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_NEAR_ONE = -0.01  # above this log chance, the opposite event is integrated, to keep its digits
_READINGS = 100  # about how many values of r a problem takes
_RTOL_SHARE = 0.7  # for each reading, since some have negative weights
_LEAST_WEIGHT = 1e-14  # a reading with less is not differentiated
_FOR_DRAWS = replace(DEFAULT_SMC, quadrature="cheaper")


def _origin(event: Event) -> Array:
    """A point (n, dim) from which to scale. At a narrow interval's end, it spares the width."""
    if event.constraints is not None:
        return event.mean
    narrow = event.upper - event.lower < 1e-3 * np.abs(event.lower - event.mean)
    return np.where(narrow, event.lower, event.mean)


def _given(event: Event, rows: Array, t: Array) -> Event:
    """The normal events of r (X - origin), for some `rows` (p,) of a part, at t (p, k)."""
    assert event.shift is not None
    origin, r = _origin(event), to_scale(t)[:, :, None]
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


def _integral(
    event: Event, rows: Array, settings: Settings, key: int, workers: Workers
) -> ScaleIntegral:
    each = replace(settings, rtol=settings.rtol and settings.rtol * _RTOL_SHARE)

    def read(some: Array, t: Array) -> Pooled:
        return evaluate(_given(event, rows[some], t), each, key, workers)[0]

    return ScaleIntegral(cast(Mixture, event.law), read, len(rows))


def _solve(
    event: Event, settings: Settings, key: int, workers: Workers
) -> tuple[Pooled, list[tuple[Array, ScaleIntegral]]]:
    """A part's answers, and the integrals behind them: for all rows, then for those near 1."""
    rows = np.arange(event.n_problems)
    integrals = [(rows, _integral(event, rows, settings, key, workers))]
    pooled = integrals[0][1].pooled()
    if len(near := np.flatnonzero(pooled.log_prob > _NEAR_ONE)):
        other = replace(settings, complement=not settings.complement)
        integrals.append((near, _integral(event, near, other, key, workers)))
        opposite = integrals[1][1].pooled()
        found = np.flatnonzero(opposite.verdict == Verdict.SOUND)
        pooled.put(near[found], opposite.take(found).opposite())

    if settings.complement:
        plainly_empty = np.isinf(event.lower).all(axis=1) & np.isinf(event.upper).all(axis=1)
    else:
        plainly_empty = (event.lower == event.upper).any(axis=1)
    empty = plainly_empty & (pooled.log_prob == -np.inf)
    pooled.std_error[empty], pooled.verdict[empty] = 0, Verdict.SOUND
    if settings.rtol is not None:
        capped = (pooled.std_error > settings.rtol) & (pooled.n_points > 0)
        pooled.verdict[capped] = np.maximum(pooled.verdict[capped], Verdict.CAPPED)
    return pooled, integrals


def _parts(event: Event) -> list[Event]:
    return [event.part(rows) for rows in stacked_spans(event, _READINGS * n_nodes(event))]


def evaluate_noncentral(event: Event, settings: Settings, key: int, workers: Workers) -> Pooled:
    """As `evaluate`."""
    return Pooled.stack([_solve(part, settings, key, workers)[0] for part in _parts(event)])


def _mean_slopes(
    event: Event,
    rows: Array,
    integral: ScaleIntegral,
    odds: Array,
    settings: Settings,
    key: int,
    workers: Workers,
) -> tuple[dict[str, Array], Array]:
    """The means of the readings' derivatives times `odds` (p, nodes), and their noise."""
    used = np.abs(integral.weights) > _LEAST_WEIGHT
    t, own = integral.t[used], integral.rows[used.nonzero()[0]]
    each = gradient_of(_given(event, rows[own], t[:, None]), settings, key, workers)

    def total(weights: Array, values: Array) -> Array:
        result = np.zeros((integral.n, *values.shape[1:]))
        np.add.at(result, own, (values.T * weights).T)
        return result

    fields = {}
    for name in ("mean", "cov", "lower", "upper"):
        factor = odds[used] * (1 if name == "cov" else to_scale(t))
        values, errors = each.derivatives[name], each.derivatives[f"{name}_std_error"]
        weights, doubtful = (
            integral.weights[used] * factor,
            integral.doubtful_weights[used] * factor,
        )
        fields[name] = total(weights, values)
        errors = total(np.abs(weights), errors + 1e-11 * np.abs(values))
        fields[f"{name}_std_error"] = errors + np.abs(total(doubtful, values))
    return fields, total(np.abs(integral.weights[used]), each.noise)


def _gradient(event: Event, settings: Settings, key: int, workers: Workers) -> Differentiated:
    pooled, ((rows, integral), *near_one) = _solve(event, settings, key, workers)
    if (pooled.log_prob == -np.inf).any():
        raise ValueError("lower and upper leave probability 0, where log P has no derivative.")
    ones = np.ones(integral.t.shape)
    fields, noise = _mean_slopes(event, rows, integral, ones, settings, key, workers)
    for rows, outside in near_one:
        # The derivative of P is that of the complement Q, which is made at other scales.
        if len(found := np.flatnonzero(outside.log_prob > -np.inf)):
            log_q = outside.panels.readings.log_prob
            log_whole = (outside.log_prob - pooled.log_prob[rows])[outside.rows, None]
            odds = np.exp(log_whole - log_q) * -np.expm1(log_q)
            better, quieter = _mean_slopes(event, rows, outside, odds, settings, key, workers)
            noise[rows[found]] = quieter[found]
            for name, values in better.items():
                fields[name][rows[found]] = values[found]
    return Differentiated(derivatives=fields, pooled=pooled, noise=noise)


def gradient_of_noncentral(
    event: Event, settings: Settings, key: int, workers: Workers
) -> Differentiated:
    """As `gradient_of`."""
    settings = replace(settings, rtol=None, ess_threshold=0.0)
    found = [_gradient(part, settings, key, workers) for part in _parts(event)]
    names = found[0].derivatives
    return Differentiated(
        derivatives={name: np.concatenate([x.derivatives[name] for x in found]) for name in names},
        pooled=Pooled.stack([x.pooled for x in found]),
        noise=np.concatenate([x.noise for x in found]),
    )


class NoncentralSampler:
    """Draws r from its law given the event, and then one normal vector for each r."""

    def __init__(
        self, event: Event, method: str, settings: Settings, key: int, workers: Workers
    ) -> None:
        if (event.lower == event.upper).any():
            raise ValueError("Equal limits cannot be conditioned on under a noncentrality.")
        self.event, self.method, self.settings = event, method, settings
        self.parts = [
            (part, _integral(part, np.arange(part.n_problems), _FOR_DRAWS, key, workers))
            for part in _parts(event)
        ]
        found = Pooled.stack([integral.pooled() for _, integral in self.parts])
        if (found.log_prob == -np.inf).any():
            with naming(int(found.log_prob.argmin()) if event.batch_shape else None):
                raise ValueError(EMPTY)
        self.collapsed = bool(found.verdict.any())

    def check(self, n: int) -> None:
        """Only a problem that has been tried can be found too costly."""

    def _draw_part(
        self, part: Event, integral: ScaleIntegral, n: int, key: int, workers: Workers
    ) -> Array:
        rows, rng = np.arange(part.n_problems), np.random.default_rng(key)
        t = np.array([integral.quantiles(row, rng.random(n)) for row in rows.tolist()])
        given = _given(part, rows, t)
        spans, how = stacked_spans(given, given.dim), (None, self.method, self.settings, 1)
        tasks = (
            partial(draw_rows, given.part(some), *how, streams.spawn(key, some)[0])
            for some in spans
        )
        values, collapses = zip(*workers.map(tasks, len(spans), "Draws"))
        self.collapsed |= any(collapses)
        scaled = np.concatenate(values).reshape(*t.shape, -1) / to_scale(t)[:, :, None]
        if not np.isfinite(scaled).all():
            raise ValueError(OVERFLOW)
        return clipped(part, scaled + _origin(part)[:, None])

    def draw(self, n: int, key: int, workers: Workers) -> Array:
        """An array (n, *batch, dim)."""
        event = self.event
        require_room_for_draws(n, event.n_problems * n_nodes(event), copies=6)
        found = [
            self._draw_part(part, integral, n, streams.subkey(key, index), workers)
            for index, (part, integral) in enumerate(self.parts)
        ]
        return by_draw(found, event)
