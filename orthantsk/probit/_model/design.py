"""Which coefficient multiplies which column in which outcome's utility."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from orthantsk._input import parameters
from orthantsk._typing import Array
from orthantsk.probit._data.columns import Columns


def listed(names: list[str]) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def shares_constant(fit_intercept: Any) -> bool:
    shared = isinstance(fit_intercept, str) and fit_intercept == "shared"
    if not shared and not isinstance(fit_intercept, bool | np.bool_):
        parameters.refuse("fit_intercept", fit_intercept, 'True, False or "shared"')
    return shared


@dataclass(frozen=True, kw_only=True)
class Design:
    """`slots[j, a]` is the coefficient of column a in utility j, or -1 for none.

    The last column is the constant. The coefficients of `shared` come first, and thresholds last.
    """

    slots: Array
    names: list[str]
    n_shared: int
    own_columns: Array
    """Those with a coefficient for each outcome."""
    columns: Columns
    outcomes: list[str]
    base: int | None
    """The outcome whose own coefficients are zero, where only differences count."""
    shares_constant: bool
    threshold_counts: list[int] = field(default_factory=list)
    """The number of thresholds of each ordered outcome; one number if all share them."""

    @classmethod
    def build(
        cls,
        outcomes: Sequence[str],
        columns: Columns,
        shared: dict[str, Array],
        fit_intercept: Any,
        base: int | None = None,
        reserved: Sequence[int] = (),
    ) -> Design:
        """`shared` is from `shared_columns`. `reserved` columns get no coefficient."""
        slots, names = np.full((len(outcomes), len(columns.names) + 1), -1), list(shared)
        for slot, row in enumerate(shared.values()):
            for j in np.flatnonzero(row >= 0).tolist():
                if slots[j, row[j]] >= 0:
                    name = columns.names[row[j]]
                    raise ValueError(f"shared uses {name!r} twice for {outcomes[j]}.")
                slots[j, row[j]] = slot
        own = np.setdiff1d(np.flatnonzero((slots[:, :-1] < 0).all(axis=0)), reserved).astype(int)
        separate = own.tolist()
        if common := shares_constant(fit_intercept):
            if base is not None:
                raise ValueError(
                    'fit_intercept="shared" cancels from differences in utility; use True or False.'
                )
            slots[:, -1] = len(names)
            names.append("intercept")
        elif fit_intercept:
            separate.insert(0, len(columns.names))
        for column in separate:
            for j in (j for j in range(len(outcomes)) if j != base):
                slots[j, column] = len(names)
                names.append(f"{[*columns.names, 'intercept'][column]}[{outcomes[j]}]")
        return cls(
            slots=slots,
            names=names,
            n_shared=len(shared),
            own_columns=own,
            columns=columns.with_slots(slots),
            outcomes=list(outcomes),
            base=base,
            shares_constant=common,
        )

    def with_thresholds(self, runs: list[list[str]], common: bool) -> Design:
        """`runs` holds each outcome's names of thresholds, or one list if they are `common`."""
        names = self.names + [name for run in runs for name in run]
        return replace(
            self, names=names, threshold_counts=list(map(len, runs)), shares_constant=common
        )

    @property
    def others(self) -> list[str]:
        """The outcomes but the base."""
        return [name for j, name in enumerate(self.outcomes) if j != self.base]

    @property
    def has_own_coefficients(self) -> bool:
        """Whether some coefficient belongs to a single outcome."""
        return len(self.names) > self.n_shared + self.shares_constant

    @property
    def n_slopes(self) -> int:
        """The coefficients before the thresholds."""
        return len(self.names) - sum(self.threshold_counts)

    @property
    def penalised(self) -> Array:
        positions = np.arange(len(self.names))
        return ~np.isin(positions, self.slots[:, -1]) & (positions < self.n_slopes)

    def slot_map(self) -> tuple[Array, Array, sparse.csr_array]:
        """The outcome and column of each slot in use, and the matrix to sum them by coefficient."""
        outcomes, columns = np.nonzero(self.slots >= 0)
        entries = np.ones(len(outcomes)), (np.arange(len(outcomes)), self.slots[outcomes, columns])
        return outcomes, columns, sparse.csr_array(entries, shape=(len(outcomes), self.n_slopes))

    def matrix(self, coefficients: Array) -> Array:
        """The coefficient of each column, and of the constant, in each outcome's utility."""
        return np.append(coefficients, 0)[self.slots]

    def in_order(self, coefficients: Array) -> bool:
        """Whether each outcome's thresholds increase."""
        runs = np.split(
            coefficients[self.n_slopes :], np.cumsum(self.threshold_counts[:-1], dtype=int)
        )
        return all((np.diff(run) > 0).all() for run in runs)

    def split(self, coefficients: Array) -> dict[str, Array]:
        matrix = self.matrix(coefficients)
        return {
            "coef": matrix[:, self.own_columns],
            "intercept": matrix[:, -1],
            "shared_coef": coefficients[: self.n_shared].copy(),
        }
