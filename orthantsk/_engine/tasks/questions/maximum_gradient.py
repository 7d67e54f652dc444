"""The derivatives of an expected maximum.

That in a mean is the coordinate's chance of being the largest. Half the derivatives of those
chances in the means are its derivatives in the covariance (Price's theorem).
"""

from __future__ import annotations

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.laws.build import law_for
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.results.answers import Verdict
from orthantsk._engine.results.derivatives import MAX_NOISE
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import flip, replace
from orthantsk._engine.tasks.questions.argmax import argmax, argmax_gradient
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array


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


def derivatives_of_maximum(
    event: Event,
    floor: Array,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    workers: Workers,
) -> tuple[dict[str, Array], Array]:
    """Those with these `names` and their errors, and which problems' are reliable."""
    n, size = event.n_problems, event.dim
    found: dict[str, Array] = {}
    settings = replace(settings, stated=settings.stated or not event.gaussian.has_matrices)
    event = _with_floor(event, floor) if (floor > -np.inf).any() else event
    reliable = np.ones(n, dtype=bool)
    if {"mean", "floor"}.intersection(names):
        answers = argmax(event, settings, key, workers)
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
    fields = [field for name in names for field in (name, f"{name}_std_error")]
    return {field: found[field] for field in fields}, reliable
