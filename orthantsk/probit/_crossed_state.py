"""The fitted state of a model whose `random` is a dict: it has dicts where others have arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from orthantsk._storage import with_sparse, without_sparse
from orthantsk._typing import Array
from orthantsk.probit._data.relatedness import Relatedness
from orthantsk.probit._model.model import Parts, square_root


def by_grouping(covariance: Array, names: dict[Any, list[str]]) -> dict[Any, Array]:
    """The blocks along the diagonal."""
    ends = np.cumsum([len(own) for own in names.values()])
    spans = (slice(end - len(own), end) for own, end in zip(names.values(), ends))
    return {name: covariance[span, span].copy() for name, span in zip(names, spans)}


def joined(covariances: dict[Any, Array]) -> Parts:
    """With a root that keeps the groupings apart."""
    return {
        "random_covariance": block_diag(*covariances.values()),
        "effect_root": block_diag(*map(square_root, covariances.values())),
    }


def as_plain(related: dict[Any, Relatedness]) -> dict[Any, tuple]:
    return {name: tuple(map(without_sparse, one)) for name, one in related.items()}


def from_plain(stored: dict[Any, tuple]) -> dict[Any, Relatedness]:
    return {name: Relatedness(*map(with_sparse, one)) for name, one in stored.items()}
