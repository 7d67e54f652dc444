"""The events, in blocks that share their latents."""

from __future__ import annotations

from dataclasses import dataclass

from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class LatentBoxes:
    """The events `lower` < `loadings` u + e < `upper`, for u of q standard normals.

    Each of the n events has b blocks of m coordinates, with independent errors e. A coordinate
    without limits must be uncorrelated with the others.
    """

    loadings: Array
    """(n, b, m, q)"""
    cov: Array
    """(n, b, m, m): the covariance of each block's errors."""
    lower: Array
    """(n, b, m), as is `upper`."""
    upper: Array

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def n_latents(self) -> int:
        return self.loadings.shape[3]

    @property
    def n_draws(self) -> int:
        """How many errors one event simulates: all but the last of each block."""
        return self.lower.shape[1] * (self.lower.shape[2] - 1)
