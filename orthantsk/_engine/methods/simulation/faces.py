"""Derivatives from the faces and edges of the box, for P that is not small.

The densities at the walls are exact, and only the chance that the rest is inside is simulated.
That chance is not rare however near P is to 1, and it is never differentiated, so neither rare
exits nor a nearly singular covariance make it noisy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from orthantsk._engine.chunking import spans_of
from orthantsk._engine.methods import walls
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.simulation.conditional import Conditions, PriorDraws, face_conditions
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import Derivatives, length, n_parts, table_of
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import joined, replace
from orthantsk._kernels.faces import LANES
from orthantsk._typing import Array, Poll

_ROUND = 1024  # points of each part at a time, so that memory does not grow with their number
_CHUNK_NUMBERS = 2**21  # doubles in the prior draws of the problems that are handled at once
_SHARING = 16  # this many successive edges use the same draws, which then stay in cache
# An edge with less than this share of its pair's largest density is only bounded.
_NEGLIGIBLE = 1e-6


class _Edges(NamedTuple):
    """The edges on one pair of sides that are worth simulating."""

    conditions: Conditions
    density: Array
    """The density at each edge, divided by P and with the edge's sign."""


def _edges(box: Box, log_prob: Array, poll: Poll) -> tuple[list[_Edges], Array]:
    """The edges to simulate, and a bound (problems, d, d) on the others, above the diagonal."""
    limits = walls.limits_of(box)
    first, second = np.triu_indices(box.size, 1)
    rho = box.cov[:, first, second]
    corners = list(product(range(2), repeat=2))
    radii = np.stack(
        [walls.edge_radius(limits[:, a, first], limits[:, b, second], rho) for a, b in corners]
    )
    densities = np.exp(walls.log_edge_density(box.law, radii, rho, poll) - log_prob[:, None])
    wanted = densities > _NEGLIGIBLE * densities.max(axis=0)
    skipped = np.zeros_like(box.cov)
    skipped[:, first, second] = np.where(wanted, 0, densities).sum(axis=0)
    found = []
    for (a, b), radius, density, chosen in zip(corners, radii, densities, wanted):
        rows, pairs = np.nonzero(chosen)
        conditions = Conditions(
            rows=rows,
            held=np.column_stack([first[pairs], second[pairs]]),
            values=np.column_stack([limits[rows, a, first[pairs]], limits[rows, b, second[pairs]]]),
            radius=radius[chosen],
            power=0,
            turn=pairs // _SHARING,
        )
        signed = walls.SIDES[a] * walls.SIDES[b] * density[chosen]
        found.append(_Edges(conditions=conditions, density=signed))
    return found, skipped


