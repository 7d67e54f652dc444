"""Whether the derivatives come along the paths of the pass, or from the faces."""

from collections.abc import Callable

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods import walls
from orthantsk._engine.methods.gradient_job import wants_cov
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.sequential.gradient.errors import (
    pathwise_derivatives,
    quick_derivatives,
)
from orthantsk._engine.methods.sequential.gradient.pathwise import Differentiator, freeze
from orthantsk._engine.methods.sequential.proposal.sites import Sites
from orthantsk._engine.methods.simulation.face_routes import (
    QUIET,
    by_faces,
    is_large,
    keep_quieter,
    regular_factor,
)
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import MAX_NOISE, Derivatives, noise
from orthantsk._engine.stacks import gathered, replace
from orthantsk._typing import Array

# The faces go first if P times `_rarity` exceeds this. The two routes were about as noisy there on
# 130 problems of `benchmarks/random_problems.py`.
_EVEN = 12.0
_MIXTURE_RARITY = 1.6  # under a mixture, only the points with a small r meet a far wall


def _rarity(job: Job, cond_sds: Array) -> Array:
    """(n,): about how many points of the pass it takes for one to meet the nearest wall.

    Only the points that come within a step's deviation of a wall say anything about it.
    """
    law, limits = job.box.law, np.abs(walls.limits_of(job.box)).min(axis=(1, 2))
    log_sd = np.log(cond_sds).mean(axis=1)  # which does not depend on the order
    variance = np.exp(2 * log_sd)
    power = 2 * (1 - variance) / (2 - variance)
    rarity = np.exp(-log_sd - power * walls.log_face_density(law, limits, job.poll))
    return rarity * (_MIXTURE_RARITY if law.is_mixture else 1)


def _suits_faces(job: Job, cond_sds: Array, first_look: Callable[[Job], Sites | None]) -> Array:
    suits = (rarity := _rarity(job, cond_sds)) > _EVEN
    if not suits.any() or (sites := job.once(first_look)) is None:
        return np.zeros(len(job), dtype=bool)
    # EP's guess at log P overcounts strongly correlated walls.
    overcount = np.minimum(cond_sds.mean(axis=1) ** -0.5, tuning.UNION_MOST_OVERCOUNT)
    return np.asarray(suits & (rarity * np.exp(sites.guess / overcount) > _EVEN))


def _along_paths(job: Job) -> tuple[Answers, Derivatives]:
    settings = job.settings
    if is_large(job):
        settings = replace(settings, n_particles=-(-settings.n_particles // 2))
    ready = Differentiator(job.box, freeze(job.box, settings, job.poll), job.poll)
    return quick_derivatives(ready, settings, job.keys, wants_cov(job), job.poll)


def _noise(job: Job, found: Derivatives) -> Array:
    return noise(found.value, found.error(), wants_cov(job))


def _try_faces(job: Job, answers: Answers, root: Array, found: Derivatives) -> None:
    """Improve in place the pathwise derivatives that are noisy."""
    noisiness = _noise(job, found)
    n_inside = job.settings.n_particles * job.settings.n_repeats * np.exp(answers.log_prob)
    # Narrow intervals make P small but not the faces, so those get all their work before a warning.
    would_warn = noisiness > MAX_NOISE
    is_worth_a_try = ~would_warn & (noisiness > QUIET) & (n_inside > tuning.ENOUGH_INSIDE)
    for chosen, persists in ((is_worth_a_try, False), (would_warn, True)):
        if len(rows := np.flatnonzero(chosen)):
            other = by_faces(job.take(rows), answers.take(rows), root[rows], persists=persists)
            keep_quieter(job, found, rows, other)


def without_tilt(job: Job) -> tuple[Answers, Derivatives]:
    """The estimate's own derivatives. The faces stand in only where those are mostly noise."""
    answers, found = pathwise_derivatives(job.box, job.settings, job.keys, job.poll)
    if len(rows := np.flatnonzero(_noise(job, found) > MAX_NOISE)):
        some = job.take(rows)
        other = by_faces(some, answers.take(rows), regular_factor(some).matrix)
        keep_quieter(job, found, rows, other)
    return answers, found


def by_quieter_route(
    job: Job, estimate: Callable[[Job], Answers], first_look: Callable[[Job], Sites | None]
) -> tuple[Answers, Derivatives]:
    """By the route that promises less noise. The other is tried only if that one is noisy."""
    factor = regular_factor(job)
    suits_faces, answers, tables = _suits_faces(job, factor.cond_sds(), first_look), [], []
    if len(rows := np.flatnonzero(~suits_faces)):
        some = job.take(rows)
        own, found = _along_paths(some)
        _try_faces(some, own, factor.matrix[rows], found)
        answers.append((rows, own))
        tables.append((rows, found))
    if len(rows := np.flatnonzero(suits_faces)):
        some = job.take(rows)
        own = estimate(some)
        found = by_faces(some, own, factor.matrix[rows])
        if len(noisy := np.flatnonzero(_noise(some, found) > QUIET)):
            keep_quieter(some, found, noisy, _along_paths(some.take(noisy))[1])
        answers.append((rows, own))
        tables.append((rows, found))
    return gathered(len(job), answers), gathered(len(job), tables)
