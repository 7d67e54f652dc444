"""A batch of units as boxes for the engine, and the chain rule from the boxes back to the model.

`Dense` takes any model, in time cubic in a unit's events. The latent routes take linear time, for
models whose rows or outcomes are independent given a few variables.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from orthantsk._engine.tasks.likelihood import (
    Boxes,
    LatentBoxes,
    LatentTerms,
    Settings,
    integrate,
    integrates_latents,
    plan_for,
    split_latent_units,
    split_units,
)
from orthantsk._typing import Array, Poll
from orthantsk.probit._data.events import FIRST, LOW, contrasts, is_absent, limits
from orthantsk.probit._data.sample import Batch, Sample
from orthantsk.probit._data.size import require_unit
from orthantsk.probit._model.model import Model, Parts

_FEWEST_POINTS = 16  # for one order of a tied ranking


@dataclass(frozen=True, kw_only=True)
class Terms:
    """Each unit's log probability (n,), with its error and its derivatives."""

    log_prob: Array
    std_error: Array
    reliable: Array
    grad_means: Array
    """(n, t, J)"""
    grad_limits: tuple[Array, Array]
    """In a shift of both limits of each event, and in the upper one."""
    grad_inputs: Parts
    """In each of the route's `covariance_inputs`."""
    effects: tuple[Array, Array] | None = None
    """The mean (n, q) and covariance (n, q, q) of normal random effects, given the events."""


class Route(ABC):
    """One way to write a unit's likelihood as boxes."""

    pads = False
    """Whether groups of similar lengths should share a batch."""

    @abstractmethod
    def covariance_inputs(self, model: Model) -> Parts:
        """The arrays through which the covariance enters the boxes."""

    @abstractmethod
    def spans(self, batch: Batch, model: Model, settings: Settings) -> list[range]:
        """The units of each task."""

    @abstractmethod
    def freeze(self, batch: Batch, model: Model, settings: Settings, poll: Poll) -> Any:
        """The choices under which `terms` is a smooth function of the model."""

    @abstractmethod
    def terms(
        self, batch: Batch, model: Model, frozen: Any, settings: Settings, key: int, poll: Poll
    ) -> Terms: ...


