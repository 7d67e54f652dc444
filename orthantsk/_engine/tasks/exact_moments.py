"""Exact moments: those of the limited coordinates, block by block, and the rest by regression."""

import numpy as np

from orthantsk._engine import select, tuning
from orthantsk._engine.methods.interface import MomentJob
from orthantsk._engine.model.structure import independent_blocks
from orthantsk._engine.results.moments import Moments
from orthantsk._engine.stacks import sandwich, take_rows, times
from orthantsk._typing import Array


def _on_marginals(job: MomentJob, rows: Array, members: Array) -> MomentJob:
    """The job of the nodes `members` (k, size) of some `rows` (k,), which may repeat."""
    return MomentJob(
        box=job.box.marginals(members, rows),
        settings=job.settings,
        keys=job.keys[rows],
        poll=job.poll,
        order=job.order,
        unbounded=job.unbounded[rows],
    )


def _of_limited(job: MomentJob) -> Moments:
    """The moments of problems without free nodes. A single problem is split into its blocks."""
    box = job.box
    groups = independent_blocks(box, np.arange(box.size)) if len(box) == 1 else []
    if sum(map(len, groups)) < 2:
        return select.moments(job, exact=True)
    result = Moments.unknown(1, box.size, job.order)
    result.error[:] = 0
    for members in groups:
        blocks = _on_marginals(job, np.zeros(len(members), np.intp), members)
        found = select.moments(blocks, exact=True)
        place = (0, members) if job.order == 1 else (0, members[:, :, None], members[:, None])
        result.value[place], result.error[place] = found.value, found.error
    return result


def _with_free_nodes(
    prior: Array, members: Array, found: Moments, order: int
) -> tuple[Array, Array]:
    """The moment of all nodes, by regression on the `members` (n, k) whose moments were found."""
    n, size = prior.shape[:2]
    if members.shape[1] == size:
        return found.value, found.error
    rows = np.arange(n)[:, None]
    cross = prior[rows, members]
    own = np.take_along_axis(cross, members[:, None], axis=2)
    coef = np.linalg.solve(own, cross).transpose(0, 2, 1)
    coef[rows, members] = np.eye(members.shape[1])
    if order == 1:
        return times(coef, found.value), times(np.abs(coef), found.error)
    rest = (prior - coef @ cross) * found.mean_inverse_square[:, None, None]
    rest[rows, members] = rest[rows, :, members] = 0
    error = sandwich(np.abs(coef), found.error) + 1e-10 * np.abs(rest)
    return rest + sandwich(coef, found.value), error


def by_exact_methods(job: MomentJob) -> Moments:
    """The moments of dense problems, which must be finite. Those no method takes are unresolved."""
    box = job.box
    result, counts = Moments.unknown(len(box), box.size, job.order), np.maximum(box.n_limited, 1)
    for count in np.unique(counts[counts**2 <= tuning.MOST_MOMENT_ENTRIES]):
        rows = np.flatnonzero(counts == count)
        members = np.argsort(box.free[rows], axis=1, kind="stable")[:, :count]
        found = _of_limited(_on_marginals(job, rows, members))
        good = np.flatnonzero(found.resolved)
        rows, members, found = rows[good], members[good], take_rows(found, good)
        result.value[rows], result.error[rows] = _with_free_nodes(
            box.cov[rows], members, found, job.order
        )
    return result
