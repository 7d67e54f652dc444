"""X in any of its forms, made ready for scikit-learn's checks; and the names of bad columns."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from orthantsk._runtime import memory
from orthantsk._typing import Array

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class _NamedArray:
    """A table, with as much of the interchange protocol as gives scikit-learn its names."""

    def __init__(self, table: Any, names: list[str]) -> None:
        self.values, self.names = np.asarray(table), names

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.values, dtype)

    def __dataframe__(self) -> _NamedArray:
        return self

    def column_names(self) -> list[str]:
        return self.names


def with_visible_names(X: Any) -> Any:
    """Older scikit-learn finds a table's names by a protocol that Polars 2 no longer has."""
    if not nw.dependencies.is_into_dataframe(X) or hasattr(X, "iloc"):
        return X
    probe = BaseEstimator()
    validate_data(probe, X, skip_check_array=True)
    if hasattr(probe, "feature_names_in_"):
        return X
    return _NamedArray(X, nw.from_native(X, eager_only=True).columns)


def refuse_lazy(name: str, table: Any) -> None:
    if isinstance(table, np.ndarray) or nw.dependencies.is_into_dataframe(table):
        return
    if isinstance(nw.from_native(table, pass_through=True), nw.LazyFrame):
        raise ValueError(
            f"{name} is a lazy table, a {type(table).__name__}. Collect it first; in Polars, with "
            ".collect()."
        )


def _suspect_columns(X: Any) -> Iterator[tuple[Any, Array]]:
    """The name and the values of each column whose type is not a number's."""
    if hasattr(X, "iloc") and X.ndim == 2:
        for k, (name, dtype) in enumerate(X.dtypes.items()):
            if dtype.kind not in "biuf":
                yield name, np.asarray(X.iloc[:, k])
    elif nw.dependencies.is_into_dataframe(X):
        for column in nw.from_native(X, eager_only=True).iter_columns():
            if not column.dtype.is_numeric():
                yield column.name, np.asarray(column.to_numpy())
    elif isinstance(X, np.ndarray | list | tuple):
        try:
            table = np.asarray(X)
        except ValueError:  # rows of unequal length
            return
        if table.ndim == 2 and table.dtype.kind not in "biuf":
            # Beside a duration, NumPy reads a list's integers as durations too.
            table = np.asarray(X, dtype=None if isinstance(X, np.ndarray) else object)
            yield from ((f"x{k}", column) for k, column in enumerate(table.T))


def holds_times(values: Array) -> bool:
    if values.dtype != object:
        return values.dtype.kind in "mM"
    kinds = set(map(type, values.tolist()))
    return any(issubclass(kind, _TIMES) or kind.__name__ == "Period" for kind in kinds)


def times_message(name: Any) -> str:
    """As numbers they would count their unit, which may differ from one table to the next."""
    return (
        f"The column {name!r} of X holds dates, times or durations. Convert it to numbers in a "
        "unit of your choice, such as days since a fixed date."
    )


def refuse_times(X: Any) -> None:
    for name, values in _suspect_columns(X):
        if holds_times(values):
            raise ValueError(times_message(name))


def may_hold_factors(X: Any) -> bool:
    return hasattr(X, "columns") and next(_suspect_columns(X), None) is not None


def name_text_column(X: Any) -> None:
    """Raise an error that names the first column of a table that does not hold numbers."""
    for name, values in _suspect_columns(X) if hasattr(X, "columns") else []:
        texts = [x for x in values.tolist() if isinstance(x, str)]
        try:
            np.array(texts, dtype=float)
        except ValueError:
            raise ValueError(
                f"The column {name!r} of X holds text, such as {texts[0]!r}. It must hold numbers."
            ) from None


def densified(X: Any) -> Array:
    """A sparse matrix as an array."""
    memory.require(
        2 * X.shape[0] * X.shape[1],
        f"A sparse X of shape {X.shape}, which is made dense,",
        "Use fewer columns, or pass fewer rows.",
    )
    return X.toarray()


def columns_of(table: Any) -> list[tuple[Any, Any]] | None:
    """The names and columns of a data frame, each column as its own library has it."""
    if hasattr(table, "iloc"):
        return list(table.items()) if table.ndim == 2 else None
    if not nw.dependencies.is_into_dataframe(table):
        return None
    return [(x.name, x.to_native()) for x in nw.from_native(table, eager_only=True).iter_columns()]
