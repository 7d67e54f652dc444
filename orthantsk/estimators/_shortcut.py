"""One small normal problem on plain numbers, answered without building the objects around it.

Each function returns what the usual way would, or None to leave the problem to that way.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.methods.interface import PlainBox
from orthantsk._engine.results.derivatives import COV, LOWER, SHIFT, UPPER
from orthantsk._engine.settings import AUTOMATIC, Settings
from orthantsk._kernels.plain import plain_box, plain_factors
from orthantsk.estimate import Estimate, Gradient
from orthantsk.problem import OrthantProblem

_PLAIN_KEYWORDS = {"lower", "upper", "mean"}
_PLAIN_OPTIONS = {"random_state", "rtol"}


def is_plain_seed(seed: Any) -> bool:
    """Whether it is valid, and has no state that the usual way would advance."""
    return seed is None or (type(seed) is int and seed >= 0)


@lru_cache(maxsize=64)
def _automatic(rtol: float | None, complement: bool) -> Settings:
    return replace(AUTOMATIC, rtol=rtol, complement=complement)


def _of_matrix(lower: Any, upper: Any, mean: Any, cov: Any) -> PlainBox | None:
    found = plain_box(lower, upper, mean, cov)
    return PlainBox(found[0], found[2], corr=found[1]) if found else None


def _of_problem(problem: OrthantProblem) -> PlainBox | None:
    extras = problem.df, problem.mixing, problem.noncentrality, problem.constraints
    if problem.batch_shape or any(extra is not None for extra in extras):
        return None
    if problem._factors is None:
        return _of_matrix(problem.lower, problem.upper, problem.mean, problem.cov)
    found = plain_factors(problem.lower, problem.upper, problem.mean, problem._factors)
    return PlainBox(found[0], found[3], factors=found[1:3]) if found else None


def _plain(X: Any, keywords: dict[str, Any]) -> PlainBox | None:
    given = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(X, OrthantProblem):
        return None if given else _of_problem(X)
    if not given.keys() <= _PLAIN_KEYWORDS:
        return None
    lower, upper = given.get("lower", -math.inf), given.get("upper", math.inf)
    return _of_matrix(lower, upper, given.get("mean", 0.0), X)


def quick_log_prob(
    lower: Any, upper: Any, mean: Any, cov: Any, options: dict[str, Any], complement: bool
) -> float | None:
    """For `AutoEstimator(**options)`."""
    rtol = options.get("rtol")
    if not (options.keys() <= _PLAIN_OPTIONS and is_plain_seed(options.get("random_state"))):
        return None
    if not (rtol is None or (type(rtol) is float and 1e-300 < rtol < 1e300)):
        return None
    if (small := select.plain_log_prob(lower, upper, mean, cov, complement)) is not None:
        return small
    box = _of_matrix(lower, upper, mean, cov)
    found = select.shortcut(box, _automatic(rtol, complement), False) if box else None
    return found[1].log_prob if found else None


def quick_estimate(X: Any, keywords: dict[str, Any], settings: Settings) -> Estimate | None:
    box = _plain(X, keywords)
    if not box or not (answer := select.shortcut(box, settings, False)):
        return None
    method, found = answer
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
        reason=method.reason,
    )


def quick_gradient(X: Any, keywords: dict[str, Any], settings: Settings) -> Gradient | None:
    box = _plain(X, keywords)
    if not box or not (answer := select.shortcut(box, settings, True)):
        return None
    found, unit = answer[1], box.unit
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
