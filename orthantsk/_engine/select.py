"""The one place that chooses a method. Every task asks here, and knows no method by name.

Each problem of a stack goes to the first line of `METHODS` that its estimator's policy allows, that
offers the task, that applies, and that is affordable. If that method gives up, the next one tries.
A question with many probabilities has a table of its own, through which each of them goes alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.chain import Chain
from orthantsk._engine.methods.ep import EP
from orthantsk._engine.methods.faces import Faces
from orthantsk._engine.methods.factors import Factors
from orthantsk._engine.methods.interface import (
    FitJob,
    Job,
    Method,
    MomentJob,
    Outcome,
    PlainBox,
    Quick,
    offers,
)
from orthantsk._engine.methods.latent.integral import has_quadrature
from orthantsk._engine.methods.questions import argmax, counts, draws, pairs, prefixes, tails
from orthantsk._engine.methods.questions.interface import Q, QuestionMethod
from orthantsk._engine.methods.questions.prefix_pass import PrefixesByPass
from orthantsk._engine.methods.questions.strata import CountsByStrata
from orthantsk._engine.methods.sequential.method import Sequential
from orthantsk._engine.methods.small.method import Small, with_small_matrices
from orthantsk._engine.methods.smooth.faces import SmoothFaces
from orthantsk._engine.methods.smooth.sequential import SmoothSequential
from orthantsk._engine.methods.trivial import Trivial
from orthantsk._engine.methods.union.method import Union
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import Derivatives, n_parts
from orthantsk._engine.results.graph_derivatives import GraphDerivatives
from orthantsk._engine.results.moments import Moments
from orthantsk._engine.results.terms import Terms
from orthantsk._engine.settings import (
    AUTO,
    AUTOMATIC,
    POLICIES,
    PROPAGATION,
    QUADRATURE,
    SIMULATION,
    Settings,
)
from orthantsk._engine.stacks import gathered, put_rows, replace
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

# This part of the small method prepares an event for it, before there is a box.
__all__ = ["with_small_matrices"]

J = TypeVar("J", bound=Job)
T = TypeVar("T")


class Line(NamedTuple):
    method: Method
    policies: set[str]
    """The policies under which this method may be chosen."""
    in_fits: set[str] | None = None
    """The policies under which it may be chosen for a fit's likelihood, if those are fewer."""

    @property
    def policies_in_fits(self) -> set[str]:
        return self.policies if self.in_fits is None else self.in_fits


METHODS = (
    Line(Trivial(), set(POLICIES)),
    # A fit with a Monte Carlo estimator simulates throughout.
    Line(Small(), {AUTO, QUADRATURE, SIMULATION}, in_fits={AUTO, QUADRATURE}),
    Line(Factors(), {AUTO, QUADRATURE}),
    # A fit simulates with so few points that this costs far less than a chain's derivatives.
    Line(Chain(), {AUTO, QUADRATURE}, in_fits={QUADRATURE}),
    # Unless it is asked for by name, it applies only under a loose rtol.
    Line(EP(), {AUTO, PROPAGATION}),
    Line(Faces(), {AUTO, QUADRATURE}),
    Line(Union(), {AUTO, SIMULATION}),
    # Under its own policy EP gives every value, but it has no derivatives.
    Line(Sequential(), {AUTO, SIMULATION, PROPAGATION}),
)

# For `smooth=True` and `freeze`, whose choice must not depend on the numbers. So a chain or factors
# count only if they were stated: a matrix would lose such a structure at the slightest change.
_STATED = Line(Factors(), {AUTO}), Line(Chain(), {AUTO})
_SMOOTH_PASS = Line(SmoothSequential(), {AUTO, SIMULATION}, in_fits={AUTO, SIMULATION, PROPAGATION})
SMOOTH_METHODS = (
    Line(Trivial(), {AUTO, SIMULATION}),
    Line(Small(), {AUTO, SIMULATION}),
    *_STATED,
    Line(SmoothFaces(), {AUTO}),
    _SMOOTH_PASS,
)

_EXACT, _SIMULATED, _ANY = {AUTO, QUADRATURE}, {AUTO, SIMULATION, PROPAGATION}, set(POLICIES)
_FEW = tuning.LARGEST_BEFORE_A_LATTICE, tuning.LARGEST_IN_A_BATCH
Table = tuple[tuple[QuestionMethod[Q], set[str]], ...]
"""The methods for one question, each with the policies under which it may be chosen."""

