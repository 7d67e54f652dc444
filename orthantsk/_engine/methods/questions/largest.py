"""The chance that the largest of some statistics exceeds each of many levels, by simulation.

A draw serves every level and every step of a step-down test, in two ways.

By its **direction**: the largest statistic is the draw's length times a function of its direction,
and the law of that length is known (Genz and Bretz, 2009). This suits a large p-value.

By a **peak**: one statistic is picked and raised, with the others' residuals held, until it is the
largest. The p-value is the sum over the statistics of the chance of being beyond both that point
and the level. This keeps its relative accuracy however small it is.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, expit, fdtrc

from orthantsk._engine import streams, tuning
from orthantsk._engine.methods.questions.interface import Question
from orthantsk._engine.methods.questions.simulation import in_blocks, one_run, simulated
from orthantsk._engine.model.statistics import Statistics
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.stacks import replace
from orthantsk._kernels.points import normals
from orthantsk._typing import Array, Poll

NAME = "largest"
REASON = "One set of draws gives the chance of the largest statistic exceeding every level."
_NUMBERS_AT_ONCE = 2**17
_EVEN = 0.05  # at about this Bonferroni bound the two ways have equal errors, on random contrasts
_TWIN = 1e-12  # correlations this near 1 are those of one statistic, stated twice
_KNOTS = 1024
_BINS = 512  # for each unit of the largest statistic in a direction
_PEAKS_AT_ONCE = 1024


@dataclass(frozen=True)
class _Table:
    """A falling function at evenly spaced knots. Linear interpolation in it errs by about 1e-5."""

    values: Array
    start: float
    step: float

    def __call__(self, x: Array) -> Array:
        place = np.clip((x - self.start) / self.step, 0, len(self.values) - 1.000001)
        left = place.astype(np.intp)
        below = self.values[left]
        return below + (place - left) * (self.values[left + 1] - below)


def _length_tail(rank: int, df: float | None) -> _Table:
    """The chance that a draw is longer than exp(x)."""

    def tail(x: Array) -> Array:
        squares = np.exp(2 * x)
        return chdtrc(rank, squares) if df is None else fdtrc(rank, df, squares / rank)

    survey = np.log(rank) / 2 + np.sinh(np.linspace(-4, 6.5, 97))
    found = tail(survey)
    start, stop = survey[found > 1 - 1e-7].max(initial=-20), survey[found < 1e-7].min(initial=340)
    knots, step = np.linspace(start, stop, _KNOTS, retstep=True)
    return _Table(tail(knots), start, float(step))


@dataclass(frozen=True, kw_only=True)
class _Plan:
    statistics: Statistics
    outer: Any
    inner: Array | None
    length_tail: _Table
    levels: Array
    log_plain: Array
    """Each level's plain p-value."""
    nested: bool
    """Whether level k is for the statistics from k on, rather than for all."""
    n_directions: int
    """For each peak."""

    @property
    def rank(self) -> int:
        return int((self.outer if self.inner is None else self.inner).shape[1])

    @property
    def log_bonferroni(self) -> Array:
        n_statistics = len(self.statistics) - self.nested * np.arange(len(self.levels))
        return self.log_plain + np.log(n_statistics)

    @property
    def log_odds(self) -> Array:
        """Of the weight that each level gives to the directions, against the peaks."""
        return 2 * (self.log_bonferroni - np.log(_EVEN))

    def values(self, z: Array) -> Array:
        return self.outer @ (z if self.inner is None else self.inner @ z)

    def correlations_with(self, picked: Array) -> Array:
        rows = self.outer[picked]
        return self.values((rows if self.inner is None else rows @ self.inner).T)

    def largest(self, values: Array) -> Array:
        """Over all the statistics (1, n), or over those of each step (m, n)."""
        if self.nested:
            return np.maximum.accumulate(values[::-1])[::-1]
        return values.max(axis=0, keepdims=True)


def _largest_directions(plan: _Plan, z: Array) -> Array:
    """`_Plan.largest` for the draws z (rank, n), once they are scaled to unit length."""
    values = plan.values(z)
    largest = plan.largest(np.abs(values, out=values) if plan.statistics.two_sided else values)
    return largest / np.sqrt(np.einsum("ij,ij->j", z, z))


def _chances_given(plan: _Plan, largest: Array) -> Array:
    """(levels, n): the chance that a draw in each direction exceeds each level."""
    levels = plan.levels[:, None]
    longer = plan.length_tail(np.log(np.abs(levels)) - np.log(np.abs(largest).clip(1e-300)))
    if plan.statistics.two_sided:
        return longer
    return np.where(largest > 0, np.where(levels > 0, longer, 1), (levels < 0) * (1 - longer))


