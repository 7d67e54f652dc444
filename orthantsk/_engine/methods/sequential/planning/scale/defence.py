"""The defensive part of a table: a fixed share of the scales, placed without any estimate of P.

Sites and pilots can both be wrong about a range of scales, and a table that trusted them would
never visit it. So some scales are spread over all that a rigorous bound on P leaves possible. Their
particles are spared from resampling, which would judge them by the same wrong figures. If they find
mass that the table lacked, their weights are large, and the error or the verdict says so.
"""

from __future__ import annotations

import numpy as np

from orthantsk._engine.methods.simulation.tables import Table, thickened
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.interface import to_scale
from orthantsk._engine.model.laws.knots import LogDensity, with_landmarks
from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._kernels.tables import log_moments, relative
from orthantsk._typing import Array

_SHARE = 0.04
# The extra knots' distances from the table's mode, in widths of the table.
_OCTAVES = 2.0 ** np.arange(-1, 9)
_OFFSETS = np.r_[-_OCTAVES, _OCTAVES]
_TAIL = 1e-4  # the share of a density's mass, on each side, in which resampling does not trust it


def rigorous_bound(box: Box) -> LogDensity:
    """A bound on log P at each t: the log chance of the furthest or the narrowest interval."""
    inverse = box.gaussian.variances() ** -0.5
    lower, upper, width = (x * inverse for x in box.limits)
    chosen = np.column_stack([np.maximum(lower, -upper).argmax(axis=1), width.argmin(axis=1)])
    limits = [np.take_along_axis(x, chosen, axis=1)[:, None] for x in (lower, upper, width)]

    def at(t: Array) -> Array:
        r = to_scale(t)[:, :, None]
        return log_mass(*(x * r for x in limits)).min(axis=2)

    return at


def _normalised(knots: Array, values: Array) -> Array:
    return values - log_moments(knots, values)[0][:, None]


def defended(law: Mixture, box: Box, log_density: LogDensity, table: Table) -> tuple[Table, Array]:
    """`table` with its defensive part, and the knots (n, 2) between which it is trusted.

    It was fitted to `log_density`, which is that of t plus an estimate of log P.
    """
    mode, width = table.mode(), np.exp(log_moments(table.knots, table.values)[0])[:, None]
    extra = np.clip(mode + width * _OFFSETS, law.survey[0], law.survey[-1])
    knots = with_landmarks(np.sort(np.hstack([table.knots, extra])), law.landmarks)
    estimate = np.fmax(log_density(knots), -1e300)

    # Each doubling of the distance from the mode gets the same share, as far as the bound allows.
    bound = law.log_density(knots) + rigorous_bound(box)(knots)
    bound -= estimate.max(axis=1, keepdims=True)
    spread = np.fmax(np.fmin(bound, -np.log1p(np.abs(knots - mode) / width)), -1e300)
    # Each knot keeps within 3 of its neighbour nearer the mode, so that a cell is not starved only
    # because the bound has plunged at its far end.
    padded = np.pad(spread, [(0, 0), (1, 1)], mode="edge")
    spread = np.maximum(spread, np.where(knots > mode, padded[:, :-2], padded[:, 2:]) - 3)

    estimate = relative(estimate)
    main = _normalised(knots, thickened(knots, estimate, law.is_smooth))
    values = np.logaddexp(main, _normalised(knots, spread) + np.log(_SHARE))
    ends = Table.of(knots, estimate).positions(np.array([_TAIL, 1 - _TAIL]))
    return Table.of(knots, values), np.column_stack([np.floor(ends[:, 0]), np.ceil(ends[:, 1])])
