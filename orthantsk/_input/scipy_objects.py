"""SciPy's `Covariance` and its frozen multivariate laws, in place of a matrix."""

import sys
from functools import cache
from typing import Any

import numpy as np


@cache
def _kinds() -> tuple[type, type, type]:
    from scipy import stats

    return stats.Covariance, type(stats.multivariate_normal()), type(stats.multivariate_t())


def _may_be_scipys(value: Any) -> bool:
    """No such object exists until its module is loaded, which would take a second."""
    return "scipy.stats" in sys.modules and not isinstance(value, np.ndarray | list | float)


def is_covariance(value: Any) -> bool:
    return _may_be_scipys(value) and isinstance(value, _kinds()[0])


def unpack(cov: Any, mean: Any, df: Any) -> tuple[Any, Any, Any]:
    """The three arguments, with whatever such an object in `cov` says of them."""
    if not (_may_be_scipys(cov) and isinstance(cov, _kinds())):
        return cov, mean, df
    law: Any = cov
    if is_covariance(law):
        return law.covariance, mean, df
    if df is not None or (mean is not None and np.any(mean)):
        raise ValueError("mean and df cannot be passed beside a distribution, which has its own.")
    return (law.shape, law.loc, law.df) if hasattr(law, "df") else (law.cov, law.mean, None)
