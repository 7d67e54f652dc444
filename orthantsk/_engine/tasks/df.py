"""The derivative of log P in a Student's degrees of freedom, for any Gaussian.

It is the mean, given the event, of the score of t = log r. That score is (E[D] - D(t)) / 2, where
D(t) = exp(2 t) - 1 - 2 t is never negative. So the density of t times D / E[D] is another law, and
the derivative is E[D] (1 - P' / P) / 2, where P' is the box's chance under that law.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from orthantsk._engine import select, streams
from orthantsk._engine.chunking import chunks
from orthantsk._engine.methods.gradient_job import GradientJob
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.model.laws.student_df import deviance, mean_deviance
from orthantsk._engine.model.standardise import Standardised, standardise
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import MIN_REPEATS
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import PROPAGATION, SIMULATION, Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.boxes import nearest_walls
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll

# Steps in log df. The first leaves a relative error of about 1e-9. The second is for an estimate
# that is smooth only between the jumps of its discrete choices.
_STEP, _FINE_STEP = 1e-2, 1e-5
_OFFSETS = -2, -1, 1, 2
_FIRST_DIFFERENCE = np.array([1, -8, 8, -1]) / 12


class InDf(NamedTuple):
    """Derivatives of log P in df, and their errors: (n,) each."""

    value: Array
    error: Array

    def noise(self, df: float, log_prob: Array) -> Array:
        """The error, as a share of the derivative or, if that is near 0, of its usual size."""
        yardstick = np.maximum(np.abs(self.value), np.minimum(-log_prob, 1) / df)
        return np.nan_to_num(self.error / np.maximum(yardstick, np.finfo(float).tiny), nan=np.inf)


class _ByDeviance(Student):
    """The law under which the chance is P'. Only its density may be used."""

    def log_density(self, t: Array) -> Array:
        weight = np.maximum(deviance(t) / mean_deviance(self.df), 1e-300)
        return super().log_density(t) + np.log(weight)


def _paired_error(terms: list[Answers], weights: Array) -> Array:
    """The random error (n,) of a sum of log estimates from the same points, with weights (k, n)."""
    n_repeats = terms[0].repeats.shape[1]
    if n_repeats < MIN_REPEATS:
        return np.einsum("kn,kn->n", np.abs(weights), [x.std_error for x in terms])
    apart = [np.expm1(x.repeats - x.log_prob[:, None]) for x in terms]
    sums = np.einsum("kn,knr->nr", weights, apart)
    return np.hypot.reduce(sums, axis=1) / math.sqrt(n_repeats * (n_repeats - 1))


def by_differences(
    answers_at: Callable[[float], Answers], df: float, centre: Answers, step: float = _STEP
) -> InDf:
    """From a value that is smooth in df: an exact one, or a simulation on fixed points.

    `centre` is the value at `df` itself. The differences are those of log(-log P) in log df, which
    bends little even where P or its complement falls exponentially.
    """
    around = [answers_at(df * math.exp(step * k)) for k in _OFFSETS]
    ratios = np.array([x.log_prob for x in around]) / centre.log_prob
    # Where some log P is 0 to rounding, the derivative is within the error below of 0 too.
    is_flat = ~(np.isfinite(ratios) & (ratios > 0)).all(axis=0)
    ratios[:, is_flat] = 1
    logs, factor = np.log(ratios), centre.log_prob / (step * df)
    value = factor * (_FIRST_DIFFERENCE @ logs)

    # The next term of the series is taken to be no larger than those that the five values show.
    differences = np.array([[0, -1, 1, 0], [0, 1, 1, 0], [-1, 2, -2, 1], [1, -4, -4, 1]]) @ logs
    truncation = np.abs(factor) * (step ** np.arange(4, 0, -1) @ np.abs(differences))
    weights = _FIRST_DIFFERENCE[:, None] / (ratios * step * df)
    # An exact value's error may differ from step to step. A simulation's bias changes slowly.
    own = [np.where(x.n_points > 0, -1e-14 * x.log_prob, x.std_error) for x in around]
    error = truncation + np.einsum("kn,kn->n", np.abs(weights), own)
    if (is_simulated := np.any([x.n_points > 0 for x in around], axis=0)).any():
        hidden = centre.bias_bound * (1 / df + np.abs(np.nan_to_num(value / centre.log_prob)))
        error += is_simulated * np.hypot(_paired_error(around, weights), hidden)
    error += is_flat * np.abs(weights * [x.log_prob for x in around]).sum(axis=0)
    return InDf(value, np.nan_to_num(error, nan=np.inf, posinf=np.inf))


