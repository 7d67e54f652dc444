"""The method for boxes whose probability is near 1."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from orthantsk._engine.methods.interface import Job, Method
from orthantsk._engine.methods.simulation.face_routes import by_faces, regular_factor
from orthantsk._engine.methods.simulation.tolerance import run_to_tolerance
from orthantsk._engine.methods.union.choice import NearOne, near_one
from orthantsk._engine.methods.union.plan import UnionPlan
from orthantsk._engine.methods.union.runs import pool_union, run_union
from orthantsk._engine.results.answers import Answers, log_opposite
from orthantsk._engine.results.derivatives import Derivatives
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array


def _pool_inside(plan: UnionPlan, runs: Runs) -> Answers:
    """The answers for P itself, which is at most the chance that the nearest wall holds."""
    nearest = plan.law.log_tail_floor(plan.wall_level.min(axis=1)) + plan.log_factor
    return replace(pool_union(plan, runs).opposite(), log_bound=log_opposite(nearest))


def _estimate(job: Job, pool: Callable[[UnionPlan, Runs], Answers]) -> Answers:
    plan = cast(NearOne, job.once(near_one)).plan
    return run_to_tolerance(plan, job.settings, job.keys, partial(job.run, run_union), pool)


class Union(Method):
    name = "union"
    reason = "P is near 1, so the rare ways of leaving the box are simulated."
    is_exact = False

    def applies(self, job: Job) -> Array:
        # With tilt=None the caller wants the paper's algorithm for P, so only a complement comes
        # here.
        is_wanted = job.settings.complement or job.settings.tilt is not None
        found = job.once(near_one) if is_wanted else None
        return np.zeros(len(job), dtype=bool) if found is None else found.chosen

    def log_prob(self, job: Job) -> Answers:
        return _estimate(job, _pool_inside)

    def complement(self, job: Job) -> Answers:
        return _estimate(job, pool_union)

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        root, answers = regular_factor(job).matrix, self.log_prob(job)
        # The value costs about four times what the pass's would, and so may the faces.
        return answers, by_faces(job, answers, root, effort=4)
