"""What the engine is asked to do. The estimators check these values first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthantsk._typing import Array

# The policies: which kinds of method an estimator lets `select.py` choose among.
POLICIES = AUTO, SIMULATION, QUADRATURE, PROPAGATION = "auto", "simulation", "quadrature", "ep"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None stands for an automatic choice in `alpha`, `block_size` and `n_moves`."""

    n_particles: int = 1024
    n_repeats: int = 10
    rtol: float | None = None
    max_points: int = 10_000_000
    tilt: str | None = "auto"
    reorder: bool = True
    qmc: bool = True
    ess_threshold: float = 0.0
    resampling: str = "systematic"
    move: str | None = None
    alpha: float | None = None
    block_size: int | None = None
    n_moves: int | None = None
    complement: bool = False
    """Whether the chance wanted is that of leaving the box."""
    equal_points: bool = False
    """Whether two simulations are compared at equal points, rather than in equal time."""
    policy: str = SIMULATION
    smooth: bool = False
    """Whether the value must be a smooth function of the numbers, and the gradient its own."""
    stated: bool = False
    """Whether dense boxes were made from a structure that the caller stated."""
    frozen: Any = None
    """What `select.freeze` returned, for one problem or for each of a stack. Never stored."""

    def for_rows(self, rows: range | Array) -> Settings:
        """For some problems of a stack. The frozen choices of a single problem serve for all."""
        if self.frozen is None:
            return self
        return replace(self, frozen=self.frozen.take(np.asarray(rows) * (len(self.frozen) > 1)))


DEFAULT_SMC = Settings(ess_threshold=0.5, move="gibbs")
AUTOMATIC = replace(DEFAULT_SMC, policy=AUTO)
