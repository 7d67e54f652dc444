"""What smoothness costs: the error and time of `smooth=True` and `freeze`, over the default's.

The noise is the largest second difference of log P over steps of 1e-8 in the mean, and the gap is
the relative distance of the first difference from `gradient`.
"""

import warnings
from functools import partial

import numpy as np
import random_problems
from common import arguments, header, paired_times, raw, row
from everyday_cases import EVERYDAY

from orthantsk import AutoEstimator

EXACT = 1e-12  # errors under this count as equal


def estimators(problem, seed):
    default = AutoEstimator(random_state=seed)
    return default, AutoEstimator(smooth=True, random_state=seed), default.freeze(problem)


def errors(problem, n_seeds):
    """The deviations of the three over the seeds. All are unbiased for P."""
    values = [
        [x.estimate(problem).log_prob for x in estimators(problem, s)] for s in range(n_seeds)
    ]
    return np.maximum(np.std(values, axis=0, ddof=1), EXACT)


def roughness(estimator, problem):
    def at(mean):
        return estimator.estimate(problem.cov, **raw(problem), mean=mean).log_prob

    direction = np.sqrt(problem.cov.diagonal()) * np.random.default_rng(0).random(problem.dim)
    values = [at(step * 1e-8 * direction) for step in range(6)]
    derivatives = estimator.gradient(problem, wrt="mean").mean
    gap = (values[1] - values[0]) / 1e-8 - derivatives @ direction
    return np.abs(np.diff(values, 2)).max(), abs(gap) / (np.abs(derivatives) @ direction)


def everyday(n_seeds):
    header(
        "Case", "Default's error", "Smooth / default", "Frozen / default", "Noise", "Gap",
        "Time, smooth / default", "Frozen / default", "Smooth gradient, in values",
    )  # fmt: skip
    for name, case in EVERYDAY.items():
        problem = case.make()
        error, three = errors(problem, n_seeds), estimators(problem, 0)
        noise, gap = np.max([roughness(one, problem) for one in three[1:]], axis=0)
        calls = [x.estimate for x in three] + [partial(three[1].gradient, wrt="mean")]
        times = np.array(paired_times(*(partial(call, problem) for call in calls)))
        ratios, costs = error[1:] / error[0], [*times[1:3] / times[0], times[3] / times[1]]
        row(name, f"{error[0]:.1e}", *ratios, f"{noise:.0e}", f"{gap:.0e}", *costs)


def random(n_seeds):
    header(
        "In 25 dimensions",
        "Simulated problems",
        "Median error / default's",
        "90th percentile",
        "Most",
    )
    kinds = random_problems.KINDS
    problems = [random_problems.problem(100 + k, kind, d=25) for kind in kinds for k in range(5)]
    problems = [one for one in problems if AutoEstimator().estimate(one).n_points]
    found = np.array([errors(problem, n_seeds // 2) for problem in problems])
    for name, column in (("Smooth", 1), ("Frozen", 2)):
        row(name, len(found), *np.quantile(found[:, column] / found[:, 0], [0.5, 0.9, 1]))


PARTS = {"everyday": everyday, "random": random}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the search for a level passes through hopeless ones
    options = arguments(__doc__, PARTS, seeds=60)
    for part in options.names:
        PARTS[part](options.seeds)
