"""One choice among alternatives, not all of which need be on offer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import column_or_1d

from orthantsk._typing import Array
from orthantsk.probit._data.class_order import by_levels, in_class_order
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.events import choice_events
from orthantsk.probit._data.features import FeatureReader
from orthantsk.probit._data.outcomes import as_table, declared_orders, distinct, encode
from orthantsk.probit._data.sample import Sample, sample_of


def read_choices(y: Any) -> Array:
    table, missing = as_table("y", y)
    if missing.any():
        raise ValueError("y contains NaN or None; drop the rows whose choice is missing.")
    return column_or_1d(table, warn=True)


def choice_classes(y: Any, chosen: Array, class_order: Any) -> Array:
    """The labels among those `chosen`, as `classes_` has them."""
    # Categories without an order change no probability, so they are not worth a warning.
    (categories,) = declared_orders(y, 1, ordered=class_order is None)
    levels = by_levels(distinct("y", chosen), categories)
    meaning = "The first class is the base, unless `base` names another."
    return in_class_order(class_order, "sorted", ["y"], [levels], meaning)[0]


def declares_another_order(y: Any, labels: list[Any]) -> bool:
    """Whether y is categorical, and lists the `labels` in a different order."""
    (categories,) = declared_orders(y, 1, ordered=False)
    return [x for x in categories or labels if x in labels] != labels


@dataclass(frozen=True)
class Alternatives:
    """Translates choices into events."""

    labels: Array
    availability: Array
    """The position in X of each alternative's 0/1 column, or -1 if it is always on offer."""
    columns: Columns

    def on_offer(self, X: Array) -> Array:
        """Which alternatives (n, J) each row has."""
        flags = np.ones((len(X), len(self.labels)))
        flags[:, self.availability >= 0] = X[:, self.availability[self.availability >= 0]]
        if (other := (flags != 0) & (flags != 1)).any():
            row, j = np.argwhere(other)[0]
            name = self.columns.names[self.availability[j]]
            raise ValueError(
                f"The column {name!r} says where {self.labels.tolist()[j]!r} is available, so it "
                f"must hold 0 or 1, unscaled; row {row} has {flags[row, j]}."
            )
        if (empty := ~flags.any(axis=1)).any():
            raise ValueError(f"No alternative is available in row {empty.argmax()}.")
        return flags == 1

    def sample(self, X: Array, codes: Array) -> Sample:
        """Rows that chose the alternatives `codes`; -1 is for a row that will be dropped."""
        offered = self.on_offer(X)
        codes = np.where(codes < 0, offered.argmax(axis=1), codes)
        if (absent := ~offered[np.arange(len(X)), codes]).any():
            j = codes[absent.argmax()]
            raise ValueError(
                f"Row {absent.argmax()} chose {self.labels.tolist()[j]!r}, which the column "
                f"{self.columns.names[self.availability[j]]!r} says was not available."
            )
        return sample_of(X, choice_events(codes, offered), self.columns)

    def observed(self, reader: FeatureReader, X: Any, y: Any) -> Sample:
        chosen = read_choices(y)
        codes = encode("y", chosen, np.zeros(len(chosen), dtype=bool), self.labels)
        return self.sample(reader.read(X, len(codes)), codes)
