"""The log likelihood of one problem, a batch or a list."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import joined, take_rows
from orthantsk._engine.tasks import jobs
from orthantsk._runtime.workers import Workers, numerics
from orthantsk.estimate import Estimate, _plain
from orthantsk.estimators._approximation import check_estimate
from orthantsk.estimators._censored.density import Densities, densities_of, judged, nothing_left
from orthantsk.estimators._censored.parts import Part, has_observed, some_of
from orthantsk.estimators._censored.routes import parts_of, split
from orthantsk.estimators._report import report, warn_if_unreliable
from orthantsk.problem import OrthantProblem


class _Factors(NamedTuple):
    """The two factors of some likelihoods."""

    chances: Answers
    runs: Runs | None
    densities: Densities


def _unobserved(
    problem: OrthantProblem, settings: Settings, key: int, workers: Workers
) -> _Factors:
    answers, runs = jobs.estimate(problem._events(), settings, key, workers)
    check_estimate(problem, report([(answers, None)], problem.batch_shape), complement=False)
    return _Factors(answers, runs, Densities.none(len(answers.log_prob)))


def _of_part(part: Part, settings: Settings, key: int, workers: Workers) -> _Factors:
    answers, runs = nothing_left(len(part.rows), settings), None
    if part.has_others:
        events = part.events()
        with part.named():
            answers, runs = jobs.estimate(events, settings, key, workers)
    densities = densities_of(part, answers.log_prob)
    if part.coarser is not None:
        rough = _of_part(part.coarser, settings, key, workers)
        gap = answers.log_prob - rough.chances.log_prob + densities.value - rough.densities.value
        densities = judged(part, densities, gap)
    return _Factors(answers, runs, densities)


def _factors(problem: OrthantProblem, settings: Settings, key: int, workers: Workers) -> _Factors:
    if not has_observed(problem):
        return _unobserved(problem, settings, key, workers)
    observing, plain = split(problem)
    positions, found = [plain.positions], []
    if len(plain):
        found.append(_unobserved(some_of(problem, plain), settings, key, workers))
    for part in parts_of(problem, observing):
        positions.append(part.rows.positions)
        found.append(_of_part(part, settings, key, workers))
    order = np.concatenate(positions).argsort()
    chances, densities = Answers.stack([x.chances for x in found]), [x.densities for x in found]
    return _Factors(chances.take(order), found[0].runs, take_rows(joined(densities), order))


def censored_estimate(
    problems: OrthantProblem | list[OrthantProblem],
    settings: Settings,
    keys: list[int],
    workers: Workers,
) -> Estimate:
    """With its warnings. `keys` has one for each problem of a list."""
    each = problems if isinstance(problems, list) else [problems]
    with numerics():
        found = [_factors(one, settings, key, workers) for one, key in zip(each, keys)]
        results = [(densities.times(answers), runs) for answers, runs, densities in found]
    chances, densities = (
        Answers.stack([x.chances for x in found]),
        joined([x.densities for x in found]),
    )
    warn_if_unreliable(chances, settings)
    densities.warn_if_doubtful(chances)
    estimate = report(results, None if isinstance(problems, list) else problems.batch_shape)
    is_density = (densities.n_observed > 0).reshape(np.shape(estimate.log_prob))
    vars(estimate).update(_is_density=_plain(is_density))
    return estimate
