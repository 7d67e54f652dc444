"""What the particle filter and the samplers may ask of a run's particles."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._typing import Array, Poll


class Rescaling(NamedTuple):
    """What multiplying each particle's r and Z by a factor rho (m,) would do."""

    sums: Array
    """(2, m). The log density of the draws so far is a constant plus sums @ (rho, rho ** 2)."""
    apply: Callable[[Array], None]
    """Multiplies Z by rho."""


class Paths(ABC):
    """The m particles of one run, as columns of `state`, with their scales r (m,).

    `row` is the run's problem in the plan, and `n_steps` the steps taken so far. The methods
    without them are for whole paths of a single problem.
    """

    def __init__(self, plan: Plan, state: Array, scale: Array) -> None:
        self.plan, self.state, self.scale = plan, state, scale

    def take(self, columns: Array) -> Paths:
        state = np.ascontiguousarray(self.state[: self.plan.factor.n_steps(), columns])
        return self.with_particles(state, self.scale[columns])

    @abstractmethod
    def with_particles(self, state: Array, scale: Array) -> Paths:
        """Other whole paths under the same plan."""

    def values(self, out: Array | None = None) -> Array:
        """The particles as rows (m, d), in the order and units of the box."""
        plan, back = self.plan, self.plan.factor.order[0].argsort()
        values = np.empty((len(self.scale), plan.size)) if out is None else out
        self._write_centred(back, values)
        plan.scale.to_values(values, plan.mean[0][:, back], self.scale)
        return values

    @abstractmethod
    def _write_centred(self, back: Array, out: Array) -> None:
        """Z less the plan's mean, with the steps in the order `back`."""

    @abstractmethod
    def inherit(self, n_steps: int, weights: Array, ancestors: Array, old_scale: Array) -> None:
        """Give each particle the past of its ancestor. The scales have been passed on already."""

    def begin_run(self) -> None:  # noqa: B027
        """Called at the first resampling of each run."""

    def rescaling(self, row: int, n_steps: int) -> Rescaling | None:
        """What the move on r needs, or None if these paths have no such move."""
        return None

    @abstractmethod
    def move(
        self, row: int, n_steps: int, window: int, mover: Mover, once: bool = False
    ) -> tuple[float, int]:
        """Move the latest `window` steps. Returns the acceptance rate and the number of moves."""

    @abstractmethod
    def finish(self, rng: np.random.Generator, poll: Poll) -> None:
        """Make whole paths of a run that resampled."""

    @abstractmethod
    def refresh(self, prior: Gaussian, mover: Mover) -> None:
        """Move every node of every particle, and its scale, under the final truncated law."""
