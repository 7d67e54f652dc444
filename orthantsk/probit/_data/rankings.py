"""Rankings, given as orderings of items or as the items' ranks."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthantsk._input import arrays, parameters
from orthantsk._input.labels import labels_of
from orthantsk._runtime.caller import warn
from orthantsk._typing import Array
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.features import FeatureReader
from orthantsk.probit._data.outcomes import as_table, distinct, encode
from orthantsk.probit._data.sample import Sample, sample_of
from orthantsk.probit._data.tables import columns_of
from orthantsk.probit._data.tiers import certain_events, check_ties, tiers_of

_PLACE = re.compile(r"first|second|1st|2nd|best|top|rank|place|pos|pref|choice|^\W*\d+\W*$")


def _column_labels(y: Any) -> list[Any]:
    return [name for name, _ in columns_of(y) or []]


def _may_be_ranks(y: Any, table: Array, missing: Array) -> bool:
    """Whether a table holds only numbers, under names that do not speak of places."""
    names = [name for name in labels_of(y) or [] if isinstance(name, str)]
    numeric = not any(isinstance(label, str) for label in table[~missing].tolist())
    return numeric and bool(names) and not all(_PLACE.search(name.lower()) for name in names[:2])


def lists_items(y_format: Any) -> bool:
    return parameters.choice("y_format", y_format, ("ordering", "ranks")) == "ordering"


def ranking_table(y: Any) -> tuple[Array, Array]:
    """The entries, and which of them are missing."""
    table, missing = as_table("y", y)
    if table.ndim != 2 or not table.size:
        raise ValueError(f"y must have a row for each ranking; its shape is {table.shape}.")
    return table, missing


def items_in(y: Any, table: Array, missing: Array, is_ordering: bool) -> list[Any]:
    """The sorted labels in orderings, or the columns of ranks."""
    if not is_ordering:
        return _column_labels(y) or list(range(table.shape[1]))
    if _may_be_ranks(y, table, missing):
        warn(
            "The numbers in y are read as item labels, from the best down. If its columns are the "
            'items and the numbers their ranks, pass y_format="ranks". If they are labels, list '
            "them in items= to silence this."
        )
    return distinct("y", table[~missing]).tolist()


@dataclass(frozen=True)
class Rankings:
    """Translates rankings into events, and utilities into rankings."""

    items: Array
    is_ordering: bool
    """Whether a row lists items from the best down. Otherwise it holds each item's rank."""

    def _ranks_of_orderings(self, y: Any) -> Array:
        table, missing = ranking_table(y)
        if (gaps := (missing[:, :-1] & ~missing[:, 1:]).any(axis=1)).any():
            raise ValueError(f"y[{gaps.argmax()}] has a gap; missing places must come last.")
        columns_are_items = set(labels_of(y) or []) == set(self.items.tolist())
        if columns_are_items and _may_be_ranks(y, table, missing):
            raise ValueError('The columns of y are the items, so pass y_format="ranks".')
        codes = encode("y", table, missing, self.items)
        ranks = np.full((len(table), len(self.items) + 1), np.inf)
        np.put_along_axis(ranks, codes, np.arange(table.shape[1]), axis=1)
        ranks = ranks[:, :-1]
        if (repeated := np.isfinite(ranks).sum(axis=1) != (~missing).sum(axis=1)).any():
            raise ValueError(
                f"y[{repeated.argmax()}] lists an item twice. For ties, use y_format='ranks'."
            )
        return ranks

    def _ranks(self, y: Any) -> Array:
        (table, missing), names = ranking_table(y), _column_labels(y)
        if set(names) == set(self.items.tolist()) and len(names) == len(self.items):
            order = [names.index(item) for item in self.items.tolist()]
            table, missing = table[:, order], missing[:, order]
        if table.shape[1] != len(self.items):
            raise ValueError(f"y must have a column of ranks for each of {len(self.items)} items.")
        return arrays.numbers("y", np.where(missing, np.inf, table), finite=False)

    def tiers(self, y: Any) -> Array:
        """As in `tiers.py`."""
        tiers = tiers_of(self._ranks_of_orderings(y) if self.is_ordering else self._ranks(y))
        check_ties(tiers)
        return tiers

    def sample(self, X: Array, tiers: Array, columns: Columns) -> Sample:
        events = certain_events(tiers)
        # Up to J - 1 events make a regular box as they stand. More need a sum over the orders.
        needs_orders = events.shape[1] >= tiers.shape[1]
        return sample_of(X, events, columns, tiers if needs_orders else None)

    def observed(self, reader: FeatureReader, X: Any, y: Any) -> Sample:
        tiers = self.tiers(y)
        return self.sample(reader.read(X, len(tiers)), tiers, reader.columns)

    def of_utilities(self, utilities: Array) -> Array:
        """The rankings by utilities (n, J), in the format of y."""
        order = np.argsort(-utilities, axis=1, kind="stable")
        return self.items[order] if self.is_ordering else order.argsort(axis=1) + 1
