"""What conditioning reads of a problem, which is defined in a higher layer."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from orthantsk._engine.model.gaussians.sparse import stored
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._typing import Array


class Stated(Protocol):
    """See `OrthantProblem`."""

    cov: Array | None
    lower: Array
    upper: Array
    df: float | Array | None
    mixing: Any
    noncentrality: Array | None
    constraints: Array | None
    batch_shape: tuple[int, ...]
    _chain: Array | None
    _factors: Array | None
    _graph: dict[str, Array] | None
    _n_neighbors: int | None
    _own: tuple[str, ...]
    _arguments: dict[str, Any]


def matrix_of_each(problem: Stated) -> Array:
    """For each problem of the flattened batch, the number of its covariance."""
    shape = () if problem.cov is None else problem.cov.shape[:-2]
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return np.broadcast_to(numbers, problem.batch_shape).ravel()


def process_of(problem: Stated) -> Autoregression:
    """Of a chain or a sparse precision."""
    if problem._chain is not None:
        return stored.from_band(problem._chain)
    assert problem._graph is not None
    return stored.from_arrays(problem._graph)
