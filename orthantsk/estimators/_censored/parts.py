"""Some rows of a batch that are conditioned together."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.model.by_df import under_df
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.interface import Gaussian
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


def _divided(limits: tuple[Array, Array, Array], unit: Array | float) -> tuple[Array, Array, Array]:
    """Two limits and a mean in another unit. An interval stays open, however narrow it is."""
    lower, upper, mean = (x / unit for x in limits)
    collapsed = (lower == upper) & np.isfinite(lower)
    return lower, np.where(collapsed, np.nextafter(lower, np.inf), upper), mean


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
        return _divided(self.limits, self.factor[:, None])

    @property
    def has_others(self) -> bool:
        return bool(self.given.others.size)

    @cached_property
    def gaussian(self) -> Gaussian:
        return self.given.gaussian()

    @property
    def goes_as_matrix(self) -> bool:
        """Whether so few coordinates are left that a sparse law does better as a matrix.

        A single chain never does, and a matrix would round away a faint noise.
        """
        if not isinstance(self.gaussian, Sparse):
            return False
        graph, size = self.gaussian.process.graph, self.given.others.shape[1]
        if graph.kind == "field":
            return size <= _SMALL_FIELD
        is_chain = graph.kind == "band" and len(graph.parents) < size
        is_single_chain = is_chain and not self.rows.batch_shape
        return not is_single_chain and select.prefers_a_matrix(self.gaussian, size)

    def events(self, gaussian: Gaussian | None = None, unit: Array | float = 1.0) -> Event | Groups:
        """The conditional problems. Their `gaussian` may come in another form or `unit`."""
        rows, gaussian = self.rows, gaussian or self.gaussian
        n_laws = len(
            gaussian.process.noise if isinstance(gaussian, Sparse) else gaussian.variances()
        )
        if self.goes_as_matrix:
            gaussian = Dense(gaussian.matrices("A small problem"))
        shape = (len(rows),) if rows.batch_shape else ()
        lower, upper, mean = (x.reshape(*shape, -1) for x in _divided(self.scaled, unit))
        event = Event(
            gaussian=gaussian,
            gaussian_shape=shape if n_laws > 1 else (),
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
