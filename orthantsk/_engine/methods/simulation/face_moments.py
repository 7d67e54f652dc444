"""Derivatives from the faces alone: those in the covariance are first moments on the faces.

The derivative of P in the covariance of coordinates i and j is half that of face i in the mean of
j, which is the mean of the score inv(cov) Z over that face (Tallis, 1961). One product of matrices
gives all of them, where `faces.py` simulates each edge. But the scores are large, and so the
derivatives noisy, where the covariance is nearly singular.

If it is exactly singular, its pseudo-inverse gives a matrix G that is not symmetric, and of which
only the product with the covariance has a meaning. That is all that the derivatives in linear
constraints, and in the covariance beneath them, depend on.
"""

from __future__ import annotations

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.methods.gradient_job import wants_cov
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.simulation.conditional import PriorDraws, face_conditions
from orthantsk._engine.methods.simulation.faces import from_rounds, in_chunks, rounds
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import COV, LOWER, SHIFT, UPPER, Derivatives, n_parts
from orthantsk._kernels.dense import invert_lower
from orthantsk._typing import Array, Poll

_EXTREME_SCORE = 2.0  # deviations: about the score of a draw of a kind that none has been so far


class _Moments:
    """The exact parts of a stack's faces, which every round of points shares."""

    def __init__(
        self, box: Box, root: Array, is_regular: bool, log_prob: Array, with_cov: bool, poll: Poll
    ) -> None:
        self.poll, self.with_cov, limits = poll, with_cov, walls.limits_of(box)
        log_density = walls.log_face_density(box.law, limits, poll) - log_prob[:, None, None]
        self.density = np.exp(log_density) * walls.SIDES[:, None]
        self.stretch = walls.times_limit(limits, log_density) * walls.SIDES[:, None]
        self.simulated = (self.density != 0) | (self.stretch != 0)
        # The lower faces of a symmetric box are the mirror images of its upper ones.
        self.is_mirrored = (box.lower == -box.upper).all(axis=1)
        self.simulated[self.is_mirrored, 0] = False
        self.faces = face_conditions(limits, self.simulated, 0 if with_cov else 1)
        if not with_cov:
            return
        # A shift of Z, unlike one of the limits, is not multiplied by r.
        log_plain = box.law.log_mean_kernel(np.abs(limits), 0, poll) - walls.LOG_SQRT_2PI
        log_plain -= log_prob[:, None, None]
        self.plain = np.exp(log_plain) * walls.SIDES[:, None]
        self.mean_scale = np.exp(log_density[self.simulated] - log_plain[self.simulated])
        if is_regular:
            self.inverse, self.projection = root.copy(), None
            invert_lower(self.inverse)
        else:
            self.inverse = np.linalg.pinv(root)
            self.projection = root @ self.inverse
        self.score_sds = np.sqrt((self.inverse**2).sum(axis=1))

    def _weights(self) -> Array:
        """(problems, d, d): the share of a symmetric entry that its row's own faces give."""
        size = np.abs(self.plain).sum(axis=1)
        size /= np.maximum(size.max(axis=1, keepdims=True), np.finfo(float).tiny)
        noise = size[:, :, None] * self.score_sds[:, None]
        return np.nan_to_num(1 / (1 + (noise / noise.swapaxes(1, 2)) ** 2), nan=0.5)

    def _cov(self, moments: Array, chance: Array, doubt: Array) -> tuple[Array, Array]:
        """The derivatives (problems, parts, d, d), and their bias bound."""
        n, parts, _, size = chance.shape
        rows, sides, own = np.nonzero(self.simulated)
        cov = np.zeros((n, size, parts, size))
        moments *= (-self.plain[self.simulated] / 2 * (1 + self.is_mirrored[rows]))[:, None, None]
        cov[rows[sides == 0], own[sides == 0]] = moments[sides == 0]
        cov[rows[sides == 1], own[sides == 1]] += moments[sides == 1]
        cov = cov.swapaxes(1, 2)
        plain, stretched = ((np.abs(x) * doubt).sum(axis=1) for x in (self.plain, self.stretch))
        bias_bound = _EXTREME_SCORE * plain[:, :, None] * self.score_sds[:, None] / 2
        # The moments were taken about the mean of a face's draws before the other walls cut them.
        stretch, diagonal = (self.stretch[:, None] * chance).sum(axis=2) / 2, np.arange(size)
        if self.projection is not None:
            cov -= stretch[..., None] * self.projection[:, None]
            return cov, bias_bound + stretched[:, :, None] * np.abs(self.projection) / 2
        cov[:, :, diagonal, diagonal] -= stretch
        bias_bound[:, diagonal, diagonal] += stretched / 2
        weights = self._weights()
        cov *= weights[:, None]
        bias_bound *= weights
        return cov + cov.swapaxes(2, 3), bias_bound + bias_bound.swapaxes(1, 2)

    def tables(self, pool: PriorDraws) -> tuple[Array, Array]:
        """The tables (problems, parts, 3 + d, d) from one round, and their bias bound."""
        n, _, size = self.simulated.shape
        chance, doubt = np.zeros((n, 2, size, pool.n_parts)), np.zeros((n, 2, size))
        if self.with_cov:
            arrays = self.faces, self.mean_scale, self.inverse, self.projection
            *found, moments = pool.moments(*arrays, self.poll)
        else:
            found = [*pool.chances(self.faces, pool.n_points, self.poll)]
        for array, values in zip((chance, doubt), found):
            array[self.simulated] = values
            array[self.is_mirrored, 0] = array[self.is_mirrored, 1]
        chance = np.moveaxis(chance, -1, 1)
        tables = np.zeros((n, pool.n_parts, 3 + size, size))
        bias_bound = np.zeros((n, 3 + size, size))
        tables[:, :, LOWER : UPPER + 1] = self.density[:, None] * chance
        bias_bound[:, LOWER : UPPER + 1] = np.abs(self.density) * doubt
        for table in (tables, bias_bound):
            table[..., SHIFT, :] = table[..., LOWER, :] + table[..., UPPER, :]
        if self.with_cov:
            tables[:, :, COV], bias_bound[:, COV] = self._cov(moments, chance, doubt)
        return tables, bias_bound


def moment_derivatives(
    job: Job, answers: Answers, root: Array, n_points: int, *, is_regular: bool
) -> Derivatives:
    """For problems whose probabilities are the `answers`, from about n_points on each face.

    `root` (problems, d, rank) is a root of the correlations: if regular, their Cholesky factor.
    """
    settings, spans = job.settings, rounds(job.settings, n_points)

    def some_derivatives(rows: Array) -> Derivatives:
        box, log_prob = job.box.take(rows), answers.log_prob[rows]
        faces = _Moments(box, root[rows], is_regular, log_prob, wants_cov(job), job.poll)
        arguments = box, root[rows], job.keys[rows], n_parts(settings)
        pools = (PriorDraws(*arguments, span, settings.qmc, job.poll) for span in spans)
        return from_rounds(map(faces.tables, pools))

    return in_chunks(job, answers, len(spans[0]), some_derivatives)
