"""The chance of every prefix, from a run of the sequential pass in the order given.

The correction of `prefix_weights.py` grows uneven far from the run's last step, its horizon. The
prefixes that it serves badly get a shorter run of their own, which usually has half as many steps.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from orthantsk._engine import tuning
from orthantsk._engine.methods.questions.interface import (
    EventQuestion,
    Question,
    RowByRow,
    unanswered,
)
from orthantsk._engine.methods.questions.prefix_weights import Correction, repeat_of_prefixes
from orthantsk._engine.methods.questions.prefixes import limited_up_to, prefix_event
from orthantsk._engine.methods.questions.simulation import run_repeats, simulated
from orthantsk._engine.methods.sequential.planning.choice import first_look, plans_for
from orthantsk._engine.methods.sequential.pooling import log_tail_cap
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.laws.build import is_normal_or_student
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.errors import wall_levels
from orthantsk._kernels.rounding import single_rounding
from orthantsk._kernels.screening import is_positive_definite
from orthantsk._typing import Array, Poll

_JITTER = 1e-11  # gives a coordinate that the earlier ones determine a step of its own
# In a log probability, for each step and a hundred more: with more, the pass runs in doubles.
_MOST_ROUNDING = 1e-6
# A run serves a prefix if the later sites take at most this share of a variance from it,
_MOST_NARROWING = 0.6
# and if the correction adds at most this relative variance to its weights. The limit rises from
# the first figure to the second at 1,000 steps, as another run grows dearer.
_MOST_UNEVENNESS = 0.3, 3.0
# Uneven weights have a tail that the repeats miss. On random chains and factor models that came to
# at most about three times this figure, times the square of the relative variance.
_HIDDEN = 0.003
_SHORTENING = 0.8  # of each run in the first series, at least


def _plan(box: Box, settings: Settings, poll: Poll) -> Plan:
    """In the order given."""
    settings = replace(settings, reorder=False)
    ((_, plan),) = plans_for(box, settings, first_look(box, settings, poll), poll)
    rounding = single_rounding(plan, plan.factor.cond_sds(), plan.scale.typical())
    allowed = min(_MOST_ROUNDING * (box.size + 100), (settings.rtol or 1) / 5)
    return replace(plan, single_rounding=rounding) if rounding[0] < allowed else plan


class _Strain(NamedTuple):
    """How far a run's particles are from the law of each of its prefixes."""

    narrowing: Array
    """As in `Correction`."""
    unevenness: Array
    """The relative variance that its weights have beyond the last step's."""

    @classmethod
    def of(cls, plan: Plan, correction: Correction | None, runs: Runs) -> _Strain:
        zeros, squares = np.zeros(plan.size), runs.squares.mean(axis=1)
        has_fitted_scale = plan.law.is_mixture and not plan.mild
        if correction is None and not has_fitted_scale:
            return cls(zeros, zeros)
        narrowing = zeros if correction is None else correction.narrowing(plan)
        return cls(narrowing, np.maximum(squares / squares[-1] - 1, 0))

    def is_slight(self) -> Array:
        most_uneven = np.interp(len(self.narrowing), [0, 1000], _MOST_UNEVENNESS)
        return (self.narrowing < _MOST_NARROWING) & (self.unevenness < most_uneven)

    def missed(self, n_points: int) -> Array:
        """The share of each prefix's chance that may lie beyond the furthest particle."""
        tail = 0.5 / n_points
        beyond = ndtr(ndtri(tail) * np.sqrt(1 - self.narrowing)) - tail
        return np.maximum(beyond, _HIDDEN * self.unevenness**2 * np.sqrt(1e4 / n_points))


def _bias_bound(
    plan: Plan, strain: _Strain, jitter: float, steps: Array, log_prob: Array, n_points: int
) -> Array:
    """For rounding, and for what no particle is likely to have met."""
    log_exits = np.logaddexp.reduce(log_tail_cap(plan.law, wall_levels(plan))[0])
    depth = -np.maximum(log_prob, -1e300)
    exits = np.minimum(np.exp(np.logaddexp.accumulate(log_exits)[steps] + depth), 1 / n_points)
    rounding = 0 if plan.single_rounding is None else plan.single_rounding[0]
    return exits + strain.missed(n_points)[steps] + (1e-14 + jitter) * (1 + depth) + rounding


