"""What every scale mixture does at the hooks of `ScaleLaw`, given only the density of t = log r."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from orthantsk._engine.intervals import log_mass
from orthantsk._engine.law import (
    Extent,
    LogValue,
    Rule,
    ScaleLaw,
    ScaleProposal,
    WallScales,
    log_kernel,
    to_scale,
)
from orthantsk._engine.problem.box import Box
from orthantsk._engine.proposal.plan import Plan, Proposal
from orthantsk._engine.proposal.sites import Sites, Solver
from orthantsk._engine.scale import sites, walls
from orthantsk._engine.scale.fit import fitted_scale
from orthantsk._engine.scale.move import random_walk
from orthantsk._engine.scale.proposal import TabledScale
from orthantsk._engine.scale.quadrature import adaptive_rule
from orthantsk._engine.scale.tables import LogDensity, Table, bracket
from orthantsk._engine.sequential.runs import BLOCK
from orthantsk._engine.stacks import replace
from orthantsk._kernels.tables import log_moments, relative
from orthantsk._typing import Array, Poll

_CHUNK = 512  # integrals over the scale at a time, so that their nodes stay in cache
_NEGLIGIBLE_MASS = 1e-11
_NO_LANDMARKS = np.zeros(0)


class Mixture(ScaleLaw, ABC):
    """A subclass gives the density and its `survey`, and may add closed forms."""

    n_uniforms = 1
    n_nodes = 400
    far_tail = math.inf

    @abstractmethod
    def log_density(self, t: Array) -> Array:
        """At any array of t."""

    @property
    @abstractmethod
    def survey(self) -> Array:
        """Values of t (65,) across the whole support, densest where the law has its mass."""

    @property
    def landmarks(self) -> Array:
        """Values of t that every grid must include, lest it step over a jump or a narrow mode."""
        return _NO_LANDMARKS

    @property
    def is_smooth(self) -> bool:
        return not len(self.landmarks)

    def bracket(self, log_density: LogDensity, n: int) -> tuple[Array, Array]:
        """`tables.bracket` for n densities of t, each within this law's support."""
        return bracket(log_density, self.survey[None].repeat(n, axis=0), self.landmarks)

    def table_of(self, log_density: LogDensity, n: int) -> Table:
        """Tables of n such densities."""
        return Table.fit(log_density, *self.bracket(log_density, n), self.landmarks)

    def tabulate(self, log_weight: LogDensity, n: int) -> Table:
        """Tables of this law times each of n weights."""
        return self.table_of(lambda t: self.log_density(t) + log_weight(t), n)

    def average(self, log_value: LogValue, n: int, poll: Poll) -> tuple[Array, Array]:
        rule = adaptive_rule(self, log_value, n, poll)
        return rule.log_sums(rule.log_term), rule.error

    def rule(self, log_value: LogValue, extent: Extent, poll: Poll) -> Rule:
        rule = adaptive_rule(self, log_value, len(extent.nearest), poll)
        if self._lost_mass > _NEGLIGIBLE_MASS:
            # It lies at the jumps, where the chance is typical, or at a pole at either end.
            ends = self.survey[[0, -1]]
            ends = np.tile(ends[self.log_density(ends) > -50], (len(rule.error), 1))
            at_ends = log_value(np.arange(len(ends)), ends) if ends.size else ends
            log_odds = at_ends - rule.log_sums(rule.log_term)[:, None]
            rule.error[:] += 2 * self._lost_mass * np.exp(np.fmax(log_odds, 0).max(1, initial=0))
        return rule

    @cached_property
    def _lost_mass(self) -> float:
        """By how much a rule misses the law's total of 1."""
        return abs(math.expm1(self.average(lambda _, t: np.zeros(t.shape), 1, lambda: None)[0][0]))

    def log_mean_kernel(self, radius: Array, power: int, poll: Poll) -> Array:
        distinct, position = np.unique(radius, return_inverse=True)
        result = np.full(len(distinct), -np.inf)
        finite = np.flatnonzero(np.isfinite(distinct))
        for start in range(0, len(finite), _CHUNK):
            some = finite[start : start + _CHUNK]

            def log_value(rows: Array, t: Array, radii: Array = distinct[some]) -> Array:
                return log_kernel(radii[rows, None], power, t)

            result[some] = self.average(log_value, len(some), poll)[0]
        return result[position].reshape(radius.shape)

    def log_margin(self, low: Array, high: Array, width: Array) -> Array:
        def log_value(rows: Array, t: Array) -> Array:
            return log_mass(*(x[rows, None] * to_scale(t) for x in (low, high, width)))

        return self.average(log_value, len(low), lambda: None)[0]

    def remote_limit(self, complement: bool) -> float:
        return math.inf if complement else super().remote_limit(complement)

    def working_numbers(self, n_particles: int) -> int:
        return 256 + min(n_particles, BLOCK) // 4  # its table, and its first weights

    def guess_scale(self, box: Box) -> Array:
        return sites.guess_scale(self, box)

    def at_scale(self, box: Box, scale: Array) -> Box:
        return box.given(scale)

    def follow_scale(self, box: Box, first: Sites, solver: Solver) -> Sites:
        return sites.follow_scale(self, box, first, solver)

    @cached_property
    def _own_table(self) -> Table:
        table = self.tabulate(np.zeros_like, 1)
        if not self.is_smooth:  # a light mode needs more than its share of the points
            return table
        return Table.of(table.knots, self.log_density(table.knots))

    def log_overall(self, log_prob: Array, scale: Array) -> Array:
        table = self._own_table
        return log_prob + np.interp(np.log(scale), table.knots[0], table.values[0])

    def own_proposal(self, n: int) -> ScaleProposal:
        return TabledScale(law=self, table=self._own_table.take(np.zeros(n, dtype=np.intp)))

    @cached_property
    def own_log_bound(self) -> float:  # type: ignore[override]
        return float(self._own_table.log_bound(self.log_density)[0])

    def first_proposal(self, box: Box, proposal: Proposal) -> ScaleProposal:
        if not proposal.sites.usable.any():
            return TabledScale(law=self, table=self.tabulate(np.zeros_like, len(box)))
        return TabledScale(law=self, table=sites.defended_table(self, box, proposal))

    def fitted_proposal(
        self, box: Box, proposal: Proposal, plan: Plan, poll: Poll
    ) -> ScaleProposal:
        return fitted_scale(self, box, proposal, plan, poll)

    def log_bound(self, box: Box, proposal: Proposal) -> Array:
        return sites.envelope(self, box, proposal)[1]

    def bounded_plan(self, box: Box, proposal: Proposal) -> Plan:
        table, log_bound = sites.envelope(self, box, proposal)
        plan = replace(proposal, sites=sites.frozen(proposal.sites)).plan(box)
        return replace(plan, scale=TabledScale(law=self, table=table), log_bound=log_bound)

    def move_given_values(
        self, scale: Array, distances: Callable[[], Array], size: int, rng: np.random.Generator
    ) -> None:
        energy = distances() / 2

        def log_density(t: Array) -> Array:
            return self.log_density(t) + size * t - energy * to_scale(t) ** 2

        scale[:] = to_scale(random_walk(log_density, np.log(scale), size, rng))

    def locate_failures(self, level: Array) -> tuple[Array, Array]:
        log_density = walls.scale_given_failure(self, level, np.ones_like(level))
        knots, values = self.bracket(log_density, len(level))
        return knots, to_scale(log_moments(knots, values)[1])[:, None]

    def log_failures(self, level: Array, weight: Array, knots: Array) -> Array:
        density = walls.scale_given_failure(self, level, weight)(knots)
        return log_moments(knots, density)[0]

    def failure_proposal(self, level: Array, weight: Array, knots: Array) -> ScaleProposal:
        log_density = walls.scale_given_failure(self, level, weight)
        table = Table.fit(log_density, knots, relative(log_density(knots)), self.landmarks)
        return TabledScale(law=self, table=table)

    def own_share(self, variance: Array) -> Array:
        return np.zeros_like(variance)  # r alone can decide whether a step reaches its wall

    def log_mass_cap(self, low: Array, high: Array, width: Array) -> Array:
        return np.zeros_like(low)

    def scales_at_walls(self, uniforms: Array, power: int) -> WallScales:
        return partial(walls.tabled_scales, self, uniforms, power)
