"""The log-likelihood of a sample, with its exact gradient."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import gen_batches

from orthantsk._engine.tasks.likelihood import Settings, SingularError
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll
from orthantsk.probit._data.events import threshold_gradients
from orthantsk.probit._data.sample import Batch, Sample
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.model import Model, Parts, with_constant
from orthantsk.probit._model.routes import Route, tasks_of
from orthantsk.probit._model.structure import Structure, jacobians

_MOST_SCORES = 2**21  # numbers held at one time

UNRELIABLE = (
    "The likelihood of {} unit(s) is unreliable. If it is simulated, pass "
    'estimator=AutoEstimator(n_particles=...) with more particles and tilt="auto".'
)


class Evaluation(NamedTuple):
    value: float
    gradient: Array
    outer: Array
    """The weighted sum of the outer products of the units' scores, if it was asked for."""
    clustered: Array
    """The same for the clusters' total scores, or for the units' if there are no clusters."""
    std_error: float
    n_unreliable: int


@dataclass(frozen=True)
class Family:
    """Maps a vector of parameters, the coefficients and then theta, to its `Model`."""

    design: Design
    structure: Structure
    df: float | None
    effect_units: Array | float = 1.0

    @property
    def n_coefficients(self) -> int:
        return len(self.design.names)

    def model(self, params: Array) -> Model:
        size = self.n_coefficients
        return Model(
            matrix=self.design.matrix(params[:size]),
            thresholds=params[self.design.n_slopes : size],
            parts=self.structure.parts(params[size:]),
            base=self.design.base,
            effect_columns=self.structure.effect_columns,
            df=self.df,
            effect_units=self.effect_units,
        )


@dataclass(frozen=True, kw_only=True)
class Point:
    """One value of the parameters: all that a worker needs besides its batch."""

    model: Model
    route: Route
    slot_map: tuple[Array, Array, Any]
    """From `Design.slot_map`."""
    jacobians: Parts
    """Of the route's `covariance_inputs`, in theta."""
    settings: Settings
    key: int

    def scores(self, batch: Batch, frozen: Any, poll: Poll) -> tuple[Array, Array, Array, Array]:
        """Each unit's log probability, its error, whether it is reliable, and its gradient."""
        terms = self.route.terms(batch, self.model, frozen, self.settings, self.key, poll)
        outcomes, columns, to_coefficients = self.slot_map
        X = with_constant(batch.X)
        grad_slots = np.einsum("nts,nts->ns", terms.grad_means[:, :, outcomes], X[:, :, columns])
        grad_theta = 0
        for name, found in terms.grad_inputs.items():
            axes = range(1, found.ndim)
            grad_theta += np.tensordot(found, self.jacobians[name], (axes, axes))
        n_thresholds = len(self.model.thresholds)
        grad_thresholds = threshold_gradients(batch.events, terms.grad_limits, n_thresholds)
        scores = np.hstack([grad_slots @ to_coefficients, grad_thresholds, grad_theta])
        return terms.log_prob, terms.std_error, terms.reliable, scores

    def sums(self, batch: Batch, frozen: Any, weights: Array, keep: bool, poll: Poll) -> Evaluation:
        """The batch's share of an `Evaluation`. With `keep`, its `outer` holds the raw scores."""
        log_prob, std_error, reliable, scores = self.scores(batch, frozen, poll)
        return Evaluation(
            value=float(weights @ log_prob),
            gradient=weights @ scores,
            outer=scores if keep else np.empty(0),
            clustered=np.empty(0),
            std_error=float(np.linalg.norm(weights * std_error)),
            n_unreliable=int(np.count_nonzero(~reliable)),
        )


class _Products:
    """Running sums for `Evaluation.outer` and `clustered`."""

    def __init__(self, size: int, weights: Array, clusters: Array | None) -> None:
        self.weights, self.clusters, self.outer = weights, clusters, np.zeros((size, size))
        self.totals = np.zeros((0 if clusters is None else clusters.max() + 1, size))

    def add(self, units: Array, scores: Array) -> None:
        weighted = scores * self.weights[units, None]
        self.outer += scores.T @ weighted
        if self.clusters is not None:
            np.add.at(self.totals, self.clusters[units], weighted)

    def clustered(self) -> Array:
        if self.clusters is None:
            return self.outer
        return self.totals.T @ self.totals * len(self.totals) / (len(self.totals) - 1)


