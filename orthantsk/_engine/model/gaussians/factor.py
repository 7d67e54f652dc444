"""A Gaussian as a sequence of steps: a Cholesky factor, in some order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from orthantsk._engine.stacks import take_rows
from orthantsk._kernels.ordering import arrange
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Factor(ABC):
    """A Gaussian as a sequence of steps, each of which draws one standard normal.

    Step k of problem i is bounded by the constraints starts[i, k : k + 2], counted in `order`.
    """

    order: Array
    starts: Array
    n_noises: int = 0
    """How many of the first steps have no limits, and only shift the others by a little."""

    @property
    def forgets(self) -> bool:
        """Whether later steps depend only on recent ones, so that shared ancestors do no harm."""
        return False

    @property
    def size(self) -> int:
        return self.order.shape[1]

    @cached_property
    def regular(self) -> bool:
        """Whether every step has exactly one constraint."""
        has_all = self.starts.shape[1] > self.size
        return has_all and not np.count_nonzero(self.starts[:, -2] != self.size - 1)

    def n_steps(self, row: int = 0) -> int:
        return int(self.starts[row].searchsorted(self.size))

    def take(self, rows: Array) -> Self:
        """The problems at increasing, distinct positions."""
        return self if len(rows) == len(self.order) else take_rows(self, rows)

    def arrange(self, values: Array) -> Array:
        """Put the last axis of values (n, d) or (n, k, d) in the order of the steps."""
        return self.arrange_each((values,))[0]

    def arrange_each(self, arrays: tuple[Array, ...]) -> list[Array]:
        return arrange(arrays, self.order)

    def restore(self, values: Array) -> Array:
        """Undo `arrange` on values (n, d)."""
        restored = np.empty(values.shape, values.dtype)
        restored[np.arange(len(values))[:, None], self.order] = values
        return restored

    def leading(self) -> Array:
        """Which constraints (n, d) come first in their step."""
        if self.regular:
            return np.ones(self.order.shape, dtype=bool)
        mask = np.zeros((len(self.order), self.size + 1), dtype=bool)
        np.put_along_axis(mask, self.starts, True, axis=1)
        return mask[:, :-1]

    def staircase(self) -> Array | None:
        """If some problem is singular, the constraints' slopes (n, d, steps) in the normals."""
        return None

    @abstractmethod
    def n_terms(self) -> int:
        """The most normals or nodes that one constraint is a sum of."""

    @abstractmethod
    def cond_sds(self) -> Array:
        """(n, d): each step's conditional deviation, and 1 for its constraints after the first."""

    @abstractmethod
    def variances(self) -> Array:
        """The marginal variances (n, d). Here and below, arrays are in the order of the steps."""

    @abstractmethod
    def tilted(self, tau: Array) -> Self:
        """The factor once the precision has grown by diag(tau), for tau (n, d)."""

    @abstractmethod
    def shift(self, beta: Array, mean: Array) -> tuple[Array, Array]:
        """cov @ beta and beta @ cov @ beta, for beta (n, 2, d). `mean` is a solver's cov @ beta."""
