"""Binary and ordered outcomes. Each has levels: the intervals in which its own utility can fall."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from orthantsk._input.labels import aligned, labels_of
from orthantsk._typing import Array
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.events import cuts_of, level_events
from orthantsk.probit._data.features import FeatureReader
from orthantsk.probit._data.outcomes import as_table, encode
from orthantsk.probit._data.sample import Sample, sample_of
from orthantsk.probit._data.tables import refuse_lazy


def outcome_labels(columns: list[Any] | None, n_outcomes: int) -> list[Any]:
    """The labels by which `shared` and the parameters' names know the outcomes."""
    return columns or [f"y{j}" for j in range(n_outcomes)]


@dataclass(frozen=True, kw_only=True)
class LevelTable:
    """The y of a fit, with a column for each outcome."""

    source: Any
    """y as it was given, for its names and its categories."""
    values: Array
    missing: Array
    is_flat: bool
    """Whether y was one-dimensional."""

    @classmethod
    def of(cls, y: Any, values: Array, missing: Array) -> LevelTable:
        if values.ndim not in (1, 2) or 0 in values.shape[1:]:
            raise ValueError(f"y must have a column for each outcome; its shape is {values.shape}.")
        shape = values.shape if values.ndim == 2 else (len(values), 1)
        return cls(
            source=y,
            values=values.reshape(shape),
            missing=missing.reshape(shape),
            is_flat=values.ndim == 1,
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def n_outcomes(self) -> int:
        return self.values.shape[1]

    @property
    def columns(self) -> list[Any] | None:
        return None if self.is_flat else labels_of(self.source)

    @property
    def series_name(self) -> Any:
        """The name of a one-dimensional y, or None."""
        name = getattr(self.source, "name", None) if self.is_flat else None
        return None if name in (None, "") else name

    @property
    def labels(self) -> list[Any]:
        return outcome_labels(self.columns, self.n_outcomes)

    @property
    def outcomes(self) -> list[str]:
        """The outcomes' names in messages."""
        return list(map(str, self.labels if self.series_name is None else [self.series_name]))

    def without(self, rows: Array) -> LevelTable:
        """With all outcomes missing where `rows` is true."""
        return replace(self, missing=self.missing | rows[:, None])

    def seen(self) -> list[Array]:
        """Each outcome's entries that are not missing."""
        return [column[~absent] for column, absent in zip(self.values.T, self.missing.T)]


@dataclass(frozen=True, kw_only=True)
class Levels(ABC):
    """Translates between the outcomes' labels and their codes, which count the levels from 0."""

    outcomes: list[str]
    columns: list[Any] | None
    """The labels of the columns of y in the fit, if it had any."""
    levels: list[Array]
    """Each outcome's labels, from the lowest utility up."""
    classes: Any
    """The same labels as `classes_` has them: in `class_order`, and in no list for a flat y."""

    reported: ClassVar[slice]
    """The levels of an outcome that have marginal effects."""

    @abstractmethod
    def edges(self) -> list[Array]:
        """For each outcome, the indices of the cuts around its levels; see `events.py`."""

    @abstractmethod
    def probability_names(self) -> list[str]:
        """A name for each of the `reported` levels."""

    @staticmethod
    def table(name: str, y: Any) -> tuple[Array, Array]:
        """The labels, and which of them are missing."""
        return as_table(name, y)

    def encode(self, name: str, table: Array, missing: Array, strict: bool = True) -> Array:
        names = [f"{name}[{x!r}]" if len(self.outcomes) > 1 else name for x in self.outcomes]
        columns = zip(names, table.T, missing.T, self.levels)
        return np.column_stack([encode(*column, strict=strict) for column in columns])

    def codes(self, name: str, y: Any, strict: bool = True) -> Array:
        """The codes (patterns, outcomes) of one or several patterns, with -1 for missing."""
        refuse_lazy(name, y)
        size = len(self.levels)
        # With a single outcome, the index of a Series counts rows.
        if size > 1 or hasattr(y, "columns"):
            y = aligned(name, y, self.columns, "y in the fit")
        table, missing = self.table(name, y)
        if table.ndim > 2 or not (table.shape[-1:] == (size,) or (size == 1 and table.ndim < 2)):
            raise ValueError(
                f"{name} must hold {size} outcome(s) in a row; its shape is {table.shape}."
            )
        return self.encode(name, table.reshape(-1, size), missing.reshape(-1, size), strict)

    def sample(self, X: Array, codes: Array, columns: Columns) -> Sample:
        return sample_of(X, level_events(codes, self.edges()), columns)

    def observed(self, reader: FeatureReader, X: Any, y: Any) -> Sample:
        codes = self.codes("y", y)
        return self.sample(reader.read(X, len(codes)), codes, reader.columns)

    def decode(self, codes: list[Array]) -> Array:
        """Each outcome's codes as labels, in the shape of y."""
        columns = [labels[column] for labels, column in zip(self.levels, codes)]
        if not isinstance(self.classes, list):
            return columns[0]
        mixed = len({column.dtype.kind for column in columns}) > 1
        return np.column_stack([column.astype(object) if mixed else column for column in columns])

    def of_utilities(self, utilities: Array, thresholds: Array) -> Array:
        """The labels of the levels in which utilities (n, J) fall."""
        inner = (cuts_of(thresholds)[edges[1:-1]] for edges in self.edges())
        return self.decode([np.searchsorted(cuts, x) for cuts, x in zip(inner, utilities.T)])

    def like_y(self, found: list[Array]) -> Any:
        """A list with an item for each outcome, or that item if y was one-dimensional."""
        return found if isinstance(self.classes, list) else found[0]

    def by_class(self, found: list[Array], axis: int) -> Any:
        """`like_y`, with each outcome's levels along `axis` put in the order of `classes`."""
        classes = self.classes if isinstance(self.classes, list) else [self.classes]
        reordered = [
            x.take(list(map(levels.tolist().index, own.tolist())), axis=axis)
            for x, levels, own in zip(found, self.levels, classes)
        ]
        return self.like_y(reordered)
