"""Nearly singular covariances, as singular ones whose limits a faint noise shifts.

In a Cholesky factor of such a matrix some steps have tiny conditional deviations. Their masses jump
from 0 to 1, and quasi-random points lose their advantage. If those steps' normals are drawn first,
their limits bound the other steps, as in a singular problem, and the weights are continuous. This
changes the order of integration and approximates nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.interface import Limits
from orthantsk._engine.stacks import take_rows
from orthantsk._kernels.ordering import order_roots
from orthantsk._typing import Array, Poll


@dataclass(frozen=True)
class Jittered(Dense):
    """A free node for each noise, and then the d coordinates.

    Which directions count as noise depends on the order, so only the factor links the noises to the
    coordinates. `cov` can leave those links out, since no site acts on a free node.
    """

    root: Array
    """(n, d, d): the eigenvectors times their deviations, with the faint ones first."""

    @classmethod
    def of(cls, cov: Array, root: Array, n_noises: int) -> Jittered:
        padded = np.tile(np.eye(n_noises + cov.shape[1]), (len(cov), 1, 1))
        padded[:, n_noises:, n_noises:] = cov
        return cls(padded, root)

    def take(self, rows: Array) -> Jittered:
        return take_rows(self, rows)

    def factorise(
        self, limits: Limits, gibson: Array, poll: Poll, preset: Array | None = None
    ) -> DenseFactor:
        n, size = self.root.shape[:2]
        rows, k = np.arange(n)[:, None], self.size - size
        nodes = np.tile(np.arange(self.size, dtype=np.intp), (n, 1))
        preset = nodes[:, :size] if preset is None else preset[preset >= k].reshape(n, size) - k

        # The order is that of the singular problem. Rounding blurs which constraints are dependent,
        # so variances up to `ignored` count as 0. That is too small to drop a whole direction.
        eigenvalues = (self.root**2).sum(axis=1)
        ignored = np.minimum(eigenvalues[:, k - 1], eigenvalues[:, k] / (2 * size))
        own_limits = tuple(np.ascontiguousarray(x[:, k:]) for x in limits)
        singular = np.ascontiguousarray(self.root[rows, preset, k:])
        order, _, starts = order_roots(singular, own_limits, preset, gibson, poll, ignored)

        # Cholesky's factor in that order, by QR, which is stable however small its pivots are.
        triangle = np.asarray(np.linalg.qr(self.root[rows, order].transpose(0, 2, 1), "r"))
        triangle *= np.sign(triangle.diagonal(0, 1, 2))[:, :, None]
        leads = np.zeros((n, size), dtype=bool)
        leads[rows, starts[:, :-1]] = True
        noises_first = triangle[rows, leads.argsort(axis=1, kind="stable")].transpose(0, 2, 1)
        own = np.tile(np.eye(k, size), (n, 1, 1))
        return DenseFactor(
            order=np.hstack([nodes[:, :k], k + order]),
            starts=np.hstack([nodes[:, :k], k + starts]),
            matrix=np.ascontiguousarray(np.hstack([own, noises_first])),
            n_noises=k,
        )
