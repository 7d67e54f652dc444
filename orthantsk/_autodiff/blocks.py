"""The rows of a batch, split into independent blocks, for a value that need not be smooth."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from sklearn.base import clone

from orthantsk._autodiff.batch import Arrays, n_own_axes
from orthantsk._typing import Array
from orthantsk.estimators.auto import AutoEstimator
from orthantsk.problem import OrthantProblem

_ALWAYS_EXACT = 2  # a block of up to this many coordinates is exact, whatever the options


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


class SplitRows:
    """A problem's rows along one axis, split into independent blocks.

    The estimators split a single problem, which often makes it exact, but not the rows of a batch.
    Splitting here, and always passing a batch, makes a row's value independent of the other rows.
    """

    def __init__(self, problem: OrthantProblem, estimator: AutoEstimator) -> None:
        self.problem, self.estimator, self.arrays = problem, estimator, {}
        for name in ("cov", "lower", "upper", "mean", "noncentrality", "df"):
            if isinstance(array := getattr(problem, name), np.ndarray):
                own = (problem.dim,) * n_own_axes(name)
                whole = np.broadcast_to(array, problem.batch_shape + own)
                self.arrays[name] = whole.reshape(-1, *own)
        limited = (self.arrays["lower"] > -np.inf) | (self.arrays["upper"] < np.inf)
        is_normal = self.arrays.get("df", np.inf if problem.df is None else problem.df) == np.inf
        normal = np.broadcast_to(is_normal, len(limited))
        self.labels = _block_labels(self.arrays["cov"], limited, normal)

    def _problem(self, blocks: _Blocks) -> OrthantProblem:
        # One matrix for all the rows is not copied to each.
        cov: Any = self.problem.cov
        shared = cov.shape == (blocks.members.shape[1],) * 2
        parts: dict[str, Any] = {
            name: cov if name == "cov" and shared else x[blocks.entries(name)]
            for name, x in self.arrays.items()
        }
        parts.setdefault("df", self.problem.df)
        return OrthantProblem(**parts)

    def _estimator(self, blocks: _Blocks) -> Any:
        if blocks.n_places == 1:
            return self.estimator
        estimator = clone(self.estimator)
        estimator.random_state += blocks.place
        if estimator.rtol is not None:  # the blocks' squared errors add up
            estimator.rtol /= math.sqrt(blocks.n_places)
        return estimator

    def log_prob(self) -> Array:
        """The log probability of each row."""
        log_prob = np.zeros(len(self.labels))
        for blocks in _split(self.labels):
            found = self._estimator(blocks).estimate(self._problem(blocks))
            np.add.at(log_prob, blocks.rows, found.log_prob)
        return log_prob

    def derivatives(self, wanted: tuple[str, ...]) -> Arrays:
        """Those of each row's log P, which must be finite."""
        is_linked = "cov" in wanted and self.labels.max() > 0
        names = [*wanted, "mean"] if is_linked and "mean" not in wanted else list(wanted)
        derivatives = {name: np.zeros(self.arrays[name].shape) for name in names}
        for blocks in _split(self.labels):
            found = self._estimator(blocks).gradient(self._problem(blocks), wrt=names)
            for name, derivative in derivatives.items():
                derivative[blocks.entries(name)] = found.derivatives[name]
        if is_linked:
            # A derivative in cov is half a second one in the means. Across blocks, P factorises.
            across, mean = self.labels[:, :, None] != self.labels[:, None, :], derivatives["mean"]
            derivatives["cov"] += across * mean[:, :, None] * mean[:, None, :] / 2
        return derivatives
