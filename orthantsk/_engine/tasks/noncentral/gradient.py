"""The gradient, as the mean of the normal problems' gradients."""

from __future__ import annotations

from typing import cast

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.model.laws.student_df import deviance, mean_deviance
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace, sums_by_row
from orthantsk._engine.tasks.df import InDf, require_mass
from orthantsk._engine.tasks.gradient import Differentiated, gradient_of
from orthantsk._engine.tasks.noncentral.estimate import given_scales, parts_of, solve
from orthantsk._engine.tasks.noncentral.integral import ScaleIntegral
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_LEAST_WEIGHT = 1e-14  # a reading with less is not differentiated


def _of_normal_problems(
    event: Event,
    rows: Array,
    t: Array,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    workers: Workers,
) -> Differentiated:
    """The derivatives at some readings (k,), in the event's own arguments."""
    asked = (*names, "lower", "upper") if "A" in names else names
    each = gradient_of(given_scales(event, rows, t[:, None]), settings, key, workers, asked)
    found, r = each.derivatives, to_scale(t)[:, None]
    for name in {"mean", "lower", "upper"}.intersection(asked):
        found[name] *= r
        found[f"{name}_std_error"] *= r
    if "A" in names:  # the readings' limits are measured from A @ mean
        mean = event.mean[rows, None]
        found["A"] -= (found["lower"] + found["upper"])[:, :, None] * mean
        error = found["lower_std_error"] + found["upper_std_error"]
        found["A_std_error"] += error[:, :, None] * np.abs(mean)
    return each


def _mean_derivatives(
    event: Event,
    rows: Array,
    integral: ScaleIntegral,
    odds: Array,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    workers: Workers,
) -> tuple[dict[str, Array], Array]:
    """The means of the readings' derivatives times `odds` (p, nodes), and their noise."""
    if not names:
        return {}, np.zeros(integral.n)
    used = np.abs(integral.weights) > _LEAST_WEIGHT
    t, own = integral.t[used], integral.rows[used.nonzero()[0]]
    each = _of_normal_problems(event, rows[own], t, names, settings, key, workers)

    def total(weights: Array, values: Array) -> Array:
        return sums_by_row(own, integral.n, values, weights)

    fields = {}
    weights, doubtful = (
        x[used] * odds[used] for x in (integral.weights, integral.doubtful_weights)
    )
    for name in names:
        values, errors = each.derivatives[name], each.derivatives[f"{name}_std_error"]
        fields[name] = total(weights, values)
        errors = total(np.abs(weights), errors + 1e-11 * np.abs(values))
        fields[f"{name}_std_error"] = errors + np.abs(total(doubtful, values))
    return fields, total(np.abs(integral.weights[used]), each.noise)


def _in_df(df: float, answers: Answers, integrals: list[tuple[Array, ScaleIntegral]]) -> InDf:
    """The mean score of the scale given the event or, near P = 1, given its complement."""
    found = np.zeros((2, len(answers.log_prob)))
    for is_outside, (rows, integral) in enumerate(integrals):
        mean, error = integral.mean_of(deviance)
        odds = -np.exp(integral.log_prob - answers.log_prob[rows]) if is_outside else 1.0
        score = (mean_deviance(df) - mean) / 2
        if is_outside:
            error += 2 * np.abs(score) * integral.answers().std_error
        has_mass = integral.log_prob > -np.inf
        found[:, rows] = np.where(has_mass, [odds * score, np.abs(odds) * error / 2], 0)
    return InDf(*found)


def _gradient(
    event: Event, names: tuple[str, ...], settings: Settings, key: int, workers: Workers
) -> Differentiated:
    answers, integrals = solve(event, settings, key, workers)
    require_mass(answers)
    (rows, integral), *near_one = integrals
    rest = tuple(name for name in names if name != "df"), settings, key, workers
    fields, noise = _mean_derivatives(event, rows, integral, np.ones(integral.t.shape), *rest)
    for rows, outside in near_one:
        # The derivative of P is minus that of the complement Q, whose mass lies at other scales.
        if len(found := np.flatnonzero(outside.log_prob > -np.inf)):
            log_q = outside.panels.readings.log_prob
            log_whole = (outside.log_prob - answers.log_prob[rows])[outside.rows, None]
            # The cap is for a Q so small that its derivatives underflow too.
            odds = np.exp(np.minimum(log_whole - log_q, 600)) * -np.expm1(log_q)
            better, quieter = _mean_derivatives(event, rows, outside, odds, *rest)
            noise[rows[found]] = quieter[found]
            for name, values in better.items():
                fields[name][rows[found]] = values[found]
    result = Differentiated(derivatives=fields, answers=answers, noise=noise)
    if "df" not in names:
        return result
    df = cast(Student, event.law).df
    return result.with_df(_in_df(df, answers, integrals), df)


def gradient_of_noncentral(
    event: Event, settings: Settings, key: int, workers: Workers, names: tuple[str, ...]
) -> Differentiated:
    """As `gradient_of`."""
    settings = replace(settings, rtol=None, ess_threshold=0.0)
    parts = [_gradient(part, names, settings, key, workers) for part in parts_of(event)]
    return Differentiated.stack(parts)
