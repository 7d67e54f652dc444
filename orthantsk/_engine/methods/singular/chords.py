"""Faces from particles of the truncated law, however small P is.

The box cuts a chord from a line through a particle, and given that chord the particle is a
truncated normal on it. If a wall ends the chord, the density at that end is an unbiased estimate
of the wall's face over P. Each coordinate has its own line: the regression of the particles on it,
which follows the region where that is thin.

In a small region the faces are large, and cancel in the derivatives in the mean and covariance of
the normals e. But those are also the particles' means of r e and of e e' - I, which therefore serve
as control variates.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.chunking import spans_of
from orthantsk._engine.methods import walls
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.sequential.ghk import new_watcher
from orthantsk._engine.methods.sequential.planning.choice import plan_for
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.simulation.faces import rounds
from orthantsk._engine.methods.singular.doubt import mixed_scores, mixed_signs
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import (
    COV,
    LOWER,
    SHIFT,
    UPPER,
    Derivatives,
    length,
    n_parts,
    shares_of,
    table_of,
)
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.faces import LANES, chord_ends
from orthantsk._typing import Array, Poll

_PILOT_POINTS = 512  # they only choose the lines
_CHUNK = 2**16  # chords at a time, which stay in cache
_EXTREME_SHARE = (
    0.5  # the terms have a heavy tail, so an error is at least this share of the largest
)


def _particles(
    plan: Plan, keys: Array, span: range, quasi: bool, poll: Poll
) -> tuple[Array, Array, Array]:
    """For keys (1, k): values of Z (d, k m), and their scales and log weights (k m,)."""
    matrix, m = cast(DenseFactor, plan.factor).matrix[0], len(span)
    points = streams.points(quasi, plan.size + 1, span.start, m)
    kept = np.zeros((1, keys.shape[1], 2 + matrix.shape[1], m))
    watcher = new_watcher(plan, Settings(), m, poll, whole=True)
    start = plan.scale.draw(keys, points, m, plan.log_norm)
    watcher.particles.run(keys, points, start, 0.0, watcher, kept=kept)
    lines, back = kept[0].swapaxes(0, 1).reshape(kept.shape[2], -1), plan.factor.order[0].argsort()
    constant, slope = plan.mean[0][:, back, None]
    return matrix[back] @ lines[2:] + constant + slope * lines[1], lines[1], lines[0]


def _directions(root: Array, normals: Array, scale: Array, log_weight: Array) -> Array:
    """A unit vector (d, rank) for each coordinate, from particles' `normals` (rank, m)."""
    weight = shares_of(log_weight[None])[0]
    normals, scale = normals - normals @ weight[:, None], scale - scale @ weight
    if (variance := scale**2 @ weight) > 1e-20:  # a thin region moves with the scale
        normals -= np.outer(normals @ (weight * scale) / variance, scale)
    directions = root @ ((normals * weight) @ normals.T) + 1e-40 * root
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


