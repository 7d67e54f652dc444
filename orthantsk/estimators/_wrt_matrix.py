"""Derivatives of a problem through its covariance matrix."""

from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks import jobs
from orthantsk._engine.tasks.gradient import NAMES, Differentiated
from orthantsk._runtime.workers import Workers
from orthantsk.problem import OrthantProblem


def in_a_matrix(
    problem: OrthantProblem, names: tuple[str, ...], settings: Settings, key: int, workers: Workers
) -> Differentiated:
    """At least the derivatives with these names."""
    if missing := [name for name in names if name not in NAMES]:
        raise NotImplementedError(f"There is no derivative in {missing[0]}.")
    return jobs.gradient(problem._events(), settings, key, workers, names)
