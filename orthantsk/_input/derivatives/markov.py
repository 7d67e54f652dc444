"""The derivatives in a chain's `coef` and `scale`."""

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.tasks.structured.interface import Linear, Structure
from orthantsk._input.derivatives.graph import from_matrix_to_graph
from orthantsk._typing import Array, Poll


@dataclass(frozen=True)
class MarkovArguments(Structure):
    process: Autoregression

    def from_graph(
        self, names: tuple[str, ...], log_noise: Linear, coef: Linear, poll: Poll
    ) -> dict[str, Linear]:
        return {
            "coef": coef.each(lambda x: np.insert(x, 0, 0, axis=-1)),  # the first is not used
            "scale": log_noise.times(1 / self.process.noise[0]),
        }

    def from_matrix(self, names: tuple[str, ...], cov: Linear, poll: Poll) -> dict[str, Linear]:
        return self.from_graph(names, *from_matrix_to_graph(self.process, cov), poll)

    def unit(self, name: str, sd: Array) -> Array:
        scale = self.process.noise[0]
        return scale if name == "scale" else scale / np.roll(sd, 1)
