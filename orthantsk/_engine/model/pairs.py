"""Recognising differences between independent groups, in a covariance and in constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from orthantsk._typing import Array

ROUNDING = 1e-12
"""Variances and limits that differ by less than this share count as equal."""


def as_independent(cov: Array) -> Array:
    """The variances (n, d) of independent coordinates whose differences have the law of `cov`'s.

    A problem for which there are none gets zeros.
    """
    size, own = cov.shape[1], cov.diagonal(0, 1, 2)
    is_diagonal = np.count_nonzero(cov, axis=(1, 2)) == np.count_nonzero(own, axis=1)
    if size < 3 or is_diagonal.all():
        return own * is_diagonal[:, None]
    apart = own[:, :, None] + own[:, None] - 2 * cov
    sums = apart.sum(axis=2)
    found = (sums - sums.sum(axis=1, keepdims=True) / (2 * size - 2)) / (size - 2)
    expected = found[:, :, None] + found[:, None]
    is_close = (np.abs(apart - expected) <= ROUNDING * expected) | np.eye(size, dtype=bool)
    # A far smaller variance than the others is lost in their rounding.
    fits = is_close.all(axis=(1, 2)) & (found.min(axis=1) > 1e-3 * own.max(axis=1))
    return np.where(is_diagonal[:, None], own, found * fits[:, None])


class Pairs(NamedTuple):
    """Row i of a matrix is `weight[i]` times group `first[i]` less group `second[i]`."""

    first: Array
    second: Array
    weight: Array
    columns: Array
    """Each group's column. One past the last stands for a reference group, whose effect is 0."""

    @classmethod
    def of(cls, matrix: Array | sparse.csr_array) -> Pairs | None:
        """It is None unless there are more pairs than groups."""
        n_rows, n_columns = matrix.shape
        if isinstance(matrix, np.ndarray):  # quicker than SciPy's own conversion
            if len(places := np.flatnonzero(matrix != 0)) > 2 * n_rows:
                return None
            matrix = sparse.csr_array(
                (matrix.flat[places], np.divmod(places, n_columns)), matrix.shape
            )
        counts = np.diff(matrix.indptr)
        if not ((counts == 1) | (counts == 2)).all():
            return None
        starts, ends = matrix.indptr[:-1], matrix.indptr[1:] - 1
        weight, is_alone = matrix.data[starts], counts == 1
        if not (is_alone | (weight == -matrix.data[ends])).all():
            return None
        both = np.append(
            matrix.indices[starts], np.where(is_alone, n_columns, matrix.indices[ends])
        )
        columns, groups = np.unique(both, return_inverse=True)
        found = cls(groups[:n_rows], groups[n_rows:], weight, columns)
        return found if n_rows > len(columns) >= 4 else None

    def means(self, mean: Array) -> Array:
        """Of the groups."""
        return np.append(mean, 0)[self.columns]

    def variances(self, cov: Array) -> Array | None:
        """Of the groups, if they are as good as independent."""
        (found,) = as_independent(np.pad(cov, (0, 1))[np.ix_(self.columns, self.columns)][None])
        return found if found.all() else None

    def bounds(self, lower: Array, upper: Array) -> Array:
        """(groups, groups): the most that each group may exceed each other one by."""
        ends = np.sort([lower / self.weight, upper / self.weight], axis=0)
        found = np.full((len(self.columns),) * 2, np.inf)
        np.minimum.at(found, (self.first, self.second), ends[1])
        np.minimum.at(found, (self.second, self.first), -ends[0])
        return found


class BoundedGroups(NamedTuple):
    """Independent groups, and the event that none exceeds another by more than its bound."""

    means: Array
    variances: Array
    bounds: Array

    def span(self) -> float | None:
        """The bound that all the pairs share, which then limits the range, if there is one."""
        bounds = self.bounds[~np.eye(len(self.bounds), dtype=bool)]
        is_shared = 0 < bounds.min() <= bounds.max() <= bounds.min() * (1 + ROUNDING) < np.inf
        return float(bounds.mean()) if is_shared else None
