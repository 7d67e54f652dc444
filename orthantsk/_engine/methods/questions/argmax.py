"""Each coordinate's chance of being the largest: given the factors, or as a box of differences.

A coordinate whose mean is -inf takes no part.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.special import log_ndtr

from orthantsk._engine import streams, tuning
from orthantsk._engine.methods.questions import latents
from orthantsk._engine.methods.questions.interface import (
    BoxForEachEntry,
    EventQuestion,
    QuestionMethod,
    RowByRow,
)
from orthantsk._engine.methods.questions.lattice import Integrals, TooCostly, depth_for
from orthantsk._engine.model.constraints import CANCELLED
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.factor_model import FactorModel, factor_model
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.laws.build import is_normal_or_student
from orthantsk._engine.model.pairs import as_independent
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.stacks import replace
from orthantsk._kernels.argmax import log_argmax
from orthantsk._typing import Array, Poll

_FULL_DEPTH = 34.0  # without a lattice every digit is cheap
_MOST_SPREAD = 1e12  # of the means and deviations, in the least deviation: beyond, x has no digits
_BINDING = 25  # coordinates: even far out, seldom more than these hold the winner back
# Chances that are surely under the first are 0 in doubles. If the lattice cannot afford all the
# others, it tries those that may be over the second.
_LOG_CUTOFFS = -750.0, -30.0


def _centred(means: Array, sds: Array) -> tuple[Array, Array]:
    """Rows (n, K) in units of the sharpest coordinate, and about its mean."""
    sharpest = np.where(means > -np.inf, sds, np.inf).argmin(axis=1)[:, None]
    centre, unit = (np.take_along_axis(x, sharpest, axis=1) for x in (means, sds))
    return (means - centre) / unit, sds / unit


def _given_means(means: Array, sds: Array, sizes: Array, depth: float, poll: Poll) -> Integrals:
    found = log_argmax(means, sds, sizes - depth, depth, poll)
    return Integrals(found, 30 * np.exp(-depth) + 1e-15 * np.abs(means / sds))


def _is_resolvable(means: Array, sds: Array) -> Array:
    spread = np.where(means > -np.inf, np.abs(means) + sds, 0)
    return np.asarray(spread.max(axis=-1) < _MOST_SPREAD)


def _independent_deviations(event: Event) -> Array:
    """(1 or n, K), with zeros in the rows that are not as good as independent."""
    if isinstance(event.gaussian, Sparse):
        model = factor_model(event.gaussian)
        return np.zeros((1, event.dim)) if not model or model.loadings.any() else model.noise[None]
    return np.sqrt(as_independent(event.gaussian.matrices("An argmax")))


class IndependentArgmax(QuestionMethod[EventQuestion]):
    """For normal coordinates without any factor. It takes a whole batch in one call."""

    name, reason = "factors", "The coordinates are independent, so one integral serves them all."
    is_exact = True

    def answer(self, question: EventQuestion) -> Iterator[tuple[Array, Answers]]:
        event = question.event
        if event.law.is_mixture or not (sds := _independent_deviations(event)).any():
            return
        sds = np.broadcast_to(sds, event.mean.shape)
        rows = np.flatnonzero(question.wanted.any(axis=1) & sds.all(axis=1))
        means, sds = _centred(event.mean[rows], sds[rows])
        kept = _is_resolvable(means, sds)
        if kept.any():
            rows, means, sds = rows[kept], means[kept], sds[kept]
            sizes = np.full(means.shape, -np.inf)
            found = _given_means(means, sds, sizes, _FULL_DEPTH, question.workers.poll)
            found.error[:] += 1e-12 * event.gaussian.has_matrices * (1 - found.log_value)
            places = rows[:, None] * event.dim + np.arange(event.dim)
            yield places.ravel(), latents.as_answers(found, question.settings)


def _log_bounds(means: Array, model: FactorModel) -> Array:
    """A normal coordinate wins at most as often as it beats any one of the leading few."""
    leaders = np.argsort(-means)[:_BINDING]
    apart = ((model.loadings[:, None] - model.loadings[leaders]) ** 2).sum(axis=2)
    sd = np.sqrt(apart + model.noise[:, None] ** 2 + model.noise[leaders] ** 2)
    return log_ndtr(((means[:, None] - means[leaders]) / sd).min(axis=1))


class ArgmaxOverFactors(RowByRow):
    name, reason = "factors", latents.GIVEN_FACTORS
    is_exact = True

    def _of_differences(self, event: Event, present: Array) -> FactorModel | None:
        """What moves all the coordinates alike has no bearing on the winner, and is left out."""
        if event.shift is not None or not is_normal_or_student(event.law):
            return None
        if (sds := _independent_deviations(event)[0]).all():
            return FactorModel(np.zeros((len(present), 0)), sds[present], 1e-13)
        if (model := factor_model(event.gaussian)) is None:
            return None
        model = model.take(present)
        common = np.average(model.loadings, axis=0, weights=(model.noise.min() / model.noise) ** 2)
        return model._replace(loadings=model.loadings - common).on_principal_axes()

    def _answer_one(self, event: Event, wanted: Array, question: EventQuestion) -> Answers | None:
        present, poll = np.flatnonzero(event.mean > -np.inf), question.workers.poll
        if (model := self._of_differences(event, present)) is None:
            return None
        (means,), (sds,) = _centred(event.mean[None, present], model.noise[None])
        if not _is_resolvable(means, sds):
            return None
        model = model._replace(loadings=model.loadings / model.noise.min(), noise=sds)
        goal = tuning.lattice_goal(model.loadings.shape[1], len(means), question.settings)

        def given(scales: Array, factors: Array, sizes: Array) -> Integrals:
            moved = np.clip(scales * means + factors @ model.loadings.T, -1e13, 1e13)
            return _given_means(
                moved, np.broadcast_to(sds, moved.shape), sizes, depth_for(goal), poll
            )

        problem = latents.Latents(
            given=given,
            slopes=model.loadings / sds[:, None],
            n_at_once=_BINDING,
            furthest=float(np.ptp(means)),
            node_work=tuning.ARGMAX_WORK * (len(means) + 10),
            most_work=tuning.MOST_LATTICE_WORK / event.law.n_nodes,
        )
        # A mixture's tails are too heavy for any coordinate to be hopeless.
        bounds = _log_bounds(means * (not event.law.is_mixture), model)
        for cutoff in _LOG_CUTOFFS:
            hopeless = (bounds < cutoff) & model.loadings.any()
            with suppress(TooCostly):
                sizes = np.where(hopeless, 0, -np.inf)
                value, error = latents.over_latents(problem, event.law, sizes, goal, poll)
                found = Integrals(np.where(hopeless, bounds, value), error + model.error(value))
                answers = latents.as_answers(found, question.settings)
                answers.std_error[hopeless], answers.verdict[hopeless] = np.inf, Verdict.UNRESOLVED
                answers.log_bound[hopeless] = bounds[hopeless]
                return answers.take(np.searchsorted(present, wanted))
            if not ((cutoff <= bounds) & (bounds < _LOG_CUTOFFS[-1])).any():
                break
        return None


def winning_box(event: Event, k: int) -> tuple[Event, Array]:
    """The event that coordinate k is the largest, and among how many equals (...) it then is.

    `event` has matrices, and k takes part in each of its problems.
    """
    cov = event.gaussian.matrices("An argmax").reshape(*event.gaussian_shape, event.dim, event.dim)
    variance = cov.diagonal(0, -2, -1)
    apart = variance + variance[..., k, None] - 2 * cov[..., k]
    is_twin = apart <= CANCELLED * (np.sqrt(variance) + np.sqrt(variance[..., k, None])) ** 2
    for values in (event.mean, *([] if event.shift is None else [event.shift])):
        is_twin = is_twin & (values == values[..., k, None])
    is_absent = event.mean == -np.inf
    lower = np.delete(np.where(is_twin | is_absent, -np.inf, 0), k, axis=-1)
    units = np.eye(event.dim)
    box = replace(
        event,
        constraints=units[k] - np.delete(units, k, axis=0),
        lower=lower,
        upper=np.full(event.dim - 1, np.inf),
        mean=np.where(is_absent, 0, event.mean),
    )
    return box, is_twin.sum(axis=-1)


def key_of_box(key: int, k: int) -> int:
    """Each coordinate's box has its own points, so that their errors are independent."""
    return streams.subkey(key, streams.Branch.LIST + k)


class ArgmaxByBoxes(BoxForEachEntry):
    """A coordinate wins if all its differences from the others are positive."""

    def answer(self, question: EventQuestion) -> Iterator[tuple[Array, Answers]]:
        size, settings, columns = (
            question.event.dim,
            question.settings,
            list(self._affordable(question)),
        )
        if columns:
            question = replace(question, event=question.event.dense("An argmax by boxes"))
        for k, rows in columns:
            box, n_equals = winning_box(question.some(rows), k)
            found = question.tasks.estimate(
                box, settings, key_of_box(question.key, k), question.workers
            )
            shares = -np.log(n_equals).reshape(-1)
            log_prob, repeats = found.log_prob + shares, found.repeats + shares[:, None]
            yield rows * size + k, replace(found, log_prob=log_prob, repeats=repeats)
