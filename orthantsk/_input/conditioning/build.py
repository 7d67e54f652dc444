"""From a problem's stored arrays to its rows, and to their conditional laws."""

from __future__ import annotations

from typing import Any

import numpy as np

from orthantsk._input import arrays
from orthantsk._input.conditioning.interface import Given, SingularBlockError
from orthantsk._input.conditioning.matrix import GivenMatrix
from orthantsk._input.conditioning.rows import Rows
from orthantsk._runtime import memory


def _refuse_other_laws(problem: Any) -> None:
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


def rows_of(problem: Any) -> Rows:
    """Every problem of the batch."""
    _refuse_other_laws(problem)
    shape, df = (*problem.batch_shape, problem.dim), problem.df
    mean = problem.mean if problem.noncentrality is None else problem.mean + problem.noncentrality
    lower, upper, mean = (
        np.broadcast_to(x, shape).reshape(-1, problem.dim)
        for x in (problem.lower, problem.upper, mean)
    )
    if isinstance(df, np.ndarray):
        df = np.broadcast_to(df, problem.batch_shape).ravel()
    return Rows(positions=np.arange(len(mean)), lower=lower, upper=upper, mean=mean, df=df)


def _position(problem: Any, position: int) -> str:
    index = np.unravel_index(position, problem.batch_shape)
    return f" of {arrays.indexed('problem', index)}" if index else ""


def given(problem: Any, rows: Rows, is_shared: bool) -> Given:
    """`is_shared` says that all the rows have the same covariance and observed coordinates."""
    own = slice(1 if is_shared else None)
    memory.require(
        memory.DENSE_COPIES * len(rows.positions[own]) * problem.dim**2,
        f"Conditioning in {problem.dim} dimensions",
        "Pass a batch in parts.",
    )
    cov = problem._matrices(rows.positions[own])
    cov = np.broadcast_to(cov, (len(rows.positions[own]), *cov.shape[1:]))
    try:
        found = GivenMatrix(cov, rows.observed[own], rows.values)
    except SingularBlockError as error:
        raise ValueError(
            f"The observed coordinates{_position(problem, rows.positions[error.row])} have a "
            "singular covariance, and so no density. Add a nugget, or give infinite limits to "
            "those that the others determine."
        ) from None
    finite = np.isfinite(found.radius) & np.isfinite(found.shift).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"The observed values{_position(problem, rows.positions[finite.argmin()])} are too "
            "many deviations from their mean to be conditioned on."
        )
    return found
