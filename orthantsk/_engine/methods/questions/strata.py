"""The law of a count, by a particle filter with as many particles for every count so far.

At each coordinate a particle splits three ways: below its limits, between them and above. The
children with one count are resampled among themselves. So the rarest count keeps its particles, and
its chance keeps its relative accuracy.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.questions.counts import uncertain
from orthantsk._engine.methods.questions.interface import EventQuestion, RowByRow
from orthantsk._engine.methods.questions.simulation import in_blocks, one_run, simulated
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import correlations, deviations
from orthantsk._engine.model.gaussians.dense.ordering import largest_variance_first
from orthantsk._engine.model.intervals import log_mass, quantile
from orthantsk._engine.model.laws.build import is_normal_or_student
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll

_JITTER = 1e-10  # gives a coordinate that the others determine a step of its own
_AT_ONCE = 1024  # particles for each count
# Beyond this error the particles of a rare count have few ancestors, and the repeats are so skewed
# that their spread understates it.
_MOST_ERROR = 0.1


def _children(inside: Array, outside: list[Array]) -> Array:
    """Log weights (counts + 1, ways, m). Those that fell inside move up by one count."""
    weights = np.full((len(inside) + 1, 1 + len(outside), inside.shape[1]), -np.inf)
    weights[1:, 0] = inside
    for way, part in enumerate(outside, 1):
        weights[:-1, way] = part
    return weights


def _resampled(shares: Array, m: int, rng: np.random.Generator) -> Array:
    """m positions in each row of `shares`, whose sums are 1, by systematic resampling."""
    ends = np.minimum(shares.cumsum(axis=1) * m + rng.random((len(shares), 1)), m).astype(np.intp)
    ends[:, -1] = m
    counts = np.diff(ends, axis=1, prepend=0).ravel()
    return np.repeat(np.arange(shares.size), counts).reshape(-1, m) % shares.shape[1]


def _filter(
    root: Array, limits: Array, df: float | None, m: int, rng: np.random.Generator, poll: Poll
) -> Runs:
    """`limits` (3, d) are the lower ones, the upper ones and the widths."""
    log_prob, squares, variance = np.zeros((3, 1))  # the last adds up over the steps
    means, distance = np.zeros((m, len(root))), np.zeros(m)  # given each particle's past
    for k, (lower, upper, width) in enumerate(limits.T.tolist()):
        poll()
        # A Student's scale is drawn anew given the past, so that resampling cannot thin it out.
        r = 1.0 if df is None else np.sqrt(rng.chisquare(df + k, len(means)) / (df + distance))
        precision = np.maximum(r, 1e-150) / np.full(len(means), root[k, k])
        low, high = (lower - means[:, 0]) * precision, (upper - means[:, 0]) * precision
        far = np.full(len(means), np.inf)
        ways = [(low, high, width * precision)]
        ways += [(-far, low, far)] * (lower > -np.inf) + [(high, far, far)] * (upper < np.inf)
        inside, *outside = (log_prob[:, None] + log_mass(*way).reshape(-1, m) for way in ways)

        weights = _children(inside, outside).reshape(k + 2, -1)
        top = np.maximum(weights.max(axis=1, keepdims=True), -1e300)
        weights = np.exp(weights - top) + 1e-300
        totals = weights.sum(axis=1, keepdims=True)
        log_prob, shares = (top + np.log(totals / m))[:, 0], weights / totals
        squares, moved_up = (shares**2).sum(axis=1), shares[:, :m].sum(axis=1)
        variance = moved_up * np.append(0, variance) + (1 - moved_up) * np.append(variance, 0)
        variance += np.maximum(squares - 1 / m, 0)
        if k + 1 == len(root):
            break

        way, place = np.divmod(_resampled(shares, m, rng), m)
        count = np.clip(np.arange(k + 2)[:, None] - (way == 0), 0, k)
        parents, way = (count * m + place).ravel(), way.ravel()
        low, high, span = (np.array(end)[way, parents] for end in zip(*ways))
        step = quantile(low, high, span, rng.random(len(parents)).clip(1e-17)) / precision[parents]
        step /= root[k, k]
        means = means[parents, 1:]
        means += step[:, None] * root[k + 1 :, k]
        distance = distance[parents] + step**2
    return one_run(
        np.where(log_prob > -1e299, log_prob, -np.inf), squares, m, (variance + 1 / m).clip(0, 1)
    )


def _repeat(
    root: Array, limits: Array, df: float | None, key: int, span: range, poll: Poll
) -> Runs:
    def block(first: int, m: int) -> Runs:
        return _filter(root, limits, df, m, np.random.default_rng([key, first]), poll)

    return in_blocks(block, span, _AT_ONCE)


class CountsByStrata(RowByRow):
    name = "strata"
    reason = "The coordinates are simulated one after another, with particles for every count."

    def _answer_one(self, event: Event, wanted: Array, question: EventQuestion) -> Answers | None:
        (coordinates, n_sure), law = uncertain(event), event.law
        df, size = law.df if isinstance(law, Student) else None, len(coordinates)
        is_known_law = event.shift is None and is_normal_or_student(law)
        if not is_known_law or size > tuning.LARGEST_IN_STRATA or event.dim > tuning.LARGEST_DENSE:
            return None
        cov = event.gaussian.matrices("A count")[:, coordinates[:, None], coordinates]
        sd = deviations(cov)
        corr = correlations(cov, sd) + _JITTER * np.eye(size)
        factor = largest_variance_first(corr, question.workers.poll)
        lower, upper, mean = (x[coordinates] for x in (event.lower, event.upper, event.mean))
        limits = (np.array([lower - mean, upper - mean, upper - lower]) / sd)[:, factor.order[0]]

        settings = question.settings
        n_particles = tuning.particles_for_each_count(size, settings.n_particles)
        most = max(settings.max_points // size, n_particles * settings.n_repeats)
        settings = replace(settings, n_particles=n_particles, max_points=most)
        repeat = partial(_repeat, factor.matrix[0], limits, df)
        found = simulated(repeat, replace(question, settings=settings), wanted - n_sure, _bias)
        is_skewed = (found.std_error > _MOST_ERROR) & (found.verdict < Verdict.SCATTERED)
        found.verdict[is_skewed] = Verdict.SCATTERED
        return found


def _bias(entries: Array, log_prob: Array, n_points: int) -> Array:
    """For the jitter, and for events too rare for any particle to have met them."""
    return 1 / n_points - _JITTER * np.maximum(log_prob, -1e300)
