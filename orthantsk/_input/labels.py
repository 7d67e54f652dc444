"""Aligning by label, for pandas, Polars and any other table that narwhals knows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from orthantsk._typing import Array


class LabelledMatrix(NamedTuple):
    """A square matrix that was built from labelled values."""

    values: Array
    names: list[Any]


def _narwhals() -> Any:
    """Loaded only once there is a table."""
    import narwhals.stable.v2 as nw

    return nw


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def plain(label: Any) -> Any:
    """A label that pickles without its library: a date, for one, becomes its text."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    return label if label is None or type(label) in (str, int, float, bool) else str(label)


def labels_of(value: Any) -> list[Any] | None:
    """The labels along the last axis, if it has any."""
    if isinstance(value, LabelledMatrix):  # first, since it is a tuple too
        return value.names
    if isinstance(value, np.ndarray | float | int | list | tuple | None):
        return None
    if _is_pandas(value):
        return [plain(label) for label in (value.columns if value.ndim == 2 else value.index)]
    nw = _narwhals()
    if not nw.dependencies.is_into_dataframe(value):
        return None
    names = nw.from_native(value, eager_only=True).columns
    made_up = names == [f"column_{k}" for k in range(len(names))]  # by Polars, for a bare array
    return None if made_up else names


def _reordered(value: Any, positions: list[int]) -> Any:
    if _is_pandas(value):
        return value.take(positions, axis=value.ndim - 1)
    return _narwhals().from_native(value, eager_only=True)[:, positions].to_native()


def _only_counts(names: list[Any]) -> bool:
    """Whether these are the labels that pandas gives when it is given none."""
    return names == list(range(len(names)))


class Labels:
    """The names of some coordinates. The first labelled argument gives them, and the rest follow.

    Pandas' default labels 0, 1, 2, ... count as labels beside other pandas arguments, and must then
    match too. Elsewhere they stand for no labels at all.
    """

    def __init__(self, names: Any = None, source: str = "") -> None:
        self.names = None if names is None else [plain(name) for name in names]
        self.source = source
        self.from_pandas = self.from_vector = False

    def _adopt(self, source: str, value: Any) -> None:
        self.names, self.source, self.from_pandas = labels_of(value), source, _is_pandas(value)

    def _positions(self, name: str, found: list[Any]) -> list[int]:
        assert self.names is not None
        if self.from_vector:
            raise ValueError(
                f"{name} and {self.source} have different labels or orders, and the matrix has no "
                "labels to say which is right. Reindex one, or pass the matrix as a DataFrame."
            )
        odd = set(found) ^ set(self.names)
        if odd or not len(set(found)) == len(found) == len(self.names):
            raise ValueError(
                f"The labels of {name} do not match those of {self.source}: "
                f"{list(odd)[:5] or 'repeated labels'}. Relabel it, or pass a plain array to match "
                "by position."
            )
        index = {label: position for position, label in enumerate(found)}
        return [index[label] for label in self.names]

    def align(self, name: str, value: Any) -> Any:
        """`value` with its last axis in the common order."""
        found = labels_of(value)
        if found is None or found == self.names:
            return value
        if self.names is None:
            if len(found) != 1:  # one value may stand for every coordinate, so it names none
                self._adopt(name, value)
                self.from_vector = True
            return value
        strict = self.from_pandas and _is_pandas(value)
        unlabelled = _only_counts(found) or _only_counts(self.names)
        if unlabelled and not strict and set(found) != set(self.names):
            return value
        return _reordered(value, self._positions(name, found))

    def name_by_rows(self, name: str, matrix: Any) -> None:
        """Let the index of a matrix, if it has one, name the coordinates."""
        if _is_pandas(matrix) and matrix.ndim == 2:
            self._adopt(f"the rows of {name}", matrix.T)

    def name_by_values(self, name: str, vector: Any) -> None:
        """Let the labels of a vector, if it has any, name the coordinates."""
        self._adopt(name, vector)

    def square_in_order(self, name: str, matrix: Any) -> Any:
        """A matrix with both its axes in the common order. Without one yet, this is `square`."""
        if self.names is None:
            return self.square(name, matrix)
        columns = self.align(name, matrix)
        if _is_pandas(matrix):
            return Labels().square(name, columns)
        own = labels_of(matrix)
        return matrix if own is None else np.asarray(columns)[self._positions(name, own)]

    def square(self, name: str, matrix: Any) -> Any:
        """Name the coordinates by a matrix, and put its rows in the order of its columns."""
        if isinstance(matrix, LabelledMatrix):
            self._adopt(name, matrix)
            return matrix.values
        if getattr(matrix, "ndim", 2) == 2:
            self._adopt(f"the columns of {name}", matrix)
        if self.names is None or not self.from_pandas or matrix.shape[0] != matrix.shape[1]:
            return matrix
        index = list(matrix.index)
        if _only_counts(index) and set(self.names) != set(index):
            return matrix  # only the columns were given names
        return self.align(f"the rows of {name}", matrix.T).T


def aligned(name: str, value: Any, names: Any, source: str) -> Any:
    """`value` in the order of the labels `names` that `source` was given, if both have labels."""
    return value if names is None else Labels(names, source).align(name, value)


def like_table(values: Array, columns_from: tuple[Any, ...], rows_from: Any) -> Any:
    """With the labels of the first pandas argument that names the coordinates, if there is one."""
    named = (x for x in columns_from if _is_pandas(x) and x.shape[-1] == values.shape[-1])
    source = next(named, None)
    if source is None or values.ndim > 2:
        return values
    import pandas as pd

    names = source.columns if source.ndim == 2 else source.index
    if values.ndim == 1:
        return pd.Series(values, names)
    has_rows = _is_pandas(rows_from) and rows_from.shape == values.shape
    return pd.DataFrame(values, rows_from.index if has_rows else None, names)
