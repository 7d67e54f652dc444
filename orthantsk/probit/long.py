"""From a row for each case and alternative to a row for each case."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils import Bunch

from orthantsk._input.labels import plain
from orthantsk._typing import Array
from orthantsk.probit._data.outcomes import as_table
from orthantsk.probit._data.sample import numbered
from orthantsk.probit._data.tables import holds_times, refuse_lazy

__all__ = ["choices_from_long"]

_YES, _NO = ("1", "1.0", "true", "yes"), ("0", "0.0", "false", "no")


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else list(names)


class _Long:
    """A table, with each row's place among the sorted cases and alternatives."""

    def __init__(self, data: Any, case: list[Any], alternative: Any) -> None:
        refuse_lazy("data", data)
        if not nw.dependencies.is_into_dataframe(data):
            raise ValueError(f"data must be a data frame; got {type(data).__name__}.")
        self.frame = nw.from_native(data, eager_only=True)
        if not len(self.frame) or not case:
            raise ValueError("data must have rows, and case must name a column.")
        labels, codes = zip(*(self._numbered(name) for name in case))
        found, cases = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        self.cases = cases.ravel()
        keys = [own[column].tolist() for own, column in zip(labels, found.T)]
        self.case_labels = keys[0] if len(keys) == 1 else list(zip(*keys))
        alternatives, self.alternatives = self._numbered(alternative)
        self.labels = [plain(label) for label in alternatives]
        counts = np.zeros((len(found), len(self.labels)), dtype=int)
        np.add.at(counts, (self.cases, self.alternatives), 1)
        if (counts > 1).any():
            i, j = np.argwhere(counts > 1)[0]
            raise ValueError(
                f"Case {self.case_labels[i]!r} has the alternative {self.labels[j]!r} twice. If "
                "the cases are numbered within each person, pass both columns as case."
            )

    def column(self, name: Any) -> Array:
        if name not in self.frame.columns:
            raise ValueError(f"data has no column {name!r}; it has {self.frame.columns}.")
        return np.asarray(self.frame.get_column(name).to_numpy())

    def _numbered(self, name: Any) -> tuple[Array, Array]:
        return numbered(f"The column {name!r}", self.column(name), len(self.frame))

    def spread(self, values: Array, fill: Any) -> Array:
        """(cases, alternatives)"""
        wide = np.full((len(self.case_labels), len(self.labels)), fill)
        wide[self.cases, self.alternatives] = values
        return wide

    def flags(self, name: Any) -> Array:
        texts = np.char.lower(self.column(name).astype(str))
        if (other := ~np.isin(texts, _YES + _NO)).any():
            raise ValueError(
                f"The column {name!r} must hold 0 and 1, booleans, or yes and no; it has "
                f"{str(texts[other][0])!r}."
            )
        return self.spread(np.isin(texts, _YES), False)

    def numbers(self, name: Any) -> Array:
        values, missing = as_table(str(name), self.column(name))
        if holds_times(values):
            raise ValueError(f"The column {name!r} holds dates or durations; make them numbers.")
        try:
            return self.spread(np.where(missing, np.nan, values).astype(float), np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"The column {name!r} must hold numbers; encode it first.") from None

    def of_cases(self, name: Any) -> Array:
        values, missing = as_table(str(name), self.column(name))
        first = np.unique(self.cases, return_index=True)[1]
        same, both = missing == missing[first][self.cases], ~missing & ~missing[first][self.cases]
        same[both] = values[both] == values[first][self.cases][both]
        if not same.all():
            case = self.case_labels[self.cases[same.argmin()]]
            raise ValueError(
                f"The column {name!r} varies within case {case!r}; list it in varying."
            )
        return values[first]


def choices_from_long(
    data: Any,
    *,
    case: str | Sequence[str],
    alternative: str,
    chosen: str | None = None,
    varying: Sequence[str] = (),
    constant: Sequence[str] = (),
    available: str | None = None,
    group: str | None = None,
) -> Bunch:
    """Turn a table with a row for each case and alternative into what `MultinomialProbit` takes.

    Parameters
    ----------
    data : DataFrame
        Of pandas, Polars or the like. An alternative with no row in a case is absent from it.
    case : str or list of str
        The columns that tell the cases apart. The cases come out in their sorted order.
    alternative : str
    chosen : str, optional
        A column of 0 and 1, booleans, or yes and no. Leave it out for cases to be predicted.
    varying : list of str
        Attributes of the alternatives, such as a price. Each gets one shared coefficient.
    constant : list of str
        Attributes of the case, such as an income. Each gets a coefficient for each alternative.
    available : str, optional
        A column like `chosen`, that says whether the row's alternative was on offer.
    group : str, optional
        Who made the choice.

    Returns
    -------
    Bunch
        `X`, a frame of the same kind as `data`; `y` and `groups`, or None; `cases`, their labels;
        and the model's arguments `shared` and `available`. Every alternative has a 0/1 column, so
        that tables with other choice sets get the same columns.

    Examples
    --------
    >>> import pandas as pd
    >>> from orthantsk import choices_from_long
    >>> trips = pd.DataFrame(
    ...     {"trip": [1, 1, 2], "mode": ["bus", "car", "bus"], "took": [0, 1, 1], "cost": [2, 5, 3]}
    ... )
    >>> wide = choices_from_long(
    ...     trips, case="trip", alternative="mode", chosen="took", varying=["cost"]
    ... )
    >>> wide.X
       cost_bus  cost_car  available_bus  available_car
    0       2.0       5.0            1.0            1.0
    1       3.0       NaN            1.0            0.0
    >>> wide.y.tolist(), wide.shared
    (['car', 'bus'], {'cost': {'bus': 'cost_bus', 'car': 'cost_car'}})
    """
    long = _Long(data, _listed(case), alternative)
    offered = long.spread(np.array(True), False) if available is None else long.flags(available)

    def names_for(stem: str) -> dict[Any, str]:
        return {label: f"{stem}_{label}" for label in long.labels}

    shared = {name: names_for(name) for name in _listed(varying)}
    columns: list[tuple[str, Array]] = []
    for name, names in shared.items():
        columns += zip(names.values(), long.numbers(name).T)
    columns += [(name, long.of_cases(name)) for name in _listed(constant)]
    columns += zip(names_for("available").values(), offered.T.astype(float))
    if len(dict(columns)) < len(columns):
        raise ValueError(f"Two columns would get one name, among {[name for name, _ in columns]}.")
    y = None
    if chosen is not None:
        taken = long.flags(chosen)
        if (wrong := (taken.sum(axis=1) != 1) | (taken & ~offered).any(axis=1)).any():
            raise ValueError(
                f"Case {long.case_labels[wrong.argmax()]!r} must have exactly one row that is "
                f"{chosen!r}, and that alternative must be available."
            )
        y = np.array(long.labels)[taken.argmax(axis=1)]
    return Bunch(
        X=nw.from_dict(dict(columns), backend=long.frame.implementation).to_native(),
        y=y,
        groups=None if group is None else long.of_cases(group),
        cases=long.case_labels,
        shared=shared,
        available=names_for("available"),
    )
