"""How the nodes of a Gaussian leave a box together, and the lines along which draws slide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from orthantsk._engine.stacks import take_rows
from orthantsk._typing import Array, Poll


@dataclass(frozen=True, kw_only=True)
class Lines:
    """What the union sampler's kernel needs of a Gaussian, with its nodes in `order` (n, d)."""

    order: Array

    @property
    def variance_error(self) -> float:
        """About how far the nodes' variances may be from 1."""
        return 0.0

    def take(self, rows: Array) -> Self:
        return take_rows(self, rows)


@dataclass(frozen=True, kw_only=True)
class Clusters(ABC):
    """An approximation to how the nodes leave a box together."""

    size: Array
    """(n, d): how many nodes are outside, on average, when this one is."""

    def take(self, rows: Array) -> Self:
        return self if len(rows) == len(self.size) else take_rows(self, rows)

    @abstractmethod
    def lines(self, poll: Poll) -> Lines:
        """Prepare the draws, in units of the deviations."""
