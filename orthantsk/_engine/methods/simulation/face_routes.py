"""How much work the faces get: a few values' worth, and more only while they are noisy."""

from functools import partial

import numpy as np

from orthantsk._engine.methods.gradient_job import wants_cov
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.simulation.face_moments import moment_derivatives
from orthantsk._engine.methods.simulation.faces import face_derivatives
from orthantsk._engine.model.box import SingularError
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import MAX_NOISE, Derivatives, noise
from orthantsk._engine.settings import AUTO
from orthantsk._engine.stacks import gathered
from orthantsk._typing import Array

QUIET = MAX_NOISE / 2
"""Derivatives with more noise are worth a dearer route."""
# A point costs each face several times what it costs a step of the pass. With this share of the
# points, the faces take as long as two estimates.
_SHARE = 8
_LARGE = 300  # coordinates: from here on, mapping ten parts' matrices costs as much as an estimate
_FEWEST_POINTS = 640  # with fewer, the set-up takes most of the time


def regular_factor(job: Job) -> DenseFactor:
    """The Cholesky factor of the job's correlations. It may raise `SingularError`."""
    factor = job.box.cholesky(job.poll)
    if not factor.regular:
        raise SingularError("the covariance is singular")
    return factor


def is_large(job: Job) -> bool:
    """Whether a gradient gets half the points, to make up for its products of matrices."""
    return job.settings.policy == AUTO and job.box.size >= _LARGE


def quick_points(job: Job) -> Array:
    """The points (n,) of each face in a first try."""
    box, n_points = job.box, job.settings.n_particles * job.settings.n_repeats
    # Two-sided limits double both the faces and their walls, unless the faces are mirror images.
    is_two_sided = 2 * np.count_nonzero(box.width < np.inf, axis=1) > box.size
    is_two_sided &= (box.lower != -box.upper).any(axis=1)
    share = _SHARE * (1 + is_two_sided) * (1 + is_large(job))
    return np.maximum(n_points // share, min(n_points, _FEWEST_POINTS))


def keep_quieter(job: Job, found: Derivatives, rows: Array, other: Derivatives) -> None:
    """Overwrite those `rows` of the job's derivatives for which the `other` ones are less noisy."""
    with_cov, old = wants_cov(job), found.take(rows)
    # Noise inflates the values that it is judged against, so each error faces the smaller one.
    value = np.minimum(np.abs(old.value), np.abs(other.value))
    value = np.maximum(value, np.maximum(*(np.abs(x.value) - 2 * x.error() for x in (old, other))))
    better = noise(value, other.error(), with_cov) < noise(value, old.error(), with_cov)
    found.put(rows[better], other.take(better))


def _add_work(job: Job, answers: Answers, root: Array, found: Derivatives, n_points: int) -> None:
    """Improve in place the noisy derivatives that moments gave from n_points."""
    with_cov, most = wants_cov(job), job.settings.n_particles * job.settings.n_repeats
    error = found.error()
    in_limits, noisiness = (noise(found.value, error, whole) for whole in (False, with_cov))
    # More points cannot help where hardly any draw was inside.
    is_wanted = (noisiness > QUIET) & (in_limits < (most / n_points) ** 0.5)
    # The edges cost far more than the moments, but are not hurt by a nearly singular covariance.
    needs_edges = noisiness > 2 * in_limits
    for suits, route in (
        (
            ~needs_edges & (most > n_points),
            partial(moment_derivatives, n_points=most, is_regular=True),
        ),
        (needs_edges, partial(face_derivatives, n_points=-(-most // 2), edge_effort=2)),
        (needs_edges, partial(face_derivatives, n_points=most, edge_effort=8)),
    ):
        if len(rows := np.flatnonzero(is_wanted & suits)):
            keep_quieter(job, found, rows, route(job.take(rows), answers.take(rows), root[rows]))
            is_wanted &= noise(found.value, found.error(), with_cov) > QUIET


def by_faces(
    job: Job, answers: Answers, root: Array, effort: int = 1, persists: bool = True
) -> Derivatives:
    """For regular problems whose probabilities are the `answers`.

    `root` is the Cholesky factor of their correlations, and `effort` multiplies `quick_points`.
    If it `persists`, noisy derivatives get more work.
    """
    most = job.settings.n_particles * job.settings.n_repeats
    points, parts = np.minimum(effort * quick_points(job), most), []
    for n_points in np.unique(points).tolist():
        rows = np.flatnonzero(points == n_points)
        some = job.take(rows), answers.take(rows), root[rows]
        found = moment_derivatives(*some, n_points, is_regular=True)
        if persists:
            _add_work(*some, found, n_points)
        parts.append((rows, found))
    return gathered(len(job), parts)
