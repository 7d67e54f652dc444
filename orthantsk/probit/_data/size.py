"""Refusing a model that cannot fit in memory, before any of its large arrays is made."""

from __future__ import annotations

from orthantsk._runtime import memory

# How many arrays of each size exist at a fit's peak, by measurement.
_PARAMETER_MATRICES = 10
_UNIT_MATRICES = 8
_COLUMN_COPIES = 6
_EVENT_NUMBERS = 12
_SCORE_COPIES = 6
_TASK_ROWS = 2**14  # rows whose scores exist at one time, for a single outcome

_FEWER_PARAMETERS = (
    'Use fewer columns or outcomes, or a simpler covariance, such as correlation="factor" or '
    'covariance="independent".'
)
_SMALLER_UNITS = (
    "Use shorter groups or fewer outcomes. Random effects with normal errors and no serial "
    'correlation, and correlation="factor", need far less.'
)


def require_parameters(n_params: int) -> None:
    what = f"A fit of {n_params:,} parameters"
    memory.require(_PARAMETER_MATRICES * n_params**2, what, _FEWER_PARAMETERS, or_more=True)


def require_unit(
    n_periods: int, n_outcomes: int, n_theta: int = 0, other_numbers: float = 0
) -> None:
    """For the covariance of one unit's errors, and its derivative in each of theta.

    `other_numbers` counts the other numbers that are held meanwhile.
    """
    needed = (_UNIT_MATRICES + 2 * n_theta) * (n_periods * n_outcomes) ** 2 + other_numbers
    what = f"The errors of {n_outcomes:,} outcome(s), correlated over {n_periods:,} row(s),"
    memory.require(needed, what, _SMALLER_UNITS, or_more=True)


def _row_numbers(shape: tuple[int, ...], n_outcomes: int) -> int:
    return shape[0] * (_COLUMN_COPIES * shape[1] + _EVENT_NUMBERS * n_outcomes)


def require_rows(shape: tuple[int, ...], n_outcomes: int, other_numbers: float = 0) -> None:
    """For X of this `shape`."""
    what = f"A fit of {shape[0]:,} rows, {shape[1]:,} column(s) and {n_outcomes:,} outcome(s)"
    needed = _row_numbers(shape, n_outcomes) + other_numbers
    memory.require(needed, what, "Use fewer rows, columns or outcomes.", or_more=True)


def require_fit(
    shape: tuple[int, ...], n_outcomes: int, n_periods: int, n_params: int, n_theta: int
) -> None:
    """All of the above together, for errors that are correlated over `n_periods` rows."""
    require_parameters(n_params)
    n_scores = min(shape[0], _TASK_ROWS // n_outcomes**2) * n_params
    held = _PARAMETER_MATRICES * n_params**2 + _SCORE_COPIES * n_scores
    require_rows(shape, n_outcomes, held)
    require_unit(n_periods, n_outcomes, n_theta, held + _row_numbers(shape, n_outcomes))
