"""From a problem's `df` or `mixing` to its law."""

from functools import lru_cache
from typing import Any

from orthantsk._engine.model.laws.interface import NORMAL, ScaleLaw
from orthantsk._engine.model.laws.mixing import Mixing
from orthantsk._engine.model.laws.student import Student

_NORMAL_DF = 1e15  # from here the scale differs from 1 by less than the doubles resolve well


def law_for(df: float | None, mixing: Any) -> ScaleLaw:
    """From checked arguments. `mixing` has `logpdf`, `cdf`, `support`, and `ppf` or `icdf`."""
    if mixing is not None:
        return Mixing(mixing)
    return NORMAL if df is None or df > _NORMAL_DF else _student(df)


def is_normal_or_student(law: ScaleLaw) -> bool:
    """A caller's own law may have jumps and remote modes, which some methods would pass over."""
    return not isinstance(law, Mixing)


@lru_cache(maxsize=64)
def _student(df: float) -> Student:
    return Student(df)  # shared, so that its survey is made once
