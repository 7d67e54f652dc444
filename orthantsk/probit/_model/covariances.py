"""Covariances as functions of unconstrained parameters theta, each of order 1.

The functions are analytic, so a complex step gives their derivatives to rounding error.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.events import involved
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._data.size import require_parameters
from orthantsk.probit._model.model import Model, Parts, lags, powers

_FILLING_SWEEPS = 30  # any number leaves the likelihood as it is


class Entry(NamedTuple):
    """A row of the summary."""

    label: str
    part: str
    place: tuple[int, ...]


class Unseen(NamedTuple):
    """Two outcomes that no unit has together, and a change that the likelihood cannot see."""

    pair: tuple[int, int]
    change: Array
    """Of the reported parameters."""


def never_together(present: Array) -> list[tuple[int, int]]:
    """The pairs of columns of `present` (units, J) that are true in no one row."""
    counts = present.T.astype(float) @ present
    return [(i, j) for i, j in np.argwhere(np.triu(counts == 0, 1)).tolist()]


def jacobians(function: Callable[[Array], Parts], theta: Array) -> Parts:
    """The derivatives of each array in each parameter, along a new first axis."""
    found = {name: np.empty((len(theta), *x.shape)) for name, x in function(theta).items()}
    for k, step in enumerate(np.eye(len(theta))):
        for name, x in function(theta + 1e-30j * step).items():
            found[name][k] = 1e30 * x.imag
    return found


def entries(part: str, label: str, names: Sequence[str], offset: int) -> list[Entry]:
    """For the upper triangle of a symmetric matrix."""
    require_parameters(len(names) * (len(names) + 1 - 2 * offset) // 2)
    pairs = np.transpose(np.triu_indices(len(names), offset)).tolist()
    return [Entry(f"{label}[{names[i]}, {names[j]}]", part, (i, j)) for i, j in pairs]


def triangle(values: Array, size: int, offset: int = 0) -> Array:
    matrix = np.zeros((size, size), dtype=values.dtype)
    matrix[np.tri(size, k=offset, dtype=bool)] = values
    return matrix


class Block(ABC):
    """Some parts of a covariance, with as many parameters as it reports. Zero is a mild value."""

    reported: list[Entry]

    @abstractmethod
    def parts(self, theta: Array) -> Parts: ...

    def started(self, sample: Sample, model: Model) -> tuple[Block, Array]:
        """The block to search with and where to start, given a model with rough coefficients."""
        return self, np.zeros(len(self.reported))

    def settled(self, theta: Array) -> Block:
        """The block to report with, given the estimate."""
        return self

    def boundary(self) -> Array:
        """For each parameter, the value at which the random effects become singular, or NaN."""
        return np.full(len(self.reported), np.nan)

    def unseen(self, sample: Sample, model: Model) -> list[Unseen]:
        """What is undetermined because some outcomes never occur together."""
        return []

    def filled(self, theta: Array, sample: Sample) -> Array:
        """Parameters of the same likelihood, with a plain choice for what is `unseen`."""
        return theta

    def _only(self, place: tuple[int, int]) -> Array:
        return np.array([entry.place == place for entry in self.reported], dtype=float)


class Unstructured(Block):
    def __init__(self, outcomes: Sequence[str]) -> None:
        self.size, self.reported = len(outcomes), entries("correlation", "corr", outcomes, 1)

    def parts(self, theta: Array) -> Parts:
        root = np.eye(self.size) + triangle(theta, self.size, -1)
        root = root / np.sqrt((root * root).sum(axis=1, keepdims=True))
        return {"correlation": np.where(lags(self.size), root @ root.T, 1)}

    def unseen(self, sample: Sample, model: Model) -> list[Unseen]:
        pairs = never_together(involved(sample.events, self.size))
        return [Unseen(pair, self._only(pair)) for pair in pairs]

    def filled(self, theta: Array, sample: Sample) -> Array:
        """An unseen pair becomes independent given the others, which is farthest from singular."""
        pairs = never_together(involved(sample.events, self.size))
        corr = self.parts(theta)["correlation"]
        for i, j in pairs * _FILLING_SWEEPS:
            precision = np.linalg.inv(corr)
            step = precision[i, j] / (precision[i, i] * precision[j, j] - precision[i, j] ** 2)
            corr[i, j] = corr[j, i] = corr[i, j] + step
        root = np.linalg.cholesky(corr)
        return (root / np.diag(root)[:, None])[np.tril_indices(self.size, -1)]


class Exchangeable(Block):
    def __init__(self, outcomes: Sequence[str]) -> None:
        self.size, self.reported = len(outcomes), [Entry("corr", "correlation", (0, 1))]

    def parts(self, theta: Array) -> Parts:
        odds = np.exp(2 * theta[0])
        return {"correlation": np.where(lags(self.size), (odds - 1) / (odds + self.size - 1), 1)}


class Autoregressive(Exchangeable):
    def parts(self, theta: Array) -> Parts:
        return {"correlation": powers(np.tanh(theta[0]), self.size)}


class Differences(Block):
    """Errors less the base's, with variance 2 for number `fixed` of the `others`.

    At zero, and unless they are `free`, they are those of independent errors with unit variance.
    """

    def __init__(self, others: Sequence[str], fixed: int, free: bool) -> None:
        self.size, self.fixed = len(others), fixed
        found = entries("covariance", "cov", others, 0) if free else []
        self.reported = [entry for entry in found if entry.place != (fixed, fixed)]
        self.start = np.linalg.cholesky(np.eye(self.size) + 1)
        self.rows = np.insert(np.arange(1, self.size), fixed, 0)

    def parts(self, theta: Array) -> Parts:
        if not self.reported:
            return {"covariance": np.eye(self.size) + 1.0}
        change = triangle(np.append(0, theta), self.size)
        root = np.where(lags(self.size), self.start + change, self.start * np.exp(change))
        cov = root[self.rows] @ root[self.rows].T
        cov[self.fixed, self.fixed] = 2
        return {"covariance": cov}

    def unseen(self, sample: Sample, model: Model) -> list[Unseen]:
        """The data show the variance of each difference between two alternatives on offer."""
        found, own = [], np.delete(np.eye(self.size + 1), model.base or 0, axis=1)
        for pair in never_together(involved(sample.events, self.size + 1)) if self.reported else []:
            # The covariance of the base's error with another is in all that one's differences.
            first, second = (own[j] - (j == model.base) for j in pair)
            change = np.outer(first, second) + np.outer(second, first)
            if not change[self.fixed, self.fixed]:  # otherwise the unit of everything is unknown
                found.append(Unseen(pair, np.array([change[x.place] for x in self.reported])))
        return found


class Serial(Block):
    def __init__(self) -> None:
        self.reported = [Entry("ar_coef", "ar_coef", ())]

    def parts(self, theta: Array) -> Parts:
        return {"ar_coef": np.tanh(theta[0])}


@dataclass(frozen=True, kw_only=True)
class Structure:
    """The first block is of one row's errors. `effect_columns` are as in `Model`."""

    blocks: list[Block]
    effect_columns: Array

    @property
    def reported(self) -> list[Entry]:
        return [entry for block in self.blocks for entry in block.reported]

    def __len__(self) -> int:
        return sum(len(block.reported) for block in self.blocks)

    def _shares(self, theta: Array) -> list[tuple[Block, Array]]:
        ends = np.cumsum([len(block.reported) for block in self.blocks]).tolist()
        return [(b, theta[end - len(b.reported) : end]) for b, end in zip(self.blocks, ends)]

    def parts(self, theta: Array) -> Parts:
        return {k: x for block, own in self._shares(theta) for k, x in block.parts(own).items()}

    def values(self, theta: Array) -> Array:
        """The reported parameters."""
        parts = self.parts(theta)
        return np.array([parts[entry.part][entry.place] for entry in self.reported])

    def slopes(self, theta: Array) -> Array:
        """The derivatives of `values`, with a column for each of theta."""
        return jacobians(lambda at: {"": self.values(at)}, theta)[""].T

    def started(self, sample: Sample, model: Model) -> tuple[Structure, Array]:
        blocks, thetas = zip(*(block.started(sample, model) for block in self.blocks))
        return replace(self, blocks=list(blocks)), np.concatenate(thetas)

    def filled(self, theta: Array, sample: Sample) -> Array:
        return np.concatenate([block.filled(own, sample) for block, own in self._shares(theta)])

    def settled(self, theta: Array) -> Structure:
        return replace(self, blocks=[block.settled(own) for block, own in self._shares(theta)])

    def boundary(self) -> Array:
        return np.concatenate([block.boundary() for block in self.blocks])

    def unseen(self, sample: Sample, model: Model) -> list[Unseen]:
        found, before = [], 0
        for block in self.blocks:
            padding = before, len(self) - before - len(block.reported)
            found += [Unseen(pair, np.pad(x, padding)) for pair, x in block.unseen(sample, model)]
            before += len(block.reported)
        return found
