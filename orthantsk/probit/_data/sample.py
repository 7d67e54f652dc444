"""Rows of data, and the independent units that they form."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthantsk._input import arrays
from orthantsk._input.labels import plain
from orthantsk._typing import Array
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.events import involved, is_absent, only
from orthantsk.probit._data.periods import lags_between
from orthantsk.probit._data.tiers import orders


def weights_of(sample_weight: Any, n_rows: int) -> Array:
    weights = arrays.vector("sample_weight", 1 if sample_weight is None else sample_weight, n_rows)
    if weights.ndim != 1 or (weights < 0).any():
        raise ValueError("sample_weight must hold one non-negative number for each row.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero; at least one must be positive.")
    return weights


def mean_score(values: Array, sample_weight: Any, is_blank: Array) -> float:
    """The weighted mean over the units that have an outcome."""
    weights = weights_of(sample_weight, len(values)) * ~is_blank
    if not weights.any():
        raise ValueError("No row of y with a positive weight has an outcome to be scored.")
    return float(np.average(values, weights=weights))


def numbered(name: str, labels: Any, n_rows: int) -> tuple[Array, Array]:
    """The sorted labels of some groups, and each row's position in them."""
    arrays.refuse_masked(name, labels)
    labels = np.asarray(labels)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"{name} must have one label for each of {n_rows} rows, not {labels.shape}."
        )
    try:
        if (labels != labels).any() or (labels.dtype == object and None in labels):
            raise TypeError
        return np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError(f"{name} has missing labels, or labels of mixed types.") from None


def plain_labels(labels: Array) -> Array:
    """Labels of groups that pickle without their library."""
    return labels if labels.dtype.kind in "biufU" else np.array([plain(x) for x in labels])


def members(
    groups: Array, padded: bool = False, time: Array | None = None
) -> Iterator[tuple[Array, Array]]:
    """The numbers (n,) of groups of one length, and their rows (n, length), by time or as given.

    With `padded`, lengths are rounded up to a power of two, so that there are few of them, and the
    rows that a group lacks are -1.
    """
    order = np.argsort(groups, kind="stable") if time is None else np.lexsort((time, groups))
    counts, order = np.bincount(groups), np.append(order, -1)
    starts = counts.cumsum() - counts
    classes = np.ceil(np.log2(np.maximum(counts, 1))) if padded else counts
    for one in np.unique(classes[counts > 0]):
        these = np.flatnonzero((classes == one) & (counts > 0))
        steps = np.arange(counts[these].max())
        yield these, order[np.where(steps < counts[these, None], starts[these, None] + steps, -1)]


@dataclass(frozen=True, kw_only=True)
class Batch:
    """n units of t rows each."""

    positions: Array
    """(n,), among all the units."""
    X: Array
    """(n, t, columns)"""
    events: Array
    """(n, t, m, 4). For a tied ranking t counts its orders, which share one row of `X`."""
    time: Array | None = None
    """(n, t). Without it, a unit's rows are consecutive periods."""

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, units: range | Array) -> Batch:
        some = slice(units.start, units.stop) if isinstance(units, range) else units
        return Batch(**{name: x[some] for name, x in vars(self).items() if x is not None})

    def followed_by(self, later: Batch) -> Batch:
        """Each unit with some more rows."""
        pairs = {
            name: (getattr(self, name), getattr(later, name)) for name in ("X", "events", "time")
        }
        joined = {name: np.hstack(pair) for name, pair in pairs.items() if pair[0] is not None}
        return replace(self, **joined)

    def lags(self) -> Array:
        """The periods between any two rows of a unit: (n, t, t), or (1, t, t) for all alike."""
        return lags_between(np.arange(self.X.shape[1])[None] if self.time is None else self.time)


def _records(*tables: Array) -> Array:
    """One value for each row, equal only for equal rows."""
    table = np.hstack([x.reshape(len(x), -1).copy().view(np.uint8) for x in tables])
    return table.view(f"V{table.shape[1]}")[:, 0]


@dataclass(frozen=True, kw_only=True)
class Sample:
    """Every array has a row for each row of data. A unit is a group, or else a single row."""

    X: Array
    events: Array
    weights: Array
    groups: Array | None = None
    """Numbers from 0, as are `clusters`. Weights and clusters are equal within a group."""
    clusters: Array | None = None
    time: Array | None = None
    """Each row's period. It is kept only under serial correlation."""
    tiers: Array | None = None
    """For tied rankings, whose likelihood sums over the possible orders; see `tiers.py`."""

    def take(self, rows: Array) -> Sample:
        return Sample(**{name: x[rows] for name, x in vars(self).items() if x is not None})

    def is_blank(self) -> Array:
        """Which rows have no observed outcome."""
        return np.all(is_absent(self.events), axis=1)

    def in_fixed_order(self) -> Sample:
        """Groups' rows sorted by their content, so that the order given has no effect."""
        if self.groups is None:
            return self
        return self.take(np.argsort(_records(self.X, self.events), kind="stable"))

    def merged(self) -> Sample:
        """Equal single rows as one, in a fixed order. So a weight is exactly a count of rows."""
        tables = (x for x in (self.X, self.events, self.clusters) if x is not None)
        _, first, labels = np.unique(_records(*tables), return_index=True, return_inverse=True)
        return replace(self.take(first), weights=np.bincount(labels, self.weights))

    @property
    def n_units(self) -> int:
        return len(self.X) if self.groups is None else int(self.groups.max()) + 1

    def of_units(self, values: Array) -> Array:
        """One value for each unit, from `values` that are equal for all its rows."""
        if self.groups is None:
            return values
        found = np.zeros(self.n_units, dtype=values.dtype)
        found[self.groups] = values
        return found

    def batches(self, padded: bool = False) -> Iterator[Batch]:
        if self.tiers is not None:
            for rows, events in orders(self.tiers):
                yield Batch(positions=rows, X=self.X[rows, None], events=events)
        elif self.groups is None:
            rows = np.arange(len(self.X))
            yield Batch(positions=rows, X=self.X[:, None], events=self.events[:, None])
        else:
            for positions, rows in members(self.groups, padded, self.time):
                events = only(self.events[rows], rows[:, :, None] >= 0)
                time = None if self.time is None else self.time[rows]
                yield Batch(positions=positions, X=self.X[rows], events=events, time=time)

    def checksum(self) -> float:
        """A number that is equal for samples with the same outcomes and weights, in any order."""
        places = np.arange(1, self.events[0].size + 1)
        terms = np.cos((self.events.reshape(len(self.X), -1) + 1) @ np.sqrt(places + 1.5))
        return float(self.weights @ (2 + terms))

    def robust_weights(self, quantile: float = 0.99) -> Array:
        """The weights, lowered for outliers: rows with over ten times a column's `quantile`.

        The default is high since the median is no guide where most of a column is nearly 0.
        """
        excess = np.ones(len(self.X))
        for column in np.abs(self.X.T):
            if column.any():
                typical = np.quantile(column[column > 0], quantile, method="lower")
                excess = np.maximum(excess, column / (10 * typical))
        return self.weights / excess / excess


def sample_of(X: Array, events: Array, columns: Columns, tiers: Array | None = None) -> Sample:
    """Single rows of weight 1. X may be NaN in the columns that a row's events do not involve."""
    present = None if columns.used_by is None else involved(events, len(columns.used_by))
    return Sample(X=columns.filled(X, present), events=events, weights=np.ones(len(X)), tiers=tiers)