class _Integrals:
    """The exact parts of a stack's faces and edges, which every round of points shares."""

    def __init__(self, box: Box, log_prob: Array, edge_effort: int, poll: Poll) -> None:
        self.corr, self.edge_effort, self.poll = box.cov, edge_effort, poll
        limits = walls.limits_of(box)
        log_density = walls.log_face_density(box.law, limits, poll) - log_prob[:, None, None]
        self.density = np.exp(log_density) * walls.SIDES[:, None]
        self.stretch = walls.times_limit(limits, log_density) * walls.SIDES[:, None]
        self.present = (self.density != 0) | (self.stretch != 0)
        self.faces = face_conditions(limits, self.present, 1)
        self.edges, self.skipped = _edges(box, log_prob, poll)

    def _cov_derivatives(self, pool: PriorDraws) -> tuple[Array, Array]:
        """The off-diagonal derivatives (problems, parts, d, d), and their mean's bias bound."""
        n, size, _ = self.corr.shape
        n_points = min(pool.n_points * self.edge_effort // size, pool.n_points)
        n_points = LANES * max(n_points // LANES, 1)
        cov, bias_bound = np.zeros((n, pool.n_parts, size, size)), np.zeros_like(self.corr)
        for conditions, density in self.edges:
            chance, doubt = pool.chances(conditions, n_points, self.poll)
            rows, (first, second) = conditions.rows, conditions.held.T
            cov[rows, :, first, second] += density[:, None] * chance / 2
            bias_bound[rows, first, second] += np.abs(density) * doubt / 2
        return cov + cov.swapaxes(-1, -2), bias_bound + bias_bound.swapaxes(-1, -2)

    def tables(self, pool: PriorDraws) -> tuple[Array, Array]:
        """The tables (problems, parts, 3 + d, d) from one round, and their bias bound."""
        chance, doubt = np.zeros((*self.present.shape, pool.n_parts)), np.zeros(self.present.shape)
        chance[self.present], doubt[self.present] = pool.chances(
            self.faces, pool.n_points, self.poll
        )
        chance = np.moveaxis(chance, -1, 1)
        cov, cov_bias_bound = self._cov_derivatives(pool)
        diagonal = np.arange(self.corr.shape[1])
        stretch = (self.stretch[:, None] * chance).sum(axis=2)
        cov[..., diagonal, diagonal] = walls.variance_derivatives(stretch, self.corr[:, None], cov)
        cov_bias_bound[:, diagonal, diagonal] = np.hypot(
            (np.abs(self.stretch) * doubt).sum(axis=1) / 2,
            length(self.corr * cov_bias_bound, axis=2),
        )
        lower, upper = np.moveaxis(self.density[:, None] * chance, 2, 0)
        below, above = np.moveaxis(np.abs(self.density) * doubt, 1, 0)
        tables = table_of(lower + upper, lower, upper, cov)
        return tables, table_of(below + above, below, above, cov_bias_bound)

    def skipped_error(self) -> Array:
        """The most that the edges which are not simulated can add to a table."""
        cov = (self.skipped + self.skipped.swapaxes(1, 2)) / 2
        diagonal, zeros = np.arange(cov.shape[1]), np.zeros(cov.shape[:2])
        cov[:, diagonal, diagonal] = np.abs(self.corr * cov).sum(axis=2)
        return table_of(zeros, zeros, zeros, cov)


def rounds(settings: Settings, n_points: int) -> list[range]:
    """Equal spans of whole tiles, which give each part at least its share of n_points."""
    n_points = -(-n_points // max(n_parts(settings), 2))
    n_rounds = -(-n_points // _ROUND)
    each = LANES * -(-n_points // (n_rounds * LANES))
    return [range(k * each, (k + 1) * each) for k in range(n_rounds)]


def from_rounds(found: Iterator[tuple[Array, Array]]) -> Derivatives:
    """The mean of the rounds' tables (problems, parts, 3 + d, d), each with its bias bound."""
    (tables, bias_bound), n_rounds = next(found), 1
    for more, doubt in found:
        tables += more
        bias_bound += doubt
        n_rounds += 1
    if n_rounds > 1:
        tables /= n_rounds
    # The bias bound falls as one over the number of points, so its mean over the rounds is divided
    # by their number again.
    shares = np.full(tables.shape[:2], 1 / tables.shape[1])
    return Derivatives.from_parts(tables, shares, bias_bound / n_rounds**2)


def in_chunks(
    job: Job, answers: Answers, n_points: int, derivatives_of: Callable[[Array], Derivatives]
) -> Derivatives:
    """The derivatives of a few problems at a time, with the error of the P that divides them."""
    step = max(_CHUNK_NUMBERS // (job.box.size * n_parts(job.settings) * n_points), 1)
    result = joined([derivatives_of(np.array(rows)) for rows in spans_of(len(job), step)])
    result.add_error_of_total(answers.std_error)
    return result


def face_derivatives(
    job: Job, answers: Answers, root: Array, n_points: int, edge_effort: int
) -> Derivatives:
    """For regular problems whose probabilities are the `answers`, from about n_points on each face.

    `root` is the Cholesky factor of their correlations. An edge gets `edge_effort` / d of the
    points, so all the edges cost about half that many times all the faces.
    """
    settings, spans = job.settings, rounds(job.settings, n_points)

    def some_derivatives(rows: Array) -> Derivatives:
        box = job.box.take(rows)
        integrals = _Integrals(box, answers.log_prob[rows], edge_effort, job.poll)
        arguments = box, root[rows], job.keys[rows], n_parts(settings)
        pools = (PriorDraws(*arguments, span, settings.qmc, job.poll) for span in spans)
        found = from_rounds(map(integrals.tables, pools))
        return replace(found, bias_bound=found.bias_bound + integrals.skipped_error())

    return in_chunks(job, answers, len(spans[0]), some_derivatives)
