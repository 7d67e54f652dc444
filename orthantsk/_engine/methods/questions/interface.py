"""A question with m probabilities for each of n problems, and what a method for one is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.model.event import Event
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import Settings
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array


class Tasks(NamedTuple):
    """The tasks on boxes that a method may build on. They make their own choice of method."""

    estimate: Callable[[Event, Settings, int, Workers], Answers]
    is_exact: Callable[[Event, Settings], bool]
    """Whether `estimate` would answer every problem without simulating."""
    draws: Callable[[Event, int, Workers], Callable[[int, int], Array]]
    """For one problem: a function from a number and a key to that many draws, in rows."""


@dataclass(frozen=True, kw_only=True)
class Question:
    wanted: Array
    """(n, m): the entries that no method has settled yet."""
    settings: Settings
    key: int
    workers: Workers

    def open_rows(self) -> list[int]:
        return np.flatnonzero(self.wanted.any(axis=1)).tolist()

    def blank(self) -> Answers:
        """A row for each entry, in the order of `wanted.ravel()`, with none of them answered."""
        return unanswered(self.wanted.size, self.settings)


@dataclass(frozen=True, kw_only=True)
class EventQuestion(Question):
    """About the coordinates of n problems."""

    event: Event
    """A batch with one axis, and no constraints."""
    tasks: Tasks

    def some(self, rows: Array) -> Event:
        """These problems. A single one is no batch, so that its independent blocks are found."""
        return self.event.single(0) if len(self.wanted) == 1 else self.event.part(rows)


Q = TypeVar("Q", bound=Question)


def unanswered(n: int, settings: Settings) -> Answers:
    """NaN stands for no answer."""
    answers = Answers.exact(np.full(n, np.nan), np.full(n, np.inf), settings.n_repeats)
    answers.verdict[:] = Verdict.UNRESOLVED
    return answers


class QuestionMethod(ABC, Generic[Q]):
    """One way to answer a question. It keeps no state."""

    name: ClassVar[str] = ""
    """For `Estimate.method`, like `reason`. A method that asks for boxes keeps their labels."""
    reason: ClassVar[str] = ""
    is_exact: ClassVar[bool] = False
    """Whether it is a quadrature for some structure."""
    only_fills_gaps: ClassVar[bool] = False
    """Whether it is too poor to improve on any answer, however unreliable."""

    def is_smooth(self, stated: bool) -> bool:
        """Boxes can be. A structure must be `stated`, since a matrix may lose it at any change."""
        return not self.name or (self.is_exact and stated)

    @abstractmethod
    def answer(self, question: Q) -> Iterator[tuple[Array, Answers]]:
        """Yields the positions of some entries in `wanted.ravel()`, and their answers.

        It leaves out those to which it does not apply, or that it cannot afford.
        """

    def settles(self, answers: Answers) -> Array:
        """Which of its answers no later method need try to improve on."""
        return np.asarray(answers.verdict == Verdict.SOUND)


class RowByRow(QuestionMethod[EventQuestion]):
    """A method that takes one problem at a time."""

    @abstractmethod
    def _answer_one(self, event: Event, wanted: Array, question: EventQuestion) -> Answers | None:
        """The answers for the entries at the increasing positions `wanted`, if it applies."""

    def answer(self, question: EventQuestion) -> Iterator[tuple[Array, Answers]]:
        for row in question.open_rows():
            wanted = np.flatnonzero(question.wanted[row])
            found = self._answer_one(question.event.single(row), wanted, question)
            if found is not None:
                yield row * question.wanted.shape[1] + wanted, found


class BoxForEachEntry(QuestionMethod[EventQuestion]):
    """A method that asks for one box an entry.

    It takes problems of up to the `largest` size, or larger ones `in_a_batch` of many rows.
    """

    def __init__(self, largest: float = np.inf, in_a_batch: float = 0) -> None:
        self.largest, self.in_a_batch = largest, in_a_batch

    def _affordable(self, question: EventQuestion) -> Iterator[tuple[int, Array]]:
        """Each column of the entries, and the rows that want it and can afford all their boxes."""
        size, n_boxes = question.event.dim, np.count_nonzero(question.wanted, axis=1)
        if size > max(self.largest, self.in_a_batch * (len(n_boxes) >= tuning.MANY_ROWS)):
            return
        is_affordable = n_boxes <= tuning.most_boxes(size, question.settings)
        wanted = question.wanted & is_affordable[:, None]
        for column in np.flatnonzero(wanted.any(axis=0)).tolist():
            yield column, np.flatnonzero(wanted[:, column])