class _Sums:
    """Sums over the particles of one problem, and over each part of them."""

    def __init__(self, box: Box, root: Array, directions: Array, parts: int, poll: Poll) -> None:
        self.box, self.poll, self.root, self.inverse = box, poll, root, np.linalg.pinv(root)
        self.speeds, self.lines = directions @ root.T, directions @ self.inverse
        self.tables = np.zeros((parts, 3 + box.size, box.size))
        self.weights, self.squared_weights = np.zeros(parts), 0.0
        self.largest, self.squares = np.zeros((2, 2, box.size))  # of each wall's terms
        rank = root.shape[1]
        self.first, self.second = np.zeros((parts, rank)), np.zeros((parts, rank, rank))
        self.scaled_second = np.zeros((rank, rank))

    def _ends(self, own: Array, values: Array, scale: Array, tiles: Array) -> tuple[Array, ...]:
        """The chords that a wall of the coordinates `own` ends, on those coordinates' lines.

        For each: the wall's side, the line, the particle, the way there, and the density there.
        """
        box, speed = self.box, self.speeds[own, own]
        to_others = chord_ends(tiles, scale, box.lower[0], box.upper[0], self.speeds[own], own)
        to_own = walls.limits_of(box)[0][:, own, None] * scale - values[own]
        to_own *= walls.SIDES[:, None, None] / speed[:, None]
        is_end = to_own < to_others
        side, line, point = np.nonzero(is_end)
        behind, ahead = np.minimum(to_own[:, line, point], to_others[:, line, point])
        # An interval's own width is exact, where a difference of its limits is not.
        whole = box.width[0, own[line]] * scale[point] / speed[line]
        length = np.where(is_end[1 - side, line, point], whole, behind + ahead)
        position, way = (self.lines[own] @ values)[line, point], np.where(side, ahead, -behind)
        log_chord = log_mass(position - behind, position + ahead, np.where(length > 0, length, 1))
        density = np.exp(-((position + way) ** 2) / 2 - walls.LOG_SQRT_2PI - log_chord)
        is_sound = (length > 0) & (density < np.inf)  # a dead particle may lie outside
        return side, line, point, way, np.where(is_sound, density / speed[line], 0)

    def add(self, values: Array, scale: Array, weight: Array) -> None:
        """The particles of all the parts, one part after another."""
        size, parts = self.box.size, len(self.weights)
        tiles = np.ascontiguousarray(values.reshape(size, -1, LANES).swapaxes(0, 1))
        normals, each = (
            (self.inverse @ values).T.reshape(parts, -1, len(self.inverse)),
            len(scale) // parts,
        )
        weighted, scales = normals * weight.reshape(parts, each, 1), scale.reshape(parts, each, 1)
        self.weights += weight.reshape(parts, each).sum(axis=1)
        self.squared_weights += weight @ weight
        self.first += (weighted * scales).sum(axis=1)
        self.second += weighted.swapaxes(1, 2) @ normals
        self.scaled_second += ((weighted * scales**2).swapaxes(1, 2) @ normals).sum(axis=0)
        for span in spans_of(size, _CHUNK // len(scale) + 1):
            self.poll()
            own = np.array(span, dtype=np.intp)
            side, line, point, way, density = self._ends(own, values, scale, tiles)
            terms, part = walls.SIDES[side] * density * weight[point], point // each
            np.add.at(self.tables, (part, LOWER + side, own[line]), terms * scale[point])
            np.maximum.at(self.largest, (side, own[line]), np.abs(terms) * scale[point])
            np.add.at(self.squares, (side, own[line]), (terms * scale[point]) ** 2)
            # The scores at a chord's end are the particle's, plus those of the way there.
            net, moved = np.zeros((parts, len(own), each)), np.zeros((parts, len(own)))
            np.add.at(net, (part, line, point % each), terms)
            np.add.at(moved, (part, line), terms * way)
            moments = net @ normals @ self.inverse + moved[:, :, None] * self.lines[own]
            self.tables[:, 3 + own] -= moments / 2

    def _correct(self, tables: Array, first: Array, second: Array) -> None:
        """Move tables (parts, 3 + d, d) towards the derivatives that the particles' means give.

        Each wall takes a share of the misfit that follows its variance, as in a regression.
        """
        root, total = self.root, self.weights.sum()
        mean = self.first.sum(axis=0) / total
        noise = (self.scaled_second / total - np.outer(mean, mean)) * self.squared_weights
        # The regression is solved as least squares, since the walls' variances differ so much.
        values, vectors = np.linalg.eigh(noise)
        sds = np.sqrt(self.squares)[:, :, None]
        sources = np.vstack([*(sds * root), (vectors * np.sqrt(np.maximum(values, 0))).T])
        gain = sds * np.linalg.pinv(sources, 1e-13).T[: sds.size].reshape(2, *root.shape)
        shift = tables[:, LOWER] + tables[:, UPPER]
        tables[:, LOWER : UPPER + 1] -= np.einsum("sik,pk->psi", gain, first + shift @ root)
        tables[:, SHIFT] = tables[:, LOWER] + tables[:, UPPER]
        misfit = second / 2 - root.T @ tables[:, COV] @ root
        tables[:, COV] += gain.sum(axis=0) @ misfit @ self.inverse

    def derivatives(self, log_prob: float) -> Derivatives:
        """With errors that include what one more particle could add."""
        box, total, (parts, rank) = self.box, self.weights.sum(), self.first.shape
        cap = np.exp(walls.log_face_density(box.law, walls.limits_of(box)[0], self.poll) - log_prob)
        largest = _EXTREME_SHARE * self.largest / total
        # A wall that few chords met is taken to have terms like those of the others.
        usual = np.median(largest[largest > 0]) if largest.any() else 0
        faces = np.maximum(largest, np.fmin(max(usual, self.squared_weights / total**2), cap))
        self.squares += (faces * total) ** 2 * (self.squares == 0)

        divisor = np.where(self.weights > 0, self.weights, 1)[:, None, None]
        tables = self.tables / divisor
        self._correct(tables, self.first / divisor[:, 0], self.second / divisor - np.eye(rank))
        found = Derivatives.from_parts(tables[None], self.weights[None] / total, np.zeros(0))

        # That doubt joins the deviations, since it cancels where they do.
        values, vectors = np.linalg.eigh(self.second.sum(axis=0) / total)
        scores = (vectors * np.sqrt(np.abs(values))).T @ self.inverse
        lower, upper = (mixed_signs(parts, 2, box.size) * faces).swapaxes(0, 1)
        doubt = table_of(lower, lower, upper, mixed_scores(parts, faces.sum(axis=0), scores))
        self._correct(doubt, np.zeros((parts, rank)), np.zeros((parts, rank, rank)))
        found.deviations[0] += doubt

        lower, upper = 1e-14 * np.abs(found.value[0, LOWER : UPPER + 1])  # their rounding
        bias_bound = table_of(
            lower + upper, lower, upper, np.outer(lower + upper, length(scores, 0))
        )
        return replace(found, bias_bound=bias_bound[None])


def chord_derivatives(job: Job, answers: Answers, root: Array, n_points: int) -> Derivatives:
    """For one problem, from about n_points particles. `root` is that of its correlations."""
    box, settings, poll, parts = job.box, job.settings, job.poll, n_parts(job.settings)
    plan = plan_for(box, settings, poll)
    keys = streams.spawn(
        job.keys[:, 0], range(streams.Branch.FACES, streams.Branch.FACES + 1 + parts)
    )
    values, scale, log_weight = _particles(
        plan, keys[:, :1].copy(), range(_PILOT_POINTS), True, poll
    )
    directions = _directions(root, np.linalg.pinv(root) @ values, scale, log_weight)
    sums = _Sums(box, root, directions, parts, poll)
    log_unit = answers.log_prob[0] - np.ravel(plan.scale.log_constant(plan.log_norm))[0]
    for span in rounds(settings, n_points):
        values, scale, log_weight = _particles(plan, keys[:, 1:].copy(), span, settings.qmc, poll)
        sums.add(values, scale, np.exp(np.minimum(log_weight - log_unit, 300)))
    if not sums.squared_weights > 0:
        return replace(Derivatives.zeros(1, parts, box.size), bias_bound=sums.tables[:1] + np.inf)
    return sums.derivatives(answers.log_prob[0])
