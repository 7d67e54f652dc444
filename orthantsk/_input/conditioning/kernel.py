"""Conditioning a kernel afresh, since the law that a problem stores has no observed density."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from orthantsk._input import process
from orthantsk._input.conditioning.interface import Given
from orthantsk._input.conditioning.matrix import GivenMatrix
from orthantsk._input.conditioning.vecchia import GivenVecchia
from orthantsk._input.kernels import Kernel
from orthantsk._input.variables import Variables
from orthantsk._runtime import memory
from orthantsk._typing import Array

_N_PROBED = 16  # points


def probe(function: Any, points: Array) -> Array:
    """A few covariances, by which to notice later that a function has changed."""
    some = points[:: -(-len(points) // _N_PROBED)].copy()
    kernel = Kernel(function)
    return np.vstack([kernel.between(some, some), *kernel.variances(some)])


@dataclass(frozen=True, kw_only=True)
class StatedKernel:
    """The arguments of `from_kernel`."""

    function: Any
    points: Array
    nugget: Array
    n_neighbors: int

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> StatedKernel:
        function = arguments.get("kernel") or arguments.get("function")
        if function is None:
            raise ValueError(
                "The density of the observed points needs the kernel, which this problem lost when "
                "it was stored or copied. Make it again with from_kernel."
            )
        points = arguments["points"]
        if "probe" in arguments and not np.allclose(
            probe(function, points), arguments["probe"], rtol=1e-12, atol=0
        ):
            raise ValueError(
                "kernel gives other covariances than it did when this problem was made. Make the "
                "problem again with from_kernel."
            )
        nugget, n_neighbors = arguments["nugget"], arguments["n_neighbors"]
        return cls(function=function, points=points, nugget=nugget, n_neighbors=n_neighbors)

    def variables(self, kept: Array | slice) -> tuple[Variables, Array]:
        return Variables.at(Kernel(self.function), self.points[kept], self.nugget[kept])

    def matrix(self, kept: Array | slice = slice(None)) -> Array:
        variables, variable = self.variables(kept)
        memory.require(
            memory.DENSE_COPIES * len(variable) ** 2,
            f"The kernel's matrix at {len(variable)} points",
            "For a gradient, name its arguments in wrt.",
        )
        cov = variables.matrix()[np.ix_(variable, variable)]
        return (cov + cov.T) / 2

    def given(self, kept: Array, observed: Array, values: Array) -> tuple[Given, Given | None]:
        """The law of the `kept` points (d,) and, if that is approximate, a rougher one."""
        columns, laws = np.flatnonzero(kept), list[Given]()
        if len(columns) <= max(process._EXACT_GIVEN_DATA, self.n_neighbors + 1):
            laws.append(GivenMatrix(self.matrix(kept)[None], observed[None, kept], values))
        else:
            variables, variable = self.variables(kept)
            for n_neighbors in (2 * self.n_neighbors, self.n_neighbors):
                laws.append(GivenVecchia(variables, variable, observed[kept], values, n_neighbors))
        for law in laws:
            law.others = columns[law.others]
        return laws[0], laws[1] if len(laws) > 1 else None
