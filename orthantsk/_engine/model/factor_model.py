"""One Gaussian as a few factors plus independent noise, whether that was stated or not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._kernels.boxes import recognise
from orthantsk._kernels.loadings import recognise_factors
from orthantsk._typing import Array

_MOST_FACTORS = 3
_FAINT = 1e-13  # a factor that moves the coordinates by fewer of their noises is only rounding


class FactorModel(NamedTuple):
    """In the caller's units."""

    loadings: Array
    """(d, q)."""
    noise: Array
    """(d,): positive deviations."""
    misfit: float
    """The most by which the true correlations differ from the model's."""

    def take(self, coordinates: Array) -> FactorModel:
        return self._replace(loadings=self.loadings[coordinates], noise=self.noise[coordinates])

    def on_principal_axes(self) -> FactorModel | None:
        """With as few factors as will do, the strongest first, or None if they are too many."""
        _, strengths, axes = np.linalg.svd(self.loadings / self.noise[:, None], full_matrices=False)
        kept = strengths > _FAINT * np.sqrt(len(self.noise)) * strengths.max(initial=1)
        if np.count_nonzero(kept) > _MOST_FACTORS:
            return None
        return self._replace(loadings=self.loadings @ axes[kept].T)

    def error(self, log_prob: Array) -> Array:
        """What the misfit adds to the relative errors of probabilities."""
        leverage = (1 + (self.loadings**2).sum(axis=1) / self.noise**2).sum()
        return self.misfit * leverage * (1 - log_prob)


def _stated(gaussian: Sparse) -> FactorModel | None:
    process = gaussian.process
    if process.graph.kind != "factors":
        return None
    size = len(process.noise[0, gaussian.coordinates])
    n_factors = process.size - size
    loadings = process.coef[0, -size * n_factors :].reshape(size, n_factors)
    return FactorModel(loadings * process.noise[0, :n_factors], process.noise[0, n_factors:], 0.0)


def _recognised(gaussian: Gaussian) -> FactorModel | None:
    standard, (unit,) = gaussian.standardised()
    corr = standard.matrices("A factor model")
    loadings, noise, misfit = recognise(corr, False)
    if misfit[0] == np.inf and (several := recognise_factors(corr)):
        loadings, noise, misfit = several
    if misfit[0] == np.inf:
        return None
    loadings = unit[:, None] * loadings[0].reshape(len(unit), -1)
    return FactorModel(loadings, unit * noise[0], float(misfit[0]) + 2e-16 * loadings.any())


def factor_model(gaussian: Gaussian) -> FactorModel | None:
    """Of a stack of one, if it has that form with some noise in every coordinate."""
    model = _stated(gaussian) if isinstance(gaussian, Sparse) else _recognised(gaussian)
    return model if model is not None and model.noise.all() else None
