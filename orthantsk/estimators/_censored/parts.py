"""Some rows of a batch that are conditioned together."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine.model.by_df import under_df
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.model.laws.interface import NORMAL
from orthantsk._input.conditioning.interface import Given, observed_in
from orthantsk._input.conditioning.rows import Rows
from orthantsk._input.conditioning.stated import matrix_of_each
from orthantsk._typing import Array
from orthantsk.problem import _SMALL_FIELD, OrthantProblem


def has_observed(problem: OrthantProblem) -> bool:
    return bool(observed_in(problem.lower, problem.upper).any())


def some_of(problem: OrthantProblem, rows: Rows) -> OrthantProblem:
    """These rows of a batch, as a problem."""
    changes = {"lower": rows.lower, "upper": rows.upper, "mean": rows.mean, "df": rows.df}
    if problem.cov is not None and problem.cov.ndim > 2:
        stack = problem.cov.reshape(-1, problem.dim, problem.dim)
        changes["cov"] = stack[matrix_of_each(problem)[rows.positions]]
    part = object.__new__(OrthantProblem)
    vars(part).update(vars(problem) | changes, noncentrality=None, batch_shape=(len(rows),))
    return part


@dataclass(frozen=True)
class Part:
    """Some `rows` with the same number of observed values, and their conditional laws."""

    rows: Rows
    given: Given
    coarser: Part | None = None
    """If `given` is an approximation, a rougher one by which to judge it."""

    @cached_property
    def _moved(self) -> tuple[Array, Array]:
        return self.rows.moved_by(self.given)

    @property
    def factor(self) -> Array:
        """(n,): the Student's factor on the others' deviations."""
        return self._moved[1]

    @cached_property
    def limits(self) -> tuple[Array, Array, Array]:
        """The others' lower and upper limits and conditional mean, each (n, others)."""
        lower, upper = (
            np.take_along_axis(x, self.given.others, 1) for x in (self.rows.lower, self.rows.upper)
        )
        return lower, upper, self._moved[0]

    @cached_property
    def scaled(self) -> tuple[Array, Array, Array]:
        """The `limits` over the `factor`, which so stays out of the conditional covariance."""
        low, high, mean = (x / self.factor[:, None] for x in self.limits)
        collapsed = (low == high) & np.isfinite(low)
        return low, np.where(collapsed, np.nextafter(low, np.inf), high), mean

    @property
    def has_others(self) -> bool:
        return bool(self.given.others.size)

    def events(self, keep_graph: bool = False) -> Event | Groups:
        """The conditional problems. Like any small field, one goes as a matrix unless kept."""
        rows, gaussian = self.rows, self.given.gaussian()
        is_field = isinstance(gaussian, Sparse) and gaussian.process.graph.kind == "field"
        if is_field and self.given.others.shape[1] <= _SMALL_FIELD and not keep_graph:
            gaussian = Dense(gaussian.matrices("A small problem"))
        shape = (len(rows),) if rows.batch_shape else ()
        lower, upper, mean = (x.reshape(*shape, -1) for x in self.scaled)
        event = Event(
            gaussian=gaussian,
            gaussian_shape=shape if len(self.given.log_volume) > 1 else (),
            law=NORMAL,
            lower=lower,
            upper=upper,
            mean=mean,
            constraints=None,
            batch_shape=shape,
        )
        return under_df(event, None if rows.df is None else rows.df + rows.k)

    @contextmanager
    def named(self) -> Iterator[None]:
        """Let an error say which problems it is about."""
        try:
            yield
        except ValueError as error:
            where = "Among the problems with" if self.rows.batch_shape else "Given the"
            raise ValueError(f"{where} {self.rows.k} observed value(s): {error}") from None
