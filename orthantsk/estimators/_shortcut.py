"""One small normal problem on plain numbers, answered without building the objects around it.

Each function returns what the usual way would, or None to leave the problem to that way.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.methods.interface import Quick
from orthantsk._engine.results.derivatives import COV, LOWER, SHIFT, UPPER
from orthantsk._engine.settings import AUTOMATIC, Settings
from orthantsk.estimate import Estimate, Gradient

_PLAIN_KEYWORDS = {"lower", "upper", "mean"}
_PLAIN_OPTIONS = {"random_state", "rtol"}


def is_plain_seed(seed: Any) -> bool:
    """Whether it is valid, and has no state that the usual way would advance."""
    return seed is None or (type(seed) is int and seed >= 0)


@lru_cache(maxsize=64)
def _automatic(rtol: float | None, complement: bool) -> Settings:
    return replace(AUTOMATIC, rtol=rtol, complement=complement)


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
    found = select.shortcut(lower, upper, mean, cov, _automatic(rtol, complement), False)
    return found[0].log_prob if found else None


def _quick(
    cov: Any, keywords: dict[str, Any], settings: Settings, with_gradient: bool
) -> tuple[Quick, Any] | None:
    given = {name: value for name, value in keywords.items() if value is not None}
    if not given.keys() <= _PLAIN_KEYWORDS:
        return None
    arguments = given.get("lower", -math.inf), given.get("upper", math.inf), given.get("mean", 0.0)
    return select.shortcut(*arguments, cov, settings, with_gradient)


def quick_estimate(cov: Any, keywords: dict[str, Any], settings: Settings) -> Estimate | None:
    if not (answer := _quick(cov, keywords, settings, False)):
        return None
    found = answer[0]
    return Estimate(
        log_prob=found.log_prob,
        std_error=found.error,
        reliable=True,
        repeats=np.array([found.log_prob] * settings.n_repeats),
        n_points=0,
        effective_size=math.inf,
        tilt="none",
        log_upper_bound=math.inf,
        method=found.method.name,
        reason=found.method.reason,
    )


def quick_gradient(cov: Any, keywords: dict[str, Any], settings: Settings) -> Gradient | None:
    if not (answer := _quick(cov, keywords, settings, True)):
        return None
    found, unit = answer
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
