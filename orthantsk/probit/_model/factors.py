"""Correlations from a few factors: loadings loadings', off the diagonal.

Rotating the factors changes nothing, so an anchor outcome fixes each. Factor 0 passes through the
outcome that the factors explain best, factor 1 through the one with the most left, and so on. An
anchor loads positively on its own factor, and not at all on later ones.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from orthantsk._typing import Array
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.covariances import Unstructured, residual_correlations
from orthantsk.probit._model.model import Model, Parts, lags
from orthantsk.probit._model.structure import Block, Entry

_MOST_EXPLAINED = 0.8  # of an outcome's variance, at the start
_LEAST_EIGENVALUE = 0.05  # at the start, since the gradient is 0 at a factor without loadings


def _anchors(loadings: Array) -> Array:
    return qr(loadings.T, mode="r", pivoting=True)[1][: loadings.shape[1]]


def _rotated(loadings: Array, anchors: Array) -> Array:
    """Rotate to the anchors by Gram-Schmidt, which unlike LAPACK's QR allows a complex step."""
    axes = loadings[anchors]
    for k in range(len(axes)):
        axes[k] -= axes[:k] @ axes[k] @ axes[:k]
        axes[k] /= np.sqrt(axes[k] @ axes[k] + 1e-300)
    return loadings @ axes.T


def _rough_loadings(sample: Sample, model: Model, n_factors: int) -> Array:
    """Principal-axis factoring of the residuals' correlations."""
    corr = residual_correlations(sample, model)
    explained = np.full(len(corr), 0.4)
    for _ in range(10):
        np.fill_diagonal(corr, np.minimum(explained, _MOST_EXPLAINED))
        values, vectors = np.linalg.eigh(corr)
        values = np.maximum(values[-n_factors:], _LEAST_EIGENVALUE)
        loadings = vectors[:, -n_factors:] * np.sqrt(values)
        explained = np.square(loadings).sum(axis=1)
    return loadings / np.sqrt(np.maximum(explained / _MOST_EXPLAINED, 1))[:, None]


class Factors(Block):
    """An outcome's parameters are its loadings over the standard deviation of its unique error."""

    def __init__(self, outcomes: Sequence[str], anchors: Array) -> None:
        self.outcomes, self.anchors = outcomes, anchors
        self.free = np.ones((len(outcomes), len(anchors)), dtype=bool)
        self.free[anchors] = np.tri(len(anchors), dtype=bool)
        self.reported = [
            Entry(f"loading[{outcomes[j]}, {k}]", "loadings", (j, k))
            for j, k in np.argwhere(self.free).tolist()
        ]

    def parts(self, theta: Array) -> Parts:
        ratios = np.zeros(self.free.shape, dtype=theta.dtype)
        ratios[self.free] = theta
        return {"loadings": ratios / np.sqrt(1 + (ratios * ratios).sum(axis=1, keepdims=True))}

    def for_search(self, sample: Sample, model: Model) -> tuple[Block, Array]:
        loadings = _rough_loadings(sample, model, len(self.anchors))
        block = Factors(self.outcomes, _anchors(loadings))
        noise = np.sqrt(1 - np.square(loadings).sum(axis=1, keepdims=True))
        return block, (_rotated(loadings, block.anchors) / noise)[block.free]

    def for_report(self, theta: Array) -> Block:
        return _Anchored(self, _anchors(self.parts(theta)["loadings"]))


def ratio_hessians(loadings: Array, grad_loadings: Array, grad_noise: Array) -> Array:
    """The chain rule's term (J, q, q) for the curvature of the parameterisation of `Factors`.

    For each outcome it is the Hessian, in that outcome's theta, of
    loadings @ grad_loadings + unique variance * grad_noise, with both gradients held fixed.
    """
    noise = 1 - np.square(loadings).sum(axis=1)[:, None, None]
    square, identity = loadings[:, :, None] * loadings[:, None], np.eye(loadings.shape[1])
    cross = grad_loadings[:, :, None] * loadings[:, None]
    found = cross.trace(0, 1, 2)[:, None, None] * (3 * square - identity)
    found -= cross + cross.swapaxes(1, 2)
    found += grad_noise[:, None, None] * noise * (8 * square - 2 * identity)
    return noise * found


class _Anchored(Factors):
    """The factors of a search, rotated to the anchors of its result."""

    def __init__(self, searched: Factors, anchors: Array) -> None:
        super().__init__(searched.outcomes, anchors)
        self.searched = searched

    def parts(self, theta: Array) -> Parts:
        loadings = _rotated(self.searched.parts(theta)["loadings"], self.anchors)
        return {"loadings": np.where(self.free, loadings, 0)}


class _TooFewForAFactor(Unstructured):
    """One or two outcomes. Two share their correlation equally."""

    def parts(self, theta: Array) -> Parts:
        parts = super().parts(theta)
        corr = parts["correlation"].real[0] * lags(self.size)[0]
        size = np.sqrt(np.abs(corr[-1]))
        return parts | {"loadings": np.where(corr < 0, -size, size)[:, None]}


def factor_block(outcomes: Sequence[str], n_factors: int) -> Block:
    size = len(outcomes)
    if size < 3 and n_factors == 1:
        return _TooFewForAFactor(outcomes)
    most = max((k for k in range(size) if (size - k) ** 2 >= size + k), default=0)
    if n_factors > most:
        raise ValueError(
            f"n_factors={n_factors} has more loadings than {size} outcomes have correlations. Use "
            f'at most {max(most, 1)}, or correlation="unstructured".'
        )
    return Factors(outcomes, np.arange(n_factors))
