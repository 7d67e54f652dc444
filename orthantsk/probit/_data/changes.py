"""How the numeric columns move when one of the user's variables does, for marginal effects."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.encoding import Encoding, Values

_STEP = 1e-7  # relative, in a variable


class Slope(NamedTuple):
    """A variable that changes gradually."""

    name: str
    columns: Array
    """(k,): those that depend on it."""
    derivatives: Array
    """(n, k)"""


class Switch(NamedTuple):
    """A variable that goes from its base level to another."""

    name: str
    columns: Array
    before: Array
    """(n, k), like `after`."""
    after: Array

    def ends(self, X: Array) -> Iterator[Array]:
        """The rows before, and after."""
        for values in (self.before, self.after):
            moved = X.copy()
            moved[:, self.columns] = values
            yield moved


Change = Slope | Switch


def changes_of_columns(names: list[str], n_rows: int, is_switched: Array) -> list[Change]:
    """Where each column is a variable of its own."""
    zeros, ones = (np.broadcast_to(x, (n_rows, 1)) for x in (0.0, 1.0))
    return [
        Switch(name, np.array([k]), zeros, ones)
        if is_switched[k]
        else Slope(name, np.array([k]), ones)
        for k, name in enumerate(names)
    ]


def _switch(label: str, *rows: Array) -> Switch:
    """From the rows as they are, at the base, and at the level."""
    now, before, after = map(np.nan_to_num, rows)
    columns = np.flatnonzero(((before != now) | (after != now)).any(axis=0))
    return Switch(label, columns, before[:, columns], after[:, columns])


def _slope(name: str, encoding: Encoding, values: Values, columns: Array) -> Slope:
    """By the gentler of the two one-sided differences, so that a jump at a row does not count."""
    x, (least, most) = values.of[name], encoding.ranges[name]
    step, slopes = _STEP * (np.abs(x) + (most - least) / 100), []
    for moved in (x + step, x - step):
        # A spline refuses what lies outside the range of its fit.
        moved = np.where((least <= x) & (x <= most), np.clip(moved, least, most), moved)
        with np.errstate(all="ignore"):
            change = encoding.columns(values.changed(name, moved)) - columns
            slopes.append(change / (moved - x)[:, None])
    ahead, behind = slopes
    found = np.nan_to_num(
        np.where(np.isnan(ahead) | (np.abs(behind) < np.abs(ahead)), behind, ahead)
    )
    moving = np.flatnonzero(found.any(axis=0))
    return Slope(name, moving, found[:, moving])


def changes_of_variables(encoding: Encoding, values: Values, discrete: bool) -> list[Change]:
    """One for each number, and for each level of a factor but its base."""
    found: list[Change] = []
    columns = encoding.columns(values)
    for name in encoding.variables:
        if name in encoding.levels:
            labels = [f"{name}[T.{level}]" for level in encoding.levels[name][1:]]
        elif discrete and name in encoding.dummies:
            labels = [name]
        else:
            found.append(_slope(name, encoding, values, columns))
            continue
        before = encoding.columns(values.changed(name, 0))
        for code, label in enumerate(labels, 1):
            found.append(
                _switch(label, columns, before, encoding.columns(values.changed(name, code)))
            )
    return found
