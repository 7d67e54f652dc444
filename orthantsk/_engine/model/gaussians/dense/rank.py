"""Singular matrices: what is dependent beyond doubt, and what only by rounding."""

import numpy as np
from scipy.linalg import qr

from orthantsk._typing import Array

# The rank of a correlation matrix is beyond doubt if its least eigenvalue times its size exceeds
# this. A smooth kernel's eigenvalues fall steadily, and at six decimals end at about 1e-5.
_CLEAR = 1e-4


def roots(cov: Array) -> Array:
    """Square roots (n, d, rank) of matrices (n, d, d), less the directions that rounding made."""
    values, vectors = np.linalg.eigh(cov)
    noise = np.maximum(-2 * values[:, :1], 1e-15 * np.sqrt(cov.shape[1]) * values[:, -1:])
    kept = values > noise
    roots = vectors * np.sqrt(np.where(kept, values, 0))[:, None, :]
    return np.ascontiguousarray(roots[:, :, ::-1][:, :, : kept.sum(axis=1).max()])


def has_clear_rank(corr: Array) -> bool:
    """Whether k constraints with the correlations (k, k) are independent beyond rounding."""
    return bool((np.linalg.eigvalsh(corr) * len(corr) > _CLEAR).all())


def implied_pins(corr: Array, values: Array) -> tuple[Array, bool]:
    """Of k coordinates fixed at `values`, those that the others determine, and if they agree."""
    triangle, order = qr(corr, mode="r", pivoting=True)
    kept, implied = np.split(order, [np.count_nonzero(np.abs(np.diag(triangle)) > 1e-11)])
    independent = corr[np.ix_(kept, kept)]
    predicted = corr[np.ix_(implied, kept)] @ np.linalg.solve(independent, values[kept])
    agree = np.allclose(predicted, values[implied], rtol=1e-7, atol=1e-7)
    if not agree and not has_clear_rank(independent):
        raise ValueError(
            "cov is singular to rounding, and only the directions that rounding hides could meet "
            "these limits. Add jitter: a small multiple of the identity, such as 1e-8 of the "
            "variances."
        )
    return implied, agree
