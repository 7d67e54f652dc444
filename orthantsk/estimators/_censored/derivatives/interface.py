"""What the derivatives of every structure have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks import jobs
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.structured.gradient import structured_gradient
from orthantsk._engine.tasks.structured.interface import VECTORS, Structure
from orthantsk._input.conditioning.uncertain import Uncertain
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array
from orthantsk.estimators._censored.parts import Part

Table = dict[str, Uncertain]
"""Derivatives by name, with a row for each problem."""

_N_SIGNINGS = 6


class Engine(NamedTuple):
    """Asks for the derivatives in the limits, the mean, perhaps df, and some further names."""

    settings: Settings
    key: int
    workers: Workers
    with_df: bool

    def _names(self, own: tuple[str, ...]) -> tuple[str, ...]:
        return (*VECTORS, *own, *["df"] * self.with_df)

    def of_matrices(self, events: Event | Groups, *own: str) -> Differentiated:
        return jobs.gradient(events, self.settings, self.key, self.workers, self._names(own))

    def of_structure(
        self, events: Event | Groups, structure: Structure, *own: str
    ) -> Differentiated:
        names = self._names(own)
        return structured_gradient(structure, names, events, self.settings, self.key, self.workers)


def table_of(found: Differentiated) -> Table:
    fields = found.derivatives
    names = [name for name in fields if not name.endswith("_std_error")]
    return {name: Uncertain(fields[name], fields[f"{name}_std_error"]) for name in names}


def placed(size: int, *pieces: tuple[Array, Uncertain]) -> Uncertain:
    """Vectors (n, size, ...) that are 0 but for some pieces, each at its indices (n or 1, any)."""
    n, _, *rest = pieces[0][1].value.shape
    whole = Uncertain.zeros(n, size, *rest)
    for indices, piece in pieces:
        place = np.arange(n)[:, None], indices
        whole.value[place], whole.error[place] = piece
    return whole


def signings(error: Array) -> Array:
    """Vectors (any, *error.shape) whose images under a linear map have about its error as length.

    They are for a recursion in which sizes alone would grow without limit. One has all its signs
    alike, and the others allow for twice what independent errors would do.
    """
    signs = np.random.default_rng(0).choice([-2.0, 2.0], (_N_SIGNINGS, 1, error.shape[-1]))
    return np.concatenate([error[None], signs * error / np.sqrt(_N_SIGNINGS)])


@dataclass(frozen=True)
class Pullback(ABC):
    part: Part
    own: tuple[str, ...]
    """The arguments of the covariance whose derivatives are wanted."""

    @abstractmethod
    def inner(self, engine: Engine) -> tuple[Differentiated, Table]:
        """What the engine found for the conditional problems, and the table that `outer` reads."""

    @abstractmethod
    def outer(self, distance: Uncertain, shift: Uncertain, inner: Table, share: Array) -> Table:
        """The derivatives in the observed "values" (n, k) and in the arguments.

        F has the derivatives `distance` (n,) in the squared radius and `shift` (n, others) in the
        others' means. `inner` is empty if there are no others. The conditional law has the relative
        error `share` (n,).
        """
