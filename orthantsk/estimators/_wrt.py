"""Which derivatives a problem has, and the task that finds those that are asked for."""

from typing import Any

import numpy as np

from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._runtime.workers import Workers
from orthantsk.estimators._wrt_matrix import in_a_matrix
from orthantsk.estimators._wrt_structure import in_a_structure
from orthantsk.problem import OrthantProblem

_USUAL = ("mean", "cov", "lower", "upper")


def checked_names(problem: OrthantProblem, wrt: Any) -> tuple[str, ...]:
    """The names in `wrt`, each once."""
    if wrt is None:
        return _USUAL
    offered = ["lower", "upper", "mean", *problem._own] + ["df"] * (problem.df is not None)
    return names_among(offered, wrt)


def names_among(offered: list[str], wrt: Any) -> tuple[str, ...]:
    names = [wrt] if isinstance(wrt, str) or not np.iterable(wrt) else list(wrt)
    if not names or not all(isinstance(name, str) and name in offered for name in names):
        raise ValueError(f"wrt must name some of this problem's arguments, {offered}; got {wrt!r}.")
    return tuple(dict.fromkeys(names))


def differentiate(
    problem: OrthantProblem, names: tuple[str, ...], settings: Settings, key: int, workers: Workers
) -> Differentiated:
    """The derivatives in the arguments that `checked_names` returned."""
    task = in_a_matrix if problem.cov is not None or "cov" in names else in_a_structure
    found = task(problem, names, settings, key, workers)
    kept = [field for name in names for field in (name, f"{name}_std_error")]
    return found._replace(derivatives={field: found.derivatives[field] for field in kept})
