"""Whether `classes_` is sorted, or follows the levels of a categorical outcome."""

from __future__ import annotations

from typing import Any

import numpy as np

from orthantsk._input import parameters
from orthantsk._runtime.caller import warn
from orthantsk._typing import Array


def checked_order(class_order: Any) -> str | None:
    return parameters.choice("class_order", class_order, ("sorted", "levels", None))


def by_levels(labels: Array, categories: list[Any] | None) -> Array:
    """The labels in the order of their column's categories, if it has any."""
    places = {label: k for k, label in enumerate(categories or [])}
    found = [places.get(label, len(places)) for label in labels.tolist()]
    return labels[np.argsort(found, kind="stable")]


def in_class_order(
    class_order: Any, default: str, names: list[str], levels: list[Array], meaning: str
) -> list[Array]:
    """Each outcome's `levels`, as `classes_` holds them. `meaning` is what the order decides."""
    order, ordered = checked_order(class_order), [np.sort(own) for own in levels]
    differing = [j for j, own in enumerate(levels) if (own != ordered[j]).any()]
    if order is None and differing:
        j, others = differing[0], len(differing) - 1
        more = f", nor are those of {others} more outcome(s)" if others else ""
        used = (ordered if default == "sorted" else levels)[j].tolist()
        warn(
            f"The levels of {names[j]}, {levels[j].tolist()}, are not in sorted order{more}. "
            f'classes_ is {used}, as under class_order="{default}". {meaning} Pass '
            'class_order="sorted" or class_order="levels" to choose.'
        )
    return ordered if (order or default) == "sorted" else levels
