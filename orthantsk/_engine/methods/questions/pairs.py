"""A box on the differences between independent groups, without the covariance of the pairs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from orthantsk._engine import streams, tuning
from orthantsk._engine.methods.questions import largest, ranges
from orthantsk._engine.methods.questions.interface import Question, QuestionMethod
from orthantsk._engine.methods.questions.simulation import in_blocks, one_run, simulated
from orthantsk._engine.methods.simulation.scale_proposal import own_proposal
from orthantsk._engine.model.intervals import log_mass, quantile
from orthantsk._engine.model.laws.build import is_normal_or_student
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.model.pairs import ROUNDING, BoundedGroups
from orthantsk._engine.model.statistics import Statistics
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.stacks import replace
from orthantsk._kernels.resampling import normalise
from orthantsk._typing import Array, Poll

_AT_ONCE = 1024  # particles


@dataclass(frozen=True, kw_only=True)
class PairsQuestion(Question):
    """It has one entry: the chance of the box or, if the settings say so, of its complement."""

    groups: BoundedGroups
    law: ScaleLaw

    def centred_bounds(self) -> Array:
        return self.groups.bounds - (self.groups.means[:, None] - self.groups.means)

    def has_many_pairs(self) -> bool:
        limited = np.isfinite(self.groups.bounds)
        return int((limited | limited.T).sum()) >= 2 * tuning.FEWEST_PAIRS


_ONLY = np.zeros(1, dtype=np.intp)


class Range(QuestionMethod[PairsQuestion]):
    name, reason = ranges.NAME, ranges.REASON

    def answer(self, question: PairsQuestion) -> Iterator[tuple[Array, Answers]]:
        means, variances, _ = question.groups
        if (span := question.groups.span()) is not None:
            form = ranges.RangeForm.of(means, variances, np.array([span]), question.law)
            if found := ranges.range_chances(form, question.settings, question.workers.poll):
                yield _ONLY, found


class StudentisedPairs(QuestionMethod[PairsQuestion]):
    """Near P = 1, where every pair's limits are the same number of its deviations from its mean."""

    name, reason = largest.NAME, "The pairs of groups are simulated without their covariance."

    def answer(self, question: PairsQuestion) -> Iterator[tuple[Array, Answers]]:
        law, variances, bounds = question.law, question.groups.variances, question.centred_bounds()
        if not question.has_many_pairs() or not is_normal_or_student(law):
            return
        is_limited = np.isfinite(bounds)
        two_sided = np.array_equal(is_limited, is_limited.T)
        sd = np.sqrt(variances[:, None] + variances)
        levels = (bounds / sd)[is_limited]
        if not 0 < levels.max() <= levels.min() * (1 + ROUNDING):
            return
        first, second = np.nonzero(np.triu(is_limited) if two_sided else is_limited)
        units = sparse.eye_array(len(variances), format="csr")
        contrasts = sparse.diags_array(1 / sd[first, second]) @ (units[first] - units[second])
        statistics = Statistics(
            contrasts=contrasts.tocsr(), cov=np.diag(variances), law=law, two_sided=two_sided
        )
        if statistics.log_tail(levels[:1])[0] + np.log(len(first)) < 0:
            found = largest.simulate_tails(statistics, levels[:1], False, question)
            yield _ONLY, found if question.settings.complement else found.opposite()


def _pass(question: PairsQuestion, key: int, poll: Poll, first: int, m: int) -> Runs:
    """GHK on the groups: each is drawn within the bounds that the earlier ones set."""
    order = np.argsort(question.groups.variances, kind="stable")
    sd, bounds = np.sqrt(question.groups.variances[order]), question.centred_bounds()
    bounds, keys = bounds[np.ix_(order, order)], np.array([key], np.uint64)
    points = streams.points(question.settings.qmc, len(sd) + 1, first, m)
    start = own_proposal(question.law, 1).draw(keys[None], points, m)
    log_weight, r = (np.zeros(m), 1.0) if start is None else start[:2, 0, 0]
    values = np.zeros((len(sd), m))  # over r, so that the bounds are the same for all
    for k in range(len(sd)):
        poll()
        high = (values[:k] + bounds[k, :k, None]).min(axis=0, initial=np.inf) * r / sd[k]
        low = (values[:k] - bounds[:k, k, None]).max(axis=0, initial=-np.inf) * r / sd[k]
        log_weight += log_mass(low, high, high - low)
        values[k] = quantile(low, high, high - low, points.uniforms(keys, k + 1, m)[0]) * sd[k] / r
    weights, log_sum = normalise(log_weight)
    return one_run(np.array([log_sum - np.log(m)]), np.array([weights @ weights]), m)


def _repeat(question: PairsQuestion, key: int, span: range, poll: Poll) -> Runs:
    return in_blocks(partial(_pass, question, key, poll), span, _AT_ONCE)


class GroupsInTurn(QuestionMethod[PairsQuestion]):
    name, reason = "sequential", "The groups are simulated one after another, not their pairs."

    def answer(self, question: PairsQuestion) -> Iterator[tuple[Array, Answers]]:
        if not question.has_many_pairs():
            return
        settings = question.settings
        inside = replace(question, settings=replace(settings, complement=False))
        found = simulated(
            partial(_repeat, inside), inside, _ONLY, lambda _, log_prob, n: np.full(1, 1 / n)
        )
        yield _ONLY, found.opposite() if settings.complement else found
