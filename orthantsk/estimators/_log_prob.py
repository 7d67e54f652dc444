"""The work of `logcdf` and its kin, which loads scikit-learn only for options that need it."""

from functools import partial
from typing import Any

from orthantsk._engine import select
from orthantsk._engine.settings import Settings
from orthantsk._input.seeds import key_from
from orthantsk.estimators._estimate import Run, estimate_of
from orthantsk.estimators._problems import problem_of
from orthantsk.estimators._shortcut import of_matrix


def log_prob_of(
    arguments: tuple[Any, ...],
    plain: tuple[Any, ...] | None,
    settings: Settings | None,
    options: dict[str, Any],
    complement: bool,
) -> Any:
    """`arguments` are those of `problem_of`, and `plain` those of `of_matrix` if the law is normal.

    `settings` stand for the `options`, if those need no estimator to check them.
    """
    if settings is None:
        from orthantsk.estimators.auto import AutoEstimator

        estimator = AutoEstimator(**options)
        estimate = estimator.estimate_complement if complement else estimator.estimate
        return estimate(problem_of(*arguments)).log_prob
    box = of_matrix(*plain) if plain else None
    shortcut = select.shortcut(box, settings, with_gradient=False) if box else None
    if shortcut and shortcut.method:
        return shortcut.answer.log_prob
    run = Run(None, 0, partial(key_from, options.get("random_state")))
    return estimate_of(box or problem_of(*arguments), settings, None, run).log_prob
