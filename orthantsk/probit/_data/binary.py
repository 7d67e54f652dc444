"""Outcomes with two levels, on either side of 0."""

from __future__ import annotations

from typing import Any

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.class_order import by_levels, in_class_order
from orthantsk.probit._data.events import NO_LOWER, NO_UPPER, ZERO
from orthantsk.probit._data.levels import Levels, LevelTable
from orthantsk.probit._data.outcomes import constant_message, declared_orders, distinct

_ENCODED = (
    " If this is cross_val_predict, it has made a class of the missing outcomes: pass it complete "
    "rows, or call fit and predict_proba in a loop over KFold().split(X)."
)


def _two_classes(table: LevelTable, may_be_constant: bool) -> list[Array]:
    outcomes = table.outcomes
    classes = [distinct(name, labels) for name, labels in zip(outcomes, table.seen())]
    for name, found in zip(outcomes, classes):
        if len(found) > 2:
            raise ValueError(
                f"Only binary classification is supported, and outcome {name} has "
                f"{len(found)} classes. For one choice among several, use MultinomialProbit; "
                "for ordered levels, OrderedProbit." + _ENCODED * (found.tolist() == [0, 1, 2])
            )
    # A constant outcome takes its two labels from the others.
    labels = {label for found in classes for label in found.tolist()}
    for j, found in enumerate(classes):
        if len(found) < 2:
            if not may_be_constant or len(labels) != 2:
                raise ValueError(constant_message(outcomes[j], found))
            classes[j] = distinct("y", np.array(list(labels), dtype=object))
    return classes


class BinaryLevels(Levels):
    reported = slice(1, None)

    @classmethod
    def found_in(cls, table: LevelTable, class_order: Any, may_be_constant: bool) -> BinaryLevels:
        """An outcome `may_be_constant` if it has no coefficient of its own to be estimated."""
        classes = _two_classes(table, may_be_constant)
        orders = declared_orders(table.source, table.n_outcomes, ordered=False)
        levels = [by_levels(*one) for one in zip(classes, orders)]
        meaning = "The second class is the event, so the order sets the signs of the coefficients."
        levels = in_class_order(class_order, "sorted", table.outcomes, levels, meaning)
        return cls(
            outcomes=table.outcomes,
            columns=table.columns,
            levels=levels,
            classes=levels[0] if table.is_flat else levels,
        )

    def edges(self) -> list[Array]:
        return [np.array([NO_LOWER, ZERO, NO_UPPER])] * len(self.levels)

    def probability_names(self) -> list[str]:
        return self.outcomes

    def note(self, names: list[str]) -> str:
        """For the summary, whose parameters call the outcomes by these `names`."""
        events = [f"{x} = {c.tolist()[1]!r}" for x, c in zip(self.outcomes, self.levels)]
        if names != self.outcomes:
            return f"The outcome {names[0]} is {self.outcomes[0]}, and the event is {events[0]}."
        return f"The events are {', '.join(events[:8])}{', ...' if events[8:] else '.'}"
