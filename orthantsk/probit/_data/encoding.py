"""From a table with factors, or under a formula, to the numeric columns that get coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from orthantsk._runtime import memory
from orthantsk._typing import Array
from orthantsk.probit._data.formula import evaluated, makes_a_factor, mentions
from orthantsk.probit._data.variables import as_codes, as_numbers, is_factor, levels_of


@dataclass(frozen=True)
class Values:
    """Some rows of the variables: numbers or, for a factor, the codes of its levels."""

    of: dict[str, Array]
    n_rows: int

    def changed(self, name: str, value: Array | float) -> Values:
        return Values(self.of | {name: np.broadcast_to(value, self.n_rows)}, self.n_rows)


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """Its fields are plain data, which a fitted model stores."""

    formula: str | None
    variables: list[str]
    """The columns of the table that are used."""
    levels: dict[str, list[Any]]
    """Of those that are factors. The first is the base."""
    passed: list[str]
    """The variables that become columns, or dummies, apart from the formula."""
    names: list[str]
    """Of the numeric columns."""
    learnt: dict[str, Any] | None = None
    """By the formula's transforms, such as a spline's knots."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Of the numeric variables in the fit."""
    dummies: list[str] = field(default_factory=list)
    """Those of them that held only 0s and 1s."""

    @classmethod
    def fitted(cls, table: dict[str, Any], formula: Any, also: list[Any]) -> Encoding:
        """`also` names columns that are needed whether or not the formula has them."""
        used = [
            name for name in table if formula is None or mentions(formula, name) or name in also
        ]
        levels = {
            name: levels_of(name, table[name])
            for name in used
            if is_factor(name, table[name], formula is not None)
            or (formula is not None and makes_a_factor(formula, name))
        }
        self = cls(formula=formula, variables=used, levels=levels, passed=used, names=[])
        names: list[str] = []
        values, learnt = self.values(table), None
        n_columns = len(used) + sum(map(len, levels.values()))
        what = f"X with its dummies, of about {n_columns:,} columns,"
        memory.require(3 * values.n_rows * n_columns, what, "Use factors with fewer levels.")
        if formula is not None:
            _, names, learnt = evaluated(formula, values.of, levels, values.n_rows, None)
            self = replace(self, passed=[x for x in used if x in also and x not in names])
        for name in self.passed:
            names += [f"{name}[T.{x}]" for x in levels[name][1:]] if name in levels else [name]
        numbers = {name: x[np.isfinite(x)] for name, x in values.of.items() if name not in levels}
        return replace(
            self,
            names=names,
            learnt=learnt,
            ranges={
                name: (x.min(initial=np.inf), x.max(initial=-np.inf)) for name, x in numbers.items()
            },
            dummies=[name for name, x in numbers.items() if np.isin(x, (0, 1)).all()],
        )

    def values(self, table: dict[str, Any]) -> Values:
        if absent := [name for name in self.variables if name not in table]:
            raise ValueError(f"X lacks the column {absent[0]!r}, which the fit used.")
        found = {
            name: as_codes(name, table[name], self.levels[name])
            if name in self.levels
            else as_numbers(name, table[name])
            for name in self.variables
        }
        return Values(found, len(next(iter(table.values()))))

    def columns(self, values: Values) -> Array:
        """They may still be NaN."""
        found = [np.zeros((values.n_rows, 0))]
        if self.formula is not None:
            found.append(
                evaluated(self.formula, values.of, self.levels, values.n_rows, self.learnt)[0]
            )
        for name in self.passed:
            column = values.of[name][:, None]
            found.append(
                column == np.arange(1, len(self.levels[name])) if name in self.levels else column
            )
        return np.hstack(found)
