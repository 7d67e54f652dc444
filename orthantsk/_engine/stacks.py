"""Records whose arrays have a row for each problem."""

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from orthantsk._typing import Array

Record = TypeVar("Record", bound=Any)


def replace(record: Record, **changes: Any) -> Record:
    """`dataclasses.replace` without its checks, which cost a tenth of a small problem's time."""
    result, values = object.__new__(type(record)), record.__dict__ | changes
    for cached in values.keys() - record.__dataclass_fields__.keys():
        del values[cached]
    object.__setattr__(result, "__dict__", values)
    return result


def take_rows(record: Record, rows: Array | tuple[Array, ...]) -> Record:
    """A dataclass with only these rows of its arrays, and of its fields that have a `take`."""
    changes = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if isinstance(value, np.ndarray):
            changes[field.name] = value[rows]
        elif hasattr(value, "take"):
            changes[field.name] = value.take(rows)
    return replace(record, **changes)


def joined(records: list[Record]) -> Record:
    """The rows of all these dataclasses, in order. Their fields are arrays or more such records."""
    if len(records) == 1:
        return records[0]
    changes = {}
    for field in fields(records[0]):
        values = [getattr(record, field.name) for record in records]
        changes[field.name] = joined(values) if is_dataclass(values[0]) else np.concatenate(values)
    return replace(records[0], **changes)


def sums_by_row(rows: Array, n: int, terms: Array, weights: Array | float = 1.0) -> Array:
    """For each of n problems, the weighted sum of the terms (k, ...) whose `rows` (k,) name it."""
    total = np.zeros((n, *terms.shape[1:]))
    np.add.at(total, rows, (terms.T * weights).T)
    return total


def sums_of_others(terms: Array) -> Array:
    """Along the last axis. Taking each term from the total instead could cancel."""
    sums = np.zeros(terms.shape)
    sums[..., 1:] += terms[..., :-1].cumsum(axis=-1)
    sums[..., :-1] += terms[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return sums


def gathered(n: int, parts: list[tuple[Array, Record]]) -> Record:
    """n rows of a dataclass of arrays, from parts at some positions. Later parts override."""
    rows, last = parts[-1]
    if len(rows) == n:
        return last
    result = take_rows(last, np.zeros(n, dtype=np.intp))
    for rows, part in parts:
        put_rows(result, rows, part)
    return result


def put_rows(record: Any, rows: Array, other: Any) -> None:
    """Overwrite these rows of a dataclass of arrays with those of another."""
    for field in fields(record):
        getattr(record, field.name)[rows] = getattr(other, field.name)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix (n, k, d) times its vector (n, d)."""
    return (matrices @ vectors[..., None])[..., 0]


def sandwich(matrix: Array, middle: Array) -> Array:
    """matrix @ middle @ matrix.T, for each problem."""
    return matrix @ middle @ matrix.transpose(0, 2, 1)


def flip(matrices: Array) -> Array:
    """The transpose of each matrix in a stack."""
    return matrices.swapaxes(-1, -2)
