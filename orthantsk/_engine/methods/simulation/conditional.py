"""The chance that the rest is inside, at many faces or edges, from one pool of prior draws."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.simulation.wall_scales import WallScales, scales_at_walls
from orthantsk._engine.model.box import Box
from orthantsk._kernels.faces import LANES, Faces
from orthantsk._kernels.normal import truncate
from orthantsk._typing import Array, Poll

_CHUNK_DRAWS = 2**16  # in one call of the kernel: they stay in cache, and an interrupt is seen soon
_FACES_AT_ONCE = 48  # with fewer, their product with the scores waits on memory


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


def face_conditions(limits: Array, present: Array, power: int) -> Conditions:
    """The faces at those `limits` (problems, 2, d) that are marked as `present`."""
    rows, _, own = np.nonzero(present)
    limit = limits[present]
    return Conditions(
        rows=rows,
        held=np.column_stack([own, own]),
        values=np.column_stack([limit, limit]),
        radius=np.abs(limit),
        power=power,
        turn=np.zeros_like(rows),
    )


def normal_quantiles(uniforms: Array) -> Array:
    """A few times quicker than SciPy's."""
    flat = uniforms.reshape(-1)
    result, whole = np.empty(len(flat)), np.full(min(len(flat), _CHUNK_DRAWS // 8), np.inf)
    low = -whole
    for start in range(0, len(flat), len(whole)):
        some = flat[start : start + len(whole)]
        result[start : start + len(some)] = truncate(low[: len(some)], whole, whole, some)
    return result.reshape(uniforms.shape)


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

    `root` (problems, d, rank) is a root of the correlations, `keys` has the shape
    (problems, repeats), and the span is a whole number of tiles.
    """

    def __init__(
        self, box: Box, root: Array, keys: Array, n_parts: int, span: range, quasi: bool, poll: Poll
    ) -> None:
        self.law, self.n_parts, self.n_points = box.law, n_parts, len(span)
        # The rows of a batch share their keys, and so their uniforms.
        distinct, self.source = np.unique(keys[:, 0], return_inverse=True)
        own = streams.spawn(
            distinct, range(streams.Branch.FACES, streams.Branch.FACES + n_parts)
        ).ravel()
        points = streams.points(quasi, box.size + 1, span.start, len(span))
        uniforms = np.empty((len(distinct), root.shape[2], n_parts * len(span)))
        for k in range(root.shape[2]):
            found = points.uniforms(own, k + box.law.is_mixture, len(span))
            uniforms[:, k] = found.reshape(len(distinct), -1)
        poll()
        self.noise = normal_quantiles(uniforms)
        draws = (root @ self.noise).reshape(len(box), box.size, n_parts, -1, LANES)
        arrays = box.cov, box.lower, box.upper, np.moveaxis(draws, 1, 3)
        self.draws = draws.reshape(len(box), box.size, n_parts, -1)
        self.kernel = Faces(*map(np.ascontiguousarray, arrays))
        self.uniforms = points.uniforms(own, 0, len(span)).reshape(len(distinct), n_parts, -1)
        self.scales: dict[int, WallScales] = {}

    def _window(self, values: Array, rows: Array, turn: Array, n_points: int) -> Array:
        """From values (keys, parts, points), the slice of n_points that each `turn` selects."""
        whole = values[:, :, : self.n_points // n_points * n_points]
        return whole.reshape(*values.shape[:2], -1, n_points)[self.source[rows], :, turn]

    def _scales(
        self, conditions: Conditions, some: slice, n_points: int, poll: Poll
    ) -> tuple[Array, Array | None, Array | None]:
        """The first tiles of some conditions, their scales and their weights, or None for ones."""
        if conditions.power not in self.scales:
            self.scales[conditions.power] = scales_at_walls(
                self.law, self.uniforms, conditions.power
            )
        turn = conditions.turn[some] % (self.n_points // n_points)
        pick = partial(self._window, rows=conditions.rows[some], turn=turn, n_points=n_points)
        scale, weight = self.scales[conditions.power](pick, conditions.radius[some], poll)
        return turn * n_points // LANES, scale, weight

    def chances(self, conditions: Conditions, n_points: int, poll: Poll) -> tuple[Array, Array]:
        """Each part's estimate (conditions, parts) from n_points, and their mean's bias bound."""
        n = len(conditions.rows)
        chance, bias_bound = np.empty((n, self.n_parts)), np.empty(n)
        step = max(_CHUNK_DRAWS // (self.n_parts * n_points), 1)
        for start in range(0, n, step):
            poll()
            some = slice(start, start + step)
            rows = np.ascontiguousarray(conditions.rows[some])
            starts, scale, weight = self._scales(conditions, some, n_points, poll)
            held, values = conditions.held[some].astype(np.intp), conditions.values[some]
            masses = self.kernel.masses(rows, held, values, starts, n_points, scale)
            if weight is not None:
                masses *= weight
            chance[some] = masses.mean(axis=2)
            bias_bound[some] = _bias_bound(masses.reshape(len(rows), -1))
        return chance, bias_bound

    def moments(
        self,
        faces: Conditions,
        mean_scale: Array,
        inverse: Array,
        projection: Array | None,
        poll: Poll,
    ) -> tuple[Array, Array, Array]:
        """`chances` for faces, and the means (faces, parts, d) of the scores where the rest is in.

        The scores are those of the draws about their mean on the face, and 0 where the rest is out.
        `inverse` is the pseudo-inverse of the root, and `projection` its product with the root, or
        None for the identity. The chances are weighted by r, whose means are `mean_scale`.
        """
        n, size, n_points = len(faces.rows), inverse.shape[2], self.n_points
        chance, bias_bound = np.empty((n, self.n_parts)), np.empty(n)
        moments = np.empty((n, self.n_parts, size))
        step = max(_FACES_AT_ONCE, _CHUNK_DRAWS // self.noise.shape[2])
        ends = np.searchsorted(faces.rows, np.arange(len(inverse) + 1))
        for row, (first, last) in enumerate(pairwise(ends.tolist())):
            scores = self.noise[self.source[row]].T @ inverse[row]
            scores = scores.reshape(self.n_parts, n_points, size)
            for start in range(first, last, step):
                poll()
                some = slice(start, min(start + step, last))
                own, (starts, scale, weight) = (
                    faces.held[some, 0],
                    self._scales(faces, some, n_points, poll),
                )
                along = np.empty((2, len(own), self.n_parts, n_points))
                lines, rows = np.zeros((len(own), size)), np.full(len(own), row, dtype=np.intp)
                arrays = rows, faces.held[some], faces.values[some], starts
                excess = self.kernel.masses(*arrays, n_points, scale, along, lines)
                bias_bound[some] = _bias_bound(excess.reshape(len(own), -1))
                # The scores have mean 0, so taking a constant from the masses only removes noise.
                usual = excess.mean(axis=(1, 2))
                excess -= usual[:, None, None]
                position, lift = along
                if weight is not None:
                    excess *= weight
                    lift *= weight
                by_scale = (
                    excess if scale is None else excess * (scale / mean_scale[some, None, None])
                )
                chance[some] = usual[:, None] + by_scale.mean(axis=2)
                # A draw's position on its line is integrated, and its own coordinate is held.
                moved = lift.sum(axis=2) - np.einsum("cpn,cpn->cp", position, excess)
                held = np.einsum("cpn,cpn->cp", self.draws[row, own], excess)
                sums = (excess.swapaxes(0, 1) @ scores).swapaxes(0, 1)
                if projection is None:
                    sums += moved[:, :, None] * lines[:, None]
                    sums[np.arange(len(own)), :, own] -= held
                else:
                    sums += moved[:, :, None] * (lines @ projection[row])[:, None]
                    sums -= held[:, :, None] * projection[row, own, None]
                np.divide(sums, n_points, out=moments[some])
        return chance, bias_bound, moments