def _on_altered_plans(job: Job, alter: Callable[[Any], Any]) -> Answers:
    """The job's estimate, with each simulation's plan altered just before it is run."""

    def spread(runner: Callable[..., Runs], plan: Any, keys: Array, span: range) -> Runs:
        return runner(alter(plan), job.settings, keys, span, job.poll)

    return select.estimate(replace(job, spread=spread))


def _by_score(job: Job, df: float, centre: Answers) -> InDf:
    """For simulated problems. P' comes from the very particles that gave P."""
    law = _ByDeviance(df)
    other = _on_altered_plans(job, lambda plan: replace(plan, scale=replace(plan.scale, law=law)))
    log_ratio = other.log_prob - centre.log_prob
    random = _paired_error([other, centre], np.array([[1.0], [-1.0]]).repeat(len(job), axis=1))
    error = np.exp(log_ratio) * np.hypot(random, other.bias_bound + centre.bias_bound)
    half = mean_deviance(df) / 2
    return InDf(-half * np.expm1(log_ratio), half * error)


def _under(job: Job, df: float) -> Answers:
    """The estimate for other degrees of freedom, in double precision."""
    job = replace(job, box=replace(job.box, law=Student(df)), _known={})
    if job.settings.tilt is not None:
        return select.estimate(job)
    return _on_altered_plans(job, lambda plan: replace(plan, single_rounding=None))


def _has_remote_walls(box: Box) -> Array:
    """Whether (n,) a simulation would bring the walls nearer, by a factor that depends on df."""
    nearest = nearest_walls(box.lower, box.upper, box.gaussian.deviations())[0]
    return box.law.nearer_walls(nearest)[0] < 1


def _rows(
    box: Box, df: float, settings: Settings, key: int, poll: Poll
) -> tuple[Answers, Array, Array]:
    keys = np.tile(streams.spawn(key, range(settings.n_repeats)), (len(box), 1))
    job = GradientJob(box=box, settings=settings, keys=keys, poll=poll, with_cov=False)
    centre = select.estimate(job) if settings.tilt is not None else _under(job, df)
    require_mass(centre)
    found, is_simulated = np.zeros((2, len(box))), centre.n_points > 0
    # With tilt=None or a smooth value, the derivative must be that of the estimate itself.
    is_traced = is_simulated & (settings.tilt is None or settings.smooth)
    is_scored = is_simulated & ~is_traced & ~_has_remote_walls(box)
    if len(rows := np.flatnonzero(is_scored)):
        found[:, rows] = _by_score(job.take(rows), df, centre.take(rows))
    for chosen, step in ((is_traced, _FINE_STEP), (~is_traced & ~is_scored, _STEP)):
        if len(rows := np.flatnonzero(chosen)):
            answers_at = partial(_under, job.take(rows))
            found[:, rows] = by_differences(answers_at, df, centre.take(rows), step)
    return centre, found[0], found[1]


def once_through(settings: Settings) -> Settings:
    """The settings under which `select.estimate` chooses and simulates as a gradient does."""
    policy = SIMULATION if settings.policy == PROPAGATION else settings.policy
    return replace(settings, policy=policy, rtol=None, ess_threshold=0.0, equal_points=True)


def require_mass(answers: Answers) -> None:
    """Refuse estimates of 0."""
    if (answers.log_prob == -np.inf).any():
        raise ValueError(
            "lower and upper leave probability 0, or so little that no point reached the region. "
            "There log P has no derivative."
        )


def standardised_for_gradient(event: Event, rows: range) -> Standardised:
    """Some problems as they are stated, unless one plainly has probability 0."""
    standard = standardise(event, rows, widened=False)
    if standard.null.any():
        raise ValueError(
            f"lower and upper leave problem {rows[int(standard.null.argmax())]} with probability "
            "0, where log P has no derivative."
        )
    return standard


def derivative_in_df(
    event: Event, df: float, settings: Settings, key: int, workers: Workers
) -> tuple[Answers, InDf]:
    """For each problem of a central Student's batch, flattened."""
    settings = once_through(settings)
    select.require_memory(event, settings, workers)
    event = select.with_small_matrices(event, settings)
    numbers = max(event.gaussian.n_numbers(), min(event.n_limits, 2000) ** 2)
    spans = chunks(event.n_problems, numbers, settings, event.law)
    tasks = (
        partial(_rows, standardised_for_gradient(event, rows).box, df, settings.for_rows(rows), key)
        for rows in spans
    )
    answers, values, errors = zip(*workers.map(tasks, len(spans), "Gradient"))
    return Answers.stack(list(answers)), InDf(np.concatenate(values), np.concatenate(errors))
