"""The checks of a sparse precision, and its factorisation as a band or a graph."""

import warnings
from typing import Any

import numpy as np
import scipy
from scipy import sparse
from scipy.linalg import LinAlgError, cholesky_banded

from orthantsk._engine.model.gaussians.sparse.cholesky import Analysis, is_singular
from orthantsk._input.arrays import ASYMMETRY, numbers
from orthantsk._runtime import memory
from orthantsk._typing import Array

_THIN = 8  # so narrow a band is taken without a search for a better order
# A band is taken up to this many times the least fill-in, since it needs no moves, and its draws no
# sweeps.
_BAND_ALLOWANCE = 1.5
_SLOW = 2e10  # products in a factorisation. Each round of EP then takes about a minute


def _checked(value: Any) -> sparse.csr_array:
    if value.ndim != 2 or value.shape[0] != value.shape[1] or not value.shape[0]:
        raise ValueError(f"precision must be a non-empty square matrix, not {value.shape}.")
    matrix = sparse.csr_array(value, copy=True)
    matrix.data = numbers("precision.data", matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    diagonal = matrix.diagonal()
    if (diagonal <= 0).any():
        k = int(np.argmax(diagonal <= 0))
        raise ValueError(f"precision[{k}, {k}] is not positive, so it is not positive definite.")
    gap = (matrix - matrix.T).tocoo()
    uneven = np.abs(gap.data) > ASYMMETRY * np.sqrt(diagonal[gap.row]) * np.sqrt(diagonal[gap.col])
    if uneven.any():
        raise ValueError(
            f"precision is not symmetric: precision[{gap.row[uneven][0]}, {gap.col[uneven][0]}] "
            "differs from its mirror image. Pass both triangles."
        )
    return matrix - gap / 2


def _bandwidth(matrix: sparse.csr_array, order: Array) -> int:
    entries, place = matrix.tocoo(), order.argsort()
    return max(int(np.abs(place[entries.row] - place[entries.col]).max()), 1)


def _as_band(matrix: sparse.csr_array, band: int) -> Array | None:
    """The autoregression as `from_band` takes it, if the matrix is positive definite."""
    size = matrix.shape[0]
    memory.require(
        memory.DENSE_COPIES * size * (band + 1),
        f"A precision of size {size} and bandwidth {band}",
        "Use fewer coordinates.",
    )
    # Factorising from the last coordinate back gives each one's law given those before it.
    reverse = np.zeros((band + 1, size))
    for lag in range(min(band + 1, size)):
        reverse[lag, : size - lag] = matrix.diagonal(lag)[::-1]
    try:
        root = cholesky_banded(reverse, lower=True)[::-1, ::-1].T
    except LinAlgError:
        return None
    if is_singular(root[:, -1] ** 2, matrix.diagonal()):
        return None
    return np.ascontiguousarray(np.hstack([-root[:, :-1], np.ones((size, 1))]) / root[:, -1:])


def _as_graph(analysis: Analysis) -> dict[str, Array] | None:
    remedy = "Use a sparser precision, or OrthantProblem.from_kernel, which has no fill-in."
    what = f"A precision of size {len(analysis.order)}"
    analysis.require_memory(what, remedy)
    if np.square(analysis.counts, dtype=float).sum() > _SLOW:
        warnings.warn(
            f"{what} has {analysis.counts.sum():,} entries with its fill-in, so an estimate will "
            f"take many minutes. {remedy}",
            stacklevel=4,
        )
    return analysis.factorise()


def factorised(value: Any) -> dict[str, Array]:
    """The arrays of `from_arrays`. A band in the order given has no `coordinates`."""
    matrix = sparse.csr_array(_checked(value))
    given = order = np.arange(matrix.shape[0])
    band = _bandwidth(matrix, given)
    if band > 1:
        renumbered = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True).astype(
            np.intp
        )
        if 1.2 * (narrower := _bandwidth(matrix, renumbered)) < band:
            order, band = renumbered, narrower

    analysis = Analysis.of(matrix) if band > _THIN else None
    if analysis is not None and band > _BAND_ALLOWANCE * analysis.counts.mean():
        found = _as_graph(analysis)
    elif (chain := _as_band(matrix if order is given else matrix[order][:, order], band)) is None:
        found = None
    else:
        found = {"band": chain} | ({} if order is given else {"coordinates": order.argsort()})
    if found is None:
        raise ValueError(
            "precision is not positive definite. If it is singular, as an intrinsic model's is, "
            "add a small multiple of the identity."
        )
    return found


def entries_of(value: Any) -> dict[str, Array]:
    """A checked precision in compressed rows, with the zeros that the caller stored."""
    matrix = sparse.csr_array(value, dtype=float, copy=True)
    matrix.sum_duplicates()
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
