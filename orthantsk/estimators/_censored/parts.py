"""Cutting a batch into parts whose rows can be conditioned together."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine.chunking import spans_of
from orthantsk._input.conditioning import scale
from orthantsk._input.conditioning.interface import Given, observed_in
from orthantsk._input.conditioning.rows import Rows
from orthantsk._typing import Array
from orthantsk.problem import OrthantProblem

_CHUNK_NUMBERS = 2**20  # doubles in the matrices of one part
_SHARED = 100  # coordinates: beyond, a factorisation is worth sharing among the rows that can


def has_observed(problem: OrthantProblem) -> bool:
    return bool(observed_in(problem.lower, problem.upper).any())


@dataclass(frozen=True)
class Part:
    """Some `rows` with the same number of observed values. Without any, `given` is None."""

    whole: OrthantProblem
    rows: Rows
    given: Given | None

    @cached_property
    def factor(self) -> Array:
        """(n,): the Student's factor on the others' deviations."""
        assert self.given is not None
        return scale.spread(self.given.radius, self.rows.k, self.rows.dfs)

    @cached_property
    def limits(self) -> tuple[Array, Array, Array]:
        """The others' lower and upper limits and mean, each (n, others).

        They are divided by the `factor`, so that rows can share their conditional covariance.
        """
        assert self.given is not None
        rows, factor = self.rows, self.factor[:, None]
        lower, upper = rows.others(rows.lower), rows.others(rows.upper)
        low, high = lower / factor, upper / factor
        high = np.where((low == high) & (lower < upper), np.nextafter(low, np.inf), high)
        return low, high, (rows.others(rows.mean) + self.given.shift) / factor

    @cached_property
    def rest(self) -> OrthantProblem | None:
        """The problem whose probability is wanted, if some coordinate is not observed."""
        rows, shape = self.rows, (len(self.rows),) if self.whole.batch_shape else ()
        if self.given is None:
            structure = self.whole._structure(rows.positions)
            return OrthantProblem._derived(
                structure, rows.lower, rows.upper, rows.mean, rows.df, shape
            )
        if rows.k == self.whole.dim:
            return None
        df = None if rows.df is None else rows.df + rows.k
        return OrthantProblem._derived(self.given.structure(), *self.limits, df, shape)

    @contextmanager
    def named(self) -> Iterator[None]:
        """Let an error say which problem it is about."""
        try:
            yield
        except ValueError as error:
            where = f"Given the {self.rows.k} observed value(s)"
            if self.whole.batch_shape:
                where = f"Among the problems with {self.rows.k} observed value(s)"
            raise ValueError(f"{where}: {error}") from None


def _alike(labels: Array) -> list[Array]:
    """The positions of each distinct label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _positions(problem: OrthantProblem, everyone: Rows) -> Iterator[tuple[Array, bool]]:
    """The rows of each part, and whether they share their covariance and pattern."""
    counts = everyone.observed.sum(axis=1)
    if problem.dim <= _SHARED:
        for group in _alike(counts):
            for span in spans_of(len(group), _CHUNK_NUMBERS // problem.dim**2):
                yield group[span.start : span.stop], False
        return
    names: dict[tuple[int, bytes], int] = {}
    patterns = zip(problem._matrix_of_each().tolist(), np.packbits(everyone.observed, axis=1))
    labels = [names.setdefault((matrix, bits.tobytes()), len(names)) for matrix, bits in patterns]
    for group in _alike(np.array(labels)):
        yield group, True


def parts_of(problem: OrthantProblem) -> Iterator[Part]:
    """The parts, which are made one at a time to bound the memory."""
    everyone = problem._rows()
    for positions, is_shared in _positions(problem, everyone):
        rows = everyone.take(positions)
        yield Part(problem, rows, problem._given(rows, is_shared) if rows.k else None)
