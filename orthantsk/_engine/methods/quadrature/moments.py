"""Moments from the derivatives of log P (Tallis, 1961), where those have a quadrature.

Shifting a normal's limits tilts it, so its truncated mean is -cov @ (the derivative in the shift).
The covariance follows likewise from the derivative in cov. A mixture averages these over its scale.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.chunking import spans_of
from orthantsk._engine.methods.interface import MomentJob
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.methods.quadrature.integrals import scale_rule
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._engine.model.laws.interface import NORMAL, to_scale
from orthantsk._engine.results.derivatives import COV, SHIFT
from orthantsk._engine.results.moments import Moments
from orthantsk._engine.stacks import put_rows, replace, sandwich, sums_by_row, take_rows, times
from orthantsk._kernels.normal import match_moments
from orthantsk._typing import Array, Poll

_NEGLIGIBLE = 32.0  # a scale whose log share is this far below 0 is left out
_ROUNDING = 1e-13
_ENTRIES_AT_ONCE = 2**18  # of the derivatives, so that they stay in cache


Differentiate = Callable[[Box, Any, Poll], tuple[Array, Array]]
"""From a stack and its form to the tables of derivatives, and their errors."""


@dataclass(frozen=True, kw_only=True)
class _BothMoments:
    """Of n problems. The errors are infinite where there is no quadrature."""

    mean: Array
    mean_error: Array
    cov: Array
    cov_error: Array
    spread: Array
    """(n, d): roughly the deviation or less. Unlike that, it is finite wherever the mean is."""
    mean_inverse_square: Array
    """(n,): the mean of 1 / r**2."""

    @classmethod
    def unknown(cls, n: int, size: int) -> _BothMoments:
        return cls(
            mean=np.zeros((n, size)),
            mean_error=np.full((n, size), np.inf),
            cov=np.zeros((n, size, size)),
            cov_error=np.full((n, size, size), np.inf),
            spread=np.zeros((n, size)),
            mean_inverse_square=np.ones(n),
        )


def _outer(first: Array, second: Array) -> Array:
    return first[:, :, None] * second[:, None]


def _of_normal(differentiate: Differentiate, box: Box, form: Form, poll: Poll) -> _BothMoments:
    if box.size == 1:  # directly, since the formula cancels far out and in narrow intervals
        zeros = np.zeros((len(box), 1))
        mean, variance = match_moments(box.lower, box.upper, box.width, zeros, zeros + 1)
        cov = variance[:, :, None]
        mean_error, cov_error = _ROUNDING * (np.abs(mean) + np.sqrt(variance)), 1e-9 * cov
    else:
        (table, error), prior = differentiate(box, form, poll), box.cov
        mean = -times(prior, table[:, SHIFT])
        cov = prior + 2 * sandwich(prior, table[:, COV]) - _outer(mean, mean)
        mean_error = np.sqrt(times(prior**2, error[:, SHIFT] ** 2)) + _ROUNDING * np.abs(mean)
        from_mean = _outer(np.abs(mean), mean_error)
        cov_error = 2 * np.sqrt(sandwich(prior**2, error[:, COV] ** 2)) + _ROUNDING
        cov_error += from_mean + from_mean.transpose(0, 2, 1)
    return _BothMoments(
        mean=mean,
        mean_error=mean_error,
        cov=cov,
        cov_error=cov_error,
        spread=np.sqrt(np.maximum((cov - cov_error).diagonal(0, 1, 2), 0)),
        mean_inverse_square=np.ones(len(box)),
    )


def _of_mixture(
    differentiate: Differentiate, box: Box, form: Form, power: Array, poll: Poll
) -> _BothMoments:
    """A mixture's moments. They grow as 1 / r**power (n,), so the scales are placed for that."""

    def log_growth(rows: Array, t: Array) -> Array:
        return np.logaddexp(0, -power[rows, None] * t)

    rule = scale_rule(form, False, poll, log_growth)
    kept = np.flatnonzero(rule.log_term > rule.log_sums(rule.log_term)[rule.rows] - _NEGLIGIBLE)
    log_terms = rule.log_term - log_growth(rule.rows, rule.t[:, None])[:, 0]
    rows, t, r = rule.rows[kept], rule.t[kept], to_scale(rule.t[kept])
    log_shares = log_terms[kept] - rule.log_sums(log_terms)[rows]

    given = take_rows(box, rows).given(r)
    limits = {"lower": given.lower, "upper": given.upper, "width": given.width}
    each = _of_normal(
        differentiate, given, replace(take_rows(form, rows), law=NORMAL, **limits), poll
    )

    def mean_of(values: Array, order: int) -> Array:
        """Each problem's mean of values / r**order over its scales."""
        return sums_by_row(rows, len(box), values, np.exp(log_shares - order * t))

    mean, slack = mean_of(each.mean, 1), rule.error[rows, None]
    apart = each.mean - mean[rows] * r[:, None]
    about_mean = each.cov + _outer(apart, apart)
    from_mean = _outer(np.abs(apart), each.mean_error)
    cov_error = each.cov_error + from_mean + from_mean.transpose(0, 2, 1)
    return _BothMoments(
        mean=mean,
        mean_error=mean_of(each.mean_error + 2 * slack * np.abs(each.mean), 1),
        cov=mean_of(about_mean, 2),
        cov_error=mean_of(cov_error + 2 * slack[:, None] * np.abs(about_mean), 2),
        spread=mean_of(each.spread, 1),
        mean_inverse_square=mean_of(np.ones(len(rows)), 2),
    )


def _resolved(found: _BothMoments, pinned: Array, order: int) -> Array:
    """Which problems (n,) have small enough errors. It clears the variances of `pinned` nodes."""
    moving = _outer(~pinned, ~pinned)
    found.cov[~moving] = found.cov_error[~moving] = 0
    allowed = tuning.MOMENT_ERROR * found.spread + 2 * _ROUNDING * np.abs(found.mean)
    resolved = (
        (found.mean_error <= allowed) | pinned & (found.mean_error < tuning.MOMENT_ERROR)
    ).all(axis=1)
    if order == 2:
        deviations = np.sqrt(found.cov.diagonal(0, 1, 2))
        resolved &= (found.cov_error <= tuning.MOMENT_ERROR * _outer(deviations, deviations)).all(
            axis=(1, 2)
        )
    return np.asarray(resolved)


def exact_moments(differentiate: Differentiate, job: MomentJob, form: Form) -> Moments:
    """For boxes without free nodes. Singular and very large ones are left unresolved."""
    box, poll = job.box, job.poll
    found, n_entries = _BothMoments.unknown(len(box), box.size), box.size**2 * box.law.n_nodes
    regular = np.zeros(0, dtype=np.intp)
    if n_entries <= tuning.MOST_MOMENT_ENTRIES:
        regular = np.flatnonzero(box.cholesky(poll).leading().all(axis=1))
    for span in spans_of(len(regular), max(_ENTRIES_AT_ONCE // n_entries, 1)):
        poll()
        rows = regular[span]
        part, own = box.take(rows), form.take(rows)
        if box.law.is_mixture:
            power = job.order * job.unbounded[rows]
            put_rows(found, rows, _of_mixture(differentiate, part, own, power, poll))
        else:
            put_rows(found, rows, _of_normal(differentiate, part, own, poll))
    resolved = _resolved(found, box.width <= PINNED_WIDTH, job.order)
    value, error = (
        (found.mean, found.mean_error) if job.order == 1 else (found.cov, found.cov_error)
    )
    error[~resolved] = np.inf
    return Moments(value=value, error=error, mean_inverse_square=found.mean_inverse_square)
