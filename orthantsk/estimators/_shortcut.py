"""One small normal problem on plain numbers, answered without building the objects around it.

The answers are those of the usual way. Whatever is not plain gives None, and is left to that way.
"""

import math
from typing import Any

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.methods.interface import PlainBox
from orthantsk._engine.results.derivatives import COV, LOWER, SHIFT, UPPER
from orthantsk._engine.settings import Settings
from orthantsk._kernels.plain import plain_box, plain_factors
from orthantsk.estimate import Estimate, Gradient
from orthantsk.problem import OrthantProblem

_PLAIN_KEYWORDS = {"lower", "upper", "mean"}
_MOST_PARTICLES, _MOST_REPEATS = 2**15, 1000  # with more, the usual way checks the memory


def of_matrix(lower: Any, upper: Any, mean: Any, cov: Any) -> PlainBox | None:
    found = plain_box(lower, upper, mean, cov)
    return PlainBox(found[0], found[2], corr=found[1]) if found else None


def _of_problem(problem: OrthantProblem) -> PlainBox | None:
    extras = problem.df, problem.mixing, problem.noncentrality, problem.constraints
    if problem.batch_shape or any(extra is not None for extra in extras):
        return None
    if problem._factors is None:
        return of_matrix(problem.lower, problem.upper, problem.mean, problem.cov)
    found = plain_factors(problem.lower, problem.upper, problem.mean, problem._factors)
    return PlainBox(found[0], found[3], factors=found[1:3]) if found else None


def plain_box_of(X: Any, keywords: dict[str, Any], settings: Settings) -> PlainBox | None:
    """From the arguments of `estimate`."""
    is_vast = settings.n_particles > _MOST_PARTICLES or settings.n_repeats > _MOST_REPEATS
    if is_vast or settings.smooth:
        return None
    given = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(X, OrthantProblem):
        return None if given else _of_problem(X)
    if not given.keys() <= _PLAIN_KEYWORDS:
        return None
    lower, upper = given.get("lower", -math.inf), given.get("upper", math.inf)
    return of_matrix(lower, upper, given.get("mean", 0.0), X)


def quick_estimate(shortcut: select.Shortcut, settings: Settings) -> Estimate:
    notes, method, found = shortcut
    assert method is not None
    return Estimate(
        log_prob=found.log_prob,
        std_error=found.error,
        reliable=True,
        repeats=np.array([found.log_prob] * settings.n_repeats),
        n_points=0,
        effective_size=math.inf,
        tilt="none",
        log_upper_bound=math.inf,
        method=method.name,
        reason=notes + method.reason,
    )


def quick_gradient(box: PlainBox, settings: Settings) -> Gradient | None:
    shortcut = select.shortcut(box, settings, with_gradient=True)
    if shortcut is None or shortcut.method is None:
        return None
    found, unit = shortcut.answer, box.unit
    assert found.tables is not None
    tables = found.tables[:, 0] / unit
    tables[:, COV] /= unit[:, None]
    value, error = tables
    return Gradient(
        log_prob=found.log_prob,
        std_error=found.error,
        reliable=True,
        mean=-value[SHIFT],
        cov=value[COV],
        lower=value[LOWER],
        upper=value[UPPER],
        mean_std_error=error[SHIFT],
        cov_std_error=error[COV],
        lower_std_error=error[LOWER],
        upper_std_error=error[UPPER],
    )
