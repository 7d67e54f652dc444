"""Random data sets whose rows all depend on one another, simulated without the library."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import cKDTree
from sklearn.gaussian_process.kernels import RBF, Matern

from orthantsk import GaussianProcessProbit, MultivariateProbit, OrderedProbit, SpatialProbit


class Case(NamedTuple):
    model: Any
    X: np.ndarray
    y: np.ndarray
    arguments: dict
    """The others of `fit`."""
    truth: np.ndarray
    """As `params_`."""
    box: Callable
    """From such parameters to the dense covariance and limits of the utilities."""

    def fit(self):
        return self.model.fit(self.X, self.y, **self.arguments)


def _limits(y, cuts, means):
    edges = np.r_[-np.inf, cuts, np.inf]
    return edges[y] - means, edges[y + 1] - means


def nearest(rng, n, k):
    """Each of n random points gives equal weights to its k nearest."""
    points = rng.random((n, 2))
    columns = cKDTree(points).query(points, k + 1)[1][:, 1:].ravel()
    return sparse.csr_array((np.full(n * k, 1 / k), columns, k * np.arange(n + 1)), shape=(n, n))


def spatial(rng, n, kind="lag", rho=0.6, k=6, intercept=0.2):
    weights, X, coef = nearest(rng, n, k), rng.standard_normal((n, 2)), [1, -0.5]
    own, whitening = intercept + X @ coef, sparse.csc_array(sparse.eye_array(n) - rho * weights)
    means = spsolve(whitening, own) if kind == "lag" else own
    y = 1 * (means + spsolve(whitening, rng.standard_normal(n)) > 0)

    def box(params):
        spread, own = np.linalg.inv(np.eye(n) - params[-1] * weights), params[0] + X @ params[1:3]
        return spread @ spread.T, *_limits(y, 0, spread @ own if kind == "lag" else own)

    model = SpatialProbit(kind, random_state=0)
    return Case(model, X, y, {"neighbors": weights}, np.r_[intercept, coef, rho], box)


def crossed(rng, n, sizes=(60, 40), variances=(1.0, 0.4), cuts=(-0.2,), is_nested=False):
    """With one cut the outcome is binary. If nested, the first grouping lies within the second."""
    X, first = rng.standard_normal((n, 1)), rng.integers(sizes[0], size=n)
    groups = {"a": first, "b": first % sizes[1] if is_nested else rng.integers(sizes[1], size=n)}
    effects = (rng.normal(0, v**0.5, k)[x] for v, k, x in zip(variances, sizes, groups.values()))
    y = np.searchsorted(cuts, X[:, 0] + sum(effects) + rng.standard_normal(n))
    is_binary = len(cuts) == 1

    def box(params):
        cov = np.eye(n) + sum(v * (x[:, None] == x) for v, x in zip(params[-2:], groups.values()))
        slope, cuts = (params[1], -params[0]) if is_binary else (params[0], params[1:-2])
        return cov, *_limits(np.unique(y, return_inverse=True)[1], cuts, slope * X[:, 0])

    kind = MultivariateProbit if is_binary else OrderedProbit
    model = kind(random={"a": ["intercept"], "b": ["intercept"]}, random_state=0)
    truth = np.r_[-cuts[0], 1, variances] if is_binary else np.r_[1, cuts, variances]
    return Case(model, X, y, {"groups": groups}, truth, box)


def process(rng, n, amplitude=4.0, length=0.3, n_features=2, is_smooth=True):
    X, shape = rng.random((n, n_features)), RBF if is_smooth else Matern
    kernel = amplitude * shape(length)
    y = 1 * (np.linalg.cholesky(kernel(X) + np.eye(n)) @ rng.standard_normal(n) > 0)

    def box(params):
        return kernel.clone_with_theta(params)(X) + np.eye(n), *_limits(y, 0, 0)

    return Case(GaussianProcessProbit(1 * shape(1), random_state=0), X, y, {}, kernel.theta, box)


def awkward(seed):
    """A small case of any kind: with strong or no dependence, rare events, tiny groups."""
    rng = np.random.default_rng(seed)
    n = int(10 ** rng.uniform(1.4, 2.6))
    if seed % 3 == 0:
        rho, k = rng.choice([-0.9, -0.4, 0, 0.5, 0.8, 0.95]), rng.choice([1, 2, 6, 15])
        return "spatial", spatial(
            rng, n, str(rng.choice(["lag", "error"])), rho, k, rng.choice([0, 1]) * (1 - rho)
        )
    if seed % 3 == 1:
        sizes = rng.integers(6, n // 2), rng.integers(2, 6) * rng.choice([1, 1, 4])
        cuts = [(0,), (1.5,), (-1, 0, 1), (-0.05, 0.05)][rng.integers(4)]
        variances = rng.choice([0, 0.3, 1, 4, 16], 2)
        return "crossed", crossed(
            rng, n, sizes, variances, cuts, rng.random() < 0.3 and sizes[0] > 2 * sizes[1]
        )
    amplitude, length = 10 ** rng.uniform(-0.5, 2.5), 10 ** rng.uniform(-1.2, 0)
    return "process", process(rng, n, amplitude, length, rng.integers(1, 5), rng.random() < 0.5)
