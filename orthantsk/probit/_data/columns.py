"""The columns of X: finding those that a parameter names, and those that are not finite."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from orthantsk._typing import Array


def dummies_in(X: Array) -> Array:
    """Which columns hold only 0s and 1s."""
    return ((X == 0) | (X == 1)).all(axis=0)


@dataclass(frozen=True)
class Columns:
    names: list[str]
    named: bool
    """Whether X gave these names."""
    used_by: Array | None = None
    """(J, columns): whether each outcome's utility has each column, once that is known."""

    def position(self, owner: str, column: Any) -> int:
        if isinstance(column, str) and self.named and column in self.names:
            return self.names.index(column)
        if isinstance(column, Integral) and 0 <= int(column) < len(self.names):
            return int(column)
        hint = "" if self.named else " X has no column names, so give positions."
        raise ValueError(f"{owner} names {column!r}, which is not a column of X.{hint}")

    def with_slots(self, slots: Array | None) -> Columns:
        """With `used_by` taken from `Design.slots`, which old pickles lack."""
        return self if slots is None else replace(self, used_by=slots[:, :-1] >= 0)

    def filled(self, X: Array, present: Array | None = None) -> Array:
        """X with 0 for each NaN in a column that only absent outcomes use.

        `present` (n, J) says which outcomes each row has; by default all. Any other entry that is
        not finite is an error.
        """
        finite = np.isfinite(X)
        if finite.all():
            return X
        needed: Array | bool = True
        if present is not None and self.used_by is not None:
            needed = (present @ self.used_by) | ~self.used_by.any(axis=0)
        if (bad := ~finite & (needed | np.isinf(X))).any():
            row, column = np.argwhere(bad)[0]
            kind = "NaN" if np.isnan(X[row, column]) else "infinity"
            raise ValueError(
                f"X contains {kind} in the column {self.names[column]!r}, first in row {row}. Drop "
                "or impute it. Only the shared columns of an absent outcome may be NaN."
            )
        return np.where(finite, X, 0)
