"""From a sparse precision of any pattern to an autoregression, in an order with little fill-in.

SuperLU, in SciPy, finds the order and the numbers. The pattern is counted in between, so that a
factor too large for memory is never begun.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from orthantsk._kernels import graphs as kernels
from orthantsk._runtime import memory
from orthantsk._typing import Array

_COPIES = 14  # doubles for each entry of the factor, at the peak of factorising or of an estimate
# Minimum degree can be very slow on a tangled graph, so COLAMD is tried first. On lattices, trees
# and random graphs its fill-in was at most three times as large. If it exceeds the memory by this
# factor, minimum degree will not fit either.
_QUICK_EXCESS = 4
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def is_singular(pivots: Array, diagonal: Array) -> bool:
    """Whether rounding alone could have made some pivot of a factorisation positive."""
    return not (pivots > 1e-15 * np.sqrt(len(pivots)) * diagonal).all()


def _for_superlu(matrix: sparse.sparray) -> sparse.csc_array:
    matrix = sparse.csc_array(matrix)
    indices, starts = (x.astype(np.int32) for x in (matrix.indices, matrix.indptr))
    return sparse.csc_array((matrix.data, indices, starts), shape=matrix.shape)


def _fill_reducing(precision: sparse.csr_array, method: str) -> Array:
    """An order in which the nodes that would be eliminated last come first."""
    degree = np.diff(precision.indptr)
    is_hub = degree > 10 * np.sqrt(len(degree))  # ordering a hub takes time quadratic in its degree
    rest = np.flatnonzero(~is_hub)
    if not len(rest):
        return np.arange(len(degree), dtype=np.intp)
    # SciPy gives an order only with a factor. This incomplete one is cheap, as it keeps only the
    # diagonal.
    pattern = (precision[rest][:, rest] != 0) * 1e-9 + sparse.eye_array(len(rest))
    cheap = scipy.sparse.linalg.spilu(
        _for_superlu(pattern), 0.5, 1, permc_spec=method, **_SYMMETRIC
    )
    return np.append(np.flatnonzero(is_hub), rest[cheap.perm_c.argsort()[::-1]])


def _later_links(precision: sparse.csr_array, order: Array) -> tuple[Array, Array]:
    upper = sparse.triu(precision[order][:, order], 1, format="csr")
    return upper.indptr.astype(np.intp), upper.indices.astype(np.int32)


def _count_parents(precision: sparse.csr_array, order: Array, most: int) -> Array:
    links = _later_links(precision, order)
    return kernels.fill_in(*links, kernels.elimination_tree(*links), most)


def _depth_first(tree: Array) -> Array:
    """The nodes of a forest, each followed by all its descendants. The fill-in stays the same."""
    children = np.argsort(tree, kind="stable")
    starts = np.searchsorted(tree[children], np.arange(len(tree) + 1))
    return kernels.parents_first(starts, children.astype(np.int32), children[: starts[0]])[::-1]


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """A precision's `order`, and each node's number of parents in it."""

    precision: sparse.csr_array
    order: Array
    counts: Array

    @classmethod
    def of(cls, precision: sparse.csr_array) -> Analysis:
        """Order the precision and count the parents. Counting stops once memory is exceeded."""
        most = memory.available() // (8 * _COPIES)
        if precision.shape[0] ** 2 / 2 > most:
            order = _fill_reducing(precision, "COLAMD")
            counts = _count_parents(precision, order, _QUICK_EXCESS * most)
            if counts.sum() > _QUICK_EXCESS * most:
                return cls(precision=precision, order=order, counts=counts // (_QUICK_EXCESS - 1))
        order = _fill_reducing(precision, "MMD_AT_PLUS_A")
        order = order[_depth_first(kernels.elimination_tree(*_later_links(precision, order)))]
        counts = _count_parents(precision, order, 2 * most)
        return cls(precision=precision, order=order, counts=counts)

    def require_memory(self, what: str, remedy: str) -> None:
        memory.require(_COPIES * int(self.counts.sum()), f"{what}, with its fill-in,", remedy, True)

    def pattern(self) -> tuple[Array, Array]:
        """Where each node's parents start, and those parents in increasing order."""
        links = _later_links(self.precision, self.order)
        starts = np.append(0, self.counts).cumsum(dtype=np.intp)
        parents = np.empty(starts[-1], dtype=np.int32)
        kernels.fill_in(*links, kernels.elimination_tree(*links), starts[-1], parents, starts)
        return starts, parents

    def factorise(self) -> dict[str, Array] | None:
        """The arrays of `from_arrays`, or None if the precision is not positive definite."""
        size, backwards = len(self.order), self.order[::-1]
        matrix = _for_superlu(self.precision[backwards][:, backwards])
        try:
            factor = scipy.sparse.linalg.splu(matrix, permc_spec="NATURAL", **_SYMMETRIC)
        except RuntimeError:  # exactly singular
            return None
        pivots, unpivoted = factor.U.diagonal(), np.array_equal(factor.perm_r, np.arange(size))
        if not unpivoted or is_singular(pivots, matrix.diagonal()):
            return None
        lower = sparse.tril(factor.L, -1, format="coo")
        del factor

        # SciPy leaves out the entries that came to 0, and a closed graph needs them all.
        starts, parents = self.pattern()
        edges = np.repeat(np.arange(size, dtype=np.int64) * size, self.counts) + parents
        found = (size - 1 - lower.col.astype(np.int64)) * size + (size - 1 - lower.row)
        coef = np.zeros(len(parents))
        coef[edges.searchsorted(found)] = np.where(np.abs(lower.data) > 1e-100, -lower.data, 0)
        return {
            "starts": starts,
            "parents": parents,
            "coef": coef,
            "noise": pivots[::-1] ** -0.5,
            "coordinates": self.order.argsort(),
        }
