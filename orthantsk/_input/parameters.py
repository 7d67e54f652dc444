"""Checks of single parameters. Unlike scikit-learn's `check_scalar`, they refuse NaN."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np

# The plain types come first, since asking an abstract one is slow.
_REAL, _INTEGER = (float, int, Real), (int, Integral)


def refuse(name: str, value: Any, wanted: str) -> NoReturn:
    raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def count(name: str, value: Any, alternative: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, _INTEGER) or int(value) < 1:
        refuse(name, value, f"a positive integer{alternative}")
    return int(value)


def number(name: str, value: Any, low: float, high: float, wanted: str) -> float:
    """A real number in the closed range."""
    if isinstance(value, bool) or not isinstance(value, _REAL) or not low <= float(value) <= high:
        refuse(name, value, wanted)
    return float(value)


def positive(name: str, value: Any) -> float:
    return number(name, value, 1e-300, 1e300, "a positive number")


def choice(name: str, value: Any, options: Sequence[Any]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in options:
        refuse(name, value, f"one of {', '.join(map(repr, options))}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        refuse(name, value, "True or False")
    return bool(value)


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def jobs(n_jobs: Any, verbose: Any) -> tuple[int | None, int]:
    if n_jobs is not None and (not isinstance(n_jobs, _INTEGER) or n_jobs == 0):
        refuse("n_jobs", n_jobs, "None or an integer other than 0")
    if not isinstance(verbose, (_INTEGER, np.bool_)):
        refuse("verbose", verbose, "a bool or an integer")
    return None if n_jobs is None else int(n_jobs), int(verbose)
