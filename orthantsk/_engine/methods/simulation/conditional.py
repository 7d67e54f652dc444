"""The chance that the rest is inside, at many faces or edges, from one pool of prior draws."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from orthantsk._engine import streams
from orthantsk._engine.methods.simulation.wall_scales import WallScales, scales_at_walls
from orthantsk._engine.model.box import Box
from orthantsk._kernels.faces import LANES, Faces
from orthantsk._typing import Array, Poll

_CHUNK_DRAWS = 2**16  # in one call of the kernel: they stay in cache, and an interrupt is seen soon


class Conditions(NamedTuple):
    """Faces or edges, with one entry for each along the first axes."""

    rows: Array
    """The problem of each."""
    held: Array
    """(conditions, 2) coordinates. A face names its own twice."""
    values: Array
    """(conditions, 2): the limits at which they are held."""
    radius: Array
    power: int
    """The law of the scale is weighted by `log_kernel` with this radius and power."""
    turn: Array
    """A condition that uses only a slice of the points takes this slice, counted cyclically."""


def _bias_bound(masses: Array) -> Array:
    """The error of each row's mean that its spread may not show, for masses (conditions, draws).

    It is what one more draw could add. If a single draw carries the mean, the next could have any
    mass up to 1; the more draws share it, the better the largest so far says how large they get.
    """
    largest = masses.max(axis=1)
    scaled = masses / np.where(largest > 0, largest, 1)[:, None]
    carriers = np.fmax(scaled.sum(axis=1) ** 2 / np.einsum("ij,ij->i", scaled, scaled), 1)
    return largest ** (1 - 1 / carriers) / masses.shape[1]


class PriorDraws:
    """The points in `span` of some independent parts, as draws from a stack's priors.

    `keys` has the shape (problems, repeats), and the span is a whole number of tiles.
    """

    def __init__(
        self, box: Box, keys: Array, n_parts: int, span: range, quasi: bool, poll: Poll
    ) -> None:
        self.law, self.n_parts, self.n_points = box.law, n_parts, len(span)
        # The rows of a batch share their keys, and so their uniforms.
        distinct, self.source = np.unique(keys[:, 0], return_inverse=True)
        own = streams.spawn(
            distinct, range(streams.Branch.FACES, streams.Branch.FACES + n_parts)
        ).ravel()
        points = streams.points(quasi, box.size + 1, span.start, len(span))
        noise = np.empty((len(distinct), box.size, n_parts * len(span)))
        for k in range(box.size):
            poll()
            uniforms = points.uniforms(own, k + box.law.is_mixture, len(span))
            noise[:, k] = ndtri(uniforms).reshape(len(distinct), -1)
        factor = box.cholesky(poll).matrix
        draws = (factor @ noise).reshape(len(box), box.size, n_parts, -1, LANES)
        arrays = box.cov, box.lower, box.upper, np.moveaxis(draws, 1, 3)
        self.kernel = Faces(*map(np.ascontiguousarray, arrays))
        self.uniforms = points.uniforms(own, 0, len(span)).reshape(len(distinct), n_parts, -1)
        self.scales: dict[int, WallScales] = {}

    def _window(self, values: Array, rows: Array, turn: Array, n_points: int) -> Array:
        """From values (keys, parts, points), the slice of n_points that each `turn` selects."""
        whole = values[:, :, : self.n_points // n_points * n_points]
        return whole.reshape(*values.shape[:2], -1, n_points)[self.source[rows], :, turn]

    def chances(self, conditions: Conditions, n_points: int, poll: Poll) -> tuple[Array, Array]:
        """Each part's estimate (conditions, parts) from n_points, and their mean's bias bound."""
        n, power = len(conditions.rows), conditions.power
        if n and power not in self.scales:
            self.scales[power] = scales_at_walls(self.law, self.uniforms, power)
        chance, bias_bound = np.empty((n, self.n_parts)), np.empty(n)
        step = max(_CHUNK_DRAWS // (self.n_parts * n_points), 1)
        for start in range(0, n, step):
            poll()
            some = slice(start, start + step)
            rows = np.ascontiguousarray(conditions.rows[some])
            turn = conditions.turn[some] % (self.n_points // n_points)
            pick = partial(self._window, rows=rows, turn=turn, n_points=n_points)
            scale, weight = self.scales[power](pick, conditions.radius[some], poll)
            held, values = conditions.held[some], conditions.values[some]
            masses = self.kernel.masses(
                rows, held, values, turn * n_points // LANES, n_points, scale
            )
            if weight is not None:
                masses *= weight
            chance[some] = masses.mean(axis=2)
            bias_bound[some] = _bias_bound(masses.reshape(len(rows), -1))
        return chance, bias_bound
