"""Functions in the manner of SciPy and mvtnorm, as thin wrappers of `SMCEstimator`."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from . import _checks, _params
from ._quantile import QuantileSearch
from ._seeds import key_from
from ._typing import Seed
from .estimate import _plain
from .estimators.probability import SMCEstimator
from .problem import OrthantProblem

__all__ = ["cdf", "logcdf", "quantile"]

_DEFAULT_TOL = 1e-4
_DEFAULT_WORK = 4e8  # points times constraints: a few seconds
_ACCEPTABLE = 5e-3  # the default effort warns only beyond this error


def logcdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1.0,
    *,
    lower_limit: ArrayLike | None = None,
    df: float | None = None,
    **options: Any,
) -> Any:
    """The logarithm of ``P(lower_limit < X < x)``, which stays accurate where `cdf` underflows.

    Parameters
    ----------
    x : array-like of shape (..., d)
        Upper limits. In one dimension, every entry is a separate limit.
    mean : array-like of shape (..., d), optional
    cov : float or array-like, default=1
        A covariance matrix, which may be singular; its diagonal; or a variance for every
        coordinate.
    lower_limit : array-like of shape (..., d), optional
    df : float, optional
        Degrees of freedom of a Student vector.
    **options
        Parameters of `SMCEstimator`, such as `rtol` and `random_state`.

    Returns
    -------
    float or ndarray of shape (...)

    Examples
    --------
    >>> import orthantsk
    >>> round(orthantsk.logcdf([-40, -40], cov=[[1, 0.5], [0.5, 1]]), 4)
    -1074.9303
    """
    if np.ndim(cov) < 2:
        variances = _checks.numbers("cov", cov)
        size = 1 if mean is None else np.atleast_1d(mean).shape[-1]
        cov = np.diag(variances) if variances.ndim else variances * np.eye(size)
    limits = {"upper": x, "lower": -np.inf if lower_limit is None else lower_limit}
    if np.shape(cov)[-1] == 1:
        for name, value in limits.items():
            if np.ndim(value) and np.shape(value)[-1] != 1:
                limits[name] = np.asarray(value)[..., None]
    problem = OrthantProblem(cov, mean=0.0 if mean is None else mean, df=df, **limits)
    return SMCEstimator(**options).estimate(problem).log_prob


def cdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1.0,
    *,
    lower_limit: ArrayLike | None = None,
    df: float | None = None,
    **options: Any,
) -> Any:
    """``P(lower_limit < X < x)`` for a normal or Student vector, with the arguments of `logcdf`.

    Examples
    --------
    >>> import orthantsk
    >>> round(orthantsk.cdf([1, 1], cov=[1, 1], df=1), 10)
    0.5833333333
    """
    return _plain(np.exp(logcdf(x, mean, cov, lower_limit=lower_limit, df=df, **options)))


def quantile(
    p: float,
    cov: ArrayLike,
    *,
    df: float | None = None,
    tail: str = "lower",
    tol: float | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
) -> float:
    """The equicoordinate quantile: the critical value of a multiple comparison.

    Parameters
    ----------
    p : float
        A probability strictly between 0 and 1.
    cov : array-like of shape (d, d)
        The covariance of the centred statistics, usually a correlation matrix. It may be singular.
    df : float, optional
        Degrees of freedom of Student statistics.
    tail : {"lower", "upper", "both"}, default="lower"
        Find c such that, with probability `p`, every ``X < c``, every ``X > c``, or every
        ``|X| < c``.
    tol : float, optional
        The standard error wanted in c. By default the aim is 1e-4 standard deviations within a few
        seconds, with a warning only if the error stays above 5e-3.
    random_state : int, RandomState, Generator or SeedSequence, optional
    n_jobs : int, optional

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np, orthantsk
    >>> round(orthantsk.quantile(0.95, (np.eye(3) + 1) / 2, df=20, tail="both", random_state=0), 2)
    2.54
    """
    p = _params.number("p", p, 1e-300, 1 - 1e-15, "a probability strictly between 0 and 1")
    _params.choice("tail", tail, ("lower", "upper", "both"))
    law = OrthantProblem(cov, df=df)
    assert law.cov is not None
    if law.batch_shape or not np.diag(law.cov).all():
        raise ValueError("cov must be one matrix, with positive variances.")
    unit = math.sqrt(np.diag(law.cov).max())
    search = QuantileSearch(
        law.cov / unit**2, law.df, p, tail == "both", key_from(random_state), n_jobs
    )
    wanted = _DEFAULT_TOL if tol is None else _params.positive("tol", tol) / unit
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        value, error = search.solve(wanted, _DEFAULT_WORK * (1 if tol is None else 25))
    if not error <= (_ACCEPTABLE * max(abs(value), 1) if tol is None else wanted):
        warnings.warn(
            f"The quantile's standard error is about {error * unit:.2g} at the cap on effort. "
            + ("Set tol to spend more." if tol is None else "Raise tol."),
            ConvergenceWarning,
            stacklevel=2,
        )
    return unit * (-value if tail == "upper" else value)
