"""A covariance as a list of blocks: functions of unconstrained parameters theta, of order 1.

The functions are analytic, so a complex step gives their derivatives to rounding error.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._data.size import require_parameters
from orthantsk.probit._model.model import Model, Parts


class Entry(NamedTuple):
    """A reported covariance parameter: its name, and where it is in `Model.parts`."""

    label: str
    part: str
    place: tuple[int, ...]


class Unidentified(NamedTuple):
    """A pair of outcomes that no unit has together, so that their covariance is not identified."""

    pair: tuple[int, int]
    direction: Array
    """In the reported parameters. The likelihood is constant along it."""


def never_together(present: Array) -> list[tuple[int, int]]:
    """The pairs of columns of `present` (units, J) that are true in no one row."""
    counts = present.T.astype(float) @ present
    return [(i, j) for i, j in np.argwhere(np.triu(counts == 0, 1)).tolist()]


def jacobians(function: Callable[[Array], Parts], theta: Array) -> Parts:
    """The derivatives of each array in each parameter, along a new first axis, by complex steps."""
    found = {name: np.empty((len(theta), *x.shape)) for name, x in function(theta).items()}
    for k, step in enumerate(np.eye(len(theta))):
        for name, x in function(theta + 1e-30j * step).items():
            found[name][k] = 1e30 * x.imag
    return found


def entries(part: str, label: str, names: Sequence[str], offset: int) -> list[Entry]:
    """The entries of a symmetric matrix's upper triangle; an `offset` of 1 omits the diagonal."""
    require_parameters(len(names) * (len(names) + 1 - 2 * offset) // 2)
    pairs = np.transpose(np.triu_indices(len(names), offset)).tolist()
    return [Entry(f"{label}[{names[i]}, {names[j]}]", part, (i, j)) for i, j in pairs]


def triangle(values: Array, size: int, offset: int = 0) -> Array:
    matrix = np.zeros((size, size), dtype=values.dtype)
    matrix[np.tri(size, k=offset, dtype=bool)] = values
    return matrix


class Block(ABC):
    """Some parts of a covariance, as a function of one parameter for each entry that it reports.

    At theta = 0 the covariance must be far from singular, since a search starts there.
    """

    reported: list[Entry]

    @abstractmethod
    def parts(self, theta: Array) -> Parts: ...

    def for_search(self, sample: Sample, model: Model) -> tuple[Block, Array]:
        """The block to search with and where to start, given a model with rough coefficients."""
        return self, np.zeros(len(self.reported))

    def for_report(self, theta: Array) -> Block:
        """The block to report with, given the estimate."""
        return self

    def boundary(self) -> Array:
        """For each parameter, the value at which the random effects become singular, or NaN."""
        return np.full(len(self.reported), np.nan)

    def unidentified(self, sample: Sample, model: Model) -> list[Unidentified]:
        """What is not identified because some outcomes never occur together."""
        return []

    def completed(self, theta: Array, sample: Sample) -> Array:
        """Parameters of the same likelihood, with a neutral choice for what is `unidentified`."""
        return theta

    def _unit_vector(self, place: tuple[int, int]) -> Array:
        return np.array([entry.place == place for entry in self.reported], dtype=float)


@dataclass(frozen=True, kw_only=True)
class Structure:
    """A model's whole covariance. The first block is that of one row's errors."""

    blocks: list[Block]
    effect_columns: Array
    """As in `Model`."""

    @property
    def reported(self) -> list[Entry]:
        return [entry for block in self.blocks for entry in block.reported]

    def __len__(self) -> int:
        return sum(len(block.reported) for block in self.blocks)

    def _split(self, theta: Array) -> list[tuple[Block, Array]]:
        ends = np.cumsum([len(block.reported) for block in self.blocks]).tolist()
        return [(b, theta[end - len(b.reported) : end]) for b, end in zip(self.blocks, ends)]

    def parts(self, theta: Array) -> Parts:
        return {k: x for block, own in self._split(theta) for k, x in block.parts(own).items()}

    def values(self, theta: Array) -> Array:
        """The reported parameters."""
        parts = self.parts(theta)
        return np.array([parts[entry.part][entry.place] for entry in self.reported])

    def jacobian(self, theta: Array) -> Array:
        """The derivatives of `values`, with a column for each of theta."""
        return jacobians(lambda at: {"": self.values(at)}, theta)[""].T

    def for_search(self, sample: Sample, model: Model) -> tuple[Structure, Array]:
        blocks, thetas = zip(*(block.for_search(sample, model) for block in self.blocks))
        return replace(self, blocks=list(blocks)), np.concatenate(thetas)

    def completed(self, theta: Array, sample: Sample) -> Array:
        return np.concatenate([block.completed(own, sample) for block, own in self._split(theta)])

    def for_report(self, theta: Array) -> Structure:
        return replace(self, blocks=[block.for_report(own) for block, own in self._split(theta)])

    def boundary(self) -> Array:
        return np.concatenate([block.boundary() for block in self.blocks])

    def unidentified(self, sample: Sample, model: Model) -> list[Unidentified]:
        found, before = [], 0
        for block in self.blocks:
            padding = before, len(self) - before - len(block.reported)
            for pair, direction in block.unidentified(sample, model):
                found.append(Unidentified(pair, np.pad(direction, padding)))
            before += len(block.reported)
        return found
