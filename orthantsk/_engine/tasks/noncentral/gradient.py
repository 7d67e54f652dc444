"""The gradient, as the mean of the normal problems' gradients."""

from __future__ import annotations

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace, sums_by_row
from orthantsk._engine.tasks.gradient import Differentiated, gradient_of
from orthantsk._engine.tasks.noncentral.estimate import given_scales, parts_of, solve
from orthantsk._engine.tasks.noncentral.integral import ScaleIntegral
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_LEAST_WEIGHT = 1e-14  # a reading with less is not differentiated


def _mean_derivatives(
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
    each = gradient_of(given_scales(event, rows[own], t[:, None]), settings, key, workers)

    def total(weights: Array, values: Array) -> Array:
        return sums_by_row(own, integral.n, values, weights)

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
    answers, ((rows, integral), *near_one) = solve(event, settings, key, workers)
    if (answers.log_prob == -np.inf).any():
        raise ValueError("lower and upper leave probability 0, where log P has no derivative.")
    ones = np.ones(integral.t.shape)
    fields, noise = _mean_derivatives(event, rows, integral, ones, settings, key, workers)
    for rows, outside in near_one:
        # The derivative of P is minus that of the complement Q, whose mass lies at other scales.
        if len(found := np.flatnonzero(outside.log_prob > -np.inf)):
            log_q = outside.panels.readings.log_prob
            log_whole = (outside.log_prob - answers.log_prob[rows])[outside.rows, None]
            odds = np.exp(log_whole - log_q) * -np.expm1(log_q)
            better, quieter = _mean_derivatives(event, rows, outside, odds, settings, key, workers)
            noise[rows[found]] = quieter[found]
            for name, values in better.items():
                fields[name][rows[found]] = values[found]
    return Differentiated(derivatives=fields, answers=answers, noise=noise)


def gradient_of_noncentral(
    event: Event, settings: Settings, key: int, workers: Workers
) -> Differentiated:
    """As `gradient_of`."""
    settings = replace(settings, rtol=None, ess_threshold=0.0)
    found = [_gradient(part, settings, key, workers) for part in parts_of(event)]
    names = found[0].derivatives
    return Differentiated(
        derivatives={name: np.concatenate([x.derivatives[name] for x in found]) for name in names},
        answers=Answers.stack([x.answers for x in found]),
        noise=np.concatenate([x.noise for x in found]),
    )
