"""How each kind of problem is cut into parts and conditioned.

The choice rests on the constructor, the sizes and the pattern of the limits, never on the numbers.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from orthantsk._engine.chunking import spans_of
from orthantsk._input.conditioning.factors import GivenFactors
from orthantsk._input.conditioning.graph import GivenGraph
from orthantsk._input.conditioning.kernel import StatedKernel
from orthantsk._input.conditioning.matrix import GivenMatrix
from orthantsk._input.conditioning.rows import Rows
from orthantsk._input.conditioning.stated import matrix_of_each, process_of
from orthantsk._runtime import memory
from orthantsk._typing import Array
from orthantsk.estimators._censored.parts import Part
from orthantsk.problem import OrthantProblem

_CHUNK_NUMBERS = 2**20  # doubles in the conditional laws of one part
_SHARED = 100  # coordinates: beyond, a factorisation is worth sharing among the rows that can


def _alike(rows: Rows, labels: Array, numbers_each: int) -> Iterator[Rows]:
    """The rows of each distinct label, in chunks."""
    order = np.argsort(labels, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        for span in spans_of(len(group), max(_CHUNK_NUMBERS // numbers_each, 1)):
            yield rows.take(group[span.start : span.stop])


def _by_count(rows: Rows, numbers_each: int) -> Iterator[Rows]:
    return _alike(rows, rows.observed.sum(axis=1), numbers_each)


def _by_pattern(rows: Rows, numbers_each: int, further: Array | None = None) -> Iterator[Rows]:
    """The rows that have the same observed coordinates, and the same row of `further`."""
    names: dict[bytes, int] = {}
    keys = [bits.tobytes() for bits in np.packbits(rows.observed, axis=1)]
    if further is not None:
        keys = [key + row.tobytes() for key, row in zip(keys, further)]
    labels = np.array([names.setdefault(key, len(names)) for key in keys])
    return _alike(rows, labels, numbers_each)


def _of_matrices(stack: Array, numbers: Array, everyone: Rows) -> Iterator[Part]:
    """Problem i of the batch has the covariance `stack[numbers[i]]`."""
    dim = stack.shape[1]
    memory.require(memory.DENSE_COPIES * dim**2, f"Conditioning in {dim} dimensions", "")
    if is_shared := dim > _SHARED:
        groups = _by_pattern(everyone, dim, numbers[everyone.positions, None])
    else:
        groups = _by_count(everyone, dim**2)
    for rows in groups:
        own = slice(1 if is_shared else None)
        with rows.refusing_singular():
            cov = stack[numbers[rows.positions[own]]]
            given = GivenMatrix(cov, rows.observed[own], rows.values)
        yield Part(rows, given)


def _of_graph(problem: OrthantProblem, everyone: Rows, with_gradient: bool) -> Iterator[Part]:
    process = process_of(problem)
    is_chain = "coef" in problem._own
    # A band keeps its graph whatever is observed, but a precision's stored entries do not.
    can_mix = is_chain or (process.graph.kind == "band" and not with_gradient)
    for rows in (_by_count if can_mix else _by_pattern)(everyone, process.coef.size + process.size):
        yield Part(rows, GivenGraph(process, rows.observed, rows.values, not is_chain))


def _of_kernel(kernel: StatedKernel, everyone: Rows) -> Iterator[Part]:
    """Missing points are left out, so only the others count towards the exact range."""
    for rows in _by_pattern(everyone, len(kernel.points), everyone.missing):
        with rows.refusing_singular():
            given, coarser = kernel.given(~rows.missing[0], rows.observed[0], rows.values)
        yield Part(rows, given, None if coarser is None else Part(rows, coarser))


def parts_of(
    problem: OrthantProblem, rows: Rows, wanted: tuple[str, ...] | None = None
) -> Iterator[Part]:
    """For `rows` that each observe something. The parts come one at a time, to bound the memory.

    For a gradient, `wanted` names its arguments.
    """
    numbers, as_matrix = matrix_of_each(problem), "cov" in (wanted or ())
    if problem._n_neighbors is not None:
        kernel = StatedKernel.of(problem._arguments)
        if as_matrix or problem.dim <= _SHARED:
            return _of_matrices(kernel.matrix()[None], numbers, rows)
        return _of_kernel(kernel, rows)
    if as_matrix or problem.cov is not None:
        return _of_matrices(problem._without_law().gaussian.matrices("The gradient"), numbers, rows)
    if (table := problem._factors) is None:
        return _of_graph(problem, rows, wanted is not None)
    groups = _by_count(rows, table.size)
    return (Part(some, GivenFactors(table, some.observed, some.values)) for some in groups)


def split(problem: OrthantProblem) -> tuple[Rows, Rows]:
    """The rows that observe something, and those that do not."""
    rows = Rows.of(problem, problem.mean)
    observes = rows.observed.any(axis=1)
    return rows.take(np.flatnonzero(observes)), rows.take(np.flatnonzero(~observes))
