"""From a form's answers at each scale to its probability, or its complement."""

from typing import NamedTuple

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.interface import Extent, LogValue, Rule, to_scale
from orthantsk._engine.results.answers import log_opposite
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._typing import Array, Poll

UNDERFLOW = 40.0  # deviations: the normal density is 0 from here on


class Exact(NamedTuple):
    """Log probabilities (n,), and bounds on their errors."""

    log_prob: Array
    error: Array

    def opposite(self) -> "Exact":
        log_prob = log_opposite(self.log_prob)
        odds = np.exp(self.log_prob - log_prob)
        return Exact(log_prob, np.where(self.error > 0, self.error * odds, 0))


def _extent(form: Form, complement: bool) -> Extent:
    sizes = np.abs([form.lower, form.upper])
    outside = np.maximum(np.maximum(form.lower, -form.upper), 0)
    return Extent(
        nearest=sizes.min(axis=(0, 2)) if complement else outside.max(axis=1),
        furthest=np.where(sizes < np.inf, sizes, 0).max(axis=(0, 2)),
        size=form.lower.shape[1],
    )


def _log_chances(form: Form, scales: Array, complement: bool, poll: Poll) -> Array:
    """`Form.log_probs`. Where that fails, a bound takes its place, with a vast error."""
    found = form.log_probs(scales, complement, poll)
    rows, columns = np.nonzero(~(found[0] < 1) | np.isnan(found[1]))
    if len(rows):
        margins = log_mass(*(x[rows] * scales[rows, columns, None] for x in form.limits))
        bound = np.logaddexp.reduce(log_opposite(margins), axis=1) if complement else margins.min(1)
        found[0, rows, columns], found[1, rows, columns] = np.minimum(bound, 0), 1e300
    return found


def scale_rule(
    form: Form, complement: bool, poll: Poll, log_weight: LogValue | None = None
) -> Rule:
    """The integral over r of the chance, times any weight. Its error includes the form's own."""
    n = len(form.lower)
    largest, largest_error = np.full((2, n), -1e300)

    def log_value(rows: Array, t: Array) -> Array:
        log_prob, error = _log_chances(take_rows(form, rows), to_scale(t), complement, poll)
        if log_weight is not None:
            log_prob = log_prob + log_weight(rows, t)
        log_term = log_prob + form.law.log_density(t)
        np.maximum.at(largest, rows, log_term.max(axis=1))
        np.maximum.at(largest_error, rows, (log_term + np.log(error)).max(axis=1))
        return log_prob

    def own_error() -> Array:
        return 2 * np.exp(largest_error - largest) * (largest > -1e300)

    rule = form.law.rule(log_value, own_error, _extent(form, complement), poll)
    return rule._replace(error=rule.error + own_error())


def _has_volume(form: Form, complement: bool, poll: Poll) -> Array:
    """Which regions have any volume. That holds at all scales or none, so a near one is tried."""
    scales = 1 / np.maximum(_extent(form, complement).nearest, 1)
    return (
        _log_chances(form, np.maximum(scales, 1e-300)[:, None], complement, poll)[0, :, 0] > -np.inf
    )


def _over_scale(form: Form, complement: bool, poll: Poll) -> Exact:
    log_factor = np.zeros(1)
    if complement:
        shrink, log_factor = form.law.nearer_walls(_extent(form, True).nearest)
        lower, upper, width = (x * shrink[:, None] for x in form.limits)
        form = replace(form, lower=lower, upper=upper, width=width)
    rule = scale_rule(form, complement, poll)
    log_prob = np.minimum(rule.log_sums(rule.log_term), 0) + log_factor
    error = rule.error - 1e-15 * log_prob
    if len(rows := np.flatnonzero(~(log_prob > -np.inf))):
        log_prob[rows] = -np.inf
        error[rows] = np.where(_has_volume(form.take(rows), complement, poll), np.inf, 0)
    return Exact(log_prob, error)


def chance(form: Form, complement: bool, poll: Poll) -> Exact:
    """The form's own answer for the box or its complement, averaged over any scale."""
    if not form.law.is_mixture:
        found = form.log_probs(np.ones((len(form.lower), 1)), complement, poll)
        return Exact(found[0, :, 0], found[1, :, 0])
    direct = None if complement else form.direct_log_probs()
    if direct is None:
        return _over_scale(form, complement, poll)
    if len(rows := np.isnan(direct[0]).nonzero()[0]):
        direct[:, rows] = _over_scale(form.take(rows), False, poll)
    return Exact(*direct)


def is_surely_inside(form: Form) -> Array:
    """Which complements (n,) underflow. A chain's grid out to such walls would be vast."""
    return (form.distance(complement=True) > UNDERFLOW) & (not form.law.is_mixture)


def integrate(form: Form, complement: bool, poll: Poll) -> Exact:
    """log P or its complement. Near P = 1 the complement is integrated, whichever is wanted."""
    inside = chance(form, False, poll)
    rows = (inside.log_prob > (tuning.NEAR_ONE if complement else tuning.NEARER_ONE)).nonzero()[0]
    result = inside.opposite() if complement else inside
    if len(rows) and not complement:
        is_sure = is_surely_inside(form.take(rows))
        result.log_prob[rows[is_sure]] = result.error[rows[is_sure]] = 0
        rows = rows[~is_sure]
    if len(rows):
        outside = chance(form.take(rows), True, poll)
        result.log_prob[rows], result.error[rows] = outside if complement else outside.opposite()
    return result
