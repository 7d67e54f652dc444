"""Conditioning a kernel at many points: Vecchia's approximation, with the observed points first.

An observed point then has only observed neighbours, so its density is one regression's.
"""

from __future__ import annotations

import numpy as np
import scipy
from scipy import sparse

from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.gaussians.sparse.stored import from_arrays
from orthantsk._engine.results.derivatives import length
from orthantsk._input import vecchia
from orthantsk._input.conditioning.interface import Given, Rounding, SingularBlockError
from orthantsk._input.conditioning.uncertain import EPSILON
from orthantsk._input.variables import Variables
from orthantsk._kernels.incomplete import sampled_variances
from orthantsk._typing import Array


class GivenVecchia(Given):
    """Points that are each one `variable` (d,), given `values` (n, k) where `observed` (d,)."""

    def __init__(
        self,
        variables: Variables,
        variable: Array,
        observed: Array,
        values: Array,
        n_neighbors: int,
    ) -> None:
        if (np.bincount(variable)[variable[observed]] > 1).any():
            raise SingularBlockError(0)
        first = np.isin(np.arange(len(variables)), variable[observed])
        # Every node keeps its whole nugget, since a latent one would have to be integrated out.
        self.regressions = found = vecchia.regressions(variables, n_neighbors, first, kept=1.0)
        self.node = found.order.argsort()[variable]
        self.free, self.pins = ~first[found.order], self.node[observed]
        self.others = np.flatnonzero(~observed)[None]
        self.sd = np.sqrt(found.variance)
        self.places = (self.free.cumsum() - 1)[self.node[~observed]]
        self.links = found.links[self.free][:, self.free]
        self.links.sort_indices()

        self.mode = np.zeros((len(values), len(variables)))
        self.mode[:, self.pins] = values
        predicted = (found.links @ self.mode.T).T
        self.normals = np.where(self.free, 0, self.mode - predicted) / self.sd
        self.mode[:, self.free] = self.spread(predicted[:, self.free])
        self.radius = length(self.normals, axis=1)
        self.log_volume = np.log(self.sd[self.pins]).sum(keepdims=True)
        self.shift = self.mode[:, self.node[~observed]]

    def spread(self, pushes: Array, backwards: bool = False) -> Array:
        """The free nodes (n, free) if each gets a push, or the adjoint of that map."""
        if not pushes.size:
            return pushes
        steps = sparse.eye_array(pushes.shape[1]) - self.links
        matrix = sparse.csr_matrix(steps.T if backwards else steps)
        return scipy.sparse.linalg.spsolve_triangular(matrix, pushes.T, lower=not backwards).T

    def terms(self, factor: Array) -> Array:
        """(n, k): each observed point's log density, up to a constant, at the scale `factor`."""
        return -np.log(self.sd[self.pins]) - (self.normals[:, self.pins] / factor[:, None]) ** 2 / 2

    def gaussian(self) -> Sparse:
        starts, parents = self.links.indptr.astype(np.intp), self.links.indices.astype(np.int32)
        coef, noise = self.links.data, self.sd[self.free]
        level = np.sqrt(sampled_variances(starts, parents, coef[None], noise[None])[0])
        arrays = {"starts": starts, "parents": parents, "coef": coef, "noise": noise}
        return Sparse(from_arrays(arrays | {"coordinates": self.places, "level": level}))

    def rounding(self, lower: Array, upper: Array, mean: Array) -> Rounding:
        found = self.regressions
        leverage = found.level**2 + found.links.multiply(found.links) @ found.level**2
        shares = 4 * EPSILON * leverage / found.variance  # of each conditional variance
        limited = np.isfinite(lower) | np.isfinite(upper)
        coarseness = EPSILON * np.abs(mean) * limited / self.sd[self.free][self.places]
        worst = shares.max(keepdims=True)
        return Rounding(
            log_volume=shares[self.pins].sum(keepdims=True),
            distance=worst,
            drift=worst * self.radius + np.hypot.reduce(coarseness, axis=1, initial=0),
            stretch=np.hypot.reduce(shares[self.free], initial=0, keepdims=True),
        )
