"""X as an array of numbers, checked against the columns of the fit.

A model whose X had factors, or which has a formula, keeps an `Encoding` as its `_encoding`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from orthantsk._input import arrays, parameters
from orthantsk._typing import Array
from orthantsk.probit._data.changes import Change, changes_of_columns, changes_of_variables
from orthantsk.probit._data.columns import Columns, dummies_in
from orthantsk.probit._data.encoding import Encoding, Values
from orthantsk.probit._data.labels import columns_in
from orthantsk.probit._data.tables import (
    densified,
    may_hold_factors,
    name_text_column,
    refuse_lazy,
    refuse_times,
    with_visible_names,
)
from orthantsk.probit._data.variables import table_columns


def _check_rows(found: int, n_rows: int | None) -> None:
    if n_rows is not None and found != n_rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {found} and {n_rows}.")
    if not found:
        raise ValueError("X has no rows.")


def _check_names(estimator: BaseEstimator, X: Any, reset: bool) -> None:
    validate_data(estimator, with_visible_names(X), reset=reset, skip_check_array=True)


def _encoding_for(estimator: Any, X: Any) -> Encoding | None:
    """None if X is used as it is."""
    refuse_lazy("X", X)
    if estimator.formula is None and not may_hold_factors(X):
        return None
    # A table's columns that `shared` or `available` name need not be in the formula.
    named = [name for names in columns_in(getattr(estimator, "shared", None)) for name in names]
    if isinstance(available := getattr(estimator, "available", None), Mapping):
        named += available.values()
    if estimator.formula is not None and any(isinstance(name, Integral) for name in named):
        raise ValueError("With a formula, shared and available must give columns by their names.")
    encoding = Encoding.fitted(table_columns(X), estimator.formula, named)
    if encoding.learnt is None:
        return encoding if encoding.levels else None
    if not encoding.learnt["has_intercept"] and getattr(estimator, "fit_intercept", False):
        raise ValueError(
            "formula removes the intercept, so set fit_intercept=False too. Ordered outcomes have "
            "thresholds in its place, and must leave it in the formula."
        )
    return encoding


def _validated(
    estimator: BaseEstimator, X: Any, n_rows: int | None, reset: bool, least_columns: int
) -> Array:
    """The columns as numbers, which may still be NaN. A model without any takes None."""
    refuse_lazy("X", X)
    if X is None or len(getattr(X, "columns", [0])) == 0:
        X = np.empty((len(X) if X is not None else 1 if n_rows is None else n_rows, 0))
        least_columns = 0
    arrays.refuse_masked("X", X)
    refuse_times(X)
    try:
        X = validate_data(
            estimator,
            with_visible_names(X),
            reset=reset,
            accept_sparse=True,
            dtype=np.float64,
            ensure_min_features=least_columns,
            ensure_all_finite=False,
        )
    except ValueError as error:
        name_text_column(X)
        if "0 feature(s)" in str(error):
            raise ValueError(f"{error} For a model without columns, pass X=None.") from None
        raise
    _check_rows(X.shape[0], n_rows)
    return densified(X) if sparse.issparse(X) else X


def read_for_fit(
    estimator: BaseEstimator, X: Any, n_rows: int | None = None, *, allow_empty: bool = False
) -> Array:
    """Also sets the estimator's `n_features_in_`, `feature_names_in_` and `column_names_`.

    scikit-learn wants a classifier to refuse an array without columns, so those take None instead.
    """
    vars(estimator).pop("_encoding", None)
    if (encoding := _encoding_for(estimator, X)) is None:
        return _validated(estimator, X, n_rows, reset=True, least_columns=0 if allow_empty else 1)
    _check_names(estimator, X, reset=True)
    values = encoding.values(table_columns(X))
    _check_rows(values.n_rows, n_rows)
    estimator._encoding = dict(vars(encoding))
    estimator.column_names_ = np.array(encoding.names, dtype=object)
    return encoding.columns(values)


def columns_seen_by(estimator: BaseEstimator) -> Columns:
    if hasattr(estimator, "column_names_"):
        return Columns(list(estimator.column_names_), named=True)
    if hasattr(estimator, "feature_names_in_"):
        return Columns(list(estimator.feature_names_in_), named=True)
    return Columns([f"x{a}" for a in range(estimator.n_features_in_)], named=False)


class Rows(NamedTuple):
    X: Array
    variables: dict[str, Array]
    """Those from which an `Encoding` has made the columns, if it has."""


@dataclass(frozen=True)
class FeatureReader:
    """Reads the X that a fitted model is asked about."""

    estimator: BaseEstimator
    """Only for what `read_for_fit` has set."""
    columns: Columns

    @property
    def encoding(self) -> Encoding | None:
        stored = getattr(self.estimator, "_encoding", None)
        return None if stored is None else Encoding(**stored)

    def _values(self, encoding: Encoding, X: Any) -> Values:
        """A formula finds its variables by name, and ignores any other column."""
        refuse_lazy("X", X)
        if encoding.formula is None:
            _check_names(self.estimator, X, reset=False)
        table = table_columns(X)
        if encoding.formula is None:
            table = dict(zip(encoding.variables, table.values()))
        return encoding.values(table)

    def rows(self, X: Any, n_rows: int | None = None) -> Rows:
        if X is None and self.columns.names:
            raise ValueError(f"X is None, but this model has {len(self.columns.names)} column(s).")
        if (encoding := self.encoding) is None:
            return Rows(_validated(self.estimator, X, n_rows, reset=False, least_columns=0), {})
        values = Values({}, n_rows or 1) if X is None else self._values(encoding, X)
        _check_rows(values.n_rows, n_rows)
        return Rows(encoding.columns(values), values.of)

    def read(self, X: Any, n_rows: int | None = None) -> Array:
        """The columns as numbers, which may still be NaN; see `Columns.filled`."""
        return self.rows(X, n_rows).X

    def changes(self, rows: Rows, discrete: bool, dummies: Array | None) -> list[Change]:
        """`dummies` says which columns held only 0s and 1s in the fit. Or else the rows decide."""
        if encoding := self.encoding:
            return changes_of_variables(encoding, Values(rows.variables, len(rows.X)), discrete)
        dummies = dummies_in(np.nan_to_num(rows.X)) if dummies is None else dummies
        return changes_of_columns(self.columns.names, len(rows.X), dummies & discrete)

    def rows_to_predict(self, X: Any, groups: Any = None) -> Array:
        """For a model without columns, `groups` may count the rows."""
        if X is not None or groups is None:
            return self.read(X)
        labels = next(iter(groups.values()), ()) if isinstance(groups, Mapping) else groups
        return self.read(None, len(labels))

    def rows_to_simulate(self, X: Any, groups: Any = None) -> Array:
        """A model without columns also takes a number of rows."""
        refuse_lazy("X", X)
        if X is not None and not hasattr(X, "columns") and np.ndim(X) == 0:
            return self.read(None, parameters.count("X", X))
        return self.rows_to_predict(X, groups)
