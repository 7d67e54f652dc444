"""The log likelihood of one problem, a batch or a list."""

from __future__ import annotations

import numpy as np

from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import joined, take_rows
from orthantsk._engine.tasks import jobs
from orthantsk._runtime.workers import Workers, numerics
from orthantsk.estimate import Estimate, _plain
from orthantsk.estimators._censored.density import Densities, densities_of, nothing_left
from orthantsk.estimators._censored.parts import has_observed, parts_of
from orthantsk.estimators._report import report, warn_if_unreliable
from orthantsk.problem import OrthantProblem


def _factors(
    problem: OrthantProblem, settings: Settings, key: int, workers: Workers
) -> tuple[Answers, Runs | None, Densities]:
    """The conditional probabilities, a single problem's first runs, and the densities."""
    if not has_observed(problem):
        answers, runs = jobs.estimate(problem._events(), settings, key, workers)
        return answers, runs, Densities.none(len(answers.log_prob))
    positions, chances, densities, runs = [], [], [], None
    for part in parts_of(problem):
        answers = nothing_left(len(part.rows), settings)
        with part.named():
            if part.rest is not None:
                answers, runs = jobs.estimate(part.rest._events(), settings, key, workers)
        positions.append(part.rows.positions)
        chances.append(answers)
        densities.append(densities_of(part, answers.log_prob))
    order = np.concatenate(positions).argsort()
    return Answers.stack(chances).take(order), runs, take_rows(joined(densities), order)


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
    chances, densities = Answers.stack([x[0] for x in found]), joined([x[2] for x in found])
    warn_if_unreliable(chances, settings)
    densities.warn_if_doubtful(chances)
    estimate = report(results, None if isinstance(problems, list) else problems.batch_shape)
    is_density = (densities.n_observed > 0).reshape(np.shape(estimate.log_prob))
    vars(estimate).update(_is_density=_plain(is_density))
    return estimate
