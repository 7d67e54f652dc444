"""Which nearly singular problems the pass takes with their noise first, and their plans.

`jittered.py` has the method. Either way the estimate is unbiased. The thresholds
were set on random matrices of low rank, jittered or rounded, and on smooth kernels.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from orthantsk._engine.methods.sequential.planning.choice import first_look, plans_for
from orthantsk._engine.methods.sequential.planning.jittered import Jittered
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.sequential.proposal.sites import Sites
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.settings import Settings
from orthantsk._kernels.screening import is_positive_definite
from orthantsk._typing import Array, Poll

# With more coordinates or a higher rank, a singular problem is hardly easier than a regular one.
_MOST_COORDINATES, _MOST_RANK = 64, 10
_FAINT = 3e-3  # the largest eigenvalue of the correlations that may count as noise
_GAP = 50  # the next one must be this many times larger
_ROUNDING = 1e-15  # in an eigenvalue
# The most information that the limits may carry about the noise, since it is drawn without regard
# to them.
_MOST_INFORMATION = 0.1
_MOST_SHIFT = 0.1  # the most that the noise may shift a coordinate, in deviations


def _candidates(box: Box) -> Array:
    """The rows that pass some quick tests. A low rank needs large correlations."""
    if not box.gaussian.has_matrices or box.size > _MOST_COORDINATES:
        return np.zeros(0, dtype=np.intp)
    if box.size <= _MOST_RANK:  # then any rank is low enough
        return (~is_positive_definite(box.cov, -_FAINT)).nonzero()[0]
    squares = np.einsum("nij,nij->n", box.cov, box.cov)
    rows = (squares * (_MOST_RANK + 1) > box.size**2).nonzero()[0]
    if not len(rows):
        return rows
    # The rank is at least that of a few coordinates, which are spread out in case order matters.
    few = np.arange(_MOST_RANK + 1) * (box.size - 1) // _MOST_RANK
    rows = rows[~is_positive_definite(box.cov[rows[:, None, None], few[:, None], few], -_FAINT)]
    return rows[~is_positive_definite(box.cov[rows], -_FAINT)]


def _n_noises(eigenvalues: Array) -> Array:
    """From ascending eigenvalues (n, d): the most that are faint and end at a gap, or else 0."""
    below, above = eigenvalues[:, :-1], eigenvalues[:, 1:]
    counts = np.arange(1, eigenvalues.shape[1])
    ends = (below < _FAINT) & (above > _GAP * below) & (len(counts) - counts < _MOST_RANK)
    ends &= below > 10 * _ROUNDING * eigenvalues[:, -1:]  # or it is singular as it stands
    return (ends * counts).max(axis=1)


def rank_without_noise(box: Box) -> Array:
    """(n,): the rank of each problem that is singular but for faint noise, and the others' size."""
    ranks = np.full(len(box), box.size)
    if len(rows := _candidates(box)):
        ranks[rows] -= _n_noises(np.linalg.eigvalsh(box.cov[rows]))
    return ranks


def _information(root: Array, n_noises: Array, sites: Sites) -> Array:
    """How far the sites move the noises' law: the variance they remove, plus the squared mean."""
    transposed, size = root.transpose(0, 2, 1), root.shape[1]
    cov = np.linalg.inv(np.eye(size) + (transposed * sites.tau[:, None]) @ root)
    mean = (transposed @ sites.at(sites.beta)[:, :, None])[:, :, 0]
    each = 1 - cov.diagonal(0, 1, 2) + mean**2
    return (each * (np.arange(size) < n_noises[:, None])).sum(axis=1)


def _with_noises(box: Box, root: Array, n_noises: int) -> Box:
    free = np.full((len(box), n_noises), np.inf)
    return Box(
        gaussian=Jittered.of(box.cov, root, n_noises),
        lower=np.hstack([-free, box.lower]),
        upper=np.hstack([free, box.upper]),
        width=np.hstack([free, box.width]),
        law=box.law,
    )


def _stays_faint(plan: Plan) -> Array:
    """Which problems' noises shift the coordinates only a little, in the plan's order.

    They may not on a smooth curve, where two neighbours' tiny difference says much about far
    points.
    """
    k, matrix = plan.factor.n_noises, cast(DenseFactor, plan.factor).matrix
    from_noise = (matrix[:, k:, :k] ** 2).sum(axis=2)
    return np.asarray(from_noise.max(axis=1) < _MOST_SHIFT**2 * plan.variances[:, k:].max(axis=1))


def _noise_first(
    box: Box, settings: Settings, first: Sites, poll: Poll
) -> Iterator[tuple[Array, Plan]]:
    rows = ((rank_without_noise(box) < box.size) & first.usable).nonzero()[0]
    if not len(rows):
        return
    eigenvalues, vectors = np.linalg.eigh(box.cov[rows])
    eigenvalues = np.maximum(eigenvalues, _ROUNDING)
    root, counts = vectors * np.sqrt(eigenvalues)[:, None], _n_noises(eigenvalues)
    counts *= _information(root, counts, first.take(rows)) < _MOST_INFORMATION
    for n_noises in np.unique(counts[counts > 0]).tolist():
        alike = rows[counts == n_noises]
        padded = _with_noises(box.take(alike), root[counts == n_noises], n_noises)
        for some, plan in plans_for(padded, settings, first_look(padded, settings, poll), poll):
            if len(kept := np.flatnonzero(_stays_faint(plan))):
                yield alike[some[kept]], plan.take(kept)


def plans_with_jitter(
    box: Box, settings: Settings, first: Sites | None, poll: Poll
) -> list[tuple[Array, Plan]]:
    """As `plans_for`, with separate plans for the problems whose noise should go first."""
    if first is None or not settings.reorder:
        return plans_for(box, settings, first, poll)
    plans = list(_noise_first(box, settings, first, poll))
    if not plans:
        return plans_for(box, settings, first, poll)
    left = np.delete(np.arange(len(box)), np.concatenate([rows for rows, _ in plans]))
    if len(left):
        others = plans_for(box.take(left), settings, first.take(left), poll)
        plans += [(left[rows], plan) for rows, plan in others]
    return plans
