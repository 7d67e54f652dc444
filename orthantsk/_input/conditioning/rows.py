"""The limits, means and degrees of freedom of a batch, with a row for each problem."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine.stacks import take_rows
from orthantsk._input.conditioning.interface import observed_in
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The vectors are (n, d). From `k` on, every row must have as many observed values."""

    positions: Array
    """(n,): in the flattened batch."""
    lower: Array
    upper: Array
    mean: Array
    df: float | Array | None

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Array) -> Rows:
        return take_rows(self, rows)

    @cached_property
    def observed(self) -> Array:
        return observed_in(self.lower, self.upper)

    @property
    def dfs(self) -> Array:
        """(n,), infinite for the normal."""
        return np.broadcast_to(np.inf if self.df is None else self.df, len(self))

    @cached_property
    def k(self) -> int:
        return int(np.count_nonzero(self.observed[0]))

    @property
    def values(self) -> Array:
        """(n, k): the observed values less their means."""
        return (self.lower - self.mean)[self.observed].reshape(len(self), self.k)

    def others(self, vectors: Array) -> Array:
        """(n, d - k): the entries of vectors (n, d) that are not observed."""
        return vectors[~self.observed].reshape(len(self), vectors.shape[1] - self.k)

    def merged(self, at_observed: Array, at_others: Array) -> Array:
        """(n, d), from (n, k) and (n, d - k)."""
        vectors = np.empty(self.observed.shape)
        vectors[self.observed], vectors[~self.observed] = at_observed.ravel(), at_others.ravel()
        return vectors
