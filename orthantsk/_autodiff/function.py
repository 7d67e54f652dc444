"""log P and its derivatives in NumPy, as a function of the arrays alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from orthantsk._input import arrays
from orthantsk._typing import Array
from orthantsk.estimators.auto import AutoEstimator
from orthantsk.problem import OrthantProblem

DIFFERENTIABLE = ("upper", "lower", "mean", "cov")

# The asymmetry in a correlation that is averaged away. Single precision and the steps of gradient
# checkers stay below this, while a Cholesky factor or a half-filled matrix does not.
_ASYMMETRY = 1e-3
_ALWAYS_EXACT = 2  # a block of up to this many coordinates is exact, whatever the options


def n_own_axes(name: str) -> int:
    """How many axes an argument has in a single problem."""
    return {"cov": 2, "df": 0}.get(name, 1)


def batch_shape(given: dict[str, Any]) -> tuple[int, ...]:
    """The batch shape of the arguments that `prepare` returned."""
    shapes = {name: tuple(x.shape[: x.ndim - n_own_axes(name)]) for name, x in given.items()}
    return arrays.batch_shape(shapes)


def _symmetric(cov: Array) -> Array:
    """Average the entries that are near their mirror images. `OrthantProblem` reports the rest."""
    with np.errstate(all="ignore"):
        sd, mirror = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)), cov.swapaxes(-1, -2)
        near = np.abs(cov - mirror) <= _ASYMMETRY * sd[..., None] * sd[..., None, :]
        return np.where(near, cov / 2 + mirror / 2, cov)


def _block_labels(cov: Array, limited: Array, normal: Array) -> Array:
    """(rows, d): the number of each coordinate's independent block, or -1 if it has no limit."""
    if not normal.any() or cov.all():
        return np.where(limited, 0, -1)
    # A Student's scale ties all the coordinates together.
    tied = (cov != 0) | ~normal[:, None, None]
    links = tied & limited[:, :, None] & limited[:, None, :]
    known: dict[bytes, Array] = {}  # most rows share their pattern
    labels = np.empty(limited.shape, dtype=np.intp)
    for row, linked in enumerate(links):
        pattern = np.packbits(linked).tobytes()
        if pattern not in known:
            known[pattern] = connected_components(linked, directed=False)[1]
        labels[row] = known[pattern]
    return np.where(limited, labels, -1)


class _Blocks(NamedTuple):
    """Independent blocks of one size, from any rows, that are estimated in one batch."""

    rows: Array
    members: Array
    """(blocks, size): their coordinates."""
    place: int
    """Their index among a row's `n_places` blocks that may be simulated. Each has its own seed."""
    n_places: int

    def take(self, chosen: Array) -> _Blocks:
        return self._replace(rows=self.rows[chosen], members=self.members[chosen])

    def entries(self, name: str) -> tuple[Array, ...]:
        """Their index into an argument that has one batch axis."""
        if name == "df":
            return (self.rows,)
        if name == "cov":
            return self.rows[:, None, None], self.members[:, :, None], self.members[:, None, :]
        return self.rows[:, None], self.members


def _split(labels: Array) -> Iterator[_Blocks]:
    n_rows, dim = labels.shape
    if not labels.any():
        yield _Blocks(np.arange(n_rows), np.broadcast_to(np.arange(dim), labels.shape), 0, 1)
        return
    sizes = np.zeros((n_rows, dim + 1), dtype=np.intp)
    np.add.at(sizes, (np.arange(n_rows)[:, None], labels), 1)
    sizes = sizes[:, :-1]  # the last column has counted the label -1
    large = sizes > _ALWAYS_EXACT
    places = np.where(large, large.cumsum(axis=1) - 1, 0)
    n_places = np.where(large, large.sum(axis=1, keepdims=True), 1)
    # Sorted by label, a row has its free coordinates and then one block after another.
    order = np.argsort(labels, axis=1, kind="stable")
    starts = (labels < 0).sum(axis=1, keepdims=True) + sizes.cumsum(axis=1) - sizes
    kinds = np.stack([sizes, places, n_places], axis=-1)
    for size, place, count in np.unique(kinds[sizes > 0], axis=0).tolist():
        rows, own = np.nonzero((kinds == (size, place, count)).all(axis=-1))
        members = order[rows[:, None], starts[rows, own, None] + np.arange(size)]
        yield _Blocks(rows, members, place, count)


