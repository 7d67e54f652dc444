"""Moments from the derivatives of log P (Tallis, 1961), where those have a quadrature.

Shifting a normal's limits tilts it, so its truncated mean is -cov @ (the derivative in the shift).
The covariance follows likewise from the derivative in cov. A mixture averages these over its scale.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.methods.latent.algebra import times
from orthantsk._engine.methods.quadrature.choice import forms_in
from orthantsk._engine.methods.quadrature.derivatives import exact_derivatives
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.methods.quadrature.integrals import scale_rule
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._engine.model.laws.interface import NORMAL, to_scale
from orthantsk._engine.model.structure import independent_blocks
from orthantsk._engine.results.derivatives import COV, SHIFT
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import put_rows, replace, sums_by_row, take_rows
from orthantsk._kernels.normal import match_moments
from orthantsk._typing import Array, Poll

MOST_ENTRIES = 2000**2  # of one problem's derivatives at all its scales: some seconds

_SETTINGS = Settings(n_particles=2**14, quadrature="cheaper")
_RESOLVED = 5e-3  # deviations: the error of draws. A bound is far above the true error
_NEGLIGIBLE = 32.0  # a scale whose log share is this far below 0 is left out
_ROUNDING = 1e-13


@dataclass(frozen=True, kw_only=True)
class _Moments:
    """Of n problems. The errors are infinite where there is no quadrature."""

    mean: Array
    mean_error: Array
    cov: Array
    cov_error: Array
    spread: Array
    """(n, d): about a deviation or less, which is finite wherever the mean is."""
    stretch: Array
    """(n,): the mean of 1 / r**2."""

    @classmethod
    def unknown(cls, n: int, size: int) -> _Moments:
        return cls(
            mean=np.zeros((n, size)),
            mean_error=np.full((n, size), np.inf),
            cov=np.zeros((n, size, size)),
            cov_error=np.full((n, size, size), np.inf),
            spread=np.zeros((n, size)),
            stretch=np.ones(n),
        )


def _outer(first: Array, second: Array) -> Array:
    return first[:, :, None] * second[:, None]


def _between(matrix: Array, middle: Array) -> Array:
    return matrix @ middle @ matrix.transpose(0, 2, 1)


def _of_normal(box: Box, form: Form, poll: Poll) -> _Moments:
    if box.size == 1:  # directly, since the formula cancels far out and in narrow intervals
        zeros = np.zeros((len(box), 1))
        mean, variance = match_moments(box.lower, box.upper, box.width, zeros, zeros + 1)
        cov = variance[:, :, None]
        mean_error, cov_error = _ROUNDING * (np.abs(mean) + np.sqrt(variance)), 1e-9 * cov
    else:
        (table, error), prior = exact_derivatives(box, form, poll), box.cov
        mean = -times(prior, table[:, SHIFT])
        cov = prior + 2 * _between(prior, table[:, COV]) - _outer(mean, mean)
        mean_error = np.sqrt(times(prior**2, error[:, SHIFT] ** 2)) + _ROUNDING * np.abs(mean)
        from_mean = _outer(np.abs(mean), mean_error)
        cov_error = 2 * np.sqrt(_between(prior**2, error[:, COV] ** 2)) + _ROUNDING
        cov_error += from_mean + from_mean.transpose(0, 2, 1)
    return _Moments(
        mean=mean,
        mean_error=mean_error,
        cov=cov,
        cov_error=cov_error,
        spread=np.sqrt(np.maximum((cov - cov_error).diagonal(0, 1, 2), 0)),
        stretch=np.ones(len(box)),
    )


def _of_mixture(box: Box, form: Form, power: Array, poll: Poll) -> _Moments:
    """The moments wanted grow as 1 / r**power (n,), so the scales are placed for that."""

    def log_growth(rows: Array, t: Array) -> Array:
        return np.logaddexp(0, -power[rows, None] * t)

    rule = scale_rule(form, False, poll, log_growth)
    kept = np.flatnonzero(rule.log_term > rule.log_sums(rule.log_term)[rule.rows] - _NEGLIGIBLE)
    log_terms = rule.log_term - log_growth(rule.rows, rule.t[:, None])[:, 0]
    rows, t, r = rule.rows[kept], rule.t[kept], to_scale(rule.t[kept])
    log_shares = log_terms[kept] - rule.log_sums(log_terms)[rows]

    given = take_rows(box, rows).given(r)
    limits = {"lower": given.lower, "upper": given.upper, "width": given.width}
    each = _of_normal(given, replace(take_rows(form, rows), law=NORMAL, **limits), poll)

    def mean_of(values: Array, order: int) -> Array:
        """Of values / r**order, over each problem's scales."""
        return sums_by_row(rows, len(box), values, np.exp(log_shares - order * t))

    mean, slack = mean_of(each.mean, 1), rule.error[rows, None]
    apart = each.mean - mean[rows] * r[:, None]
    about_mean = each.cov + _outer(apart, apart)
    from_mean = _outer(np.abs(apart), each.mean_error)
    cov_error = each.cov_error + from_mean + from_mean.transpose(0, 2, 1)
    return _Moments(
        mean=mean,
        mean_error=mean_of(each.mean_error + 2 * slack * np.abs(each.mean), 1),
        cov=mean_of(about_mean, 2),
        cov_error=mean_of(cov_error + 2 * slack[:, None] * np.abs(about_mean), 2),
        spread=mean_of(each.spread, 1),
        stretch=mean_of(np.ones(len(rows)), 2),
    )