def _one_horizon(box: Box, root: Array, jitter: float, question: Question, steps: Array) -> Answers:
    """The prefixes that end at some `steps`, from a run that ends at the last of them.

    Those that it would serve badly are left unanswered.
    """
    size, settings = steps[-1] + 1, question.settings
    plan = _plan(box.marginals(np.arange(size)[None]), settings, question.workers.poll)
    correction = Correction.of(plan, root[:size, :size])
    repeat = partial(repeat_of_prefixes, plan, correction, settings)
    runs = run_repeats(repeat, question, range(tuning.first_points(settings)))
    strain, answers = _Strain.of(plan, correction, runs), unanswered(len(steps), settings)
    if len(served := np.flatnonzero(strain.is_slight()[steps])):
        bias_bound = partial(_bias_bound, plan, strain, jitter)
        answers.put(served, simulated(repeat, question, steps[served], bias_bound, runs))
    answers.tilt[:] = plan.tilt[0]
    return answers


def _bracket(answers: Answers, steps: Array, gaps: Array) -> None:
    """Put the prefixes that no run served between their neighbours, which bound them."""
    known = np.delete(np.arange(len(steps)), gaps)
    places, values = np.append(-1, steps[known]), np.append(0, answers.log_prob[known]).clip(-1e300)
    after = np.searchsorted(places, steps[gaps])
    answers.log_prob[gaps] = np.interp(steps[gaps], places, values)
    answers.std_error[gaps] = np.abs(values[after - 1] - values[after]) / 2
    answers.std_error[gaps] += answers.std_error[known[after - 1]]
    answers.repeats[gaps] = answers.log_prob[gaps, None]


def _by_horizons(run: Callable[[Array], Answers], steps: Array, settings: Settings) -> Answers:
    """A series of ever shorter runs, then one for each gap that is left, the shortest first."""
    answers, work = unanswered(len(steps), settings), tuning.work_for_horizons(steps[-1], settings)
    longest = float(steps[-1])
    while len(left := np.flatnonzero(np.isnan(answers.log_prob))):
        some = left[steps[left] <= longest]
        if not len(some):
            some = np.split(left, np.flatnonzero(np.diff(left) > 1) + 1)[0]
            if work < tuning.work_of_a_horizon(steps[some[-1]]):
                _bracket(answers, steps, left)
                break
        answers.put(some, run(steps[some]))
        if np.isnan(answers.log_prob[some[-1]]):  # the run overflowed, and would again
            break
        work -= tuning.work_of_a_horizon(steps[some[-1]])
        longest = min(longest, steps[some[-1]]) * _SHORTENING - 1
    return answers


class PrefixesByPass(RowByRow):
    name = "sequential"
    reason = "The coordinates are simulated in the order given, and each step's weights are summed."

    def _answer_one(self, event: Event, wanted: Array, question: EventQuestion) -> Answers | None:
        is_too_large = not event.gaussian.has_matrices and event.dim > tuning.LARGEST_DENSE
        if event.shift is not None or is_too_large or not is_normal_or_student(event.law):
            return None
        coordinates, poll = limited_up_to(event, wanted[-1]), question.workers.poll
        whole = prefix_event(event, wanted[-1]).dense("A simulation of prefixes")
        standard = standardise(whole, widened=False)
        if standard.null[0] or standard.log_factor[0]:
            return None
        box = standard.box.marginals(coordinates[None])
        jitter = 0.0 if is_positive_definite(box.cov, -_JITTER)[0] else _JITTER
        box = replace(box, gaussian=Dense(box.cov + jitter * np.eye(box.size)))
        if not (factor := box.cholesky(poll)).regular:
            return None

        steps = np.searchsorted(coordinates, wanted)
        run = partial(_one_horizon, box, factor.matrix[0], jitter, question)
        return _by_horizons(run, steps, question.settings)