def _by_direction(plan: _Plan, draws: Iterable[Array]) -> Array:
    """The sum of each level's chance over some blocks of draws."""
    blocks = (_largest_directions(plan, z) for z in draws)
    if plan.nested:
        return np.sum([_chances_given(plan, block).sum(axis=1) for block in blocks], axis=0)
    largest = np.concatenate([block[0] for block in blocks])
    bins = ((largest + 1.5) * _BINS).astype(np.intp)  # those in one bin count as their mean
    counts, sums = np.bincount(bins), np.bincount(bins, largest)
    counts, sums = counts[counts > 0], sums[counts > 0]
    step = max(_NUMBERS_AT_ONCE // len(plan.levels), 1)
    parts = (slice(start, start + step) for start in range(0, len(counts), step))
    return np.sum([_chances_given(plan, (sums / counts)[None, x]) @ counts[x] for x in parts], 0)


def _peak_heights(plan: _Plan, z: Array, picked: Array) -> Array:
    """The value of each picked statistic's normal part beyond which it is the largest."""
    draws, values, corr = np.arange(len(picked)), plan.values(z), plan.correlations_with(picked)
    residuals = values - corr * values[picked, draws]
    is_twin = (np.abs(corr) if plan.statistics.two_sided else corr) > 1 - _TWIN
    if plan.statistics.two_sided:  # of each statistic and its opposite, the one that lies above
        corr, residuals = corr * np.sign(residuals), np.abs(residuals)
    heights = residuals / (1 - corr)
    # Of equal statistics the last counts as the largest, since every step that has any has it.
    twins, which = np.nonzero(is_twin)
    heights[twins, which] = np.where(twins > picked[which], np.inf, -np.inf)
    heights[picked, draws] = -np.inf
    return plan.largest(heights)


def _by_peak(plan: _Plan, z: Array, uniforms: Array, rng: np.random.Generator) -> Array:
    """(3, levels): the sums of the draws' weights, of their shares, and of the squares of those.

    A share is the chance that the picked statistic is the largest, given that it is beyond.
    """
    m, df = len(plan.statistics), plan.statistics.df
    # The last statistics of a step-down test are picked more often, since few steps have only them.
    odds = np.arange(m, 0, -1) ** (-0.5 * plan.nested)
    picked = np.minimum(np.searchsorted(odds.cumsum(), uniforms * odds.sum()), m - 1)
    heights = _peak_heights(plan, z, picked)
    if df is not None:  # a larger statistic makes a smaller scale likelier, which lifts the others
        sine = np.clip(heights / np.sqrt(rng.chisquare(df + 1, len(picked))), -1, 1)
        heights = np.sqrt(df) * sine / np.sqrt(1 - sine**2)
    is_new = np.ones(heights.shape, dtype=bool)  # few steps differ from the one before
    is_new[1:] = heights[1:] != heights[:-1]
    log_tails = plan.statistics.log_tail(heights.T[is_new.T])
    log_tails = log_tails[is_new.T.cumsum() - 1].reshape(heights.T.shape).T
    weights = (picked >= plan.nested * np.arange(len(heights))[:, None]) / odds[picked]
    shares = weights * np.exp(np.minimum(log_tails - plan.log_plain[:, None], 0))
    totals = np.broadcast_to(weights.sum(axis=1), len(shares))
    return np.array([totals, shares.sum(axis=1), np.einsum("ij,ij->i", shares, shares)])


def _block(plan: _Plan, qmc: bool, key: int, poll: Poll, first: int, n: int) -> Runs:
    """n peaks, and the directions that go with them."""
    m, rng = len(plan.statistics), np.random.default_rng([key, first])
    step = max(_NUMBERS_AT_ONCE // m, 16)

    def draws(own_key: int, span: range) -> Iterator[tuple[Array, Array]]:
        for start in span[::step]:
            poll()
            size = min(step, span.stop - start)
            points = streams.points(qmc, plan.rank + 1, start, size)
            uniforms = points.uniforms(np.array([own_key], np.uint64), plan.rank, size)[0]
            yield normals(points, own_key, plan.rank, size), uniforms

    span = range(first * plan.n_directions, (first + n) * plan.n_directions)
    by_direction = _by_direction(plan, (z for z, _ in draws(key, span))) / len(span)
    peaks = draws(streams.subkey(key, 0), range(first, first + n))
    total, shares, squares = np.sum([_by_peak(plan, *drawn, rng) for drawn in peaks], axis=0)
    # A late step may have had no pick. Bonferroni's bound then stands in.
    log_by_peak = plan.log_bonferroni + np.log(np.where(total > 0, shares / total, 1))
    odds = plan.log_odds
    log_mean = np.logaddexp(np.log(by_direction) + odds, log_by_peak) - np.logaddexp(0, odds)
    of_peaks = np.exp(log_by_peak - np.logaddexp(0, odds) - log_mean)
    unevenness = np.where(shares > 0, squares / shares**2, 1)
    return one_run(log_mean, of_peaks**2 * unevenness + (1 - of_peaks) ** 2 / n, n)


def _repeat(plan: _Plan, qmc: bool, key: int, span: range, poll: Poll) -> Runs:
    return in_blocks(partial(_block, plan, qmc, key, poll), span, _PEAKS_AT_ONCE)


def simulate_tails(
    statistics: Statistics, levels: Array, nested: bool, question: Question
) -> Answers:
    """The chance of exceeding each level. If they are `nested`, there is one for each statistic."""
    outer, inner = statistics.factors()
    rank = (outer if inner is None else inner).shape[1]
    plan = _Plan(
        statistics=statistics,
        outer=outer,
        inner=inner,
        length_tail=_length_tail(rank, statistics.df),
        levels=levels,
        log_plain=np.maximum(statistics.log_tail(levels), -1e300),
        nested=nested,
        n_directions=tuning.directions_for_each_peak(len(statistics), nested),
    )

    def bias_bound(entries: Array, log_prob: Array, n_points: int) -> Array:
        # For the table and the bins, and for what is too rare for either kind of draw to show.
        weight, n_hits = (
            expit(plan.log_odds[entries]),
            np.exp(log_prob) * n_points * plan.n_directions,
        )
        return 2e-5 + (1 - weight) / n_points + weight / np.maximum(n_hits, 1)

    settings = replace(question.settings, complement=False)
    repeat = partial(_repeat, plan, settings.qmc)
    return simulated(
        repeat, replace(question, settings=settings), np.arange(len(levels)), bias_bound
    )
