"""Test statistics that are contrasts of one vector. Their correlations are formed only if asked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import betaln, log_ndtr, ndtri_exp, stdtr, stdtrit

from orthantsk._engine.model.gaussians.dense.gaussian import correlations, deviations
from orthantsk._engine.model.gaussians.dense.rank import roots
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.model.laws.student import Student
from orthantsk._typing import Array


def contrast_variances(contrasts: sparse.csr_array, cov: Array) -> Array:
    """The diagonal of contrasts @ cov @ contrasts.T."""
    step = max(2**20 // len(cov), 1)
    parts = (contrasts[start : start + step] for start in range(0, contrasts.shape[0], step))
    return np.concatenate([part.multiply(part @ cov).sum(axis=1) for part in parts])


def _log_student_tail(df: float, level: Array) -> Array:
    """Where SciPy's underflows, from the continued fraction of the incomplete beta function."""
    found = np.log(stdtr(df, -np.minimum(level, 1e150)))
    far = (found < -600) | (level > 1e100)
    if far.any():
        log_x = -np.logaddexp(0, 2 * np.log(level[far]) - np.log(df))
        a, x, rest = df / 2, np.exp(log_x), 1.0
        for n in range(40, 0, -1):
            odd = -(a + n - 1) * (a + n - 0.5) * x / ((a + 2 * n - 2) * (a + 2 * n - 1))
            even = n * (0.5 - n) * x / ((a + 2 * n - 1) * (a + 2 * n))
            rest = 1 + odd / (1 + even / rest)
        found[far] = a * log_x + np.log(-np.expm1(log_x)) / 2 - np.log(df * rest) - betaln(a, 0.5)
    return found


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """`contrasts` (m, K) times a centred normal or Student vector. Each has the deviation 1."""

    contrasts: sparse.csr_array
    cov: Array
    law: ScaleLaw
    two_sided: bool
    """Whether it is their absolute values that count."""

    def __len__(self) -> int:
        return int(self.contrasts.shape[0])

    @property
    def df(self) -> float | None:
        return self.law.df if isinstance(self.law, Student) else None

    def corr(self) -> Array:
        product = self.contrasts @ (self.contrasts @ self.cov).T
        product = ((product + product.T) / 2)[None]
        return correlations(product, deviations(product))[0]

    def factors(self) -> tuple[Any, Array | None]:
        """Matrices whose product takes the fewest standard normals to the statistics.

        The second is None unless the first is sparse.
        """
        m, size = self.contrasts.shape
        if m <= 2 * size:
            return roots(self.corr()[None])[0], None
        sd = deviations(self.cov[None])
        root = sd[0, :, None] * roots(correlations(self.cov[None], sd))[0]
        if self.contrasts.nnz < m * size / 16:
            return self.contrasts, root
        left, sizes, _ = np.linalg.svd(self.contrasts @ root, full_matrices=False)
        kept = sizes > 1e-8 * sizes[0]
        return left[:, kept] * sizes[kept], None

    def log_tail(self, level: Array) -> Array:
        """The log chance that any one statistic exceeds each level: its plain p-value."""
        found = log_ndtr(-level) if self.df is None else _log_student_tail(self.df, level)
        return np.minimum(found + np.log(2) * self.two_sided, 0)

    def level_at(self, tail: float) -> float:
        """The level at which the plain p-value is `tail`."""
        tail /= 1 + self.two_sided
        return -float(ndtri_exp(np.log(tail)) if self.df is None else stdtrit(self.df, tail))
