"""The derivatives in a factor model's `loadings` and `noise`."""

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.tasks.structured.interface import Linear, Structure
from orthantsk._typing import Array, Poll


@dataclass(frozen=True)
class FactorArguments(Structure):
    entrywise = ("noise",)

    table: Array
    """(d, k + 1): the loadings, then the noise's deviation."""
    is_vector: bool
    """Whether the loadings of one factor were given without their second axis."""

    def _shaped(self, loadings: Array) -> Array:
        return loadings[..., 0] if self.is_vector else loadings

    def from_graph(
        self, names: tuple[str, ...], log_noise: Linear, coef: Linear, poll: Poll
    ) -> dict[str, Linear]:
        size, rank = self.table[:, :-1].shape
        sd = self.table[:, -1]
        loadings = coef.each(lambda x: x[..., -size * rank :].reshape(*x.shape[:-1], size, rank))
        return {
            "loadings": loadings.each(self._shaped),
            "noise": log_noise.each(lambda x: x[..., rank:]).times(0.5 / sd).times(1 / sd),
        }

    def from_matrix(self, names: tuple[str, ...], cov: Linear, poll: Poll) -> dict[str, Linear]:
        twice = 2 * self.table[:, :-1]
        return {
            "loadings": Linear(cov.rows @ twice, cov.bound @ np.abs(twice)).each(self._shaped),
            "noise": cov.each(lambda x: x.diagonal(0, -2, -1)),
        }

    def unit(self, name: str, sd: Array) -> Array:
        return sd * self.table[:, -1] if name == "noise" else self._shaped(sd[:, None])
