"""The tasks on a batch that is in groups: each group runs alone, and the order is then restored."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Group, Groups
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.draws import require_room_for_draws
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

T = TypeVar("T")
Task = Callable[[Event, Settings, int, Workers], T]


class Sampler(Protocol):
    collapsed: bool

    def check(self, n: int) -> None:
        """Refuse n draws if they would take too long."""

    def draw(self, n: int, key: int, workers: Workers) -> Array:
        """An array (n, *batch, dim)."""


def own_key(key: int, index: int) -> int:
    """The key of the group at this index, for tasks whose groups must be independent."""
    return streams.subkey(key, streams.Branch.LIST + index)


def _in_this_thread(task: Task[T], group: Group, settings: Settings, key: int, poll: Poll) -> T:
    with group.named():
        return task(group.event, settings, key, Workers(parent=poll))


def _each(task: Task[T], groups: Groups, settings: Settings, key: int, workers: Workers) -> list[T]:
    """Run the task on each group. They share the key, as the rows of any batch do."""
    if len(groups.members) > workers.n_jobs:
        tasks = (partial(_in_this_thread, task, group, settings, key) for group in groups.members)
        return workers.map(tasks, len(groups.members), "Groups")
    results = []
    for group in groups.members:  # too few to occupy the workers, so each one's rows are spread
        with group.named():
            results.append(task(group.event, settings, key, workers))
    return results


def estimate_groups(
    task: Task[tuple[Answers, object]],
    groups: Groups,
    settings: Settings,
    key: int,
    workers: Workers,
) -> Answers:
    found = _each(task, groups, settings, key, workers)
    return Answers.stack([answers for answers, _ in found]).take(groups.order)


def gradient_of_groups(
    task: Task[Differentiated], groups: Groups, settings: Settings, key: int, workers: Workers
) -> Differentiated:
    return Differentiated.stack(_each(task, groups, settings, key, workers)).take(groups.order)


class GroupSampler:
    """Draws for every problem, each independent of the others'."""

    def __init__(self, groups: Groups, sampler_for: Callable[[Event, int], Sampler], key: int):
        self.groups, self.samplers = groups, []
        for index, group in enumerate(groups.members):
            with group.named():
                self.samplers.append(sampler_for(group.event, own_key(key, index)))
        self.collapsed = any(sampler.collapsed for sampler in self.samplers)

    def check(self, n: int) -> None:
        for group, sampler in zip(self.groups.members, self.samplers):
            with group.named():
                sampler.check(n)

    def draw(self, n: int, key: int, workers: Workers) -> Array:
        """An array (n, *batch, dim)."""
        groups, dim = self.groups, self.groups.members[0].event.dim
        require_room_for_draws(n, groups.n_problems * dim, copies=2)
        self.check(n)
        values = np.empty((n, groups.n_problems, dim))
        for index, (group, sampler) in enumerate(zip(groups.members, self.samplers)):
            with group.named():
                draws = sampler.draw(n, own_key(key, index), workers)
            values[:, group.positions] = draws.reshape(n, -1, dim)
        self.collapsed = any(sampler.collapsed for sampler in self.samplers)
        return values.reshape(n, *groups.batch_shape, dim)