def _flip(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _with_absent(cov: Array, events: Array) -> Array:
    """An absent event becomes a coordinate that is independent of all others."""
    diagonal = np.arange(cov.shape[-1])
    cov[..., diagonal, diagonal] += is_absent(events).reshape(cov.shape[:-1])
    return cov


def _limits(batch: Batch, model: Model) -> tuple[Array, Array]:
    lower, upper = limits(batch.events, model.means(batch.X) + model.mean_offset, model.thresholds)
    return lower, upper + model.width_offset * (lower > -np.inf)


def dense_boxes(batch: Batch, model: Model) -> tuple[Boxes, Array, Array]:
    """The boxes, and the matrices that take a unit's errors and its random effects to theirs."""
    (n, n_periods, size, _), n_outcomes = batch.events.shape, model.n_outcomes
    require_unit(n_periods, n_outcomes)
    events, pairs = batch.events.copy(), batch.events[..., FIRST:LOW]
    events[..., FIRST:LOW] += (pairs >= 0) * (n_outcomes * np.arange(n_periods)[:, None, None])
    matrices = contrasts(events.reshape(n, -1, 4), n_periods * n_outcomes)
    errors = model.errors_over(batch.lags())
    # Where all units have the same errors, one large product is quicker than many small ones.
    cov = matrices.reshape(len(errors), -1, errors.shape[1]) @ errors
    cov = cov.reshape(matrices.shape) @ _flip(matrices)
    design = np.zeros((n, n_periods * size, 0))
    if model.n_effects:
        design = matrices @ model.effect_design(batch.X).reshape(n, -1, model.n_effects)
        cov += design @ model.effects() @ _flip(design)
    ends = _limits(batch, model)
    lower, upper = (x.reshape(n, -1) for x in ends)
    boxes = Boxes(cov=_with_absent(cov, events), lower=lower, upper=upper, df=model.df)
    return boxes, matrices, design


def _through_lags(batch: Batch, model: Model, grad_errors: Array) -> Parts:
    """From derivatives in `Model.errors_over` to those in one row's errors, and in `ar_coef`."""
    lags, rho = batch.lags(), model.ar_coef
    if lags.shape[1] == 1:
        return {"errors": grad_errors}
    by_rows = grad_errors.reshape(len(batch), *(lags.shape[1], model.n_outcomes) * 2)
    grad_correlations = np.einsum("nsitj,ij->nst", by_rows, model.errors())
    return {
        "errors": np.einsum("nsitj,nst->nij", by_rows, rho**lags),
        "ar_coef": (grad_correlations * lags * rho ** np.maximum(lags - 1, 0)).sum(axis=(1, 2)),
    }


class Dense(Route):
    """One box for each unit, with a coordinate for each event."""

    def covariance_inputs(self, model: Model) -> Parts:
        return {"errors": model.errors(), "ar_coef": model.ar_coef, "effects": model.effects()}

    def spans(self, batch: Batch, model: Model, settings: Settings) -> list[range]:
        return split_units(len(batch), batch.X.shape[1] * model.n_outcomes, settings, model.df)

    def freeze(self, batch: Batch, model: Model, settings: Settings, poll: Poll) -> Any:
        return dense_boxes(batch, model)[0].freeze(settings, poll)

    def terms(
        self, batch: Batch, model: Model, frozen: Any, settings: Settings, key: int, poll: Poll
    ) -> Terms:
        boxes, matrices, design = dense_boxes(batch, model)
        found = boxes.evaluate(frozen, settings, key, batch.positions, poll)
        grad_errors = _flip(matrices) @ found.grad_cov @ matrices
        grad_effects, prior = _flip(design) @ found.grad_cov @ design, model.effects()
        # Tweedie's formula: the posterior's moments are derivatives of log P in the prior's mean.
        mean = -(found.grad_shift[:, None] @ design)[:, 0] @ prior
        covariance = prior + 2 * prior @ grad_effects @ prior - mean[:, :, None] * mean[:, None]
        return Terms(
            log_prob=found.log_prob,
            std_error=found.std_error,
            reliable=found.reliable,
            grad_means=-(found.grad_shift[:, None] @ matrices).reshape(*batch.X.shape[:2], -1),
            grad_limits=(found.grad_shift, found.grad_upper),
            grad_inputs=_through_lags(batch, model, grad_errors) | {"effects": grad_effects},
            effects=(mean, covariance),
        )


def each_order(batch: Batch) -> Batch:
    """The orders of tied rankings as units of their own."""
    n_orders = batch.events.shape[1]
    return Batch(
        positions=(batch.positions[:, None] + (np.arange(n_orders, dtype=np.int64) << 40)).ravel(),
        X=batch.X.repeat(n_orders, axis=0),
        events=batch.events.reshape(-1, 1, *batch.events.shape[2:]),
    )


class AnyOrder(Dense):
    """The sum of a box for each order of a ranking's ties. The orders share a unit's points."""

    def spans(self, batch: Batch, model: Model, settings: Settings) -> list[range]:
        n_orders = batch.events.shape[1]
        boxes = split_units(len(batch) * n_orders, model.n_outcomes, settings, model.df)[0]
        step = max(len(boxes) // n_orders, 1)  # a unit's orders stay in one task
        return [range(start, min(start + step, len(batch))) for start in range(0, len(batch), step)]

    def freeze(self, batch: Batch, model: Model, settings: Settings, poll: Poll) -> Any:
        return super().freeze(each_order(batch), model, settings, poll)

    def terms(
        self, batch: Batch, model: Model, frozen: Any, settings: Settings, key: int, poll: Poll
    ) -> Terms:
        n, n_orders = batch.events.shape[:2]
        points = max(settings.n_particles >> n_orders.bit_length() - 1, _FEWEST_POINTS)
        settings = replace(settings, n_particles=min(points, settings.n_particles))
        found = super().terms(each_order(batch), model, frozen, settings, key, poll)
        log_prob = logsumexp(found.log_prob.reshape(n, -1), axis=1)
        shares = np.exp(found.log_prob.reshape(n, -1) - log_prob[:, None])

        def mean(values: Array) -> Array:
            return np.einsum(
                "nk,nk...->n...", shares, values.reshape(n, n_orders, *values.shape[1:])
            )

        return Terms(
            log_prob=log_prob,
            std_error=np.linalg.norm(shares * found.std_error.reshape(n, -1), axis=1),
            reliable=mean(found.reliable) > 0.9,
            grad_means=mean(found.grad_means),
            grad_limits=(mean(found.grad_limits[0]), mean(found.grad_limits[1])),
            grad_inputs={name: mean(x) for name, x in found.grad_inputs.items()},
        )


class Latent(Route):
    """An integral over a few latent variables, given which a unit splits into small boxes."""

    pads = True

    @abstractmethod
    def boxes(self, batch: Batch, model: Model) -> LatentBoxes: ...

    @abstractmethod
    def _chain_rule(self, batch: Batch, model: Model, found: LatentTerms) -> dict[str, Any]:
        """The fields of `Terms` that differ between the latent routes."""

    def spans(self, batch: Batch, model: Model, settings: Settings) -> list[range]:
        return split_latent_units(len(batch), self.boxes(batch[range(1)], model))

    def freeze(self, batch: Batch, model: Model, settings: Settings, poll: Poll) -> Any:
        return plan_for(self.boxes(batch, model), poll)

    def terms(
        self, batch: Batch, model: Model, frozen: Any, settings: Settings, key: int, poll: Poll
    ) -> Terms:
        found = integrate(self.boxes(batch, model), frozen, settings, key, batch.positions, poll)
        return Terms(
            log_prob=found.log_prob,
            std_error=found.std_error,
            reliable=found.reliable,
            grad_limits=(found.grad_shift, found.grad_upper),
            **self._chain_rule(batch, model, found),
        )


class GivenEffects(Latent):
    """A group's rows are independent given its random effects."""

    def covariance_inputs(self, model: Model) -> Parts:
        return {"errors": model.errors(), "root": model.effect_root()}

    def boxes(self, batch: Batch, model: Model) -> LatentBoxes:
        matrices = contrasts(batch.events, model.n_outcomes)
        lower, upper = _limits(batch, model)
        return LatentBoxes(
            loadings=matrices @ model.effect_design(batch.X) @ model.effect_root(),
            cov=_with_absent(matrices @ model.errors() @ _flip(matrices), batch.events),
            lower=lower,
            upper=upper,
        )

    def _chain_rule(self, batch: Batch, model: Model, found: LatentTerms) -> dict[str, Any]:
        matrices, root = contrasts(batch.events, model.n_outcomes), model.effect_root()

        def summed(left: Array, right: Array) -> Array:
            """left' right, summed over each unit's rows."""
            left, right = (x.reshape(len(batch), -1, x.shape[-1]) for x in (left, right))
            return _flip(left) @ right

        return {
            "grad_means": -np.einsum("ntm,ntmj->ntj", found.grad_shift, matrices),
            "grad_inputs": {
                "errors": summed(matrices, found.grad_cov @ matrices),
                "root": summed(matrices @ model.effect_design(batch.X), found.grad_loadings),
            },
            "effects": (found.mean @ root.T, root @ found.covariance @ root.T),
        }


class GivenFactors(Latent):
    """A row's outcomes are independent given its factors. Event j is about outcome j."""

    def covariance_inputs(self, model: Model) -> Parts:
        loadings = model.parts["loadings"]
        return {"loadings": loadings, "noise": 1 - (loadings * loadings).sum(axis=1)}

    def boxes(self, batch: Batch, model: Model) -> LatentBoxes:
        lower, upper = _limits(batch, model)
        loadings, noise = self.covariance_inputs(model).values()
        return LatentBoxes(
            loadings=np.tile(loadings[:, None], (len(batch), 1, 1, 1)),
            cov=np.tile(noise[:, None, None], (len(batch), 1, 1, 1)),
            lower=_flip(lower),
            upper=_flip(upper),
        )

    def _chain_rule(self, batch: Batch, model: Model, found: LatentTerms) -> dict[str, Any]:
        gradients = {"loadings": found.grad_loadings[:, :, 0], "noise": found.grad_cov[:, :, 0, 0]}
        return {"grad_means": -_flip(found.grad_shift), "grad_inputs": gradients}


def route_of(
    sample: Sample, model: Model, settings: Settings, n_limited: int | None = None
) -> Route:
    """A latent route if the model has that structure and the engine wants it, or else a dense one.

    `n_limited` is the most outcomes that any row has, if they may be fewer than the model's.
    """
    if sample.tiers is not None:
        return AnyOrder()
    grouped = sample.groups is not None
    if model.df is not None or (grouped and model.is_serial):
        return Dense()
    if grouped and model.n_effects and np.linalg.eigvalsh(model.own_errors())[0] > 1e-12:
        if integrates_latents(model.n_effects, len(model.own_errors()), np.inf, settings):
            return GivenEffects()
    elif not grouped and not model.n_effects and "loadings" in model.parts:
        n_limited = model.n_outcomes if n_limited is None else n_limited
        if integrates_latents(model.parts["loadings"].shape[1], 1, n_limited, settings):
            return GivenFactors()
    return Dense()


def tasks_of(sample: Sample, model: Model, route: Route, settings: Settings) -> list[Batch]:
    """The sample in batches, each the size of one worker's task."""
    batches = sample.batches(route.pads)
    return [batch[span] for batch in batches for span in route.spans(batch, model, settings)]
