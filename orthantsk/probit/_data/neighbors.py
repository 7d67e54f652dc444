"""The weights that each unit of a spatial model gives to its neighbours."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from orthantsk._input import arrays

_SMALL = 200  # units, up to which all the eigenvalues are found


def _check_order(neighbors: Any, X: Any) -> None:
    """A libpysal graph knows its units' labels, as a pandas table does."""
    ids = list(getattr(neighbors, "unique_ids", getattr(neighbors, "id_order", ())))
    if hasattr(X, "iloc") and ids != list(X.index) and set(ids) == set(X.index):
        raise ValueError(
            "neighbors and X label the same units, but in different orders. Put the rows of X and "
            "y in the graph's order, or pass neighbors.sparse if they are so already."
        )


def read_neighbors(neighbors: Any, X: Any, n_rows: int) -> sparse.csr_array:
    """A checked copy. `X` is as the user gave it."""
    given = neighbors
    if not hasattr(neighbors, "iloc") and hasattr(neighbors, "sparse"):
        _check_order(neighbors, X)
        given = neighbors.sparse
    if not sparse.issparse(given):
        given = arrays.numbers("neighbors", given)
    if given.shape != (n_rows, n_rows):
        raise ValueError(
            f"neighbors has the shape {given.shape}, which does not match the {n_rows} rows. It "
            "needs a row and a column for each unit."
        )
    weights = sparse.csr_array(given, copy=True)
    weights.data = arrays.numbers("neighbors.data", weights.data)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    if (own := weights.diagonal() != 0).any():
        raise ValueError(
            f"neighbors makes unit {own.argmax()} its own neighbour. Its diagonal must be 0."
        )
    return weights


def spectral_radius(weights: sparse.csr_array) -> float:
    """That of the weights' sizes, or a bound on it. Below one over this, any |rho| is valid."""
    sizes = abs(weights)
    sums = sizes.sum(axis=1)
    largest = float(sums.max())
    if np.allclose(sums[sums > 0], largest, rtol=1e-6, atol=0):
        return largest
    if len(sums) <= _SMALL:
        found = np.abs(np.linalg.eigvals(sizes.toarray())).max()
    else:
        try:
            start = np.ones(len(sums))
            found = eigs(sizes, 1, which="LR", v0=start, tol=1e-8, maxiter=300)[0].real[0]
        except ArpackNoConvergence:
            return largest
    # Links that form no cycle have the radius 0, and would leave rho without a scale.
    return float(found) if found > 1e-3 * largest else largest
