"""Outcomes with ordered levels, between thresholds."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from orthantsk._input.labels import plain
from orthantsk._typing import Array
from orthantsk.probit._data.class_order import in_class_order
from orthantsk.probit._data.events import NO_LOWER, NO_UPPER
from orthantsk.probit._data.levels import Levels, LevelTable
from orthantsk.probit._data.outcomes import as_table, constant_message, declared_orders, distinct

_MOST_FRACTIONS = 30  # an outcome with more levels than this, not all whole, is continuous
_MOST_LEVELS = 1000


def _texts(levels: Array) -> list[str]:
    """Whole numbers read the same whether or not a missing value has made them floats."""
    return [str(x).removesuffix(".0") if isinstance(x, float) else str(x) for x in levels.tolist()]


def _ordered_levels(name: str, seen: Array, order: list[Any] | None) -> Array:
    """The levels that an ordinal outcome takes, from the lowest up."""
    values = set(seen.tolist())
    if order is not None:
        found = np.array([level for level in order if level in values])
    elif texts := sorted(value for value in values if isinstance(value, str | bytes)):
        raise ValueError(
            f"Outcome {name} holds strings, {texts[:6]}, whose order is not known. Pass numbers, "
            "or an ordered Categorical: pandas.Categorical(y, categories=[lowest, ..., highest], "
            "ordered=True)."
        )
    else:
        found = np.unique(np.array(list(values)))
        fractional = found.dtype.kind == "f" and (found != np.round(found)).any()
        if not fractional or len(found) > min(_MOST_FRACTIONS, len(seen) / 2):
            found = distinct(name, found)
    if len(found) < 2:
        raise ValueError(constant_message(name, found))
    if len(found) > _MOST_LEVELS:
        raise ValueError(
            f"Outcome {name} has {len(found):,} levels, over {_MOST_LEVELS:,}; bin it."
        )
    return found


def _levels_in(table: LevelTable, shares_thresholds: bool) -> list[Array]:
    outcomes, seen = table.outcomes, table.seen()
    orders = declared_orders(table.source, len(outcomes), ordered=True)
    if not shares_thresholds:
        return [_ordered_levels(*one) for one in zip(outcomes, seen, orders)]
    for name, order in zip(outcomes, orders):
        if order != orders[0]:
            raise ValueError(
                f"{name} and {outcomes[0]} have different categories, so they cannot share "
                "thresholds. Give them one dtype, or leave fit_intercept as True."
            )
    return [_ordered_levels("y", np.concatenate(seen), orders[0])] * len(outcomes)


@dataclass(frozen=True, kw_only=True)
class OrderedLevels(Levels):
    shares_thresholds: bool

    reported: ClassVar[slice] = slice(None)

    @classmethod
    def found_in(
        cls, table: LevelTable, class_order: Any, shares_thresholds: bool
    ) -> OrderedLevels:
        levels = _levels_in(table, shares_thresholds)
        meaning = "scikit-learn's scorers and ensembles assume sorted classes, and misread others."
        classes = in_class_order(class_order, "levels", table.outcomes, levels, meaning)
        return cls(
            outcomes=table.outcomes,
            columns=table.columns,
            levels=levels,
            classes=classes[0] if table.is_flat else classes,
            shares_thresholds=shares_thresholds,
        )

    @staticmethod
    def table(name: str, y: Any) -> tuple[Array, Array]:
        table, missing = as_table(name, y)
        if table.dtype == object:  # such as the intervals of pandas.cut
            table = np.array(np.frompyfunc(plain, 1, 1)(table), dtype=object)
        return table, missing

    def edges(self) -> list[Array]:
        counts = np.array([len(levels) - 1 for levels in self.levels])
        starts = (counts.cumsum() - counts) * (not self.shares_thresholds)
        return [np.r_[NO_LOWER, start : start + n, NO_UPPER] for start, n in zip(starts, counts)]

    def probability_names(self) -> list[str]:
        levels = zip(self.outcomes, self.levels)
        return [f"{name}={level}" for name, classes in levels for level in _texts(classes)]

    def threshold_names(self, outcomes: list[str]) -> list[list[str]]:
        """A list for each of the `outcomes`, or a single one if they share their thresholds."""
        owners = [""] if self.shares_thresholds else [f"{name}, " for name in outcomes]
        return [
            [f"threshold[{owner}{below}|{above}]" for below, above in pairwise(_texts(levels))]
            for owner, levels in zip(owners, self.levels)
        ]