class _Rows:
    """Checked problems along one axis, split into independent blocks.

    The estimators split a single problem, which often makes it exact, but not the rows of a batch.
    Splitting here, and always passing a batch, makes a row's value independent of the other rows.
    """

    def __init__(self, function: LogCdf, given: dict[str, Array]) -> None:
        self.function, self.shape = function, batch_shape(given)
        given = given | {"cov": _symmetric(given["cov"])}
        # Without the axes that only pad it, an argument's errors point to the caller's entry.
        bare: dict[str, Any] = {name: _unpadded(name, x) for name, x in given.items()}
        bare.setdefault("df", function.df)
        problem = OrthantProblem(**bare, repair=function.repair)
        assert problem.cov is not None
        self.cov, self.arrays = problem.cov, {}
        for name, x in (given | {"cov": problem.cov}).items():
            own = (problem.dim,) * n_own_axes(name)
            self.arrays[name] = np.broadcast_to(x, self.shape + own).reshape(-1, *own)
        limited = (self.arrays["lower"] > -np.inf) | (self.arrays["upper"] < np.inf)
        dfs = self.arrays.get("df", np.full(len(limited), function.df or np.inf))
        self.labels = _block_labels(self.arrays["cov"], limited, normal=dfs == np.inf)

    def _problem(self, blocks: _Blocks) -> OrthantProblem:
        # One matrix for all the rows is not copied to each.
        shared = self.cov.shape == (blocks.members.shape[1],) * 2
        parts: dict[str, Any] = {
            name: self.cov if name == "cov" and shared else x[blocks.entries(name)]
            for name, x in self.arrays.items()
        }
        parts.setdefault("df", self.function.df)
        return OrthantProblem(**parts)

    def _estimator(self, blocks: _Blocks) -> AutoEstimator:
        options = dict(self.function.options)
        if options.get("rtol") is not None:  # the blocks' squared errors add up
            options["rtol"] /= math.sqrt(blocks.n_places)
        return AutoEstimator(**options, random_state=self.function.seed + blocks.place)

    def log_prob(self) -> Array:
        """The log probability of each row."""
        log_prob = np.zeros(len(self.labels))
        for blocks in _split(self.labels):
            found = self._estimator(blocks).estimate(self._problem(blocks))
            np.add.at(log_prob, blocks.rows, found.log_prob)
        return log_prob

    def derivatives(self, possible: Array) -> dict[str, Array]:
        """The derivatives of log P, which are left at 0 in the rows that are not `possible`."""
        derivatives = {name: np.zeros(self.arrays[name].shape) for name in DIFFERENTIABLE}
        for blocks in _split(self.labels):
            some = blocks.take(possible[blocks.rows])
            if len(some.rows):
                found = self._estimator(some).gradient(self._problem(some))
                for name, derivative in derivatives.items():
                    derivative[some.entries(name)] = getattr(found, name)
        if self.labels.max() > 0:
            # A derivative in cov is half a second one in the means. Across blocks, P factorises.
            across = self.labels[:, :, None] != self.labels[:, None, :]
            derivatives["cov"] += (
                across * derivatives["mean"][:, :, None] * derivatives["mean"][:, None, :] / 2
            )
        return derivatives


def _unpadded(name: str, value: Array) -> Array:
    while value.ndim > n_own_axes(name) and len(value) == 1:
        value = value[0]
    return value


@dataclass(frozen=True)
class LogCdf:
    """log P as a function of arrays of doubles. Equal ones share what JAX has compiled."""

    df: float | None
    """The df that all rows share. If each row has its own, they come among the arrays instead."""
    repair: bool
    seed: int
    options: tuple[tuple[str, Any], ...]

    def value(self, given: dict[str, Array]) -> Array:
        rows = _Rows(self, given)
        return rows.log_prob().reshape(rows.shape)

    def value_and_gradient(self, given: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        """The same value, and each row's derivatives in the `DIFFERENTIABLE` arguments."""
        rows = _Rows(self, given)
        log_prob = rows.log_prob()
        derivatives = rows.derivatives(log_prob > -np.inf)
        shaped = {name: x.reshape(rows.shape + x.shape[1:]) for name, x in derivatives.items()}
        return log_prob.reshape(rows.shape), shaped
