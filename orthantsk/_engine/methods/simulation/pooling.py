"""From runs to an answer: the mean of the repeats, its error, and whether to believe that error."""

from collections.abc import Callable

import numpy as np

from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.runs import Runs
from orthantsk._kernels import errors
from orthantsk._typing import Array

BiasBound = Callable[[Array, int], Array]
"""From log probabilities (n,) and the number of points, the errors that repeats cannot show."""


def average(
    runs: Runs, bias_bound: BiasBound, tilt: Array, log_bound: Array, inherited: bool
) -> Answers:
    """Average the repeats' probabilities, not their logs. Where all found nothing, that is -inf.

    `inherited` says that later steps still depend on the draws of a particle's first ancestor.
    """
    n_points = runs.n_points * runs.log_mean.shape[1]
    mean = errors.average(runs.log_mean, runs.squares, runs.concentration, n_points)
    hidden = bias_bound(mean[0], n_points)
    std_error, verdict = errors.judge(mean, hidden, n_points, inherited)
    return Answers(
        log_prob=mean[0],
        std_error=std_error,
        bias_bound=hidden,
        repeats=runs.log_mean.copy(),
        effective_size=mean[2],
        n_points=np.array([n_points], dtype=np.int64).repeat(len(hidden)),
        log_bound=log_bound,
        tilt=tilt,
        verdict=verdict,
        method=np.empty(len(hidden), object),
        reason=np.empty(len(hidden), object),
    )