ARGMAX = (
    (argmax.IndependentArgmax(), _EXACT),
    (argmax.ArgmaxByBoxes(*_FEW), _ANY),
    (argmax.ArgmaxOverFactors(), _EXACT),
    (argmax.ArgmaxByBoxes(), _ANY),
    (draws.Draws(draws.tally_winners), _SIMULATED),
)
COUNTS = (
    (counts.CountsByBoxes(tuning.LARGEST_BEFORE_A_LATTICE), _EXACT),
    (counts.CountsOverFactors(), _EXACT),
    (counts.CountsByBoxes(), _ANY),
    (draws.Draws(draws.tally_counts), _SIMULATED),
    (CountsByStrata(), _SIMULATED),
)
PREFIXES = (
    (prefixes.PrefixesByBoxes(*_FEW), _EXACT),
    (prefixes.PrefixesOverFactors(), _EXACT),
    (prefixes.PrefixesOnAChain(), _EXACT),
    (prefixes.PrefixesByBoxes(tuning.LARGEST_AS_PREFIXES), {AUTO}),
    (PrefixesByPass(), {AUTO, SIMULATION}),
    (prefixes.PrefixesByBoxes(), _ANY),
    (draws.Draws(draws.tally_prefixes), _SIMULATED),
)
TAILS = (
    (tails.TailsOfARange(), _EXACT),
    (tails.TailsByBoxes(), _EXACT),
    (tails.TailsBySimulation(), _SIMULATED),
)
# For a box whose constraints are the pairs of some groups. What these leave goes to `METHODS`.
PAIRS = (
    (pairs.Range(), _EXACT),
    (pairs.StudentisedPairs(), {AUTO}),
    (pairs.GroupsInTurn(), {AUTO}),
)

NO_METHOD = (
    "QuadratureEstimator needs a problem, or independent blocks, with a regular covariance and at "
    "most 16 one-sided or 10 two-sided limits, or with at most three limited coordinates, up "
    "to three factors, or a first-order Markov chain in the order given. This one has none of "
    "those structures to 13 digits, or has too little noise for a grid. State a structure with "
    "OrthantProblem.from_factors or from_markov, or use SMCEstimator."
)
_WHY_SIMULATED = {
    AUTO: "No exact method applies. ",
    SIMULATION: "This estimator simulates wherever it has no formula. ",
    PROPAGATION: "Expectation propagation gives no derivatives. ",
}
_NO_NOTES = np.zeros(0, dtype=object)


def _allowed(lines: Iterable[Line], task: str, policy: str) -> Iterator[Method]:
    return (x.method for x in lines if policy in x.policies and offers(x.method, task))


def _offering(task: str, job: Job) -> Iterator[Method]:
    settings = job.settings
    if not settings.smooth or task == "moments":
        return _allowed(METHODS, task, settings.policy)
    is_stated = settings.stated or not job.box.gaussian.has_matrices
    lines = (line for line in SMOOTH_METHODS if is_stated or line not in _STATED)
    return _allowed(lines, task, settings.policy)


_SHORTCUTS = {policy: list(_allowed(METHODS, "shortcut", policy)) for policy in POLICIES}


def _for_a_fit(task: str, law: ScaleLaw, settings: Settings) -> list[Method]:
    allowed = [x.method for x in (*METHODS, _SMOOTH_PASS) if settings.policy in x.policies_in_fits]
    if law.is_mixture and settings.policy == AUTO:  # a quadrature would be repeated at each scale
        allowed = [method for method in allowed if not method.is_exact]
    return [method for method in allowed if offers(method, task)]


class _Choice(Generic[J]):
    """Takes a job through the methods in turn, and notes why any that applied was passed over."""

    def __init__(self, job: J) -> None:
        self.job, self.left = job, np.arange(len(job))
        self.n_problems, self.notes = len(self.left), _NO_NOTES
        if job.passed_over:
            self._note(self.left, job.passed_over)

    def _note(self, rows: Array, note: str) -> None:
        if self.notes is _NO_NOTES:  # most jobs have none, and a small one would feel the array
            self.notes = np.full(self.n_problems, "", dtype=object)
        self.notes[self.left[rows]] += note

    def _affordable(self, method: Method, rows: Array) -> Array:
        """Those `rows` of the remaining job that the method can answer within the work allowed."""
        job = self.job
        cost = method.cost(job.take(rows))
        if cost is None:
            return rows
        cheap = cost <= method.work_allowed(job)
        if np.count_nonzero(cheap) < len(rows):
            self._note(rows[~cheap], Outcome.COSTLY.note(method))
        return rows[cheap]

    def parts(
        self, methods: Iterable[Method], ask: Callable[[Method, J], tuple[T, Array | None]]
    ) -> Iterator[tuple[Array, Method, T]]:
        """Yields positions in the original job, the method that took them, and its result.

        `ask` runs a method, and returns its result and a mask of the rows that it gave up on. Those
        rows may be yielded again with a later method.
        """
        for method in methods:
            rows = method.applies(self.job).nonzero()[0]
            if not len(rows) or not len(rows := self._affordable(method, rows)):
                continue
            result, given_up = ask(method, self.job.take(rows))
            yield self.left[rows], method, result
            if given_up is not None and np.count_nonzero(given_up):
                self._note(rows[given_up], Outcome.UNRESOLVED.note(method))
                rows = rows[~given_up]
            if len(rows) == len(self.left):
                return
            rest = np.delete(np.arange(len(self.left)), rows)
            self.job, self.left = self.job.take(rest), self.left[rest]

    def labelled(self, rows: Array, method: Method, answers: Answers) -> Answers:
        """The answers with their method and reason. Rows with no note share one string."""
        usual = "" if method.is_exact else _WHY_SIMULATED[self.job.settings.policy]
        answers.labelled(method.name, usual + method.reason)
        if len(self.notes) and len(noted := self.notes[rows].nonzero()[0]):
            answers.reason[noted] = self.notes[rows[noted]] + method.reason
        return answers


