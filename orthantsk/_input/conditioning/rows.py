"""The limits, means and degrees of freedom of a batch, with a row for each problem."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine.stacks import take_rows
from orthantsk._input import arrays
from orthantsk._input.conditioning import scale
from orthantsk._input.conditioning.interface import Given, SingularBlockError, observed_in
from orthantsk._input.conditioning.stated import Stated
from orthantsk._typing import Array


def _refuse_other_laws(problem: Stated) -> None:
    if problem.constraints is not None:
        raise ValueError(
            "Equal limits on constraints cannot be conditioned on. State the problem of A X, with "
            "the covariance A @ cov @ A.T and the mean A @ mean."
        )
    is_noncentral = problem.noncentrality is not None and problem.noncentrality.any()
    if problem.mixing is not None or (is_noncentral and problem.df is not None):
        cause = "noncentrality" if problem.mixing is None else "mixing law"
        raise ValueError(
            f"Under a {cause}, the law given equal limits is neither normal nor Student. Give each "
            "observed value a narrow interval, and divide the probability by their widths."
        )


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The vectors are (n, d). From `k` on, every row must have as many observed values."""

    batch_shape: tuple[int, ...]
    positions: Array
    """(n,): in the flattened batch."""
    lower: Array
    upper: Array
    mean: Array
    df: float | Array | None

    @classmethod
    def of(cls, problem: Stated, mean: Array) -> Rows:
        """Every problem of the batch, about this `mean`."""
        _refuse_other_laws(problem)
        shape, dim, df = problem.batch_shape, mean.shape[-1], problem.df
        mean = mean if problem.noncentrality is None else mean + problem.noncentrality
        lower, upper, mean = (
            np.broadcast_to(x, (*shape, dim)).reshape(-1, dim)
            for x in (problem.lower, problem.upper, mean)
        )
        df = np.broadcast_to(df, shape).ravel() if isinstance(df, np.ndarray) else df
        positions = np.arange(len(mean))
        return cls(
            batch_shape=shape, positions=positions, lower=lower, upper=upper, mean=mean, df=df
        )

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Array) -> Rows:
        return take_rows(self, rows)

    @cached_property
    def observed(self) -> Array:
        return observed_in(self.lower, self.upper)

    @property
    def missing(self) -> Array:
        return np.asarray((self.lower == -np.inf) & (self.upper == np.inf))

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

    def common_pattern(self) -> Array:
        """(d,): the coordinates that every row observes, if they agree and leave some other."""
        if (differs := (self.observed != self.observed[0]).any(axis=1)).any():
            raise ValueError(
                f"The observed coordinates{self._naming(int(differs.argmax()))} differ from those "
                "of the first, so no one batch holds what is left. Condition them separately, or "
                "use estimate_censored."
            )
        if self.observed.all():
            raise ValueError("Every coordinate has equal limits, so no problem is left.")
        return self.observed[0]

    def _naming(self, row: int) -> str:
        index = np.unravel_index(self.positions[row], self.batch_shape or (1,))
        return f" of {arrays.indexed('problem', index)}" if self.batch_shape else ""

    @contextmanager
    def refusing_singular(self) -> Iterator[None]:
        try:
            yield
        except SingularBlockError as error:
            raise ValueError(
                f"The observed coordinates{self._naming(error.row)} have a singular covariance, "
                "and so no density. Add a nugget, or give infinite limits to those that the "
                "others determine."
            ) from None

    def moved_by(self, given: Given) -> tuple[Array, Array]:
        """The others' conditional means (n, others), and the factor (n,) on their deviations."""
        mean = np.take_along_axis(self.mean, given.others, axis=1) + given.shift
        finite = np.isfinite(given.radius) & np.isfinite(mean).all(axis=1)
        finite &= np.isfinite(given.log_volume)
        if not finite.all():
            raise ValueError(
                f"The observed values{self._naming(int(finite.argmin()))} are too many deviations "
                "from their mean to be conditioned on."
            )
        return mean, scale.spread(given.radius, self.k, self.dfs)