def _of_limited(box: Box, power: Array, poll: Poll) -> _Moments:
    """For problems without free nodes."""
    result = _Moments.unknown(len(box), box.size)
    if box.size**2 * box.law.n_nodes > MOST_ENTRIES:
        return result
    for rows, form in forms_in(box, _SETTINGS):
        regular = np.flatnonzero(box.take(rows).cholesky(poll).leading().all(axis=1))
        step = max(2**18 // (box.size**2 * box.law.n_nodes), 1)
        for first in range(0, len(regular), step):
            poll()
            some = regular[first : first + step]
            part, own = box.take(rows[some]), form.take(some)
            if box.law.is_mixture:
                put_rows(result, rows[some], _of_mixture(part, own, power[rows[some]], poll))
            else:
                put_rows(result, rows[some], _of_normal(part, own, poll))
    return result


def _by_blocks(box: Box, power: Array, poll: Poll) -> _Moments:
    """`_of_limited`, where a single problem may consist of independent blocks."""
    groups = independent_blocks(box, np.arange(box.size)) if len(box) == 1 else []
    if sum(map(len, groups)) < 2:
        return _of_limited(box, power, poll)
    result = _Moments.unknown(1, box.size)
    result.cov_error[:] = 0
    for members in groups:
        found = _of_limited(box.marginals(members), power.repeat(len(members)), poll)
        pairs = 0, members[:, :, None], members[:, None]
        result.mean[0, members], result.mean_error[0, members] = found.mean, found.mean_error
        result.cov[pairs], result.cov_error[pairs] = found.cov, found.cov_error
        result.spread[0, members] = found.spread
    return result


def _resolved(found: _Moments, pinned: Array, order: int) -> Array:
    """Which problems (n,) have small enough errors. It clears the variances of `pinned` nodes."""
    moving = _outer(~pinned, ~pinned)
    found.cov[~moving] = found.cov_error[~moving] = 0
    allowed = _RESOLVED * found.spread + 2 * _ROUNDING * np.abs(found.mean)
    resolved = ((found.mean_error <= allowed) | pinned & (found.mean_error < _RESOLVED)).all(axis=1)
    if order == 2:
        deviations = np.sqrt(found.cov.diagonal(0, 1, 2))
        resolved &= (found.cov_error <= _RESOLVED * _outer(deviations, deviations)).all(axis=(1, 2))
    return np.asarray(resolved)


def _with_free_nodes(
    prior: Array, members: Array, found: _Moments, order: int
) -> tuple[Array, Array]:
    """The moment of all nodes, by regression on the `members` (n, k) whose moments were found."""
    n, size = prior.shape[:2]
    if members.shape[1] == size:
        return (found.mean, found.mean_error) if order == 1 else (found.cov, found.cov_error)
    rows = np.arange(n)[:, None]
    cross = prior[rows, members]
    own = np.take_along_axis(cross, members[:, None], axis=2)
    slopes = np.linalg.solve(own, cross).transpose(0, 2, 1)
    slopes[rows, members] = np.eye(members.shape[1])
    if order == 1:
        return times(slopes, found.mean), times(np.abs(slopes), found.mean_error)
    rest = (prior - slopes @ cross) * found.stretch[:, None, None]
    rest[rows, members] = rest[rows, :, members] = 0
    error = _between(np.abs(slopes), found.cov_error) + 1e-10 * np.abs(rest)
    return rest + _between(slopes, found.cov), error


def exact_moments(box: Box, order: int, poll: Poll) -> tuple[Array, Array]:
    """For dense problems whose moment is finite. Those without a quadrature get infinite errors."""
    value = np.zeros((len(box),) + (box.size,) * order)
    error = np.full(value.shape, np.inf)
    power = np.where(box.width.max(axis=1) == np.inf, order, 0)
    counts: Array = np.maximum((~box.free).sum(axis=1), 1)
    for count in np.unique(counts[counts**2 <= MOST_ENTRIES]):
        rows = np.flatnonzero(counts == count)
        members = np.argsort(box.free[rows], axis=1, kind="stable")[:, :count]
        limited = box.marginals(members, rows)
        found = _by_blocks(limited, power[rows], poll)
        good = np.flatnonzero(_resolved(found, limited.width <= PINNED_WIDTH, order))
        rows, members, found = rows[good], members[good], take_rows(found, good)
        value[rows], error[rows] = _with_free_nodes(box.cov[rows], members, found, order)
    return value, error
