"""Random covariances of awkward kinds, each with a root from which to simulate it plainly."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.gaussian_process.kernels import RBF, Matern

from orthantsk import OrthantProblem

LARGEST = 30  # coordinates
MOST_NORMALS = LARGEST + 6  # columns of a root


class Structure(NamedTuple):
    root: np.ndarray
    """The normal vector is `root` times independent standard normals."""
    build: Callable[..., OrthantProblem]
    """Takes the limits, the mean and the law as keywords."""
    constraints: np.ndarray | None = None
    """If there is one, the limits are on this matrix times the vector."""


def _size(rng):
    return int(np.exp(rng.uniform(np.log(2), np.log(LARGEST + 1))))


def _from_root(root):
    return Structure(root, partial(OrthantProblem, root @ root.T))


def _root_of(cov):
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0))


def _loadings(rng, size, rank):
    """Whole numbers half the time, which makes rows that repeat or oppose one another."""
    if rng.random() < 0.5:
        return rng.standard_normal((size, rank))
    loadings = rng.integers(-3, 4, (size, rank)).astype(float)
    loadings[~loadings.any(axis=1), 0] = 1
    return loadings


def dense(rng):
    size = _size(rng)
    root = rng.standard_normal((size, size + rng.integers(0, 7)))
    root[:, 0] += rng.choice([0, 1, 3]) * np.sqrt(size) * rng.choice([1, 1, 1, -1], size)
    return _from_root(root * 10 ** rng.uniform(-1, 1, (size, 1)))


def low_rank(rng):
    """With jitter, or singular."""
    size = max(_size(rng), 3)
    loadings = _loadings(rng, size, rng.integers(1, min(size, 5)))
    if rng.random() < 0.3:
        return _from_root(loadings)
    return _from_root(np.hstack([loadings, 10 ** rng.uniform(-5, -0.5) * np.eye(size)]))


def kernel(rng):
    points = rng.random((max(_size(rng), 4), rng.integers(1, 3)))
    length, nugget = 10 ** rng.uniform(-1, 0.3), 10 ** rng.uniform(-8, -1)
    function = RBF(length) if rng.random() < 0.6 else Matern(length, nu=2.5)
    root = _root_of(function(points) + nugget * np.eye(len(points)))
    if rng.random() < 0.6:
        return _from_root(root)
    return Structure(root, partial(OrthantProblem.from_kernel, function, points, nugget=nugget))


def factors(rng):
    size = _size(rng)
    loadings = _loadings(rng, size, rng.choice([1, 1, 2, 3]))
    noise = 10 ** (rng.uniform(-5, 0) + rng.uniform(-0.5, 0.5, size))
    root = np.hstack([loadings, np.diag(np.sqrt(noise))])
    return Structure(root, partial(OrthantProblem.from_factors, loadings, noise))


def chain(rng):
    size = _size(rng)
    coef = np.full(size, rng.choice([-0.95, 0.5, 0.99, 1.0]))
    if rng.random() < 0.5:
        coef = rng.uniform(-1.1, 1.1, size)
    scale = 10 ** (rng.uniform(-1.5, 0) + rng.choice([0, 1]) * rng.uniform(-0.5, 0.5, size))
    scale[0] = 1
    whitening = (np.eye(size) - np.diag(coef[1:], -1)) / scale[:, None]
    root = np.linalg.inv(whitening)
    if rng.random() < 0.3:
        precision = sparse.csr_array(whitening.T @ whitening)
        return Structure(root, partial(OrthantProblem.from_precision, precision))
    return Structure(root, partial(OrthantProblem.from_markov, coef, scale))


def constraints(rng):
    size = rng.integers(2, 9)
    root = rng.standard_normal((size, size + 2))
    matrix = _loadings(rng, rng.integers(1, 3 * size), size)
    return Structure(root, partial(OrthantProblem.from_constraints, matrix, root @ root.T), matrix)


STRUCTURES = {f.__name__: f for f in (dense, low_rank, kernel, factors, chain, constraints)}
