"""Derivatives of log P in an autoregression's own terms, whose number is linear in its edges.

One problem's derivatives lie end to end in a vector, which `Kinds` cuts up.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orthantsk._engine.results.derivatives import length
from orthantsk._engine.stacks import take_rows
from orthantsk._typing import Array


class Kinds(NamedTuple):
    """Derivatives by kind. The last axis of each is over the nodes, unless noted."""

    shift: Array
    """In both limits of a node together."""
    lower: Array
    upper: Array
    log_noise: Array
    df: Array
    """Its last axis has length 1. It is 0 unless the law is a Student's."""
    coef: Array
    """Over the edges."""

    @classmethod
    def of(cls, vectors: Array, size: int) -> Kinds:
        """Views of vectors (..., entries), for a graph with `size` nodes."""
        ends = [size, 2 * size, 3 * size, 4 * size, 4 * size + 1]
        return cls(*np.split(vectors, ends, axis=-1))

    def joined(self) -> Array:
        return np.concatenate(self, axis=-1)


def n_entries(size: int, n_edges: int) -> int:
    return 4 * size + 1 + n_edges


@dataclass(frozen=True, kw_only=True)
class GraphDerivatives:
    """As `Derivatives`, with vectors (problems, entries) in place of the tables."""

    value: Array
    deviations: Array
    """(problems, parts, entries). Exact derivatives have no parts."""
    bias_bound: Array

    @classmethod
    def exact(cls, value: Array, error: Array) -> GraphDerivatives:
        return cls(value=value, deviations=value[:, None][:, :0], bias_bound=error)

    def take(self, rows: Array) -> GraphDerivatives:
        return take_rows(self, rows)

    def error(self) -> Array:
        if not self.deviations.shape[1]:
            return self.bias_bound
        return np.hypot(length(self.deviations, axis=1), self.bias_bound)
