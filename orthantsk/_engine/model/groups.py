"""A batch whose problems cannot share one event: they differ in df, or come from a list."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._typing import Array


@dataclass(frozen=True)
class Group:
    event: Event
    positions: Array
    """The positions of its problems in the flattened batch."""
    name: str
    """How an error says where it arose, as in "Among the problems with df=3"."""

    @contextmanager
    def named(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None


@dataclass(frozen=True)
class Groups:
    """Each problem of the batch is in one of the `members`. All have the same dimension."""

    members: list[Group]
    batch_shape: tuple[int, ...]

    @classmethod
    def of_list(cls, items: Sequence[Event | Groups]) -> Groups:
        """All the problems of the items, one after another."""
        members, start = [], 0
        for index, item in enumerate(items):
            name = f"In problem {index} of the list"
            if isinstance(item, Event):
                members.append(Group(item, start + np.arange(item.n_problems, dtype=np.intp), name))
            else:
                members += [
                    Group(group.event, start + group.positions, f"{name}: {group.name}")
                    for group in item.members
                ]
            start += item.n_problems
        return cls(members, (start,))

    @property
    def n_problems(self) -> int:
        return sum(len(group.positions) for group in self.members)

    @property
    def order(self) -> Array:
        """Where each problem of the batch is, once the members' problems are concatenated."""
        return np.argsort(np.concatenate([group.positions for group in self.members]))

    def gathered(self, parts: Sequence[Array]) -> Array:
        """One array in the batch's order, from each member's array with a row for each problem."""
        return np.concatenate(parts)[self.order]
