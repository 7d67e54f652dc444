"""The `time` of a panel's rows, as whole numbers of periods."""

from __future__ import annotations

from typing import Any

import numpy as np

from orthantsk._input import arrays
from orthantsk._input.labels import plain
from orthantsk._typing import Array
from orthantsk.probit._data.outcomes import as_table, categories_of, encode
from orthantsk.probit._data.tables import holds_times

# Of the gaps between a group's rows, 13 to 22% are short in shuffled data, and at most 3% in data
# sorted by period.
_SHORT_GAPS = 0.07
_FEWEST_GAPS = 50
_LARGEST = 2.0**53  # whole numbers beyond this are not all doubles


def _as_numbers(time: Any) -> Array:
    values, missing = as_table("time", time)
    if missing.any():
        raise ValueError(f"time is missing in row {np.argwhere(missing)[0, 0]}.")
    if str(getattr(time, "dtype", "")).startswith("period["):  # pandas
        return np.array([period.ordinal for period in values])
    if (order := categories_of(time, ordered=True)) and values.dtype.kind not in "iuf":
        labels = np.frompyfunc(plain, 1, 1)(values)
        return encode("time", labels, missing, np.array(order, dtype=object))
    if holds_times(values.ravel()):
        raise ValueError(
            "time holds dates or durations, which do not say how long a period is. Pass whole "
            "numbers, such as years or days since a fixed date, or pandas' Periods."
        )
    return arrays.numbers("time", values)


def read_periods(time: Any, n_rows: int) -> Array | None:
    if time is None:
        return None
    values = _as_numbers(time)
    if values.shape != (n_rows,):
        raise ValueError(f"time must have one value for each of {n_rows} rows, not {values.shape}.")
    if (wrong := (values != np.round(values)) | (np.abs(values) > _LARGEST)).any():
        raise ValueError(
            f"time must count whole periods, but row {wrong.argmax()} has {values[wrong][0]}. "
            "Choose a unit in which all times are whole numbers."
        )
    return values.astype(np.int64)


def periods_of(time: Any, groups: Array | None, labels: Any = None) -> Array | None:
    """Checked against the numbers of the rows' `groups`, which have these `labels`."""
    if time is None:
        return None
    if groups is None:
        raise ValueError("time orders the rows within a group, so pass groups too.")
    periods = np.asarray(read_periods(time, len(groups)))
    order = np.lexsort((periods, groups))
    if (repeats := (np.diff(groups[order]) == 0) & (np.diff(periods[order]) == 0)).any():
        row = order[repeats.argmax()]
        raise ValueError(
            f"The time {periods[row]} is repeated in the group {labels.tolist()[groups[row]]!r}. "
            "A group has at most one row for each time."
        )
    return periods


def typical_gap(time: Array | None, groups: Array) -> float:
    """The median number of periods from one row of a group to its next."""
    if time is None:
        return 1.0
    order = np.lexsort((time, groups))
    gaps = np.diff(time[order])[np.diff(groups[order]) == 0]
    return float(np.median(gaps)) if len(gaps) else 1.0


def lags_between(time: Array) -> Array:
    """(..., t, t), from the times (..., t) of some groups' rows."""
    return np.abs(time[..., :, None] - time[..., None, :])


def look_shuffled(groups: Array) -> bool:
    """Whether some of a group's rows are close to each other, and some far apart.

    Sorted by group, they would be adjacent. Sorted by period, they would be about evenly spaced.
    """
    order = np.argsort(groups, kind="stable")
    gaps = np.diff(order)[np.diff(groups[order]) == 0]
    if len(gaps) < _FEWEST_GAPS:
        return False
    return bool(np.mean((gaps > 1) & (gaps < gaps.mean() / 4)) > _SHORT_GAPS)
