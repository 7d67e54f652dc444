"""The mean or the covariance of truncated laws, with errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Moments:
    """Arrays (n, d) for the mean, which has order 1, and (n, d, d) for the covariance."""

    value: Array
    error: Array
    """Infinite for a problem that was not resolved."""
    mean_inverse_square: Array
    """(n,): the mean of 1 / r**2 given the event. Only the exact methods find it."""

    @classmethod
    def unknown(cls, n: int, size: int, order: int) -> Moments:
        shape = (n,) + (size,) * order
        return cls(
            value=np.zeros(shape), error=np.full(shape, np.inf), mean_inverse_square=np.ones(n)
        )

    @property
    def resolved(self) -> Array:
        """Which problems (n,) have finite errors throughout."""
        return self.error.reshape(len(self.error), -1).max(axis=1) < np.inf
