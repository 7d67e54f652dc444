"""What a method is, and the job that it is given.

To add one, subclass `Method` and give it a line in `select.py`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.event import Event
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import COV, SHIFT, UPPER, Derivatives
from orthantsk._engine.results.graph_derivatives import GraphDerivatives
from orthantsk._engine.results.moments import Moments
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.results.terms import Terms
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

T = TypeVar("T")

Spread = Callable[[Callable[..., Runs], Any, Array, range], Runs]
"""Calls a simulation's runner on a plan, keys and a span of points, in any workers it likes."""


@dataclass(frozen=True, kw_only=True)
class Job:
    """A stack of n boxes, and what is needed to answer them."""

    box: Box
    """If its Gaussian is dense, the variances are 1."""
    settings: Settings
    keys: Array
    """(n, repeats): they fix the randomness of each problem's runs."""
    poll: Poll
    alone: bool = False
    """Whether this is a single problem, rather than rows of a batch."""
    spread: Spread | None = None
    """Shares a simulation's runs among workers. Without it, they take place in this thread."""
    passed_over: str | None = None
    """If the shortcuts have ruled out every method but the simulations, their notes on why."""
    _known: dict[Callable[..., Any], Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: Array) -> Self:
        """The problems at increasing, distinct positions."""
        if len(rows) == len(self.keys):
            return self
        known = {key: None if x is None else x.take(rows) for key, x in self._known.items()}
        return replace(take_rows(self, rows), settings=self.settings.for_rows(rows), _known=known)

    def once(self, compute: Callable[[Job], T]) -> T:
        """`compute(self)`, kept so that the work of choosing a method serves to run it too.

        The result must be None, or have a `take`.
        """
        if compute not in self._known:
            self._known[compute] = compute(self)
        return cast(T, self._known[compute])

    def run(self, runner: Callable[..., Runs], plan: Any, keys: Array, span: range) -> Runs:
        """A simulation's runs on a plan, for keys (problems, repeats) and a span of points."""
        if self.spread is not None:
            return self.spread(runner, plan, keys, span)
        return runner(plan, self.settings, keys, span, self.poll)


@dataclass(frozen=True, kw_only=True)
class MomentJob(Job):
    order: int
    """1 for the mean, and 2 for the covariance."""
    unbounded: Array
    """(n,): whether the moment wanted grows without bound as r falls."""


@dataclass(frozen=True, kw_only=True)
class FitJob(Job):
    """For an optimiser, which needs a smooth function of the covariance and the limits."""

    original: Box
    """`box` before it was divided by its deviations, `unit` (n, d)."""
    unit: Array


class PlainBox(NamedTuple):
    """One small normal box from `_kernels/plain.pyx`, with one of the last two fields."""

    limits: tuple[Array, Array, Array]
    unit: Array
    corr: Array | None = None
    factors: tuple[Array, Array] | None = None
    """The loadings and the noises."""


class Outcome(Enum):
    """Of a method's shortcut. For a refusal, the value completes "The ... method"."""

    SOUND = "answered it"
    COSTLY = "would cost more"
    UNRESOLVED = "could not resolve it"
    UNDECIDED = "must be asked in the usual way"

    def note(self, method: Method) -> str:
        """For `Estimate.reason`."""
        return f"The {method.name} method {self.value}. "


class Quick(NamedTuple):
    """A method's answer to a `PlainBox`."""

    outcome: Outcome
    log_prob: float = math.nan
    error: float = math.nan
    tables: Array | None = None
    """(2, 1, 3 + d, d): the derivatives and their errors, if they were asked for."""


UNIT_SCALE = np.ones((1, 1))
"""The scales of one normal problem, as the kernels take them."""


def no_poll() -> None:
    """The poll of a shortcut. Calling any Python function lets Ctrl-C through."""


class Method(ABC):
    """One way to answer a stack of boxes. It keeps no state.

    `applies` and `log_prob` are required. A task whose method is not overridden falls to the next
    line of `select.py`. Every task is given only problems to which the method applies.
    """

    name: ClassVar[str]
    """For `Estimate.method`."""
    reason: ClassVar[str]
    """For `Estimate.reason`: a sentence on why it suits a problem."""
    is_exact: ClassVar[bool] = True
    """Whether it is deterministic, with a bound for its error."""

    @abstractmethod
    def applies(self, job: Job) -> Array:
        """Which problems (n,) it can answer."""

    def cost(self, job: Job) -> Array | None:
        """The work (n,) at one scale, in the units of `tuning.py`. None means it is affordable."""
        return None

    def work_allowed(self, job: Job) -> float:
        """The `cost` up to which it is preferred to a simulation."""
        return tuning.work_allowed(job.box.size, job.box.law.n_nodes, job.settings)

    @abstractmethod
    def log_prob(self, job: Job) -> Answers:
        """The chance of each box."""

    def complement(self, job: Job) -> Answers:
        """The chance of leaving each box, to relative accuracy."""
        raise NotImplementedError

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        """log P with its derivatives, for dense boxes. It may raise `SingularError`."""
        raise NotImplementedError

    def graph_gradient(self, job: Job) -> tuple[Answers, GraphDerivatives]:
        """log P with its exact derivatives on the graph, for sparse boxes."""
        raise NotImplementedError

    def moments(self, job: MomentJob) -> Moments:
        """For dense boxes. Those left unresolved go to the next method."""
        raise NotImplementedError

    def shortcut(self, box: PlainBox, settings: Settings, with_gradient: bool) -> Quick | None:
        """The same answer in microseconds, or None if the method does not apply."""
        raise NotImplementedError

    def freeze(self, box: Box, settings: Settings, poll: Poll) -> Any:
        """The choices that it must hold fixed to be smooth. The result has a `take`."""
        raise NotImplementedError

    def likelihood(self, job: FitJob) -> Terms:
        """A smooth log P with its exact derivatives. An exact method takes them from `gradient`."""
        answers, derivatives = self.gradient(job)
        table, unit = derivatives.value, job.unit
        return Terms(
            log_prob=answers.log_prob,
            std_error=answers.std_error,
            reliable=answers.verdict == Verdict.SOUND,
            grad_shift=table[:, SHIFT] / unit,
            grad_upper=table[:, UPPER] / unit,
            grad_cov=table[:, COV] / (unit[:, :, None] * unit[:, None]),
        )

    def gives_up(self, answers: Answers) -> Array | None:
        """Which of its answers (n,) the next method should try to improve on, if any."""
        return None

    def require_memory(self, event: Event, settings: Settings, workers: Workers) -> None:  # noqa: B027
        """Raise MemoryError now, if the event would need more than there is."""


def offers(method: Method, task: str) -> bool:
    """Whether the method overrides the task with this name."""
    if task == "likelihood" and method.is_exact:
        task = "gradient"
    return getattr(type(method), task) is not getattr(Method, task)
