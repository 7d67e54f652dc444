"""A prior that is a covariance matrix, observed with noise of variance 1."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from orthantsk._engine.model.box import SingularError
from orthantsk._typing import Array


class DensePosterior:
    """All follows from the matrix I + sqrt(tau) cov sqrt(tau), which is regular if cov is not."""

    def __init__(self, cov: Array, tau: Array, nu: Array) -> None:
        self.root = np.sqrt(tau)
        matrix = cov * self.root
        matrix *= self.root[:, None]
        matrix.flat[:: len(cov) + 1] += 1
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed or not np.isfinite(factor.diagonal()).all():
            raise SingularError("the covariance is not positive semidefinite")
        self.log_det = 2 * float(np.log(factor.diagonal()).sum())
        self.whitening = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        self.weights = self.root * (self.whitening @ (nu / self.root) @ self.whitening)
        self.mean = cov @ self.weights
        left = np.einsum("ij,ij->j", self.whitening, self.whitening)
        self.variance = np.maximum(1 - left, 0) / tau

    def grad_cov(self) -> Array:
        """The derivative of log P, once the sites match."""
        found = lapack.dlauum(self.whitening, lower=True)[0].T
        found += np.triu(found, 1).T
        found *= self.root
        found *= -self.root[:, None] / 2
        found += np.outer(self.weights / 2, self.weights)
        return np.asarray(found)


class DensePrior:
    noise = 1.0

    def __init__(self, cov: Array) -> None:
        self.cov = cov
        # The variances are divided by tau. So weak a site has no effect on anything else.
        self.least_tau: Array | float = 1e-8 / (np.abs(cov.diagonal()) + 1)

    def given(self, tau: Array, nu: Array) -> DensePosterior:
        return DensePosterior(self.cov, tau, nu)
