"""Functions for winners, maxima and counts, which call `AutoEstimator`."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from orthantsk._input import arrays
from orthantsk._input.labels import labels_of, like_table
from orthantsk._input.scipy_objects import unpack
from orthantsk._typing import Array
from orthantsk.estimate import Estimate, ExpectedMax
from orthantsk.estimators import _asking
from orthantsk.estimators._problems import problem_of
from orthantsk.estimators.auto import AutoEstimator
from orthantsk.problem import OrthantProblem

__all__ = ["argmax_proba", "count_proba", "expected_max"]

_LOG_UNDERFLOW = -746.0
_FEW = 5  # coordinates: so few do better as a matrix


def _problem(
    upper: ArrayLike,
    mean: ArrayLike | None,
    cov: Any,
    lower: ArrayLike,
    df: ArrayLike | None,
    options: dict[str, Any],
) -> OrthantProblem:
    """As `cdf` has it, but many independent coordinates never become a matrix.

    It takes "repair" and "noncentrality" out of the `options`.
    """
    repair, noncentrality = options.pop("repair", False), options.pop("noncentrality", None)
    cov, mean, df = unpack(1.0 if cov is None else cov, mean, df)
    if np.ndim(cov) < 2 and labels_of(cov) is None and repair is False:
        size = arrays.common_length(map(np.shape, (cov, mean, noncentrality)))  # type: ignore[arg-type]
        if size >= _FEW and (variances := arrays.single_vector("cov", cov, size)).min() > 0:
            mean = 0.0 if mean is None else mean
            return OrthantProblem.from_factors(
                np.zeros(size), variances, lower, upper, mean, df, noncentrality=noncentrality
            )
    return problem_of(upper, mean, cov, lower, df, repair, noncentrality)


def argmax_proba(
    mean: ArrayLike | None,
    cov: Any = 1.0,
    *,
    df: ArrayLike | None = None,
    available: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """Each coordinate's probability of being the largest, for a normal or Student vector.

    These are Thompson's probabilities, or the shares of a probit choice. They sum to 1, and
    coordinates that are always equal share theirs. They are exact for independent coordinates, a
    few factors or a few coordinates. `AutoEstimator.estimate_argmax` also gives their logarithms
    and errors, and `AutoEstimator.gradient_argmax` their derivatives.

    Parameters
    ----------
    mean : array-like of shape (..., K)
    cov : float or array-like, default=1
        A covariance matrix, which may be singular; its diagonal; or a variance for every
        coordinate.
    df : float or array-like of shape (...), optional
        Degrees of freedom of a Student vector.
    available : array-like of bool of shape (..., K), optional
        The coordinates that take part. The others have the probability 0.
    **options
        Those of `logcdf`, such as `rtol` and `random_state`.

    Returns
    -------
    ndarray of shape (..., K)
        For pandas arguments it is a Series or a DataFrame, with their labels.

    Examples
    --------
    >>> import orthantsk
    >>> orthantsk.argmax_proba([0.0, 0.5, 1.0], [1.0, 1.0, 0.01]).round(4)
    array([0.1314, 0.2875, 0.581 ])
    """
    problem = _problem(math.inf, mean, cov, -math.inf, df, options)
    question = partial(_asking.argmax, available=available, least_log=_LOG_UNDERFLOW)
    found = cast(Estimate, AutoEstimator(**options)._ask(question, problem, {}))
    return like_table(found.prob, columns_from=(cov, mean), rows_from=mean)


def expected_max(
    mean: ArrayLike | None,
    cov: Any = 1.0,
    floor: ArrayLike = -math.inf,
    *,
    df: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """``E max(X[0], ..., X[K-1], floor)``, for a normal or Student vector.

    A batch's expected improvement over `best` is ``expected_max(mean - best, cov, floor=0)``, which
    keeps its relative accuracy however small it is. It is exact wherever `cdf` is.
    `AutoEstimator.estimate_max` also gives its error and its derivatives.

    Parameters
    ----------
    mean, cov, **options
        As in `argmax_proba`.
    floor : float or array-like of shape (...), optional
    df : float or array-like of shape (...), optional
        Degrees of freedom of a Student vector, which must be over 1.

    Returns
    -------
    float or ndarray of shape (...)

    Examples
    --------
    >>> import orthantsk
    >>> round(orthantsk.expected_max([0, 0, 0]), 8)  # 1.5 / sqrt(pi)
    0.84628438
    """
    problem = _problem(math.inf, mean, cov, -math.inf, df, options)
    return cast(ExpectedMax, AutoEstimator(**options).estimate_max(problem, floor=floor)).value


def count_proba(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: Any = 1.0,
    *,
    lower_limit: ArrayLike | None = None,
    df: ArrayLike | None = None,
    **options: Any,
) -> Array:
    """The probability that exactly k coordinates are between their limits, for k from 0 to d.

    This is the law of the number of defaults, of working parts or of accepted hypotheses. It is
    exact under one or two factors and in a few dimensions, and keeps its relative accuracy in the
    tails. The arguments are those of `cdf`, which is the last entry.
    `AutoEstimator.estimate_count` also gives the logarithms and the errors.

    Returns
    -------
    ndarray of shape (..., d + 1)

    Examples
    --------
    With correlations of one half, every number of positive coordinates is as likely as any other.

    >>> import numpy as np, orthantsk
    >>> orthantsk.count_proba(0, cov=np.eye(4) + 1).round(10)
    array([0.2, 0.2, 0.2, 0.2, 0.2])
    """
    problem = _problem(x, mean, cov, -math.inf if lower_limit is None else lower_limit, df, options)
    return cast(Estimate, AutoEstimator(**options).estimate_count(problem)).prob
