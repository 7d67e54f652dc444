"""X as an array of numbers, checked by scikit-learn against the columns of the fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from orthantsk._input import arrays, parameters
from orthantsk._typing import Array
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.tables import (
    densified,
    name_text_column,
    refuse_lazy,
    refuse_times,
    with_visible_names,
)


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
    if n_rows is not None and X.shape[0] != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {X.shape[0]} and {n_rows}."
        )
    return densified(X) if sparse.issparse(X) else X


def read_for_fit(
    estimator: BaseEstimator, X: Any, n_rows: int | None = None, *, allow_empty: bool = False
) -> Array:
    """Also sets the estimator's `n_features_in_` and `feature_names_in_`.

    scikit-learn wants a classifier to refuse an array without columns, so those take None instead.
    """
    return _validated(estimator, X, n_rows, reset=True, least_columns=0 if allow_empty else 1)


def columns_seen_by(estimator: BaseEstimator) -> Columns:
    if hasattr(estimator, "feature_names_in_"):
        return Columns(list(estimator.feature_names_in_), named=True)
    return Columns([f"x{a}" for a in range(estimator.n_features_in_)], named=False)


@dataclass(frozen=True)
class FeatureReader:
    """Reads the X that a fitted model is asked about."""

    estimator: BaseEstimator
    """Only for scikit-learn's check of the number and names of the columns."""
    columns: Columns

    def read(self, X: Any, n_rows: int | None = None) -> Array:
        """The columns as numbers, which may still be NaN; see `Columns.filled`."""
        if X is None and self.columns.names:
            raise ValueError(f"X is None, but this model has {len(self.columns.names)} column(s).")
        return _validated(self.estimator, X, n_rows, reset=False, least_columns=0)

    def rows_to_predict(self, X: Any, groups: Any = None) -> Array:
        """For a model without columns, `groups` may count the rows."""
        return self.read(X, len(groups) if X is None and groups is not None else None)

    def rows_to_simulate(self, X: Any, groups: Any = None) -> Array:
        """A model without columns also takes a number of rows."""
        refuse_lazy("X", X)
        if X is not None and not hasattr(X, "columns") and np.ndim(X) == 0:
            return self.read(None, parameters.count("X", X))
        return self.rows_to_predict(X, groups)
