"""Several groupings of the same rows, which may be crossed or nested."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.outcomes import as_table
from orthantsk.probit._data.sample import numbered, plain_labels
from orthantsk.probit._data.tables import columns_of, refuse_lazy


def _columns(groups: Any, names: list[Any]) -> dict[Any, Any]:
    refuse_lazy("groups", groups)
    if isinstance(groups, Mapping):
        return dict(groups)
    if (columns := columns_of(groups)) is not None:
        return dict(columns)
    if np.ndim(groups) == 1 and len(names) == 1:
        return {names[0]: groups}
    if np.ndim(groups) == 2 and np.shape(groups)[1] == len(names):
        return dict(zip(names, np.asarray(groups).T))
    raise ValueError(
        f"groups must be a table with the columns {names}, which are the keys of random. In a "
        "search or a cross-validation, call sklearn.set_config(enable_metadata_routing=True) first."
    )


def _labels(name: Any, columns: dict[Any, Any], n_rows: int) -> Array:
    """A name such as "school:class" stands for the combinations of those columns' labels."""
    if name in columns:
        values, missing = as_table(f"groups[{name!r}]", columns[name])
        if missing.any():
            raise ValueError(f"groups[{name!r}] has a missing label in row {missing.argmax()}.")
        labels, numbers = numbered(f"groups[{name!r}]", values, n_rows)
        return plain_labels(labels)[numbers]
    parts = name.split(":") if isinstance(name, str) else [name]
    if not all(part in columns for part in parts):
        raise ValueError(f"random names {name!r}, but the columns of groups are {list(columns)}.")
    each = (_labels(part, columns, n_rows).tolist() for part in parts)
    return np.array([":".join(map(str, labels)) for labels in zip(*each)])


def labels_by_grouping(groups: Any, names: list[Any], n_rows: int) -> dict[Any, Array]:
    """Each row's level in each of the groupings with these names."""
    columns = _columns(groups, names)
    return {name: _labels(name, columns, n_rows) for name in names}


def check_same_kind(name: str, known: Array, labels: Array) -> None:
    """Text would never match a number, so every group would pass for a new one."""
    if len(known) and (known.dtype.kind == "U") != (labels.dtype.kind == "U"):
        raise ValueError(
            f"{name} has labels such as {labels.tolist()[0]!r}; the history's are like "
            f"{known.tolist()[0]!r}."
        )


def positions_among(name: str, known: Array, labels: Array) -> Array:
    """Where each of some groups' `labels` is in `known`, or -1."""
    check_same_kind(name, known, labels)
    places = {label: k for k, label in enumerate(known.tolist())}
    return np.array([places.get(label, -1) for label in labels.tolist()], dtype=np.intp)
