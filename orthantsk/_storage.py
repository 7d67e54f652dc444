"""The format stamp on every pickle, and the way from older formats to this one.

1. No stamp. Release 0.1.0.
2. Problems have `repair_distance` and their labels, and gradients have standard errors.
3. Problems may hold factors, and there is a `QuadratureEstimator`.
4. Probit models have random effects, factors and thresholds, and summaries have intervals.
5. Problems may hold a graph, from a kernel or a sparse precision.
6. Problems have a noncentrality, and a sampler's moments have errors.
7. A problem's `df` may be an array.
   Probit models have `class_order`, and know their levels and which columns were dummies.
   A kernel's problem may hold a matrix or a posterior, and has its typical error.
8. Estimates have a method and a reason, and there is an `AutoEstimator`.
9. Problems keep the arguments that have derivatives, and gradients hold theirs by name.
   An `AutoEstimator` has `smooth`, and any estimator may be frozen.
   An estimate may be of a density.
10. Probit models may have a formula or dummies, the times of their rows, or several groupings.
    There are a `SpatialProbit` and a `GaussianProcessProbit`.
11. There are a `SimultaneousTest` and an `ExpectedMax`.

To change what a class stores, raise `FORMAT`, extend its `_migrate`, and add a fixture with
`tests/system/stored.py`.
"""

from typing import Any

import numpy as np
from scipy import sparse

FORMAT = 11
_STAMP = "_format"


def stamped(state: dict[str, Any]) -> dict[str, Any]:
    return state | {_STAMP: FORMAT}


def format_of(owner: object, state: dict[str, Any]) -> int:
    """The format of a stored state, which must be one that this release knows."""
    found = state.get(_STAMP, 1)
    if found > FORMAT:
        raise ValueError(
            f"This {type(owner).__name__} was stored in format {found}, by a later release of "
            f"orthantsk. This one reads formats up to {FORMAT}; upgrade it."
        )
    return int(found)


def _is_of_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def without_sparse(value: Any) -> Any:
    """With a dict of arrays for each sparse matrix, whose own pickle names SciPy's internals."""
    if _is_of_objects(value):
        return np.frompyfunc(without_sparse, 1, 1)(value)
    if not sparse.issparse(value):
        return value
    return {"arrays": (value.data, value.indices, value.indptr), "shape": value.shape}


def with_sparse(value: Any) -> Any:
    """Undo `without_sparse`."""
    if _is_of_objects(value):
        return np.frompyfunc(with_sparse, 1, 1)(value)
    return sparse.csr_array(value["arrays"], value["shape"]) if isinstance(value, dict) else value


class Stored:
    """A public class whose pickles outlive the release."""

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        """Bring a state of format `found` up to date, in place."""

    def __getstate__(self) -> dict[str, Any]:
        return stamped(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        found = format_of(self, state)
        state = {name: value for name, value in state.items() if name != _STAMP}
        self._migrate(state, found)
        vars(self).update(state)
