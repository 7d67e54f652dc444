"""The probability of some problems. It needs no estimator, and so no scikit-learn."""

from collections.abc import Callable
from typing import NamedTuple, cast

from orthantsk._engine import select
from orthantsk._engine.methods.interface import PlainBox
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks import jobs
from orthantsk._engine.tasks.estimate import evaluate_plain
from orthantsk._input import parameters
from orthantsk._runtime.workers import Workers, numerics
from orthantsk.estimate import Estimate
from orthantsk.estimators._approximation import check_estimate
from orthantsk.estimators._problems import Problems, keyed
from orthantsk.estimators._report import report, warn_if_unreliable
from orthantsk.estimators._shortcut import plain_box_of, quick_estimate
from orthantsk.problem import OrthantProblem


class Run(NamedTuple):
    """What an estimator adds to the settings."""

    n_jobs: int | None
    verbose: int
    new_key: Callable[[], int]
    settings_for: Callable[[OrthantProblem, Settings], Settings] = lambda _, settings: settings


def estimate_of(
    problems: Problems | PlainBox, settings: Settings, key: int | None, run: Run, warn: bool = True
) -> Estimate:
    """Without a `key`, a new one is made if it is needed."""
    n_jobs, verbose = parameters.jobs(run.n_jobs, run.verbose)
    plain = problems if isinstance(problems, PlainBox) else plain_box_of(problems, {}, settings)
    shortcut = select.shortcut(plain, settings, with_gradient=False) if plain else None
    if shortcut and shortcut.method:
        return quick_estimate(shortcut, settings)

    key, workers = run.new_key() if key is None else key, Workers(n_jobs, verbose)
    with numerics():
        if plain and plain.corr is not None:
            passed_over = shortcut.notes if shortcut else None
            results = [evaluate_plain(plain, passed_over, settings, key, workers)]
        else:
            results = [
                jobs.estimate(one._events(), run.settings_for(one, settings), own, workers)
                for one, own in keyed(cast(Problems, problems), key)
            ]
    shape = None if isinstance(problems, list) else getattr(problems, "batch_shape", ())
    estimate = report(results, shape)
    if warn:
        warn_if_unreliable(Answers.stack([answers for answers, _ in results]), settings)
    if warn and not isinstance(problems, PlainBox):
        check_estimate(problems, estimate, settings.complement)
    return estimate
