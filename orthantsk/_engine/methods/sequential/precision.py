"""Running the pass in single precision wherever its rounding is far below the error."""

from collections.abc import Callable

import numpy as np

from orthantsk._engine.methods.sequential.ghk import is_periodised
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.results.answers import Answers, log_opposite
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import gathered, replace
from orthantsk._kernels.rounding import single_rounding
from orthantsk._typing import Array

_MARGIN = 5  # the error must be this many times the rounding, which then adds 2% to it
_FEW_POINTS = 1024

Attempt = Callable[[Plan, Array], Answers]
"""Estimates the problems of a plan, for keys (problems, repeats)."""


def _is_coarse(plan: Plan, settings: Settings) -> bool:
    """Whether a lattice is worth a try in singles, as on `benchmarks/random_problems.py`.

    Beyond the smallest lattice the error is mostly too small for singles. On few points, a second
    try in doubles costs more than the first can save.
    """
    half = replace(settings, n_particles=settings.n_particles // 2)
    return settings.n_particles >= _FEW_POINTS and not is_periodised(plan, half)


def in_enough_precision(plan: Plan, settings: Settings, keys: Array, attempt: Attempt) -> Answers:
    """Try singles where the plan allows, then doubles where the error turned out too small.

    Both use the same points, so the choice cannot favour a lucky run.
    """
    if is_periodised(plan, settings) and not _is_coarse(plan, settings):
        return attempt(plan, keys)
    rounding = single_rounding(plan, plan.factor.cond_sds(), plan.scale.typical())
    rows = (_MARGIN * rounding < (settings.rtol or 1)).nonzero()[0]
    if not len(rows):
        return attempt(plan, keys)
    found = attempt(replace(plan.take(rows), single_rounding=rounding[rows]), keys[rows])
    error = found.std_error  # the test below needs the error of log P, not that of its complement
    if settings.complement:
        error = error * np.exp(found.log_prob - log_opposite(found.log_prob))
    done = rows[(error > _MARGIN * rounding[rows]) & (error < np.inf)]
    if len(done) == len(keys):
        return found
    left = np.delete(np.arange(len(keys)), done)
    again = attempt(plan.take(left), keys[left])
    return gathered(len(keys), [(rows, found), (left, again)])
