"""The three routes to a stack's answers: quadrature, the union sampler and the sequential pass.

Each finds either the probability or its complement, and the answer is the one that was asked for.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from orthantsk._engine.methods.quadrature.choice import NO_FORM, forms_in
from orthantsk._engine.methods.quadrature.forms import Chained
from orthantsk._engine.methods.quadrature.integrals import integrate
from orthantsk._engine.methods.sequential.gaussians import for_pass
from orthantsk._engine.methods.sequential.ghk import run
from orthantsk._engine.methods.sequential.planning.choice import first_look
from orthantsk._engine.methods.sequential.planning.jitter import plans_with_jitter
from orthantsk._engine.methods.sequential.pooling import pool
from orthantsk._engine.methods.sequential.precision import in_enough_precision
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.sequential.proposal.sites import Sites
from orthantsk._engine.methods.simulation.tolerance import run_to_tolerance
from orthantsk._engine.methods.union.choice import plan_near_one
from orthantsk._engine.methods.union.plan import UnionPlan
from orthantsk._engine.methods.union.runs import pool_union, run_union
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.answers import Answers, Verdict, log_opposite
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._typing import Array, Poll

Spread = Callable[[Callable[..., Runs], Any, Array, range], Runs]
"""Calls `run` or `run_union` on a plan, keys and a span of points, wherever it likes."""


_RESOLVED = 1e-5  # of log P, or of 1 if that is larger: a quadrature with more error has failed
_ABANDONED = 1e3  # a larger error is a quadrature's sign that it gave up, and not rounding


def certain(inside: Array, settings: Settings) -> Answers:
    """The answers for boxes that are sure to hold the vector, or sure not to."""
    happens = inside != settings.complement
    return Answers.exact(np.where(happens, 0, -np.inf), np.zeros(len(inside)), settings.n_repeats)


def _from_union(settings: Settings, plan: UnionPlan, runs: Runs) -> Answers:
    outside = pool_union(plan, runs)
    if settings.complement:
        return outside
    nearest = plan.law.log_tail_floor(plan.wall_level.min(axis=1)) + plan.log_factor
    return replace(outside.opposite(), log_bound=log_opposite(nearest))


def _from_pass(settings: Settings, plan: Plan, runs: Runs) -> Answers:
    inside = pool(plan, runs)
    return inside.opposite() if settings.complement else inside


def _by_quadrature(box: Box, settings: Settings, poll: Poll) -> list[tuple[Array, Answers]]:
    """The rows that take it, with their answers. One that fails is simulated, where that may be."""
    parts = []
    for rows, form in forms_in(box, settings):
        found = Answers.exact(*integrate(form, settings.complement, poll), settings.n_repeats)
        failed = found.std_error > _RESOLVED * np.maximum(-found.log_prob, 1)
        failed = (failed & (box.size > 2)) | (found.std_error == np.inf)
        if np.count_nonzero(failed):
            found.verdict[failed] = Verdict.UNRESOLVED
            if not isinstance(form, Chained):  # a simulation would have the same rounded inputs
                failed &= found.std_error > _ABANDONED
            if settings.quadrature != "always":
                rows, found = rows[~failed], take_rows(found, ~failed)
        parts.append((rows, found))
    return parts


def _by_simulation(
    box: Box, settings: Settings, keys: Array, spread: Spread, poll: Poll
) -> tuple[Answers, Runs | None]:
    def by_pass(plan: Plan, keys: Array) -> tuple[Answers, Runs]:
        answer = partial(_from_pass, settings)
        return run_to_tolerance(plan, settings, keys, partial(spread, run), answer)

    looks: list[Sites | None] = []

    def guess() -> Array | None:
        if not looks:
            looks.append(first_look(box, settings, poll))
        return None if looks[0] is None else looks[0].guess

    parts, runs, left = [], None, np.arange(len(box))
    if settings.complement or settings.tilt is not None:  # no tilt means the paper's algorithm
        rows, union = plan_near_one(box, settings.complement or settings.equal_points, poll, guess)
        if union is not None:
            runner, answer = partial(spread, run_union), partial(_from_union, settings)
            found, runs = run_to_tolerance(union, settings, keys[rows], runner, answer)
            parts.append((rows, found))
            left = np.delete(left, rows)
    if not len(left):
        return Answers.gathered(len(box), parts), runs
    rest = box.take(left)
    first = looks[0] and looks[0].take(left) if looks else first_look(rest, settings, poll)
    for some, plan in plans_with_jitter(rest, settings, first, poll):
        rows = left[some]
        found, runs = in_enough_precision(plan, settings, keys[rows], by_pass)
        parts.append((rows, found))
    return Answers.gathered(len(box), parts), runs


def estimate_boxes(
    box: Box, settings: Settings, keys: Array, poll: Poll, spread: Spread | None = None
) -> tuple[Answers, Runs | None]:
    """The answers for keys (problems, repeats), and the first runs of the last route taken.

    A single problem may `spread` its runs. Otherwise they take place in this thread.
    """

    def here(runner: Callable[..., Runs], plan: Any, keys: Array, span: range) -> Runs:
        return runner(plan, settings, keys, span, poll)

    parts, runs = _by_quadrature(box, settings, poll), None
    if parts and len(parts[0][0]) == len(box):
        return parts[0][1], None
    if np.count_nonzero(box.free) and len(rows := np.flatnonzero(box.free.all(axis=1))):
        parts.append((rows, certain(np.ones(len(rows), dtype=bool), settings)))
    left = np.arange(len(box))
    if parts:
        left = np.delete(left, np.concatenate([rows for rows, _ in parts]))
    if len(left):
        if settings.quadrature == "always":
            raise ValueError(NO_FORM)
        some = for_pass(box.take(left), settings, alone=spread is not None)[0]
        found, runs = _by_simulation(some, settings, keys[left], spread or here, poll)
        parts.append((left, found))
    return Answers.gathered(len(box), parts), runs


def estimate_stack(box: Box, settings: Settings, keys: Array, poll: Poll) -> Answers:
    """The answers alone, found in this thread."""
    return estimate_boxes(box, settings, keys, poll)[0]
