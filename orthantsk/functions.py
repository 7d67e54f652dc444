"""Functions in the manner of SciPy and mvtnorm, which give the values of `AutoEstimator`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orthantsk._engine import select
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.tasks.quantile import QuantileSearch
from orthantsk._input import arrays, parameters
from orthantsk._input.seeds import key_from
from orthantsk._runtime.caller import warn_of_convergence
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._typing import Array, Seed
from orthantsk.estimators._estimate import Run, estimate_of
from orthantsk.estimators._problems import problem_of
from orthantsk.estimators._shortcut import automatic_settings, of_matrix
from orthantsk.problem import OrthantProblem

__all__ = ["ccdf", "cdf", "censored_logpdf", "logccdf", "logcdf", "quantile"]

_ACCEPTABLE = 1e-3  # of a quantile, or of a standard deviation: the default warns beyond this error
_SAFE_ERRORS = 4  # a quantile that missed its tolerance is raised by this many standard errors


def _auto_estimator(options: dict[str, Any]) -> Any:
    """Loaded only for options that need it, since scikit-learn takes a second to import."""
    from orthantsk.estimators.auto import AutoEstimator

    return AutoEstimator(**options)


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
    settings, problem = automatic_settings(options, complement), None
    if settings and df is None and noncentrality is None and repair is False:
        arguments = lower, x, 0.0 if mean is None else mean, cov
        if (small := select.plain_log_prob(*arguments, complement)) is not None:
            return small
        if problem := of_matrix(*arguments):
            shortcut = select.shortcut(problem, settings, with_gradient=False)
            if shortcut and shortcut.method:
                return shortcut.answer.log_prob
    asked = problem or problem_of(x, mean, cov, lower, df, repair, noncentrality)
    if settings:
        run = Run(None, 0, partial(key_from, options.get("random_state")))
        return estimate_of(asked, settings, None, run).log_prob
    estimator = _auto_estimator(options)
    return (estimator.estimate_complement if complement else estimator.estimate)(asked).log_prob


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
    problem = problem_of(upper, mean, cov, lower, df, repair, None)
    return _auto_estimator(options).estimate_censored(problem).log_prob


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
    levels = _probabilities(p)
    parameters.choice("tail", tail, ("lower", "upper", "both"))
    tol = None if tol is None else parameters.positive("tol", tol)
    laws = OrthantProblem(cov, mean=0.0 if mean is None else mean, df=df, repair=repair)
    assert laws.cov is not None
    variances = np.diagonal(laws.cov, axis1=-2, axis2=-1)
    if not variances.all():
        raise ValueError("cov must have positive variances.")
    shape = arrays.batch_shape(
        {"p": levels.shape, "the batch of cov, mean and df": laws.batch_shape}
    )
    key, workers = key_from(random_state), Workers(*parameters.jobs(n_jobs, 0))
    events = np.empty(laws.batch_shape, dtype=object)
    for position, event in _single_events(laws):
        events.flat[position] = event
    with numerics():
        found = [
            _quantile_of(event, float(level), tail, tol, key, workers)
            for event, level in np.broadcast(events, levels)
        ]
    values, missed = np.array(found).T
    if missed.any():
        _warn_of_bound(missed, "Set tol to spend more." if tol is None else "Raise tol.")
    return values.reshape(shape) if shape else float(values[0])


def _probabilities(p: Any) -> Array:
    wanted, low, high = "a probability strictly between 0 and 1", 1e-300, 1 - 1e-15
    if not isinstance(p, list | tuple | np.ndarray) and not np.ndim(p):
        return np.array(parameters.number("p", p, low, high, wanted))
    levels = arrays.numbers("p", p)
    if (bad := (levels < low) | (levels > high)).any():
        parameters.refuse(arrays.place("p", bad), float(levels[bad][0]), wanted)
    return levels


def _single_events(problem: OrthantProblem) -> Iterator[tuple[int, Event]]:
    """Each problem of a batch, after its position."""
    for group in Groups.of_list([problem._events()]).members:
        for row, position in enumerate(group.positions.tolist()):
            yield position, group.event.single(row)


def _quantile_of(
    event: Event, p: float, tail: str, tol: float | None, key: int, workers: Workers
) -> tuple[float, float]:
    """The quantile and 0 or, if the search missed its tolerance, a safe bound and the error."""
    sign, sd = -1 if tail == "upper" else 1, np.sqrt(np.diag(event.gaussian.matrices("cov")[0]))
    unit = float(sd.max())
    box, centre = standardise(event).box, sign * event.mean / unit
    search = QuantileSearch(box, centre, sd / unit, tail == "both", key, workers)
    value, error, bonferroni = search.solve(p, tol and tol / unit)
    allowed = _ACCEPTABLE * max(abs(value), 1) if tol is None else tol / unit
    if not (error > allowed or error == math.inf):
        return sign * unit * value, 0.0
    value = min(value + _SAFE_ERRORS * error, bonferroni) if error < math.inf else bonferroni
    return sign * unit * value, error * unit


def _warn_of_bound(errors: Array, remedy: str) -> None:
    """`errors` are 0 for the quantiles that met their tolerance."""
    error = errors.max()
    message = (
        f"The quantile's standard error is about {error:.2g} at the cap on effort, so a "
        f"conservative bound is returned. {remedy}"
    )
    if error == math.inf:
        message = (
            "The probabilities near the quantile could not be estimated reliably, so Bonferroni's "
            "conservative bound is returned."
        )
    if len(errors) > 1:
        message = (
            f"{np.count_nonzero(errors)} of {len(errors)} quantiles missed their tolerance. At "
            f"position {errors.argmax()}: {message}"
        )
    warn_of_convergence(message)
