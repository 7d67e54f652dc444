"""Tables of labels in which some entries may be missing."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import column_or_1d

from orthantsk._input.labels import plain
from orthantsk._typing import Array
from orthantsk.probit._data.tables import columns_of, refuse_lazy


def _from_arrow(value: Any) -> Array:
    """Through lists, since NumPy's view of a dictionary column loses its missing entries."""
    if not hasattr(value, "columns"):
        return np.array(value.to_pylist(), dtype=object)
    return np.array([column.to_pylist() for column in value.columns], dtype=object).T


def as_table(name: str, value: Any) -> tuple[Array, Array]:
    """The labels, and which of them are None, NaN or pandas' NA."""
    if value is None:
        raise ValueError(f"This model requires {name} to be passed, but the target {name} is None.")
    refuse_lazy(name, value)
    if hasattr(value, "isna"):
        return np.asarray(value), np.asarray(value.isna())
    if sparse.issparse(value):
        value = value.toarray()
    if nw.dependencies.is_pyarrow_table(value) or nw.dependencies.is_pyarrow_chunked_array(value):
        value = _from_arrow(value)
    try:
        table = np.asarray(value)
    except ValueError:  # rows of unequal length
        width = max(map(len, value))
        table = np.array([[*row, *[None] * (width - len(row))] for row in value], dtype=object)
    if table.dtype.kind == "U" and not isinstance(value, np.ndarray):  # NaN must not become "nan"
        table = np.asarray(value, dtype=object)
    if table.dtype != object:
        return table, (table != table) | np.ma.getmask(value)
    absent = np.frompyfunc(lambda x: x is None or str(x) == "<NA>" or x != x, 1, 1)
    return table, np.asarray(absent(table), dtype=bool) | np.ma.getmask(value)


def single_outcome(y: Any) -> Any:
    """y, for a model that has one outcome. As in scikit-learn, a column gives a warning."""
    values = as_table("y", y)[0]
    if values.ndim == 1:
        return y
    values = column_or_1d(values, warn=True)
    return values if (columns := columns_of(y)) is None else columns[0][1]


def distinct(name: str, labels: Array) -> Array:
    """The sorted labels, in the narrowest type that holds them."""
    try:
        found = np.unique(labels)
    except TypeError:
        raise ValueError(f"{name} mixes labels of different types.") from None
    found = np.array(found.tolist()) if found.dtype == object else found
    if found.dtype.kind not in "biufUS" or (
        found.dtype.kind == "f" and not np.isfinite(found).all()
    ):
        raise ValueError(f"Unknown label type in {name}: use strings, booleans or finite integers.")
    if found.dtype.kind == "f" and (found != np.round(found)).any():
        raise ValueError(f"Unknown label type: {name} is continuous, and must hold classes.")
    return found


def encode(name: str, labels: Array, missing: Array, classes: Array, strict: bool = True) -> Array:
    """Positions in `classes`, with -1 where a label is missing.

    Unless `strict`, an unknown label gets the position after the last.
    """
    seen, codes = labels[~missing], np.full(labels.shape, -1)
    found = np.full(len(seen), len(classes))
    for position, label in enumerate(classes.tolist()):
        found[seen == label] = position
    if strict and (found == len(classes)).any():
        unknown = seen[found == len(classes)].tolist()[0]
        raise ValueError(f"{name} has the label {unknown!r}, which is not in {classes.tolist()}.")
    codes[~missing] = found
    return codes


def categories_of(column: Any, ordered: bool) -> list[Any] | None:
    """Those of a categorical column, in their order; with `ordered`, only if that has a meaning."""
    dtype = getattr(column, "dtype", None)
    if hasattr(dtype, "ordered"):  # pandas
        return [*map(plain, dtype.categories)] if dtype.ordered or not ordered else None  # type: ignore[union-attr]
    if hasattr(kind := getattr(column, "type", None), "ordered"):  # a dictionary of PyArrow's
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        return whole.dictionary.to_pylist() if kind.ordered else None  # type: ignore[union-attr]
    if nw.dependencies.is_into_series(column):
        dtype = nw.from_native(column, series_only=True).dtype
        return list(dtype.categories) if dtype == nw.Enum else None
    return None


def declares_categories(column: Any) -> bool:
    if hasattr(getattr(column, "dtype", None), "ordered") or hasattr(
        getattr(column, "type", None), "ordered"
    ):
        return True
    is_series = nw.dependencies.is_into_series(column)
    return is_series and nw.from_native(column, series_only=True).dtype in (nw.Categorical, nw.Enum)


def declared_orders(y: Any, n_outcomes: int, ordered: bool) -> list[list[Any] | None]:
    """`categories_of` each outcome."""
    if (columns := columns_of(y)) is not None:
        return [categories_of(column, ordered) for _, column in columns]
    return [categories_of(y, ordered)] * n_outcomes


def constant_message(name: str, found: Array) -> str:
    return (
        f"Outcome {name} is constant: it has only one class or none, {found.tolist()}, "
        "so its coefficients cannot be estimated. Drop it."
    )
