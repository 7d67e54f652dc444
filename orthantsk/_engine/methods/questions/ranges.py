"""The range of independent groups, by one integral over the largest of them.

Group k is the largest, at x, and the range is under w, if all the others lie between x - w and x.
Groups with the same mean and variance are taken together, so equal ones cost no more than one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from orthantsk._engine import tuning
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.methods.quadrature.integrals import integrate
from orthantsk._engine.methods.questions.latents import as_answers
from orthantsk._engine.methods.questions.lattice import Integrals
from orthantsk._engine.methods.walls import LOG_SQRT_2PI
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.results.answers import Answers, from_log_rate, to_log_rate
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import sums_of_others
from orthantsk._typing import Array, Poll

NAME = "range"
REASON = "The limits bound the range of independent groups, which is a single integral."
_REACH = 9.0  # deviations, beyond which a density is left out
# The log integrand's curvature is at most the sum of the precisions. In deviations of such a bell,
# this step errs by about 1e-15.
_STEP = 0.75
_WIDEST = 80.0  # deviations: a complement has no grid for a wider range
_MOST_VALUES = 3e6  # of the masses at one scale
_MASS_WORK = 20  # of one of them, in the units of `tuning.py`
_AT_ONCE = 2**16


def _log_any_beyond(log_chances: Array, powers: Array) -> Array:
    """For each group k: the log chance that some other member is beyond, given each one's."""
    top = np.maximum(log_chances.max(axis=-1, keepdims=True), -1e300)
    rates = np.exp(np.minimum(to_log_rate(log_chances) - top, 600))
    return from_log_rate(np.log(sums_of_others(rates * powers) + rates * (powers - 1)) + top)


@dataclass(frozen=True, kw_only=True)
class RangeForm(Form):
    """The limits are those of each group's tightest pair. The other arrays are (n, kinds)."""

    pair_sd: Array
    """(n,): the deviation of the first pair, which turns its width into the span."""
    mean: Array
    """As a share of the span, like the limits in growing with r."""
    sd: Array
    count: Array

    @classmethod
    def of(cls, means: Array, variances: Array, spans: Array, law: ScaleLaw) -> RangeForm:
        """One problem for each of the `spans`."""
        unit = math.sqrt(variances.max())
        means, variances, spans = (means - means.min()) / unit, variances / unit**2, spans / unit
        rounded = np.round([means / math.sqrt(variances.min()), np.log(variances)], 12)
        _, firsts, counts = np.unique(rounded, axis=1, return_index=True, return_counts=True)
        gap, sd = means[firsts, None] - means, np.sqrt(variances[firsts, None] + variances)
        slack = (spans.min() - np.abs(gap)) / sd
        slack[np.arange(len(firsts)), firsts] = np.inf
        tightest = np.arange(len(firsts)).repeat(counts), slack.argmin(axis=1).repeat(counts)
        gap, sd, spans = gap[tightest], sd[tightest], spans[:, None]
        return cls(
            lower=(-spans - gap) / sd,
            upper=(spans - gap) / sd,
            width=2 * spans / sd,
            law=law,
            pair_sd=np.full(len(spans), sd[0]),
            mean=means[firsts] / spans,
            sd=np.tile(np.sqrt(variances[firsts]), (len(spans), 1)),
            count=np.tile(counts, (len(spans), 1)),
        )

    def _spans(self) -> Array:
        return self.width[:, 0] * self.pair_sd / 2

    def _step(self) -> float:
        return _STEP / math.sqrt((self.count[0] / self.sd[0] ** 2).sum())

    def _lengths(self, spans: Array, complement: bool) -> Array:
        """Of the grids (n, k), which start at -_REACH."""
        return 2 * _REACH + spans * (self.mean.max(axis=1, keepdims=True) + complement)

    def cost(self) -> float:
        """Of the dearest problem, at a scale of 1."""
        length = self._lengths(np.minimum(self._spans()[:, None], 1e100), False).max()
        return _MASS_WORK * self.sd.shape[1] * length / self._step()

    def _sums(self, x: Array, spans: Array, means: Array, complement: bool) -> Array:
        """The log sums over the nodes x, for `spans` (j, 1, 1) and `means` (j, 1, kinds)."""
        sd, count = self.sd[0], self.count[0]
        high, width = (x[:, None] - means) / sd, spans / sd
        own = log_mass(high - width, high, width)
        if complement:
            far = np.full(high.shape, np.inf)
            own, beyond = log_mass(-far, high, far), log_mass(-far, high - width, far)
        terms = np.log(count / sd) - LOG_SQRT_2PI - high**2 / 2 + (own @ count)[..., None] - own
        if complement:
            terms += _log_any_beyond(np.minimum(beyond - own, 0), count)
        return logsumexp(terms, axis=(1, 2))

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        spans, step, n_kinds = self._spans()[:, None] * scales, self._step(), self.sd.shape[1]
        n_nodes = np.ceil(self._lengths(spans, complement) / step)
        found = np.full((2, *scales.shape), np.nan)
        fits = (n_nodes * n_kinds < _MOST_VALUES) & ((spans < _WIDEST) | (not complement))
        places = np.flatnonzero(fits)[np.argsort(-n_nodes[fits])]
        while len(places):  # those with the longest grids share one
            poll()
            x = step * np.arange(n_nodes.flat[places[0]]) - _REACH
            some, places = np.split(places, [max(_AT_ONCE // (len(x) * n_kinds), 1)])
            own = spans.flat[some][:, None, None]
            means = own * self.mean[some // scales.shape[1], None]
            found[0].flat[some] = self._sums(x, own, means, complement) + math.log(step)
        found[0] = np.minimum(found[0], 0)
        # Equal means, variances and limits were so only to about 1e-12.
        found[1] = 1e-12 * (1 - 2 * found[0]) + 1e-15 * self.count[0].sum()
        return found


def range_chances(form: RangeForm, settings: Settings, poll: Poll) -> Answers | None:
    """The chances that the range is within each span, or beyond it, if that is affordable."""
    if form.cost() * form.law.n_nodes > tuning.MOST_RANGE_WORK:
        return None
    return as_answers(Integrals(*integrate(form, settings.complement, poll)), settings)
