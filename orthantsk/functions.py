"""Functions in the manner of SciPy and mvtnorm, which give the values of `AutoEstimator`.

They import the engine only when they need it. A normal in up to three dimensions does not.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orthantsk._input.options import automatic_settings
from orthantsk._kernels.plain import plain_log_prob
from orthantsk._typing import Seed

__all__ = ["ccdf", "cdf", "censored_logpdf", "logccdf", "logcdf", "quantile"]


def _exp(log_prob: Any) -> Any:
    return math.exp(log_prob) if isinstance(log_prob, float) else np.exp(log_prob)


def _log_prob(
    x: ArrayLike,
    mean: ArrayLike | None,
    cov: Any,
    lower_limit: ArrayLike | None,
    df: ArrayLike | None,
    repair: bool,
    noncentrality: ArrayLike | None,
    options: dict[str, Any],
    complement: bool,
) -> Any:
    lower = -math.inf if lower_limit is None else lower_limit
    settings = automatic_settings(options, complement)
    plain = None
    if settings and df is None and noncentrality is None and repair is False:
        plain = lower, x, 0.0 if mean is None else mean, cov
        if (small := plain_log_prob(*plain, complement)) is not None:
            return small

    from orthantsk.estimators._log_prob import log_prob_of

    arguments = x, mean, cov, lower, df, repair, noncentrality
    return log_prob_of(arguments, plain, settings, options, complement)


def logcdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: Any = 1.0,
    *,
    lower_limit: ArrayLike | None = None,
    df: ArrayLike | None = None,
    repair: bool = False,
    noncentrality: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """The logarithm of ``P(lower_limit < X < x)``, which stays accurate where `cdf` underflows.

    It is the `log_prob` of `AutoEstimator`, which also gives the error and the method.

    Parameters
    ----------
    x : array-like of shape (..., d)
        Upper limits. In one dimension, every entry is a separate limit. Here and in the other
        vectors, a last axis of length 1 gives one value to every coordinate.
    mean : array-like of shape (..., d), optional
    cov : float or array-like, default=1
        A covariance matrix, which may be singular; its diagonal; or a variance for every
        coordinate. SciPy's objects serve too, as in `OrthantProblem`.
    lower_limit : array-like of shape (..., d), optional
    df : float or array-like of shape (...), optional
        Degrees of freedom of a Student vector, or of each in a batch.
    repair : bool, default=False
        Replace an indefinite `cov` by the nearest valid one, as in `OrthantProblem`.
    noncentrality : array-like of shape (..., d), optional
        Makes a Student vector noncentral, as in `OrthantProblem`.
    **options
        Parameters of `AutoEstimator`, such as `rtol` and `random_state`.

    Returns
    -------
    float or ndarray of shape (...)

    Examples
    --------
    >>> import orthantsk
    >>> round(orthantsk.logcdf([-40, -40], cov=[[1, 0.5], [0.5, 1]]), 4)
    -1074.9303
    """
    return _log_prob(
        x, mean, cov, lower_limit, df, repair, noncentrality, options, complement=False
    )


def cdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: Any = 1.0,
    *,
    lower_limit: ArrayLike | None = None,
    df: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """``P(lower_limit < X < x)`` for a normal or Student vector, with the arguments of `logcdf`.

    Examples
    --------
    >>> import orthantsk
    >>> round(orthantsk.cdf([1, 1], cov=[1, 1], df=1), 10)
    0.5833333333
    """
    return _exp(logcdf(x, mean, cov, lower_limit=lower_limit, df=df, **options))


def logccdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: Any = 1.0,
    *,
    lower_limit: ArrayLike | None = None,
    df: ArrayLike | None = None,
    repair: bool = False,
    noncentrality: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """The logarithm of ``1 - cdf``, which stays accurate where `ccdf` underflows.

    The arguments are those of `logcdf`, and `rtol` is relative to the complement.

    Examples
    --------
    >>> import orthantsk
    >>> round(orthantsk.logccdf([40, 40], cov=[[1, 0.5], [0.5, 1]]), 4)
    -803.9153
    """
    return _log_prob(x, mean, cov, lower_limit, df, repair, noncentrality, options, complement=True)


def ccdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: Any = 1.0,
    *,
    lower_limit: ArrayLike | None = None,
    df: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """``1 - cdf`` to relative accuracy: the chance that some coordinate is outside its limits.

    This is the p-value of a maximum. The arguments are those of `logcdf`, and `rtol` is relative to
    the complement.

    Examples
    --------
    >>> import numpy as np, orthantsk
    >>> p = orthantsk.ccdf(5.45, cov=0.2 * np.eye(50) + 0.8, lower_limit=-5.45, random_state=0)
    >>> f"{p:.1e}"
    '1.5e-06'
    """
    return _exp(logccdf(x, mean, cov, lower_limit=lower_limit, df=df, **options))


def censored_logpdf(
    lower: ArrayLike,
    upper: ArrayLike,
    mean: ArrayLike | None = None,
    cov: Any = 1.0,
    *,
    df: ArrayLike | None = None,
    repair: bool = False,
    **options: Any,
) -> Any:
    """The log likelihood of a normal or Student vector that is observed, censored or missing.

    It is the log density of the observed values, plus the log probability of the others given them.
    `AutoEstimator.estimate_censored` also gives its error, and takes structured problems.

    Parameters
    ----------
    lower, upper : array-like of shape (..., d)
        Equal limits are an observed value, two infinite limits are a missing one, and any others
        are censored. Each row has its own pattern. In one dimension, every entry is a row.
    mean, cov, df, repair, **options
        As in `logcdf`.

    Returns
    -------
    float or ndarray of shape (...)

    Examples
    --------
    The second value is below a detection limit of 0.5.

    >>> import numpy as np, orthantsk
    >>> round(orthantsk.censored_logpdf([1, -np.inf], [1, 0.5], cov=[[1, 0.5], [0.5, 1]]), 4)
    -2.1121
    """
    from orthantsk.estimators._problems import problem_of
    from orthantsk.estimators.auto import AutoEstimator

    problem = problem_of(upper, mean, cov, lower, df, repair, None)
    return AutoEstimator(**options).estimate_censored(problem).log_prob


def quantile(
    p: ArrayLike,
    cov: Any,
    *,
    mean: ArrayLike | None = None,
    df: ArrayLike | None = None,
    tail: str = "lower",
    tol: float | None = None,
    repair: bool = False,
    random_state: Seed = None,
    n_jobs: int | None = None,
) -> Any:
    """The equicoordinate quantile: the critical value of a multiple comparison.

    A search that misses its tolerance warns, and errs towards a region of probability above `p`:
    by four standard errors, or as far as Bonferroni's bound.

    Parameters
    ----------
    p : float or array-like of shape (...)
        A probability strictly between 0 and 1. Several broadcast with the batch axes of the other
        arguments, and each is searched for as it would be alone.
    cov : array-like of shape (..., d, d)
        The covariance of the statistics, usually a correlation matrix. It may be singular.
    mean : float or array-like of shape (..., d), optional
        It shifts the statistics, Student ones too.
    df : float or array-like of shape (...), optional
        Degrees of freedom of Student statistics.
    tail : {"lower", "upper", "both"}, default="lower"
        Find c such that, with probability `p`, every ``X < c``, every ``X > c``, or every
        ``|X| < c``.
    tol : float, optional
        The standard error wanted in c. By default it is at most about 0.03% of c, and 1e-4 standard
        deviations where that is cheap.
    repair : bool, default=False
        Replace an indefinite `cov` by the nearest valid one, as in `OrthantProblem`.
    random_state : int, RandomState, Generator or SeedSequence, optional
    n_jobs : int, optional

    Returns
    -------
    float or ndarray of shape (...)

    Examples
    --------
    >>> import numpy as np, orthantsk
    >>> round(orthantsk.quantile(0.95, (np.eye(3) + 1) / 2, df=20, tail="both", random_state=0), 2)
    2.54
    """
    from orthantsk.estimators._quantile import quantile_of

    return quantile_of(p, cov, mean, df, tail, tol, repair, random_state, n_jobs)
