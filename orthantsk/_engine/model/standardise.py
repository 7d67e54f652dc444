"""From an event in the caller's units to the engine's box."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.box import Box
from orthantsk._engine.model.constraints import Constrained, constrained, resolve_thin
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense, correlations
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.links import factor_links
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._engine.stacks import replace
from orthantsk._kernels.boxes import standard_limits
from orthantsk._kernels.screening import is_positive_definite
from orthantsk._typing import Array

_LEAST_WIDTH = 1e-290  # deviations: a narrower interval is about to lose digits to underflow
_SINGULAR = 1e-12  # correlations with a smaller eigenvalue count as singular
# With more coordinates, the search for a thin region costs as much as the estimate.
_MOST_SEARCHED = 200


@dataclass(frozen=True, kw_only=True)
class Standardised:
    """The caller's constrained values are centre + unit * (the box's values)."""

    box: Box
    centre: Array
    """(n, limits): their means, unless a thin region was widened about another point."""
    terms: Array
    """The size of the terms that `centre` is the sum of, which sets its rounding."""
    unit: Array
    """(n, d), like `pinned`."""
    pinned: Array
    """Which nodes have equal limits."""
    impossible: Array
    """(n,): whether a limit excludes every value. That limit is left out of the box."""
    log_factor: Array
    """(n,): added to each log P if a thin region was widened. `error` (n,) is its error."""
    error: Array

    @property
    def null(self) -> Array:
        """Whether each problem has probability 0 on the face of it."""
        if not np.count_nonzero(self.pinned):
            return self.impossible
        return self.impossible | self.pinned.any(axis=1)


def _on_nodes(gaussian: Gaussian, limits: tuple[Array, ...]) -> tuple[Array, ...]:
    """From the coordinates' `standard_limits` to the nodes'. Those that share a node intersect."""
    nodes = gaussian.coordinates
    if isinstance(nodes, slice):
        return limits
    shape = len(limits[0]), gaussian.size
    low, high, width = (np.full(shape, x) for x in (-np.inf, np.inf, np.inf))
    np.maximum.at(low.T, nodes, limits[0].T)
    np.minimum.at(high.T, nodes, limits[1].T)
    np.minimum.at(width.T, nodes, limits[2].T)
    shared = np.bincount(nodes, minlength=gaussian.size) > 1
    width[:, shared] = np.maximum(np.minimum(width, high - low)[:, shared], PINNED_WIDTH)
    empty = low > high
    low[empty], high[empty], width[empty] = -np.inf, np.inf, np.inf
    return low, high, width, width == PINNED_WIDTH, limits[4] | empty.any(axis=1)


def _is_small_and_singular(standardised: Gaussian) -> bool:
    """Whether some small dense problem is singular, and so has more constraints than dimensions."""
    if not (isinstance(standardised, Dense) and 2 < standardised.size <= _MOST_SEARCHED):
        return False
    return not is_positive_definite(standardised.cov, -_SINGULAR).all()


def _is_noisy_factor(gaussian: Gaussian) -> bool:
    """Whether every problem is one factor plus noise, and so regular however faint that is."""
    links = factor_links(gaussian)
    if links is None or links.misfit.max() == np.inf:
        return False
    return bool(((links.noise == 0).sum(axis=1) <= 1).all())


def _widen_vanishing(
    gaussian: Gaussian, limits: tuple[Array, ...], span: Array, unit: Array
) -> Array:
    """Widen in place the intervals whose `span`, in units, underflows. Returns log(P / new P).

    P is proportional to such widths, unless their coordinates depend on one another.
    """
    low, high, width, pinned, _ = limits
    vanishing = (span > 0) & (pinned | (width < _LEAST_WIDTH))
    for row in np.flatnonzero(vanishing.sum(axis=1) > 1):
        own = np.flatnonzero(vanishing[row])
        if isinstance(gaussian, Dense):
            cov = gaussian.cov[row][np.ix_(own, own)]
            vanishing[row] &= is_positive_definite(cov[None], -_SINGULAR)[0]
        elif not isinstance(gaussian.coordinates, slice):
            vanishing[row] &= len(np.unique(gaussian.coordinates[own])) == len(own)
    wider = 2 * PINNED_WIDTH  # PINNED_WIDTH itself would mark the limits as equal
    width[vanishing], high[vanishing], pinned[vanishing] = wider, low[vanishing] + wider, False
    span, unit = (np.where(vanishing, x, 1) for x in (span, unit))
    return np.asarray((np.log(span) - np.log(unit) - np.log(wider) * vanishing).sum(axis=1))


def standardise(
    event: Event,
    rows: range = range(1),
    *,
    with_values: bool = False,
    complement: bool = False,
    widened: bool = True,
) -> Standardised:
    """Centre and scale some problems of a batch.

    With `with_values`, linear constraints are followed by the coordinates of X, unconstrained. A
    `complement` keeps remote limits, which count under heavy tails. Otherwise, unless `widened` is
    off, a very thin region between dependent constraints gets a prior of its own size.
    """
    assert event.shift is None
    lower, upper, centre = (event.vectors(x, rows) for x in (event.lower, event.upper, event.mean))
    gaussian, mapping = event.gaussians(rows), event.constraints
    widened, values = widened and not complement, None
    if mapping is None:
        prior, (gaussian, unit) = gaussian, gaussian.standardised()
        terms, (log_factor, error) = np.abs(centre), np.zeros((2, len(rows)))
        if (
            widened
            and _is_small_and_singular(gaussian)
            and (with_values or not _is_noisy_factor(gaussian))
        ):
            cov = prior.matrices("A singular problem")
            values = Constrained(cov.copy(), centre.copy(), unit, terms, log_factor, error)
            if not len(resolve_thin(values, None, cov, (lower, upper), event.law, with_values)):
                values = None
    else:
        if with_values:
            mapping, free = np.vstack([mapping, np.eye(event.dim)]), np.full_like(centre, np.inf)
            lower, upper = np.hstack([lower, -free]), np.hstack([upper, free])
        cov = gaussian.matrices("A constraint")
        values = constrained(mapping, cov, centre)
        if widened:
            resolve_thin(values, mapping, cov, (lower, upper), event.law, with_values)
    if values is not None:
        cov, centre, unit, terms, log_factor, error = values
        gaussian = Dense(correlations(cov, unit))

    remote = event.law.remote_limit(complement)
    own_unit = unit[:, gaussian.coordinates]
    limits = standard_limits(lower, upper, centre, own_unit, remote, PINNED_WIDTH)
    if widened and not with_values and limits[2].min() <= PINNED_WIDTH:
        log_share = _widen_vanishing(gaussian, limits, upper - lower, own_unit)
        log_factor, error = log_factor + log_share, error - 1e-15 * log_share
    low, high, width, pinned, impossible = _on_nodes(gaussian, limits)
    return Standardised(
        box=Box(gaussian=gaussian, lower=low, upper=high, width=width, law=event.law),
        centre=centre,
        terms=terms,
        unit=unit,
        pinned=pinned,
        impossible=impossible,
        log_factor=log_factor,
        error=error,
    )


def without_redundant_pins(standard: Standardised) -> Standardised:
    """Free one problem's equal limits that others imply, or mark it impossible if they disagree."""
    box, pins = standard.box, np.flatnonzero(standard.pinned[0])
    if len(pins) < 2:
        return standard
    implied, agree = box.gaussian.implied_pins(pins, box.lower[0, pins])
    freed = np.isin(np.arange(box.size), implied)[None]
    return replace(
        standard,
        box=box.without(freed),
        impossible=standard.impossible | (not agree),
        pinned=standard.pinned & ~freed,
    )


def given_pins(standard: Standardised) -> tuple[Standardised, Array | None]:
    """One problem, recentred on its equal limits if that helps, and the offset (d,) to undo it."""
    box, pinned = standard.box, standard.pinned[0]
    found = box.gaussian.given(pinned, box.lower[0]) if pinned.any() else None
    if found is None:
        return standard, None
    gaussian, offset = found
    box = replace(box, gaussian=gaussian, lower=box.lower - offset, upper=box.upper - offset)
    return replace(standard, box=box), offset
