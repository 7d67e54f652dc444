"""Linear algebra on stacks of small blocks."""

import numpy as np

from orthantsk._engine.model.box import SingularError
from orthantsk._typing import Array


def flat(blocks: Array) -> Array:
    """(n, b, m, ...) as (n, b m, ...)."""
    return np.ascontiguousarray(blocks).reshape(len(blocks), -1, *blocks.shape[3:])


# LAPACK and matmul take a hundred times longer than arithmetic on matrices of one entry.


def product(left: Array, right: Array) -> Array:
    return left * right if left.shape[-1] == 1 else left @ right


def times(matrices: Array, vectors: Array) -> Array:
    return product(matrices, vectors[..., None])[..., 0]


def inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def cholesky(matrices: Array) -> Array:
    try:
        factor = np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise SingularError("the covariance is singular") from None
    if not (factor.diagonal(0, -2, -1) > 0).all():
        raise SingularError("the covariance is singular")
    return factor


def half_triangle(matrices: Array) -> Array:
    """The lower triangle with half the diagonal, as in the derivative of a Cholesky factor."""
    size = matrices.shape[-1]
    return matrices * (np.tri(size) - np.eye(size) / 2)
