"""The work of `orthantsk.quantile`: its checks, a search for each problem, and its warning."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.tasks.quantile import QuantileSearch
from orthantsk._input import arrays, parameters
from orthantsk._input.seeds import key_from
from orthantsk._runtime.caller import warn_of_convergence
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._typing import Array, Seed
from orthantsk.problem import OrthantProblem

_ACCEPTABLE = 1e-3  # of a quantile, or of a standard deviation: the default warns beyond this error
_SAFE_ERRORS = 4  # a quantile that missed its tolerance is raised by this many standard errors


def quantile_of(
    p: ArrayLike,
    cov: Any,
    mean: ArrayLike | None,
    df: ArrayLike | None,
    tail: str,
    tol: float | None,
    repair: bool,
    random_state: Seed,
    n_jobs: int | None,
) -> Any:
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
            _search(event, float(level), tail, tol, key, workers)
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


def _search(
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
