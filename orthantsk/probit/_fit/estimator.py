"""The `estimator` parameter of the models."""

from __future__ import annotations

from typing import Any

from sklearn.base import clone

from orthantsk._input import parameters
from orthantsk.estimators._base import BaseOrthantEstimator


def check_estimator(estimator: Any) -> None:
    if estimator is not None and not isinstance(estimator, BaseOrthantEstimator):
        parameters.refuse("estimator", estimator, "None or one of orthantsk's estimators")


def seeded(estimator: BaseOrthantEstimator, key: int, n_jobs: int | None) -> BaseOrthantEstimator:
    """A copy with the model's seed, and with its workers if it has any."""
    copy = clone(estimator)
    copy.random_state = key
    if n_jobs is not None:
        copy.n_jobs = n_jobs
    return copy
