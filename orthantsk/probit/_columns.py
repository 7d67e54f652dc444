"""The columns of X: reading them, and finding those that a parameter names."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from orthantsk._typing import Array


@dataclass(frozen=True)
class Columns:
    names: list[str]
    named: bool
    """Whether X gave these names."""

    def position(self, owner: str, column: Any) -> int:
        if isinstance(column, str) and self.named and column in self.names:
            return self.names.index(column)
        if isinstance(column, Integral) and 0 <= int(column) < len(self.names):
            return int(column)
        hint = "" if self.named else " X has no column names, so give positions."
        raise ValueError(f"{owner} names {column!r}, which is not a column of X.{hint}")

    def filled(self, X: Array, needed: Array | bool) -> Array:
        """X with 0 for each NaN that is not `needed`. Any other that is not finite is an error."""
        finite = np.isfinite(X)
        if finite.all():
            return X
        if (bad := ~finite & (needed | np.isinf(X))).any():
            row, column = np.argwhere(bad)[0]
            kind = "NaN" if np.isnan(X[row, column]) else "infinity"
            raise ValueError(
                f"X contains {kind} in the column {self.names[column]!r}, first in row {row}. Drop "
                "or impute it. Only the shared columns of an absent outcome may be NaN."
            )
        return np.where(finite, X, 0)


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


def name_text_column(X: Any) -> None:
    """Raise an error that names the first column of a table that does not hold numbers."""
    for name in getattr(X, "columns", []):
        found = np.asarray(X[name])
        texts = [x for x in found.ravel().tolist() if isinstance(x, str)]
        try:
            np.array(texts, dtype=float)
        except ValueError:
            raise ValueError(
                f"The column {name!r} of X holds text, such as {texts[0]!r}. Encode it as numbers, "
                "with OneHotEncoder(drop='first') or pandas.get_dummies."
            ) from None
