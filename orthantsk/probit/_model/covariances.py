"""The covariances of errors. `factors.py` and `random_effects.py` have the other blocks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.events import involved, limits, normal_interval
from orthantsk.probit._data.periods import typical_gap
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.model import Model, Parts, lags, powers
from orthantsk.probit._model.structure import (
    Block,
    Entry,
    Unidentified,
    entries,
    never_together,
    triangle,
)

_COMPLETION_SWEEPS = 30  # they need not converge, since the likelihood does not depend on them
_LEAST_EIGENVALUE = 0.1  # of the correlations at the start
_FIRST_CORRELATION = 0.3  # between a group's successive rows, at the start
_LONGEST_GAP = 1e6  # periods


def residual_correlations(sample: Sample, model: Model) -> Array:
    """A first-order estimate of the errors' correlations, which need not be positive definite."""
    _, low, high = normal_interval(*limits(sample.events, model.means(sample.X), model.thresholds))
    residuals = low - high
    weighted = residuals * sample.weights[:, None]
    information = (weighted * residuals).T @ residuals**2
    corr = np.clip(weighted.T @ residuals / np.maximum(information, 1e-300), -0.9, 0.9)
    np.fill_diagonal(corr, 1)
    return np.asarray(corr)


def _theta_of(cov: Array) -> Array:
    """The parameters of `Unstructured` that give its correlations."""
    root = np.linalg.cholesky(cov)
    return (root / np.diag(root)[:, None])[np.tril_indices(len(cov), -1)]


class Unstructured(Block):
    """Any correlation matrix, by a Cholesky factor whose rows are scaled to length 1."""

    def __init__(self, outcomes: Sequence[str]) -> None:
        self.size, self.reported = len(outcomes), entries("correlation", "corr", outcomes, 1)

    def parts(self, theta: Array) -> Parts:
        root = np.eye(self.size) + triangle(theta, self.size, -1)
        root = root / np.sqrt((root * root).sum(axis=1, keepdims=True))
        return {"correlation": np.where(lags(self.size), root @ root.T, 1)}

    def for_search(self, sample: Sample, model: Model) -> tuple[Block, Array]:
        values, vectors = np.linalg.eigh(residual_correlations(sample, model))
        return self, _theta_of(vectors * np.maximum(values, _LEAST_EIGENVALUE) @ vectors.T)

    def unidentified(self, sample: Sample, model: Model) -> list[Unidentified]:
        pairs = never_together(involved(sample.events, self.size))
        return [Unidentified(pair, self._unit_vector(pair)) for pair in pairs]

    def completed(self, theta: Array, sample: Sample) -> Array:
        """The completion of largest determinant: each such pair is independent given the rest."""
        pairs = never_together(involved(sample.events, self.size))
        corr = self.parts(theta)["correlation"]
        for i, j in pairs * _COMPLETION_SWEEPS:
            precision = np.linalg.inv(corr)
            step = precision[i, j] / (precision[i, i] * precision[j, j] - precision[i, j] ** 2)
            corr[i, j] = corr[j, i] = corr[i, j] + step
        return _theta_of(corr)


class Exchangeable(Block):
    """One correlation for all pairs."""

    def __init__(self, outcomes: Sequence[str]) -> None:
        self.size, self.reported = len(outcomes), [Entry("corr", "correlation", (0, 1))]

    def parts(self, theta: Array) -> Parts:
        odds = np.exp(2 * theta[0])
        return {"correlation": np.where(lags(self.size), (odds - 1) / (odds + self.size - 1), 1)}


class Autoregressive(Exchangeable):
    """A correlation that is a power of the distance between two outcomes."""

    def parts(self, theta: Array) -> Parts:
        return {"correlation": powers(np.tanh(theta[0]), self.size)}


class Differences(Block):
    """The covariance of the `others`' errors less the base's. Number `fixed` has variance 2.

    At theta = 0, and always unless it is `free`, it is that of independent errors of variance 1.
    """

    def __init__(self, others: Sequence[str], fixed: int, free: bool) -> None:
        self.size, self.fixed = len(others), fixed
        found = entries("covariance", "cov", others, 0) if free else []
        self.reported = [entry for entry in found if entry.place != (fixed, fixed)]
        self.start = np.linalg.cholesky(np.eye(self.size) + 1)
        self.rows = np.insert(np.arange(1, self.size), fixed, 0)

    def parts(self, theta: Array) -> Parts:
        if not self.reported:
            return {"covariance": np.eye(self.size) + 1.0}
        change = triangle(np.append(0, theta), self.size)
        root = np.where(lags(self.size), self.start + change, self.start * np.exp(change))
        cov = root[self.rows] @ root[self.rows].T
        cov[self.fixed, self.fixed] = 2
        return {"covariance": cov}

    def unidentified(self, sample: Sample, model: Model) -> list[Unidentified]:
        """The variance of a difference is identified only if both alternatives occur together."""
        found, own = [], np.delete(np.eye(self.size + 1), model.base or 0, axis=1)
        for pair in never_together(involved(sample.events, self.size + 1)) if self.reported else []:
            # How the differences' covariance moves with the covariance of this pair's errors.
            first, second = (own[j] - (j == model.base) for j in pair)
            change = np.outer(first, second) + np.outer(second, first)
            if not change[
                self.fixed, self.fixed
            ]:  # otherwise the model's scale is unidentified too
                found.append(Unidentified(pair, np.array([change[x.place] for x in self.reported])))
        return found


class Serial(Block):
    """The autocorrelation of a group's errors from one period to the next."""

    def __init__(self, sample: Sample) -> None:
        self.reported = [Entry("ar_coef", "ar_coef", ())]
        self.gap = typical_gap(sample.time, np.asarray(sample.groups))
        if sample.n_units == len(sample.X):
            raise ValueError('Every group has a single row, so serial="ar1" has nothing to fit.')
        if self.gap > _LONGEST_GAP:
            raise ValueError(
                f"A group's rows are typically {self.gap:.3g} periods apart, so the correlation "
                "over one period cannot be told from 1. Count time in a longer unit."
            )

    def for_search(self, sample: Sample, model: Model) -> tuple[Block, Array]:
        """If few rows are one period apart, the likelihood is flat at 0."""
        return self, np.arctanh([_FIRST_CORRELATION ** (1 / self.gap) if self.gap > 1 else 0.0])

    def parts(self, theta: Array) -> Parts:
        return {"ar_coef": np.tanh(theta[0])}
