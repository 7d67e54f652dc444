"""The checks of `df` and `mixing`."""

import copy
import copyreg
import math
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import scipy

from orthantsk._input import arrays
from orthantsk._typing import Array

_TWO_LAWS = "df and mixing both set the law of the scale; pass only one."


@cache
def mend_copies_of_normal() -> None:
    """A copy or a pickle of SciPy's `Normal` comes back as the standard normal, in silence.

    A `mixing` law that is built on one would so change in a problem, a worker or a stored file.
    """
    normal = getattr(scipy.stats, "Normal", None)
    if normal is not None and type(copy.copy(normal(sigma=2))) is not normal:
        copyreg.pickle(normal, lambda law: (object.__new__, (normal,), vars(law)))  # type: ignore[arg-type,return-value]


def _is_continuous(law: Any) -> bool:
    """Whether it is a frozen continuous distribution, or one of SciPy's newer random variables."""
    if isinstance(law, type) or not (hasattr(law, "logpdf") and hasattr(law, "support")):
        return False
    if hasattr(law, "dist"):
        return hasattr(law, "ppf") and hasattr(law.dist, "pdf")
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)
    return hasattr(law, "icdf") and not discrete


def scale_law(df: Any, mixing: Any) -> float | None:
    """Check both, and return df, which is None for the normal."""
    if isinstance(df, np.ndarray) and df.ndim == 0:
        df = df.item()
    if df is not None and (isinstance(df, bool) or not isinstance(df, Real) or not float(df) > 0):
        raise ValueError(f"df must be a positive number, or None for the normal; got {df!r}.")
    df = None if df is None or math.isinf(df) else float(df)
    if mixing is None:
        return df
    if df is not None:
        raise ValueError(_TWO_LAWS)
    if not _is_continuous(mixing):
        raise ValueError(
            "mixing must be a frozen continuous SciPy distribution, such as scipy.stats.gamma(3) "
            f"or scipy.stats.exp(scipy.stats.Normal()); got {mixing!r}."
        )
    mend_copies_of_normal()
    low = mixing.support()[0]
    if np.ndim(low) or not low >= 0:
        raise ValueError(
            f"mixing must be one distribution on the positive numbers; its support starts at {low}."
        )
    return None


def scale_laws(df: Any, mixing: Any) -> float | Array | None:
    """As `scale_law`, but df may be an array for a batch, in which infinity is the normal."""
    if df is None or not (isinstance(df, list | tuple) or np.ndim(df)):
        return scale_law(df, mixing)
    if mixing is not None:
        raise ValueError(_TWO_LAWS)
    values = arrays.numbers("df", df, finite=False, absent="use inf for the normal")
    if (bad := values <= 0).any():
        raise ValueError(
            f"{arrays.place('df', bad)} must be a positive number, or inf for the normal; got "
            f"{values[bad][0]}."
        )
    return values
