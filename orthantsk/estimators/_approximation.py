"""Warnings that Vecchia's approximation of a kernel is likely to exceed a result's error.

Each figure is the problem's typical error in a correlation, times the size of the result, times a
constant. `benchmarks/kernel_warnings.py` measures how often they miss, and how often they mislead.
"""

import math
from collections.abc import Iterator

import numpy as np

from orthantsk._runtime.caller import warn
from orthantsk._typing import Array
from orthantsk.estimate import Estimate, Gradient
from orthantsk.estimators._problems import Problems
from orthantsk.problem import OrthantProblem

_LOG_PROB = 0.8
_POWER = 0.75  # of |log P|: the errors of distant regions partly cancel
_MEAN = 0.7
_COVARIANCE = 0.7
_DERIVATIVE = 1.0
_DENSITY = 0.3
_POOR_DENSITY = 0.1  # in a log density, which comes without a standard error
_NEGLIGIBLE = 1e-6  # in a correlation: the jitter and rounding can make this much
_AFFORDABLE = 5000  # points, up to which a warning suggests the exact matrix


def _warn(problem: OrthantProblem, effect: str) -> None:
    assert problem._n_neighbors is not None
    remedy = f"Pass n_neighbors={2 * problem._n_neighbors} to from_kernel and see what changes"
    if problem.dim <= _AFFORDABLE:
        remedy += f", or n_neighbors={problem.dim - 1} for the exact matrix"
    warn(
        f"With n_neighbors={problem._n_neighbors}, Vecchia's approximation is likely to move "
        f"{effect}. {remedy}.",
    )


def _warn_if_beyond(problem: OrthantProblem, name: str, bias: Array, std_error: Array) -> bool:
    """Warn if a bias exceeds its error, and return whether it did.

    An error of 0 belongs to a value that the limits fix, and is skipped.
    """
    bias, std_error = np.broadcast_arrays(bias, std_error)
    beyond = (bias > std_error) & (std_error > 0)
    if not beyond.any():
        return False
    worst = np.argmax(bias[beyond] / std_error[beyond])
    effect = (
        f"{name} by roughly {bias[beyond][worst]:.2g}, which its standard error of "
        f"{std_error[beyond][worst]:.2g} leaves out"
    )
    _warn(problem, effect)
    return True


def _log_prob_bias(error: float, log_prob: Array, complement: bool) -> Array:
    with np.errstate(all="ignore"):
        # A small complement is -log P, so its relative error is this over -log P.
        depth = -np.log(-np.expm1(log_prob)) if complement else -log_prob
        bias = _LOG_PROB * error * (1 + depth) ** (_POWER - 1)
        if not complement:
            return np.where(np.isfinite(depth), bias * depth, 0)
        odds = np.where(depth > 1e-8, depth / np.expm1(depth), 1)
        return np.where(np.isfinite(log_prob) & np.isfinite(depth), bias * odds, 0)


def _approximated(problems: Problems) -> Iterator[tuple[OrthantProblem, float, slice]]:
    """The problems that are approximated, their typical errors, and their rows in the results."""
    end = 0
    for problem in problems if isinstance(problems, list) else [problems]:
        start, end = end, end + math.prod(problem.batch_shape)
        error = float((problem._graph or {}).get("typical_error", 0))
        if error > _NEGLIGIBLE:
            yield problem, error, slice(start, end)


def log_prob_bias(problem: OrthantProblem, log_prob: float) -> float:
    """How far the approximation is likely to move one problem's log P, if there is any."""
    errors = (error for _, error, _ in _approximated(problem))
    return float(_log_prob_bias(next(errors, 0), np.asarray(log_prob), False))


def _by_row(problem: OrthantProblem, vectors: Array) -> Array:
    return np.broadcast_to(vectors, (*problem.batch_shape, problem.dim)).reshape(-1, problem.dim)


def check_estimate(problems: Problems, estimate: Estimate, complement: bool) -> None:
    for problem, error, rows in _approximated(problems):
        bias = _log_prob_bias(error, np.ravel(estimate.log_prob)[rows], complement)
        if _warn_if_beyond(problem, "log_prob", bias, np.ravel(estimate.std_error)[rows]):
            return


def check_entries(problem: OrthantProblem, estimate: Estimate) -> None:
    """For a result that has many probabilities for each problem."""
    for _, error, _ in _approximated(problem):
        bias = _log_prob_bias(error, estimate.log_prob, False)
        _warn_if_beyond(problem, "log_prob", bias, estimate.std_error)


def check_gradient(problem: OrthantProblem, gradient: Gradient) -> None:
    for _, error, _ in _approximated(problem):
        bias = _log_prob_bias(error, np.asarray(gradient.log_prob), False)
        if _warn_if_beyond(problem, "log_prob", bias, gradient.std_error):
            return
        # The mean speaks for the other derivatives, if it is there.
        for name in ["mean"] if "mean" in gradient.derivatives else gradient.derivatives:
            bias = _DERIVATIVE * error * np.abs(gradient.derivatives[name])
            if _warn_if_beyond(problem, "a derivative", bias, gradient.std_errors[name]):
                return


def check_moment(problems: Problems, value: Array, std_error: Array) -> None:
    """The arrays have a row for each problem. A mean's bias grows with the limits' effect on it."""
    for problem, error, rows in _approximated(problems):
        assert problem._graph is not None
        if value.ndim == 2:
            name, errors = "mean_", std_error[rows]
            moved = value[rows] - _by_row(problem, problem._graph.get("mean", problem.mean))
            bias = _MEAN * error * np.abs(moved) + problem._graph.get("mean_error", 0)
        else:
            name, errors = "covariance_", std_error[rows].diagonal(0, 1, 2)
            bias = _COVARIANCE * error * value[rows].diagonal(0, 1, 2)
        is_free = _by_row(problem, problem.lower < problem.upper)
        if _warn_if_beyond(problem, name, bias * is_free, errors):
            return


def check_expectation(problems: Problems, n_samples: int) -> None:
    """The function is unknown, so it is taken to be as sensitive as a variance."""
    for problem, error, _ in _approximated(problems):
        if _COVARIANCE * error > np.sqrt(2 / n_samples):
            _warn(problem, "the expectation by more than its standard error")
            return


def check_density(problem: OrthantProblem) -> None:
    """Each node adds to the error, and most of all one that its parents nearly determine."""
    for _, error, _ in _approximated(problem):
        assert problem._graph is not None
        sensitivity = np.sqrt(problem._graph["level"] / problem._graph["noise"]).sum()
        if _DENSITY * error * sensitivity > _POOR_DENSITY:
            _warn(problem, f"logpdf by more than {_POOR_DENSITY}")
