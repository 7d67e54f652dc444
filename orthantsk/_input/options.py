"""The few options of the functions that need no estimator to check them."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from orthantsk._engine.settings import AUTOMATIC, Settings

_PLAIN_OPTIONS = {"random_state", "rtol"}


def is_plain_seed(seed: Any) -> bool:
    """Whether it is valid, and has no state that the usual way would advance."""
    return seed is None or (type(seed) is int and seed >= 0)


@lru_cache(maxsize=64)
def _automatic(rtol: float | None, complement: bool) -> Settings:
    return replace(AUTOMATIC, rtol=rtol, complement=complement)


def automatic_settings(options: dict[str, Any], complement: bool) -> Settings | None:
    """Those of `AutoEstimator(**options)`, if the options are few and beyond doubt valid."""
    rtol = options.get("rtol")
    if not (options.keys() <= _PLAIN_OPTIONS and is_plain_seed(options.get("random_state"))):
        return None
    is_valid = rtol is None or (type(rtol) is float and 1e-300 < rtol < 1e300)
    return _automatic(rtol, complement) if is_valid else None
