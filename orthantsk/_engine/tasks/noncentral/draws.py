"""Draws: first r, and then a normal vector."""

from __future__ import annotations

from functools import partial

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.planning.feasibility import EMPTY
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.frame import limits_of
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.model.misses import MISSED, excess, product_rounding
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import AUTOMATIC, Settings
from orthantsk._engine.tasks.batch_draws import by_draw, draw_rows, n_nodes, naming, stacked_spans
from orthantsk._engine.tasks.draws import OVERFLOW, require_room_for_draws
from orthantsk._engine.tasks.noncentral.estimate import given_scales, integrate, origin_of, parts_of
from orthantsk._engine.tasks.noncentral.integral import ScaleIntegral
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array


def _from_origin(part: Event, offsets: Array) -> Array:
    """Draws (problems, n, dim) from their offsets, held to the limits once more after the sum."""
    origin, limits = origin_of(part)[:, None], limits_of(part)
    draws, sizes = origin + offsets, 4 * (np.abs(origin) + np.abs(offsets))
    values, rounding = draws, np.finfo(float).eps * sizes
    if part.constraints is not None:
        values, rounding = draws @ part.constraints.T, product_rounding(sizes, part.constraints)
    if (excess(values, *limits) > rounding).any():
        raise ValueError(MISSED)
    return draws if part.constraints is not None else np.clip(draws, *limits)


class NoncentralSampler:
    """Draws r from its law given the event, and then one normal vector for each r."""

    def __init__(
        self, event: Event, method: str, settings: Settings, key: int, workers: Workers
    ) -> None:
        if (event.lower == event.upper).any():
            raise ValueError("Equal limits cannot be conditioned on under a noncentrality.")
        self.event, self.method, self.settings = event, method, settings
        self.parts = [
            (part, integrate(part, np.arange(part.n_problems), AUTOMATIC, key, workers))
            for part in parts_of(event)
        ]
        found = Answers.stack([integral.answers() for _, integral in self.parts])
        if (found.log_prob == -np.inf).any():
            with naming(int(found.log_prob.argmin()) if event.batch_shape else None):
                raise ValueError(EMPTY)
        self.collapsed = bool(found.verdict.any())

    def check(self, n: int) -> None:
        """Refuses nothing, since a problem's cost is only known once it has been tried."""

    def _draw_part(
        self, part: Event, integral: ScaleIntegral, n: int, key: int, workers: Workers
    ) -> Array:
        rows, rng = np.arange(part.n_problems), np.random.default_rng(key)
        t = np.array([integral.quantiles(row, rng.random(n)) for row in rows.tolist()])
        given = given_scales(part, rows, t)
        spans, how = stacked_spans(given, given.dim), (None, self.method, self.settings, 1)
        tasks = (
            partial(draw_rows, given.part(some), *how, streams.spawn(key, some)[0])
            for some in spans
        )
        values, collapses = zip(*workers.map(tasks, len(spans), "Draws"))
        self.collapsed |= any(collapses)
        scaled = np.concatenate(values).reshape(*t.shape, -1) / to_scale(t)[:, :, None]
        if not np.isfinite(scaled).all():
            raise ValueError(OVERFLOW)
        return _from_origin(part, scaled)

    def draw(self, n: int, key: int, workers: Workers) -> Array:
        """An array (n, *batch, dim)."""
        event = self.event
        require_room_for_draws(n, event.n_problems * n_nodes(event), copies=6)
        found = [
            self._draw_part(part, integral, n, streams.subkey(key, index), workers)
            for index, (part, integral) in enumerate(self.parts)
        ]
        return by_draw(found, event)
