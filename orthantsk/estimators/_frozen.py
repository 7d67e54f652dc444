"""What a frozen estimator keeps: a public problem, from which its choices are made again."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.freeze import freeze
from orthantsk._runtime.workers import numerics
from orthantsk._typing import Poll
from orthantsk.problem import OrthantProblem


def has_state(seed: Any) -> bool:
    """Whether it is a generator, which every use advances."""
    return isinstance(seed, np.random.Generator | np.random.RandomState | np.random.BitGenerator)


def _one_stack(problem: OrthantProblem) -> Event | None:
    """Its event, unless it is answered through other problems, which cannot be known in advance."""
    event = problem._events()
    return event if isinstance(event, Event) and event.shift is None else None


def _described(event: Event) -> str:
    """All that must be the same for frozen choices to be valid, apart from the batch's shape."""
    law = "scale mixture" if event.law.is_mixture else "normal law"
    return f"{law} with {event.n_limits} pairs of limits"


class Choices(NamedTuple):
    """Those for an event under some settings. They are never stored."""

    event: Event | None
    settings: Settings
    frozen: Any

    @classmethod
    def made(cls, problem: OrthantProblem, settings: Settings, poll: Poll) -> Choices:
        event = _one_stack(problem)
        with numerics():
            return cls(event, settings, event and freeze(event, settings, poll))

    def applied(self, settings: Settings, problem: OrthantProblem) -> Settings:
        """The settings for another problem of the same kind."""
        own, event = self.event, _one_stack(problem)
        if own is None or event is None:
            return settings
        if _described(event) != _described(own) or own.batch_shape not in ((), event.batch_shape):
            raise ValueError(
                f"This estimator was frozen for a {_described(own)} and the batch shape "
                f"{own.batch_shape}, but the problem has a {_described(event)} and the batch shape "
                f"{event.batch_shape}. Call freeze on it."
            )
        return replace(settings, frozen=self.frozen)
