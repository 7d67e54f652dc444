"""The probability of one large box, on as many points as its error calls for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from orthantsk.estimators._approximation import log_prob_bias
from orthantsk.estimators.auto import AutoEstimator
from orthantsk.probit._fit.estimator import seeded
from orthantsk.problem import OrthantProblem

_GOAL = 0.02  # in the log-likelihood
_N_REPEATS = 16  # the spread of 8 is under half the true error once in 36 times
_FEWEST, _MOST = 64, 2048  # particles in each repeat
# Points times coordinates. The least takes about as long as setting up a small problem.
_LEAST_WORK, _MOST_WORK = 2**18, 2**27

UNRELIABLE_WHOLE = (
    "The simulation of the exact log-likelihood is unreliable, so log_likelihood_ may be too low. "
    "Pass estimator=AutoEstimator(n_particles=...) with more particles."
)


class Exact(NamedTuple):
    value: float
    noise: float
    """The standard error of the simulation."""
    error: float
    """The same, with the likely effect of Vecchia's approximation."""
    reliable: bool


@dataclass(kw_only=True)
class ExactLikelihood:
    """It keeps its points from one call to the next, so their errors partly cancel."""

    given: Any
    """The user's estimator, or None."""
    key: int
    n_jobs: int | None
    n_particles: int = 0

    def estimator(self) -> Any:
        default = AutoEstimator(n_particles=self.n_particles, n_repeats=_N_REPEATS)
        return seeded(self.given or default, self.key, self.n_jobs)

    def __call__(self, problem: OrthantProblem) -> Exact:
        """The first call chooses the number of points."""
        work, may_grow = _N_REPEATS * problem.dim, not self.n_particles and self.given is None
        if may_grow:
            self.n_particles = int(
                np.clip(2 ** np.floor(np.log2(_LEAST_WORK / work)), _FEWEST, _MOST)
            )
        found = self.estimator()._estimate_quietly(problem)
        while may_grow and not (found.reliable and found.std_error <= _GOAL):
            self.n_particles *= 4
            if self.n_particles > _MOST or self.n_particles * work > _MOST_WORK:
                self.n_particles //= 4
                break
            found = self.estimator()._estimate_quietly(problem)
        error = np.hypot(found.std_error, log_prob_bias(problem, found.log_prob))
        return Exact(found.log_prob, found.std_error, float(error), found.reliable)
