"""A prior whose coordinates each combine a few latent variables, which have a sparse precision."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthantsk._engine.methods.propagation.supernodal import Cholesky, Layout
from orthantsk._typing import Array


class SparsePattern:
    """All that stays the same as the parameters change.

    Coordinate i combines the latents `members[i]`. The entries of `links` are those of the
    precision that may differ from 0.
    """

    def __init__(self, members: Array, links: sparse.coo_array) -> None:
        self.members, self.rows, self.columns = members, links.row, links.col
        pairs = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        rows, columns = np.append(self.rows, pairs[0]), np.append(self.columns, pairs[1])
        self.layout = Layout(sparse.csr_array((np.ones(len(rows)), (rows, columns)), links.shape))
        self.of_links = self.layout.places(self.rows, self.columns)
        self.of_pairs = self.layout.places(*pairs)


class Precision:
    """Of the latents, with one of the `entries` for each of the pattern's links."""

    def __init__(self, pattern: SparsePattern, entries: Array) -> None:
        self.pattern, self.packed = pattern, pattern.layout.packed(pattern.of_links, entries)
        self.cholesky = Cholesky(pattern.layout, self.packed.copy())

    def covariances(self) -> Array:
        """One for each link."""
        return self.cholesky.inverse[self.pattern.of_links]


class SparsePosterior:
    """`with_members` (n, k) has each coordinate's covariances with its own latents.

    The derivatives are those of log P, once the sites match.
    """

    def __init__(self, prior: SparsePrior, tau: Array, nu: Array) -> None:
        self.prior, self.tau, self.nu = prior, tau, nu
        pattern, loadings = prior.precision.pattern, prior.loadings
        products = np.einsum("n,ni,nj->nij", tau, loadings, loadings)
        packed = pattern.layout.packed(pattern.of_pairs, products)
        packed += prior.precision.packed
        cholesky = Cholesky(pattern.layout, packed)
        self.log_det = cholesky.log_det - prior.precision.cholesky.log_det
        pulls = (nu[:, None] * loadings).ravel()
        pulls = np.bincount(pattern.members.ravel(), pulls, len(pattern.layout.order))
        self.latent_mean, self.inverse = cholesky.solve(pulls), cholesky.inverse
        self.mean = np.einsum("ni,ni->n", loadings, self.latent_mean[pattern.members])
        self.with_members = np.einsum("nij,nj->ni", self.inverse[pattern.of_pairs], loadings)
        self.variance = np.einsum("ni,ni->n", loadings, self.with_members)

    def covariances(self, rows: Array, columns: Array) -> Array:
        """Of pairs of latents that have a link or a coordinate in common."""
        return self.inverse[self.prior.precision.pattern.layout.places(rows, columns)]

    def grad_loadings(self) -> Array:
        means = self.latent_mean[self.prior.precision.pattern.members]
        residual = self.nu - self.tau * self.mean
        return np.asarray(residual[:, None] * means - self.tau[:, None] * self.with_members)

    def grad_precision(self) -> Array:
        """In each of its entries."""
        precision, mean = self.prior.precision, self.latent_mean
        pattern = precision.pattern
        moments = self.inverse[pattern.of_links] + mean[pattern.rows] * mean[pattern.columns]
        return np.asarray(precision.covariances() - moments) / 2


@dataclass(kw_only=True)
class SparsePrior:
    precision: Precision
    loadings: Array
    """(n, k): the weights of each coordinate's latents."""
    noise: float
    least_tau: Array | float = 0.0

    def given(self, tau: Array, nu: Array) -> SparsePosterior:
        return SparsePosterior(self, tau, nu)
