"""Utilities, or only their errors, that follow those of a unit's neighbours.

With the weights W and B = I - rho W, the errors are inv(B) times independent ones, and so have the
sparse precision B'B. In the lag model inv(B) multiplies the means too.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from orthantsk._engine.tasks.likelihood import Precision, SparsePattern, SparsePrior, propagate
from orthantsk._typing import Array
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.dependence import Approximation, Dependence, centred_limits
from orthantsk.probit._model.model import Model, Parts
from orthantsk.probit._model.structure import Block, Entry
from orthantsk.problem import OrthantProblem

_INSIDE = 0.9999  # of the range of rho. Nearer to its ends, the precision would lose its digits


class Autocorrelation(Block):
    """rho, whose size stays below the `limit`."""

    def __init__(self, limit: float) -> None:
        self.limit, self.reported = limit, [Entry("rho", "rho", ())]

    def parts(self, theta: Array) -> Parts:
        return {"rho": _INSIDE * self.limit * np.tanh(theta[0])}


class Spatial(Dependence):
    def __init__(self, weights: sparse.csr_array, is_lag: bool) -> None:
        self.weights, self.is_lag, n = weights, is_lag, weights.shape[0]
        reach = sparse.eye_array(n) + abs(weights).sign()
        self.links = links = sparse.coo_array(reach.T @ reach)
        self.pattern = SparsePattern(np.arange(n)[:, None], links)
        # The precision's entries are a quadratic in rho, with these coefficients.
        self.identity = 1.0 * (links.row == links.col)
        self.both_ways, self.squared = (
            np.ravel(sparse.csr_array(x)[links.row, links.col])
            for x in (weights + weights.T, weights.T @ weights)
        )

    def at(self, rho: float) -> Field:
        return Field(self, rho)

    def approximate(
        self, sample: Sample, model: Model, sites: Array | None, tolerance: float
    ) -> Approximation:
        field = self.at(_rho_of(model))
        means = field.spread(model.means(sample.X)[:, 0])
        prior = SparsePrior(precision=field.precision, loadings=np.ones((len(means), 1)), noise=0.0)
        found = propagate(prior, *centred_limits(sample, model, means), sites, tolerance)
        grad_means = field.spread_back(found.grad_mean)
        grad_rho = found.posterior.grad_precision() @ (
            2 * field.rho * self.squared - self.both_ways
        )
        grad_rho += self.is_lag * grad_means @ (self.weights @ means)
        return Approximation(found, grad_means, {"rho": grad_rho} if "rho" in model.parts else {})

    def problem(self, sample: Sample, model: Model) -> OrthantProblem:
        field = self.at(_rho_of(model))
        ends = centred_limits(sample, model, field.spread(model.means(sample.X)[:, 0]))
        precision = sparse.csr_array((field.entries, (self.links.row, self.links.col)))
        return OrthantProblem.from_precision(precision, *ends)


def _rho_of(model: Model) -> float:
    return float(model.parts.get("rho", 0))


class Field:
    """The utilities' law at one value of rho."""

    def __init__(self, spatial: Spatial, rho: float) -> None:
        self.spatial, self.rho = spatial, rho
        self.entries = spatial.identity - rho * spatial.both_ways + rho**2 * spatial.squared
        self.precision = Precision(spatial.pattern, self.entries)

    def errors(self, independent: Array) -> Array:
        """inv(B) times a vector."""
        pulled = independent - self.rho * (self.spatial.weights.T @ independent)
        return self.precision.cholesky.solve(pulled)

    def spread(self, own: Array) -> Array:
        """The mean utilities, from the part of them that is due to each unit's own columns."""
        return self.errors(own) if self.spatial.is_lag else own

    def spread_back(self, grad_means: Array) -> Array:
        """The transpose of `spread`."""
        if not self.spatial.is_lag:
            return grad_means
        solved = self.precision.cholesky.solve(grad_means)
        return np.asarray(solved - self.rho * (self.spatial.weights @ solved))

    @cached_property
    def deviations(self) -> Array:
        links, covariances = self.spatial.links, self.precision.covariances()
        return np.sqrt(np.bincount(links.row, covariances * self.spatial.identity))

    @cached_property
    def feedback(self) -> Array:
        """The diagonal of `spread`: how a unit's own columns move its own mean."""
        spatial = self.spatial
        if not spatial.is_lag:
            return np.ones(spatial.weights.shape[0])
        places = spatial.links.row, spatial.links.col
        covariances = sparse.csr_array((self.precision.covariances(), places))
        with_neighbors = covariances.multiply(spatial.weights).sum(axis=1)
        return np.asarray(covariances.diagonal() - self.rho * with_neighbors)
