"""A model of one outcome whose rows all depend on one another, and so form a single box."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from orthantsk._engine.tasks.likelihood import Propagated
from orthantsk._typing import Array
from orthantsk.probit._data.events import limits
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.model import Model, Parts
from orthantsk.problem import OrthantProblem


class Approximation(NamedTuple):
    """The likelihood by expectation propagation, with its derivatives."""

    propagated: Propagated
    grad_means: Array
    """(n,), in `Model.means`."""
    grad_parts: Parts


class Dependence(ABC):
    """How the utilities of a sample's rows depend on one another."""

    @abstractmethod
    def approximate(
        self, sample: Sample, model: Model, sites: Array | None, tolerance: float
    ) -> Approximation:
        """`sites` and `tolerance` are those of the engine's `propagate`."""

    @abstractmethod
    def problem(self, sample: Sample, model: Model) -> OrthantProblem:
        """The box whose probability is the likelihood."""


def centred_limits(sample: Sample, model: Model, means: Array) -> tuple[Array, Array]:
    """(n,) each: the limits on the utilities less their `means` (n,)."""
    lower, upper = limits(sample.events, means[:, None], model.thresholds)
    return lower[:, 0], upper[:, 0]
