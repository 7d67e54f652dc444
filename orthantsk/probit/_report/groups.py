"""Rows that come in groups: their likelihood, their effects, and forecasts from a history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax

from orthantsk._typing import Array
from orthantsk.probit._data.groupings import positions_among
from orthantsk.probit._data.periods import periods_of, read_periods
from orthantsk.probit._data.sample import Sample, numbered, plain_labels
from orthantsk.probit._report.predictor import Predictor
from orthantsk.probit._report.simulation import simulate

NO_HISTORY = "This model remembers no groups. Pass their earlier rows as history=(X, y, groups)."

History = tuple[ArrayLike | None, ...]
"""X, y and the groups of earlier rows, and perhaps their time."""


@dataclass(frozen=True)
class Asked:
    """What a caller says of the rows to be predicted, besides X."""

    groups: Any
    history: History | None
    time: Any

    def __post_init__(self) -> None:
        if self.groups is None and not (self.history is None and self.time is None):
            given = "time" if self.history is None else "history"
            raise ValueError(f"With {given}, pass groups too: the group of each row of X.")


def checked_history(history: Any) -> History:
    if not isinstance(history, tuple | list) or len(history) not in (3, 4):
        raise ValueError(
            "history must be a tuple (X, y, groups) or (X, y, groups, time) of earlier rows."
        )
    return tuple(history)


def _forecast_time(past: Sample, owners: Array, time: Array | None) -> Array | None:
    """That of new rows in the groups `owners` of the past. By default each is the next period."""
    if past.time is None:
        if time is not None:
            raise ValueError("The groups' history has no time, so the new rows cannot have one.")
        return None
    groups = np.asarray(past.groups)
    if time is None:
        last = np.full(past.n_units, past.time.min())
        np.maximum.at(last, groups, past.time)
        return last[owners] + 1
    seen = set(zip(groups.tolist(), past.time.tolist()))
    if repeated := seen.intersection(zip(owners.tolist(), time.tolist())):
        raise ValueError(
            f"The time {min(repeated)[1]} is repeated: that row's group has it in its history. "
            "Predict for other times, or pass a history without them."
        )
    return time


@dataclass(frozen=True, kw_only=True)
class GroupPredictor:
    predictor: Predictor
    observed: Callable[[Any, Any], Sample]
    """Reads X and y as single rows."""
    fitted_rows: dict[str, Array] | None
    """The `X`, `events`, `groups` and any `time` of the fit's sample, if it had groups."""
    fitted_labels: Array | None
    """The sorted labels of those groups."""

    def _numbered(self, groups: Any, time: Any, n_rows: int) -> tuple[Array, Array, Array | None]:
        """The groups' sorted labels, each row's place in them, and its period if that matters."""
        labels, numbers = numbered("groups", groups, n_rows)
        if time is None and "time" in (self.fitted_rows or {}):
            raise ValueError("This model was fitted with time, so these rows need theirs too.")
        periods = periods_of(time, numbers, labels)
        return plain_labels(labels), numbers, periods if self.predictor.model.is_serial else None

    def _grouped(self, X: Any, y: Any, groups: Any, time: Any = None) -> tuple[Sample, Array]:
        """The rows in their groups, and the sorted labels of those."""
        sample = self.observed(X, y)
        labels, numbers, periods = self._numbered(groups, time, len(sample.X))
        return replace(sample, groups=numbers, time=periods), labels

    def simulate(self, X: Array, groups: Any, time: Any, rng: np.random.Generator) -> Array:
        """Utilities with errors added."""
        if groups is None:
            return simulate(self.predictor.model, X, None, periods_of(time, None), rng)
        return simulate(self.predictor.model, X, *self._numbered(groups, time, len(X))[1:], rng)

    def log_likelihood(self, X: Any, y: Any, groups: Any, time: Any) -> Array:
        """Of each group or, if `groups` is None, of each row."""
        if groups is None:
            periods_of(time, groups)  # which refuses a time
            return self.predictor.log_proba(self.observed(X, y))
        return self.predictor.log_proba(self._grouped(X, y, groups, time)[0])

    def posterior_effects(self, X: Any, y: Any, groups: Any, time: Any, return_std: bool) -> Any:
        sample, model = self._grouped(X, y, groups, time)[0], self.predictor.model
        if not model.n_effects or model.df is not None:
            raise ValueError("This model has no normal random effects; see `random`.")
        mean, std = self.predictor.posterior(sample)
        return (mean, std) if return_std else mean

    def _past(self, history: History | None) -> tuple[Sample, Array]:
        """As `_grouped`, for the rows of the history or else for those of the fit."""
        if history is not None:
            return self._grouped(*checked_history(history))
        if self.fitted_rows is None or self.fitted_labels is None:
            raise ValueError(NO_HISTORY)
        weights = np.ones(len(self.fitted_rows["X"]))
        return Sample(**self.fitted_rows, weights=weights), self.fitted_labels

    def given_history(self, log_proba: Array, X: Array, events: Array, asked: Asked) -> Array:
        """Condition `log_proba` (n, k), of k exhaustive `events` (n, k, m, 4), on each row's group.

        A row whose group has no history keeps its values.
        """
        model = self.predictor.model
        if not (model.n_effects or model.is_serial):
            return log_proba
        past, known = self._past(asked.history)
        labels, numbers = numbered("groups", asked.groups, len(X))
        owners = positions_among("groups", known, plain_labels(labels))[numbers]
        time = read_periods(asked.time, len(X)) if model.is_serial else None
        if len(rows := np.flatnonzero(owners >= 0)):
            new = Sample(X=X, events=events, weights=np.ones(len(X)), time=time).take(rows)
            time = _forecast_time(past, owners[rows], new.time)
            found = self.predictor.log_proba_after(
                past, replace(new, groups=owners[rows], time=time)
            )
            possible = log_proba[rows] > -np.inf
            log_proba[rows] = log_softmax(np.where(possible, found, -np.inf), axis=1)
        return log_proba
