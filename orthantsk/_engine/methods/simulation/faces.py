"""Derivatives from the faces and edges of the box, for P that is not small.

The densities at the walls are exact, and only the chance that the rest is inside is simulated.
That chance is not rare however near P is to 1, and it is never differentiated, so neither rare
exits nor a nearly singular covariance make it noisy.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.simulation.conditional import Conditions, PriorDraws
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import Derivatives, length, n_parts, table_of
from orthantsk._engine.settings import Settings
from orthantsk._kernels.faces import LANES
from orthantsk._typing import Array, Poll

_ROUND = 1024  # points of each part at a time, so that memory does not grow with their number
_CHUNK_NUMBERS = 2**21  # doubles in the prior draws of the problems that are handled at once
_EDGE_EFFORT = 8  # an edge gets 8 / d of the points, so all edges cost four times all faces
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

    def __init__(self, box: Box, log_prob: Array, poll: Poll) -> None:
        self.corr, self.poll = box.cov, poll
        limits = walls.limits_of(box)
        log_density = walls.log_face_density(box.law, limits, poll) - log_prob[:, None, None]
        self.density = np.exp(log_density) * walls.SIDES[:, None]
        self.stretch = walls.times_limit(limits, log_density) * walls.SIDES[:, None]
        self.present = (self.density != 0) | (self.stretch != 0)
        rows, _, own = np.nonzero(self.present)
        limit = limits[self.present]
        self.faces = Conditions(
            rows=rows,
            held=np.column_stack([own, own]),
            values=np.column_stack([limit, limit]),
            radius=np.abs(limit),
            power=1,
            turn=np.zeros_like(rows),
        )
        self.edges, self.skipped = _edges(box, log_prob, poll)

    def _cov_derivatives(self, pool: PriorDraws) -> tuple[Array, Array]:
        """The off-diagonal derivatives (problems, parts, d, d), and their mean's bias bound."""
        n, size, _ = self.corr.shape
        n_points = LANES * max(min(pool.n_points * _EDGE_EFFORT // size, pool.n_points) // LANES, 1)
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


def _rounds(settings: Settings) -> Iterator[range]:
    """Equal spans of whole tiles, which give each part at least its share of the points."""
    n_points = -(-settings.n_particles * settings.n_repeats // max(n_parts(settings), 2))
    n_rounds = -(-n_points // _ROUND)
    each = LANES * -(-n_points // (n_rounds * LANES))
    return (range(k * each, (k + 1) * each) for k in range(n_rounds))


def _some_derivatives(
    box: Box, log_prob: Array, settings: Settings, keys: Array, poll: Poll
) -> Derivatives:
    integrals, parts = _Integrals(box, log_prob, poll), n_parts(settings)
    total, n_rounds = Derivatives.zeros(len(box), parts, box.size), 0
    tables, bias_bound = total.deviations, total.bias_bound
    for span in _rounds(settings):
        more, doubt = integrals.tables(PriorDraws(box, keys, parts, span, settings.qmc, poll))
        tables += more
        bias_bound += doubt
        n_rounds += 1
    tables /= n_rounds
    # The bias bound falls as one over the number of points, so its mean over the rounds is divided
    # by their number again.
    bias_bound = bias_bound / n_rounds**2 + integrals.skipped_error()
    return Derivatives.from_parts(tables, np.full((len(box), parts), 1 / parts), bias_bound)


def face_derivatives(job: Job, answers: Answers) -> Derivatives:
    """The derivatives of regular problems, whose probabilities are the `answers`."""
    box, settings, keys, poll = job.box, job.settings, job.keys, job.poll
    log_prob, std_error = answers.log_prob, answers.std_error
    parts = n_parts(settings)
    result = Derivatives.zeros(len(box), parts, box.size)
    step = max(_CHUNK_NUMBERS // (box.size * parts * len(next(_rounds(settings)))), 1)
    for start in range(0, len(box), step):
        rows = np.arange(start, min(start + step, len(box)))
        result.put(
            rows, _some_derivatives(box.take(rows), log_prob[rows], settings, keys[rows], poll)
        )
    np.hypot(result.bias_bound, result.value * std_error[:, None, None], out=result.bias_bound)
    return result
