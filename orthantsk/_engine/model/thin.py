"""Regions too thin for a covariance to describe, and wider problems that stand for them.

Two constraints at an angle of 1e-8 have a correlation that rounds to 1, so the wedge between them
is lost. But the density is flat across a thin direction. The prior can therefore be made narrower
there, about the region, at the cost of a known factor, and the region is then wide in its units.

Here the constrained values are root @ z for a standard normal z, with `root` of shape (problems,
constraints, rank).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._typing import Array

# The width, in deviations, that a thin region is given. Both the density's curvature across this
# width and the rounding of its square are about 1e-8.
WIDE = 1e-4
_THIN = 1e-5  # only thinner regions are widened, since the rest would gain little
_UNRESOLVED = 1e-7  # the correlations of a thinner region are mostly rounding
FLAT = 1e-14  # a region this much thinner than it is long or remote is flat, and so empty
_REMOTE = 1e3  # deviations: further out a region only looks thin, as the density falls so fast
_STEPS = 80  # a step about halves the slacks, so tiny limits need more


class Widened(NamedTuple):
    """In the problems at `rows`, z is replaced by shift + mapping @ z."""

    rows: Array
    shift: Array
    mapping: Array
    stretch: Array
    """The part of `mapping` that comes from the scale, and so applies in every direction."""
    log_factor: Array
    """To be added to the log probabilities."""
    error: Array


class _Barrier:
    """Infeasible-start Newton's method, to minimise each problem's |z|^2 / 2 - sum(log(slack))."""

    def __init__(self, root: Array, lower: Array, upper: Array) -> None:
        walls, limits = np.hstack([root, -root]), np.hstack([upper, -lower])
        present = limits < 1e100  # a further wall is as good as none, and would overflow
        used = present.any(axis=0)
        self.walls = (walls * present[:, :, None])[:, used]
        self.limits = np.where(present, limits, 1)[:, used]
        self.point = np.zeros((len(root), root.shape[2]))
        self.slack = np.maximum(np.abs(self.limits), 1)
        self.force = 1 / self.slack

    def room(self, rows: Array) -> Array:
        """The true slacks, which `slack` reaches once the point is inside."""
        return self.limits[rows] - np.einsum("nij,nj->ni", self.walls[rows], self.point[rows])

    def hessian_root(self, rows: Array) -> Array:
        """A root of the Hessian, which itself would lose the long directions beside thin ones."""
        stiffness = np.sqrt(self.force[rows] / self.slack[rows])
        prior = np.tile(np.eye(self.point.shape[1]), (len(rows), 1, 1))
        return np.hstack([stiffness[:, :, None] * self.walls[rows], prior])

    def step(self, rows: Array) -> Array:
        """Returns which of these problems are now at their centre."""
        slack, force, rank = self.slack[rows], self.force[rows], self.point.shape[1]
        shortfall, stiffness = self.room(rows) - slack, np.sqrt(force / slack)
        wanted = np.hstack([stiffness * shortfall - 1 / (slack * stiffness), -self.point[rows]])
        triangle = np.asarray(np.linalg.qr(np.dstack([self.hessian_root(rows), wanted]), "r"))
        move = np.linalg.solve(triangle[:, :rank, :rank], triangle[:, :rank, rank:])
        slack_move = shortfall - (self.walls[rows] @ move)[:, :, 0]
        force_move = (1 - force * slack_move) / slack - force
        changes = np.hstack([slack_move / slack, force_move / force])
        length = 1 / np.maximum(-changes.min(axis=1, keepdims=True) / 0.99, 1)
        self.point[rows] += length * move[:, :, 0]
        self.slack[rows] += length * slack_move
        self.force[rows] += length * force_move
        return np.abs(changes).max(axis=1) < 0.3

    def find_thin(self) -> Array:
        """The problems that have a centre, and no point that is far from every wall."""
        rows, centred = np.arange(len(self.point)), np.zeros(len(self.point), dtype=bool)
        if not self.limits.size:
            return rows[:0]
        tiniest = np.abs(self.limits).min(axis=1, initial=1, where=self.limits != 0)
        most_steps = _STEPS - 2 * np.log2(tiniest)
        for n_steps in range(1, int(most_steps.max()) + 1):
            arrived, reach = self.step(rows), np.abs(self.point[rows]).max(axis=1)
            going = (self.room(rows).min(axis=1) < WIDE) & (reach < _REMOTE)
            going &= self.slack[rows].min(axis=1) > FLAT * reach / 1e3
            centred[rows[going & arrived]] = True
            rows = rows[going & ~arrived & (n_steps < most_steps[rows])]
            if not len(rows):
                break
        return np.flatnonzero(centred)


def widen(
    root: Array, lower: Array, upper: Array, law: ScaleLaw, flat: Array, required: Array
) -> Widened:
    """Widen the thin regions, for unit variances and centred limits (problems, constraints).

    `flat` (problems,) takes the place of `FLAT`, since some roots have more rounding. Where
    the law cannot be widened, that is an error for the problems marked as `required`.
    """
    barrier = _Barrier(root, lower, upper)
    rows = barrier.find_thin()
    _, stiffness, axes = np.linalg.svd(barrier.hessian_root(rows), full_matrices=False)
    shrink = np.minimum(1 / (stiffness * WIDE), 1)
    centre = np.einsum("nij,nj->ni", axes, barrier.point[rows])
    pulled = centre * (1 - shrink**2)
    log_factor, stretch = law.thin_effect((centre * pulled).sum(axis=1))

    thickness = 1 / stiffness[:, 0]
    extent = 1 / stiffness[:, -1] + np.abs(barrier.point[rows]).max(axis=1)
    thin = (thickness < _THIN) & (thickness > flat[rows] * extent)
    # A narrow interval keeps its width without any help.
    lost = (stiffness * _UNRESOLVED > 1).sum(axis=1) > (upper - lower < _THIN)[rows].sum(axis=1)
    if (thin & lost & required[rows] & np.isnan(log_factor)).any():
        raise ValueError(
            "The constraints leave a sliver that is too thin for a mixing law. Use df, or "
            "replace its two walls by one constraint with a narrow interval."
        )
    error = (shrink < 1).sum(axis=1) * (10 * WIDE**2 + 1e-16 * extent / thickness)
    widened = Widened(
        rows=rows,
        shift=np.einsum("nij,ni->nj", axes, pulled),
        mapping=axes.transpose(0, 2, 1) * (shrink * stretch[:, None])[:, None],
        stretch=stretch,
        log_factor=log_factor + np.log(shrink).sum(axis=1),
        error=error,
    )
    return Widened(*(field[thin & ~np.isnan(log_factor)] for field in widened))
