"""A matrix that correlates the levels of a grouping, as a pedigree or a phylogeny does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from orthantsk._input import arrays, parameters
from orthantsk._input.labels import labels_of, plain
from orthantsk._input.matrices import accept
from orthantsk._runtime import memory
from orthantsk._typing import Array

# This share of its diagonal is added to a singular matrix, as of twins. The log-likelihood moves by
# about as much for each level.
_JITTER = 1e-7
_ZERO = 1e-11  # a partial correlation below this is rounding, so a pedigree's inverse stays sparse


class Relatedness(NamedTuple):
    labels: Array
    """The sorted levels that the matrix covers."""
    precision: sparse.csr_array
    """Of the matrix over its `scale`."""
    scale: float
    """The mean of its diagonal, which is taken as the variance of any other level."""


UNRELATED = Relatedness(np.zeros(0), sparse.csr_array((0, 0)), 1.0)


def _precision(matrix: Array) -> sparse.csr_array:
    try:
        root = linalg.cholesky(matrix, lower=True)
        is_regular = (root.diagonal() ** 2 > _JITTER * matrix.diagonal()).all()
    except linalg.LinAlgError:
        is_regular = False
    if not is_regular:
        root = linalg.cholesky(matrix + np.diag(_JITTER * matrix.diagonal()), lower=True)
    precision = linalg.cho_solve((root, True), np.eye(len(root)))
    precision, unit = (precision + precision.T) / 2, np.sqrt(precision.diagonal())
    if is_regular:
        precision[np.abs(precision) < _ZERO * np.outer(unit, unit)] = 0
    return sparse.csr_array(precision)


def _labels(owner: str, given: Any, seen: Array) -> Array:
    """Those of the matrix's rows."""
    named, size = labels_of(given), np.shape(given)[0]
    if named is not None and hasattr(given, "index") and list(map(plain, given.index)) != named:
        raise ValueError(f"{owner} must have the same labels in its rows as in its columns.")
    counts_only = named == list(range(size)) and not set(seen.tolist()) <= set(named)
    if named is None or (counts_only and size == len(seen)):
        if size != len(seen):
            raise ValueError(
                f"{owner} has {size} rows, which does not match the {len(seen)} levels in groups. "
                "Give it one for each level, in sorted order, or make it a labelled DataFrame."
            )
        return seen
    labels = np.array(named)
    if len(set(named)) < size:
        raise ValueError(f"{owner} has a repeated label.")
    if absent := set(seen.tolist()).difference(named):
        raise ValueError(f"{owner} has no row for the level {min(absent)!r}.")
    return labels


def _read(owner: str, given: Any, seen: Array) -> Relatedness:
    shape = np.shape(given)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{owner} must be a square matrix; its shape is {shape}.")
    labels = _labels(owner, given, seen)
    memory.require(8 * shape[0] ** 2, f"{owner}, of {shape[0]:,} levels,", "Prune its levels.")
    values = arrays.numbers(owner, given.toarray() if sparse.issparse(given) else np.asarray(given))
    order = np.argsort(labels)
    matrix = accept(owner, values).cov[np.ix_(order, order)]
    if not matrix.diagonal().all():
        level = labels[order].tolist()[matrix.diagonal().argmin()]
        raise ValueError(f"{owner} gives the level {level!r} no variance.")
    scale = float(matrix.diagonal().mean())
    return Relatedness(labels[order], _precision(matrix / scale), scale)


def read_relatedness(relatedness: Any, labels: dict[Any, Array]) -> dict[Any, Relatedness]:
    """One for each grouping, given each row's level in it."""
    given = {} if relatedness is None else relatedness
    if not isinstance(given, Mapping):
        parameters.refuse("relatedness", type(given), "a dict from keys of random to matrices")
    if unknown := [name for name in given if name not in labels]:
        raise ValueError(f"relatedness names {unknown[0]!r}, which is not a key of random.")
    return {
        name: _read(f"relatedness[{name!r}]", given[name], np.unique(own))
        if name in given
        else UNRELATED
        for name, own in labels.items()
    }
