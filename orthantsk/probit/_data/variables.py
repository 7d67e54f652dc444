"""The columns of the user's table as variables: numbers, or factors that have levels."""

from __future__ import annotations

from typing import Any

import numpy as np

from orthantsk._input.labels import plain
from orthantsk._runtime.caller import warn
from orthantsk._typing import Array
from orthantsk.probit._data.outcomes import as_table, categories_of, declares_categories
from orthantsk.probit._data.tables import columns_of, holds_times, times_message

_FEW_LEVELS = 20  # a column of text with more is checked for signs that it is no factor


def table_columns(X: Any) -> dict[str, Any]:
    """By name, or as x0, x1, ... if scikit-learn would see no names."""
    if (columns := columns_of(X)) is None:
        table = np.asarray(X, dtype=None if isinstance(X, np.ndarray) else object)
        if table.ndim != 2:
            raise ValueError("X must be a table, with a column for each variable of the formula.")
        columns = list(enumerate(table.T))
    if not all(isinstance(name, str) for name, _ in columns):
        return {f"x{k}": column for k, (_, column) in enumerate(columns)}
    if len(found := dict(columns)) < len(columns):
        raise ValueError("X has several columns of one name. Rename them.")
    return found


def _are_numbers(values: Any) -> bool:
    try:
        np.array(values, dtype=float)
    except (TypeError, ValueError):
        return False
    return True


def _labels(name: str, column: Any) -> tuple[Array, Array]:
    """Its values, and which are missing."""
    values, missing = as_table(name, column)
    if holds_times(values[~missing]):
        raise ValueError(times_message(name))
    return values, missing


def _check_text(name: str, levels: list[Any], n_rows: int) -> None:
    if len(levels) <= _FEW_LEVELS:
        return
    if len(odd := [x for x in levels if not _are_numbers(x)]) < len(levels) / 2:
        raise ValueError(
            f"The column {name!r} of X holds text, such as {odd[0]!r}, among numbers. Mend it, or "
            "make the column categorical."
        )
    if len(levels) > n_rows / 2:
        raise ValueError(
            f"The column {name!r} of X holds text with {len(levels):,} values in {n_rows:,} rows, "
            "like an identifier. Drop it, or make it categorical."
        )


def levels_of(name: str, column: Any) -> list[Any]:
    """Those that occur: in the order of the column's categories, or else sorted."""
    values, missing = _labels(name, column)
    seen = set(map(plain, set(values[~missing].tolist())))
    if (declared := categories_of(column, ordered=False)) is not None:
        return [level for level in declared if level in seen]
    found = sorted(seen, key=lambda level: (isinstance(level, str), level))
    if not declares_categories(column) and not _are_numbers(found):
        _check_text(name, found, len(values))
    return found


def is_factor(name: str, column: Any, in_formula: bool) -> bool:
    """Without a formula, a column that can be read as numbers is read so."""
    values, missing = _labels(name, column)
    is_declared = declares_categories(column)
    is_text = values.dtype.kind in "OU" and any(isinstance(x, str) for x in values.tolist())
    if not (is_declared or is_text):
        return False
    if in_formula or not _are_numbers(values[~missing]):
        return True
    if is_declared and len(set(values[~missing].tolist())) > 2:
        warn(
            f"The categories of the column {name!r} are numbers, so it gets one coefficient. For "
            f'one for each level, use a formula with "C({name})". Or else make it numeric.'
        )
    return False


def as_numbers(name: str, column: Any) -> Array:
    """With NaN where it is missing."""
    values, missing = _labels(name, column)
    if not _are_numbers(values[~missing]):
        odd = next(x for x in values[~missing].tolist() if not _are_numbers(x))
        raise ValueError(f"The column {name!r} of X must hold numbers, but it has {odd!r}.")
    found = np.full(len(values), np.nan)
    found[~missing] = values[~missing]
    return found


def as_codes(name: str, column: Any, levels: list[Any]) -> Array:
    """Each row's position among the `levels`."""
    values, missing = _labels(name, column)
    if missing.any():
        raise ValueError(
            f"X has a missing value in the column {name!r}, first in row {missing.argmax()}. Drop "
            "or impute it."
        )
    places, labels = {level: k for k, level in enumerate(levels)}, values.tolist()
    codes = {label: places.get(plain(label)) for label in set(labels)}
    if unknown := [label for label, code in codes.items() if code is None]:
        raise ValueError(
            f"The column {name!r} of X has the level {unknown[0]!r}, which the fit did not see. "
            f"Its levels were {levels[:20]}."
        )
    return np.array([codes[label] for label in labels], dtype=np.intp)
