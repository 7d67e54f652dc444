"""A Gaussian process at new points, given draws of the utilities at those of its fit.

Given the utilities the process is normal, so a prediction is a weighted mean of closed forms.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import cKDTree
from scipy.special import log_ndtr, logsumexp, ndtr
from sklearn.utils import gen_batches

from orthantsk._typing import Array
from orthantsk.estimators.sampler import TruncatedMVTSampler
from orthantsk.probit._model.regions import regions
from orthantsk.problem import OrthantProblem

# Under Vecchia's approximation, the new points by one region are given the utilities around it.
_REGION, _AROUND = 250, 2000
_AT_ONCE = 512  # new points
_TINY = 1e-200  # a probability, below which it is summed as logs


def noisy_root(kernel: Any, points: Array) -> Array:
    """The Cholesky factor of the utilities' covariance."""
    return np.asarray(linalg.cholesky(kernel(points) + np.eye(len(points)), lower=True))


@dataclass(frozen=True, kw_only=True)
class Kriging:
    """Its fields are plain data, which a fitted model stores."""

    kernel: Any
    points: Array
    utilities: Array
    """(draws, points)"""
    weights: Array
    root: Array | None
    """From `noisy_root`, unless the fit was approximated."""
    n_neighbors: int | None

    def _neighbourhoods(self, X: Array) -> Iterator[tuple[Array, Array | slice, Array]]:
        """Some rows of X, the points that they are given, and the `noisy_root` of those."""
        if self.root is not None:
            yield np.arange(len(X)), slice(None), self.root
            return
        tree = cKDTree(self.points)
        nearest = tree.query(X)[1]
        for members in regions(self.points, _REGION):
            if len(rows := np.flatnonzero(np.isin(nearest, members))):
                distances = cKDTree(self.points[members]).query(self.points)[0]
                around = distances.argsort(kind="stable")[:_AROUND]
                yield rows, around, noisy_root(self.kernel, self.points[around])

    def _given(self, X: Array, utilities: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Some rows of X, their means (draws, rows) given the `utilities`, and variances."""
        for rows, around, root in self._neighbourhoods(X):
            known = utilities[:, around].astype(float)
            for some in (rows[batch] for batch in gen_batches(len(rows), _AT_ONCE)):
                whitened = linalg.solve_triangular(
                    root, self.kernel(self.points[around], X[some]), lower=True
                )
                variances = self.kernel.diag(X[some]) - np.square(whitened).sum(axis=0)
                coefficients = linalg.solve_triangular(root, whitened, lower=True, trans="T")
                yield some, known @ coefficients, np.maximum(variances, 0)

    def log_proba(self, X: Array) -> Array:
        """(n, 2): that the utility is negative, and that it is positive."""
        found = np.empty((len(X), 2))
        for rows, means, variances in self._given(X, self.utilities):
            # Only the rarer class is averaged, since that is the one that needs its digits.
            is_likely = self.weights @ means > 0
            scores = means * (np.where(is_likely, -1, 1) / np.sqrt(1 + variances))
            rare = self.weights @ ndtr(scores)
            log_rare, is_tiny = np.log(np.maximum(rare, _TINY)), rare < _TINY
            if is_tiny.any():
                log_rare[is_tiny] = logsumexp(
                    log_ndtr(scores[:, is_tiny]), 0, self.weights[:, None]
                )
            found[rows, 1 - is_likely], found[rows, 1 * is_likely] = log_rare, np.log1p(-rare)
        return found

    def moments(self, X: Array) -> tuple[Array, Array]:
        """The process's mean and variance."""
        mean, variance = np.empty((2, len(X)))
        for rows, means, variances in self._given(X, self.utilities):
            mean[rows] = self.weights @ means
            variance[rows] = variances + self.weights @ np.square(means - mean[rows])
        return mean, variance

    def sample(self, X: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """(n_samples, n). A draw of the prior is corrected by how far it misses the utilities."""
        n_known, points = len(self.points), np.vstack([self.points, X])
        noise = 1.0 * (np.arange(len(points)) < n_known)
        n_neighbors = self.n_neighbors or len(points)
        prior = OrthantProblem.from_kernel(
            self.kernel, points, n_neighbors=n_neighbors, nugget=noise
        )
        draws = TruncatedMVTSampler().fit(prior).sample(n_samples, rng)
        misses = (
            self.utilities[rng.choice(len(self.weights), n_samples, p=self.weights)]
            - draws[:, :n_known]
        )
        found = draws[:, n_known:].copy()
        for rows, means, _ in self._given(X, misses):
            found[:, rows] += means
        return found