def _complete(n: int, parts: list[tuple[Array, T]]) -> T:
    """Merge the parts into n rows, or raise if no method took some problem.

    Where a method gave up and no later one applied, its answer stands, with its warning.
    """
    if not parts or len(parts[0][0]) < n:
        answered = np.zeros(n, dtype=bool)
        for rows, _ in parts:
            answered[rows] = True
        if not answered.all():
            raise ValueError(NO_METHOD)
    return gathered(n, parts)


def estimate(job: Job) -> Answers:
    """The chance of each box or, if the settings say so, of its complement."""
    task = "complement" if job.settings.complement else "log_prob"

    def ask(method: Method, job: Job) -> tuple[Answers, Array | None]:
        answers = getattr(method, task)(job)
        return answers, method.gives_up(answers)

    choice, methods = _Choice(job), _offering(task, job)
    if job.passed_over is not None:
        methods = (method for method in methods if not method.is_exact)
    parts = choice.parts(methods, ask)
    return _complete(len(job), [(part[0], choice.labelled(*part)) for part in parts])


class Shortcut(NamedTuple):
    notes: str
    """On the methods that were passed over."""
    method: Method | None = None
    """It is None if only the simulations are left."""
    answer: Quick = Quick(Outcome.UNDECIDED)


def shortcut(box: PlainBox, settings: Settings, with_gradient: bool) -> Shortcut | None:
    """The choice that `estimate` or `gradient` would make, or None if they must make it themselves.

    No method that lacks a shortcut applies to a `PlainBox`, except for the simulations.
    """
    notes = ""
    for method in _SHORTCUTS[settings.policy]:
        answer = method.shortcut(box, settings, with_gradient)
        if answer is None:
            continue
        if answer.outcome is Outcome.SOUND:
            return Shortcut(notes, method, answer)
        if answer.outcome is Outcome.UNDECIDED:
            return None
        notes += answer.outcome.note(method)
    return Shortcut(notes)


def gradient(job: Job) -> tuple[Answers, Derivatives]:
    """log P and its derivatives, for dense boxes.

    `rtol` affects which method is chosen, as it does in `estimate`, but adds no points.
    """
    job = replace(job, settings=replace(job.settings, ess_threshold=0.0, equal_points=True))
    once_through = replace(job.settings, rtol=None)

    def ask(method: Method, job: Job) -> tuple[tuple[Answers, Derivatives], Array | None]:
        found = method.gradient(replace(job, settings=once_through))
        return found, method.gives_up(found[0])

    choice, answers, tables = _Choice(job), [], []
    for rows, method, found in choice.parts(_offering("gradient", job), ask):
        answers.append((rows, choice.labelled(rows, method, found[0])))
        tables.append((rows, found[1]))
    whole = _complete(len(job), answers)
    if len(tables[-1][0]) == len(job):
        return whole, tables[-1][1]
    derivatives = Derivatives.zeros(len(job), n_parts(job.settings), job.box.size)
    for rows, part in tables:
        derivatives.put(rows, part)
    return whole, derivatives


def graph_gradient(job: Job) -> list[tuple[Array, Answers, GraphDerivatives]]:
    """The sparse boxes that have exact derivatives on their graph: their rows, and those.

    The others need draws from their truncated laws, and a value under `simulating`.
    """

    def ask(method: Method, job: Job) -> tuple[tuple[Answers, GraphDerivatives, Array], Array]:
        answers, derivatives = method.graph_gradient(job)
        given_up = method.gives_up(answers)
        given_up = np.zeros(len(job), dtype=bool) if given_up is None else given_up
        return (answers, derivatives, np.flatnonzero(~given_up)), given_up

    choice, methods = _Choice(job), _offering("graph_gradient", job)
    return [
        (rows[kept], choice.labelled(rows, method, answers).take(kept), derivatives.take(kept))
        for rows, method, (answers, derivatives, kept) in choice.parts(methods, ask)
        if len(kept)
    ]