class Likelihood:
    """A function of the coefficients followed by the covariance parameters.

    The simulation's proposals are fixed between calls of `refresh`, so it is smooth there. Each
    unit has its own points, so that the simulation errors of the units average out.
    """

    def __init__(
        self,
        sample: Sample,
        family: Family,
        route: Route,
        settings: Settings,
        key: int,
        workers: Workers,
    ) -> None:
        self.family, self.route, self.slot_map = family, route, family.design.slot_map()
        self.settings, self.key, self.workers = settings, key, workers
        self.n_coefficients, self.weights = family.n_coefficients, sample.of_units(sample.weights)
        self.clusters = None if sample.clusters is None else sample.of_units(sample.clusters)
        any_model = family.model(np.zeros(self.n_coefficients + len(family.structure)))
        self.batches = tasks_of(sample, any_model, route, settings)
        self.n_periods = max(batch.X.shape[1] for batch in self.batches)
        self.frozen: list[Any] = []

    def refresh(self, params: Array) -> None:
        """Choose the proposals anew for these parameters."""
        model = self.family.model(params)
        tasks = (partial(self.route.freeze, batch, model, self.settings) for batch in self.batches)
        self.frozen = self.workers.map(tasks, len(self.batches), "Proposals")

    def point(self, params: Array, settings: Settings | None = None) -> Point:
        model = self.family.model(params)

        def covariance_inputs(theta: Array) -> Parts:
            moved = replace(model, parts=self.family.structure.parts(theta))
            return self.route.covariance_inputs(moved)

        return Point(
            model=model,
            route=self.route,
            slot_map=self.slot_map,
            jacobians=jacobians(covariance_inputs, params[self.n_coefficients :]),
            settings=settings or self.settings,
            key=self.key,
        )

    def __call__(
        self, params: Array, settings: Settings | None = None, outer: bool = False
    ) -> Evaluation:
        if not self.family.design.in_order(params[: self.n_coefficients]):
            raise SingularError("the thresholds are out of order")
        point = self.point(params, settings)
        products, found = _Products(len(params) * outer, self.weights, self.clusters), []
        for chunk in self._chunks(len(self.weights) * len(params) * outer):
            tasks = (
                partial(point.sums, batch, frozen, self.weights[batch.positions], outer)
                for batch, frozen in chunk
            )
            for (batch, _), one in zip(chunk, self.workers.map(tasks, len(chunk), "Likelihood")):
                if outer:
                    products.add(batch.positions, one.outer)
                found.append(one._replace(outer=np.empty(0)))
        return Evaluation(
            value=float(sum(x.value for x in found)),
            gradient=np.sum([x.gradient for x in found], axis=0),
            outer=products.outer,
            clustered=products.clustered(),
            std_error=float(np.linalg.norm([x.std_error for x in found])),
            n_unreliable=sum(x.n_unreliable for x in found),
        )

    def total(self, term: Callable[..., Array], n_numbers: int) -> Array:
        """The sum over the batches of term(batch, frozen, weights, poll), of size `n_numbers`."""
        found: Any = 0
        for chunk in self._chunks(len(self.batches) * n_numbers):
            tasks = (partial(term, x, frozen, self.weights[x.positions]) for x, frozen in chunk)
            found = sum(self.workers.map(tasks, len(chunk), "Hessian"), found)
        return found

    def _chunks(self, n_numbers: int) -> Iterator[list[tuple[Batch, Any]]]:
        """The batches in chunks, so that results of `n_numbers` in all are never held at once."""
        pairs = list(zip(self.batches, self.frozen))
        n_chunks = 1 + n_numbers // _MOST_SCORES
        step = max(len(pairs) // n_chunks, self.workers.n_jobs)
        return (pairs[some] for some in gen_batches(len(pairs), step))
