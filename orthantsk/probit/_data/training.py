"""The arguments of `fit` other than y, and the sample that they make of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthantsk._input import parameters
from orthantsk._typing import Array
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.periods import periods_of
from orthantsk.probit._data.sample import Sample, numbered, plain_labels

_COV_TYPES = ("auto", "hessian", "opg", "sandwich", "cluster", "survey")


def checked_cov_type(cov_type: Any, clusters: Any) -> str:
    """The source of the standard errors, given whether there are clusters."""
    cov_type = parameters.choice("cov_type", cov_type, _COV_TYPES)
    if clusters is None and cov_type == "cluster":
        raise ValueError('cov_type="cluster" needs each row\'s cluster: fit(X, y, clusters=).')
    if clusters is not None and cov_type in ("hessian", "opg"):
        raise ValueError(f'cov_type={cov_type!r} takes no account of clusters; use "auto".')
    return cov_type if clusters is None or cov_type == "survey" else "cluster"


def _check_equal_within(name: str, values: Array, groups: Array, labels: Array) -> None:
    first = np.unique(groups, return_index=True)[1]
    if (differs := values != values[first][groups]).any():
        label = labels.tolist()[groups[differs.argmax()]]
        raise ValueError(f"{name} must be the same for all rows of a group, unlike in {label!r}.")


@dataclass(frozen=True, kw_only=True)
class TrainingData:
    X: Array
    columns: Columns
    weights: Array
    groups: Any
    """As the user gave them, or None. So are the next three."""
    clusters: Any
    time: Any = None
    relatedness: Any = None
    cov_type: str

    def _kept(self, rows: Sample, is_serial: bool) -> Array:
        """A row without outcomes stays only if it marks a period of a serial correlation."""
        marks_a_period = is_serial and self.time is None
        return np.flatnonzero(self.weights * (~rows.is_blank() | marks_a_period))

    def sample(self, rows: Sample, is_serial: bool = False) -> Sample:
        """Those of the `rows` that have a weight and an outcome, in their groups and clusters."""
        if not self.weights[~rows.is_blank()].any():
            raise ValueError(
                "No row with a positive weight has an outcome that could have differed."
            )
        n_rows, kept = len(rows.X), self._kept(rows, is_serial)
        labels = groups = None
        rows = replace(rows, weights=self.weights)
        if self.clusters is not None:
            rows = replace(rows, clusters=numbered("clusters", self.clusters, n_rows)[1])
        if self.groups is not None:
            labels, groups = numbered("groups", self.groups, n_rows)
        elif is_serial:
            raise ValueError('serial="ar1" needs to know whose rows are whose: fit(X, y, groups=).')
        time = periods_of(self.time, groups, labels)
        if groups is not None and labels is not None:
            _check_equal_within("sample_weight", rows.weights, groups, labels)
            if rows.clusters is not None:
                _check_equal_within("clusters", rows.clusters, groups, labels)
            groups = np.unique(groups[kept], return_inverse=True)[1]
        rows = replace(replace(rows, time=time if is_serial else None).take(kept), groups=groups)
        if self.cov_type == "survey":
            rows = replace(rows, weights=rows.weights / rows.of_units(rows.weights).mean())
            if self.clusters is None:  # each unit was sampled on its own
                rows = replace(rows, clusters=np.arange(len(kept)) if groups is None else groups)
        if rows.clusters is not None:
            found, numbers = np.unique(rows.clusters, return_inverse=True)
            if len(found) < 2:
                raise ValueError(
                    "clusters has a single label; standard errors need several clusters."
                )
            rows = replace(rows, clusters=numbers)
        if groups is None:
            return rows.merged()
        return rows if is_serial else rows.in_fixed_order()

    def group_labels(self, rows: Sample, is_serial: bool = False) -> Array | None:
        """The sorted labels of the groups that `sample` keeps."""
        if self.groups is None:
            return None
        return plain_labels(np.unique(np.asarray(self.groups)[self._kept(rows, is_serial)]))