def prefers_a_matrix(gaussian: Sparse, dim: int) -> bool:
    """Whether a law without a `graph_gradient` is better differentiated as a matrix."""
    if dim > tuning.LARGEST_THROUGH_MATRIX:
        return False
    return bool((gaussian.process.noise / gaussian.deviations()).min() > tuning.FAINTEST_IN_MATRIX)


def simulating(settings: Settings) -> Settings:
    """The settings for the value that goes with derivatives from draws."""
    if settings.policy == QUADRATURE:
        raise ValueError(NO_METHOD)
    return replace(settings, policy=SIMULATION, rtol=None)


def moments(job: MomentJob, exact: bool) -> Moments:
    """Moments by the exact methods, or by the simulations. Some problems may stay unresolved.

    The two kinds are called separately, since the exact ones get only the limited coordinates.
    """
    if exact:  # the sampler's own settings have no say in which exact methods are affordable
        job = replace(job, settings=Settings(n_particles=tuning.MOMENT_POINTS, policy=AUTO))

    def ask(method: Method, job: MomentJob) -> tuple[Moments, Array]:
        found = method.moments(job)
        return found, ~found.resolved

    methods = [method for method in _offering("moments", job) if method.is_exact == exact]
    result = Moments.unknown(len(job), job.box.size, job.order)
    for rows, _, found in _Choice(job).parts(methods, ask):
        put_rows(result, rows, found)
    return result


def freeze(box: Box, settings: Settings, poll: Poll) -> Any:
    """The choices that a smooth value holds fixed, or None if no allowed method needs any."""
    methods = _for_a_fit("freeze", box.law, settings)
    return methods[0].freeze(box, settings, poll) if methods else None


def is_simulated(job: Job) -> Array:
    """Which boxes (n,) no exact method applies to."""
    exact = (method for method in _offering("log_prob", job) if method.is_exact)
    return ~np.any([method.applies(job) for method in exact], axis=0)


def is_exact(job: Job) -> bool:
    """Whether an exact method applies to every box, and is affordable."""
    exact = (method for method in _offering("log_prob", job) if method.is_exact)
    parts = _Choice(job).parts(exact, lambda method, job: (None, None))
    return sum(len(rows) for rows, _, _ in parts) == len(job)


def _improves(new: Answers, old: Answers) -> Array:
    is_sound, was_sound = new.verdict == Verdict.SOUND, old.verdict == Verdict.SOUND
    is_better = np.where(is_sound == was_sound, new.std_error < old.std_error, is_sound)
    return ~np.isnan(new.log_prob) & (is_better | np.isnan(old.log_prob))


def answer(table: Table[Q], question: Q) -> Answers:
    """A row for each entry of the question. Those that no method could answer have NaN."""
    settings, best = question.settings, question.blank()
    is_open = question.wanted.flatten()
    for method, policies in table:
        if settings.policy not in policies or not is_open.any():
            continue
        if settings.smooth and not method.is_smooth(settings.stated):
            continue
        wanted = is_open & np.isnan(best.log_prob) if method.only_fills_gaps else is_open.copy()
        asked = replace(question, wanted=wanted.reshape(question.wanted.shape))
        for entries, found in method.answer(asked):
            if method.name:
                found.labelled(method.name, method.reason)
            taken = is_open[entries] & _improves(found, best.take(entries))
            best.put(entries[taken], found.take(taken))
            is_open[entries[method.settles(found)]] = False
    return best


def likelihood(job: FitJob) -> Terms:
    """The terms of a fit's likelihood.

    Which method applies is asked each time. So at a covariance with an exact structure, such as the
    identity, or where a quadrature's terms cancel, the value differs from its neighbours' by the
    noise of a simulation.
    """

    def ask(method: Method, job: FitJob) -> tuple[Terms, Array | None]:
        terms = method.likelihood(job)
        return terms, ~terms.reliable & (terms.std_error > tuning.FIT_ERROR)

    parts = _Choice(job).parts(_for_a_fit("likelihood", job.box.law, job.settings), ask)
    return _complete(len(job), [(rows, terms) for rows, _, terms in parts])


def integrates_latents(
    n_latents: int, block_size: int, n_limited: float, settings: Settings
) -> bool:
    """Whether blocks that are independent given a few latents go to `methods/latent/`.

    If not, each unit is one dense box. `n_limited` is the most limited coordinates in any unit.
    """
    if n_limited <= tuning.largest_small(AUTOMATIC):
        return False
    return settings.policy != QUADRATURE or has_quadrature(n_latents, block_size)


def require_memory(event: Event, settings: Settings, workers: Workers) -> None:
    """Raise MemoryError now, if a method that may be taken would need more than there is."""
    for line in METHODS:
        if settings.policy in line.policies:
            line.method.require_memory(event, settings, workers)
