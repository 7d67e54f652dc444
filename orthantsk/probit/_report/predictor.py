"""Probabilities and posteriors under a known model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from orthantsk._engine.tasks.likelihood import Settings, log_given
from orthantsk._runtime.caller import warn
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._typing import Array, Poll
from orthantsk.estimators._base import BaseOrthantEstimator
from orthantsk.estimators.auto import AutoEstimator
from orthantsk.probit._data.events import is_absent
from orthantsk.probit._data.sample import Batch, Sample
from orthantsk.probit._fit.estimator import seeded
from orthantsk.probit._fit.likelihood import UNRELIABLE
from orthantsk.probit._fit.whole.exact import UNRELIABLE_WHOLE, ExactLikelihood
from orthantsk.probit._model.model import Model
from orthantsk.probit._model.routes import (
    Dense,
    Latent,
    Route,
    dense_boxes,
    each_order,
    route_of,
    tasks_of,
)
from orthantsk.problem import OrthantProblem

_BATCH_NUMBERS = 2**22  # in the covariances of one batch of predictions
_POSTERIOR_POINTS = 1024  # they give a posterior mean to about a hundredth of its deviation


def default_estimator() -> AutoEstimator:
    return AutoEstimator(n_particles=512, n_repeats=8)


@dataclass(frozen=True, kw_only=True)
class Predictor:
    model: Model
    given_estimator: BaseOrthantEstimator | None
    n_jobs: int | None
    key: int

    @cached_property
    def estimator(self) -> BaseOrthantEstimator:
        """A seeded copy of the given estimator, or of the default. Marginals never need it."""
        return seeded(self.given_estimator or default_estimator(), self.key, self.n_jobs)

    def _pieces(self, batch: Batch) -> Iterator[Batch]:
        numbers = batch.events.shape[1] * batch.X.shape[1] * self.model.n_outcomes**2
        step = max(_BATCH_NUMBERS // numbers, 1)
        return (batch[range(start, start + step)] for start in range(0, len(batch), step))

    def _problem(self, batch: Batch) -> tuple[OrthantProblem, Array]:
        boxes, matrices, _ = dense_boxes(batch, self.model)
        return OrthantProblem(boxes.cov, boxes.lower, boxes.upper, df=self.model.df), matrices

    def _by_estimator(self, sample: Sample) -> Array:
        found = np.empty(sample.n_units)
        for batch in chain.from_iterable(map(self._pieces, sample.batches())):
            units = batch if sample.tiers is None else each_order(batch)
            values = self.estimator.score_samples(self._problem(units)[0])
            found[batch.positions] = logsumexp(values.reshape(len(batch), -1), axis=1)
        return found

    def _terms(
        self, route: Route, batch: Batch, settings: Settings, poll: Poll
    ) -> tuple[Array, Array, tuple[Array, Array] | None]:
        frozen = route.freeze(batch, self.model, settings, poll)
        terms = route.terms(batch, self.model, frozen, settings, self.key, poll)
        return terms.log_prob, terms.reliable, terms.effects

    def _by_route(self, sample: Sample, route: Route, settings: Settings) -> Iterator[tuple]:
        """The positions of some units, their log probabilities and their effects' posteriors."""
        batches = tasks_of(sample, self.model, route, settings)
        tasks = (partial(self._terms, route, batch, settings) for batch in batches)
        with numerics():
            found = Workers(self.estimator.n_jobs).map(tasks, len(batches), "Likelihood")
        if n_unreliable := sum(np.count_nonzero(~reliable) for _, reliable, _ in found):
            warn(UNRELIABLE.format(n_unreliable), ConvergenceWarning)
        return ((batch.positions, x[0], x[2]) for batch, x in zip(batches, found))

    def log_proba(self, sample: Sample) -> Array:
        """The log probability of each unit's events."""
        model, settings = self.model, self.estimator._checked_settings()
        if sample.groups is not None and not (model.n_effects or model.is_serial or model.df):
            return np.bincount(sample.groups, self.log_proba(replace(sample, groups=None)))
        route = route_of(sample, model, settings, (~is_absent(sample.events)).sum(axis=1).max())
        if not isinstance(route, Latent):
            return self._by_estimator(sample)
        found = np.empty(sample.n_units)
        for positions, log_prob, _ in self._by_route(sample.in_fixed_order(), route, settings):
            found[positions] = log_prob
        return found

    def log_argmax(self, X: Array, offered: Array) -> Array:
        """(n, J): each utility's log chance of being the highest of those that are `offered`."""
        model, found = self.model, np.empty(offered.shape)
        errors = model.errors()
        errors = errors + errors.trace() / len(errors)  # a common part changes no choice
        step = max(_BATCH_NUMBERS // errors.size, 1)
        for rows in (slice(start, start + step) for start in range(0, len(X), step)):
            cov = errors
            if model.n_effects:
                design = model.effect_design(X[rows])
                cov = errors + design @ model.effects() @ design.swapaxes(1, 2)
            problem = OrthantProblem(cov, mean=model.means(X[rows]), df=model.df)
            estimate: Any = self.estimator.estimate_argmax(problem, available=offered[rows])
            found[rows] = estimate.log_prob
        return found

    def exact_likelihood(self) -> ExactLikelihood:
        return ExactLikelihood(given=self.given_estimator, key=self.key, n_jobs=self.n_jobs)

    def whole_log_likelihood(self, problem: OrthantProblem) -> Array:
        """(1,): for rows that all depend on one another, and so are a single unit."""
        if not (found := self.exact_likelihood()(problem)).reliable:
            warn(UNRELIABLE_WHOLE, ConvergenceWarning)
        return np.array([found.value])

    def posterior(self, sample: Sample) -> tuple[Array, Array]:
        """The mean and standard deviation (groups, q) of the random effects, given the events."""
        settings = self.estimator._checked_settings()
        if self.estimator.get_params().get("n_particles", 0) <= _POSTERIOR_POINTS:
            settings = replace(settings, n_particles=_POSTERIOR_POINTS, n_repeats=1)
        sample = sample if self.model.is_serial else sample.in_fixed_order()
        route = route_of(sample, self.model, settings)
        mean, variance = np.empty((2, sample.n_units, self.model.n_effects))
        for positions, _, effects in self._by_route(sample, route, settings):
            mean[positions], variance[positions] = effects[0], effects[1].diagonal(0, 1, 2)
        return mean, np.sqrt(np.maximum(variance, 0))

    def log_proba_after(self, history: Sample, rows: Sample) -> Array:
        """The log probabilities (n, k) of k alternative events (n, k, m, 4) in some new `rows`.

        Each is one more row of its group in `history`. Either both have a time, or neither. The
        result is not normalised: it is right up to a constant for each row.
        """
        settings, found = self.estimator._checked_settings(), np.empty(rows.events.shape[:2])
        route = route_of(history, self.model, settings)
        if not isinstance(route, Latent):
            route = Dense()
        elif not self.model.is_serial:
            history = history.in_fixed_order()
        assert rows.groups is not None
        n_kinds = rows.events.shape[1]
        for past in tasks_of(history, self.model, route, settings):
            mine = np.flatnonzero(np.isin(rows.groups, past.positions))
            # A dense box repeats the past. A latent one has only a few arrays of its own.
            copies = past.events[0].size if isinstance(route, Dense) else 8
            step = max(_BATCH_NUMBERS // (rows.events[0].size * copies), 1)
            for some in (mine[start : start + step] for start in range(0, len(mine), step)):
                future = Batch(
                    positions=np.searchsorted(past.positions, rows.groups[some]).repeat(n_kinds),
                    X=rows.X[some, None].repeat(n_kinds, axis=0),
                    events=rows.events[some].reshape(-1, 1, *rows.events.shape[2:]),
                    time=None if rows.time is None else rows.time[some, None].repeat(n_kinds, 0),
                )
                found[some] = self._after(route, past, future, settings).reshape(len(some), -1)
        return found

    def _after(self, route: Route, past: Batch, future: Batch, settings: Settings) -> Array:
        """The positions of `future` are places in `past`."""
        if isinstance(route, Latent):
            known, new = (route.boxes(batch, self.model) for batch in (past, future))
            owners, poll = future.positions, Workers().poll
            with numerics():
                return log_given(known, new, owners, settings, self.key, past.positions, poll)
        both = past[future.positions].followed_by(future)
        problems = (self._problem(piece)[0] for piece in self._pieces(both))
        return np.concatenate([self.estimator.score_samples(problem) for problem in problems])

    def gradients(self, sample: Sample) -> tuple[Array, Array]:
        """Of each single row's probability, in its utilities' means (n, J) and covariance."""
        n, size = len(sample.X), self.model.n_outcomes
        grad_means, grad_cov = np.empty((n, size)), np.empty((n, size, size))
        for batch in self._pieces(next(sample.batches())):
            problem, matrices = self._problem(batch)
            found: Any = self.estimator.gradient(problem)
            across = np.exp(found.log_prob)[:, None, None] * matrices.transpose(0, 2, 1)
            grad_means[batch.positions] = (across @ found.mean[:, :, None])[:, :, 0]
            grad_cov[batch.positions] = across @ found.cov @ matrices
        return grad_means, grad_cov
