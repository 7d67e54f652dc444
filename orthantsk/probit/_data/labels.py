"""Parameters that name outcomes: `shared`, `available`, `base` and `scale_by`."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from orthantsk._input import parameters
from orthantsk._runtime.caller import warn
from orthantsk._typing import Array
from orthantsk.probit._data.columns import Columns

_ENCODED = (
    " cross_val_predict replaces the labels in y by 0, 1, ... before it asks for probabilities. "
    "Pass it such codes, the positions in the sorted labels, in y and in every parameter; or give "
    "shared by label, with every alternative named."
)


def _is_by_label(columns: Any) -> bool:
    return isinstance(columns, Mapping)


def checked_shared(shared: Any) -> Mapping[Any, Any]:
    if shared is not None and not isinstance(shared, Mapping):
        wanted = "None, or a dict from each name to its columns, in a list or by label"
        parameters.refuse("shared", shared, wanted)
    return shared or {}


def columns_in(shared: Any) -> list[list[Any]]:
    """The columns under each name, in the order given."""
    given = checked_shared(shared).values()
    return [list(x.values()) if _is_by_label(x) else list(x) for x in given]


def labels_in(shared: Any) -> list[Any]:
    """The labels that `shared` names, in the order given."""
    given = checked_shared(shared).values()
    return list(dict.fromkeys(label for x in given if _is_by_label(x) for label in x))


def position_of(owner: str, label: Any, labels: list[Any]) -> int:
    if label not in labels:
        hint = _ENCODED if labels == list(range(len(labels))) else ""
        raise ValueError(f"{owner} must be one of {labels}; got {label!r}.{hint}")
    return labels.index(label)


def labels_behind(classes: Array, shared: Any) -> list[Any]:
    """The labels by which parameters name the classes. They differ only if y has been encoded."""
    labels, named = classes.tolist(), labels_in(shared)
    complete = len(named) == len(labels) and all(isinstance(label, str) for label in named)
    if not complete or classes.dtype.kind not in "iu" or labels != list(range(len(labels))):
        return labels
    warn(
        f"y holds the codes {labels}, so they are read as the sorted labels {sorted(named)}. That "
        "is right within cross_val_predict. Otherwise, pass the labels themselves."
    )
    return sorted(named)


_MATCHES: list[Callable[[str, str], Any]] = [
    lambda name, label: re.search(rf"(?<![a-z0-9]){re.escape(label)}(?![a-z0-9])", name),
    lambda name, label: re.search(rf"(?<![0-9]){re.escape(label)}$", name),
    lambda name, label: re.search(rf"^{re.escape(label)}(?![0-9])", name),
]


def _suggested(names: list[str], labels: list[Any]) -> list[int] | None:
    """The outcome that each column's name mentions, if they all mention different ones."""
    texts = [str(label).lower() for label in labels]
    for matches in _MATCHES:
        hits = [[j for j, text in enumerate(texts) if matches(x.lower(), text)] for x in names]
        found = [max(hit, key=lambda j: len(texts[j])) for hit in hits if hit]
        if len(set(found)) == len(names):
            return found
    return None


def _check_order(
    key: Any, row: Array, labels: list[Any], columns: Columns, is_choice: bool, in_doubt: bool
) -> None:
    """Warn if a list of columns seems to follow another order than that of the outcomes."""
    used = np.flatnonzero(row >= 0)
    names = [columns.names[column] for column in row[used]]
    suggested = _suggested(names, labels) if columns.named else None
    if suggested is not None and is_choice:
        in_doubt = suggested != used.tolist()
    elif suggested is not None:  # a lagged outcome is a fair column, so only the order counts
        in_doubt = suggested != sorted(suggested)
    if in_doubt:
        read = {labels[j]: name for j, name in zip(used, names)}
        warn(
            f"shared[{key!r}] is a list, so it follows the order of the outcomes, {labels}, and is "
            f"read as {read}. That looks like a mistake. Tie the columns by label, in such a dict."
        )


def shared_columns(
    shared: Any, labels: list[Any], columns: Columns, is_choice: bool, in_doubt: bool
) -> dict[str, Array]:
    """For each name in `shared`, the position of each outcome's column, or -1.

    `in_doubt` says that the user knows the outcomes in an order other than that of `labels`.
    """
    found = {}
    for key, given in checked_shared(shared).items():
        owner, row = f"shared[{key!r}]", np.full(len(labels), -1)
        if _is_by_label(given):
            pairs = [(position_of(f"A label of {owner}", x, labels), given[x]) for x in given]
        elif np.ndim(given) == 1 and len(given) == len(labels):
            pairs = list(enumerate(given))
        else:
            raise ValueError(
                f"{owner} must list one column, or None, for each of {labels}; got {given!r}."
            )
        for j, column in pairs:
            row[j] = -1 if column is None else columns.position(owner, column)
        if (row < 0).all():
            raise ValueError(f"{owner} names no column.")
        if not _is_by_label(given):
            _check_order(key, row, labels, columns, is_choice, in_doubt)
        found[str(key)] = row
    return found


def availability_columns(available: Any, labels: list[Any], columns: Columns) -> Array:
    """The position of each alternative's 0/1 column, or -1 if it is always there."""
    if available is not None and not isinstance(available, Mapping):
        parameters.refuse("available", available, "None, or a dict from labels to columns of X")
    found = np.full(len(labels), -1)
    for label, column in (available or {}).items():
        j = position_of("A label of available", label, labels)
        found[j] = -1 if column is None else columns.position(f"available[{label!r}]", column)
    return found
