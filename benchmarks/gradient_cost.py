"""What a gradient costs, in values: the time of `AutoEstimator().gradient` over that of `estimate`.

The problems are those of `random_problems.py`, one of each kind for every size and probability, and
then those of `everyday_cases.py`. A regular one gets the four usual derivatives. A singular one is
stated by its constraints, so that it has them too. An error is the largest standard error of a
kind of derivative, over the largest such derivative.
"""

import time
import warnings
from contextlib import suppress

import numpy as np
from common import arguments, header, row
from everyday_cases import EVERYDAY
from random_problems import KINDS, problem

from orthantsk import AutoEstimator, OrthantProblem

SIZES = 3, 6, 12, 30, 100, 500
CHANCES = 1e-6, 0.05, 0.5, 0.85, 0.999
APART = "curve", "contrasts"  # nearly singular, and singular


def least_time(function, one, budget=0.05):
    """The result, and the least processor time of as many calls as fit in `budget` seconds."""
    times = []
    while len(times) < 2 or sum(times) < budget:
        start = time.process_time()
        result = function(one)
        times.append(time.process_time() - start)
    return result, min(times)


def with_regular_cov(one):
    values, vectors = np.linalg.eigh(one.cov)
    kept = values > 1e-13 * values[-1]
    if kept.all():
        return one
    root = vectors[:, kept] * np.sqrt(values[kept])
    return OrthantProblem.from_constraints(
        root, np.eye(kept.sum()), one.lower, one.upper, df=one.df
    )


def measure(one):
    """The value's method, the cost, the errors in the limits and in cov, and whether it warned."""
    one, estimator = with_regular_cov(one), AutoEstimator(random_state=0)
    (value, value_time), (found, spent) = (
        least_time(task, one) for task in (estimator.estimate, estimator.gradient)
    )
    errors = [
        max(found.std_errors[name].max() for name in names)
        / max(np.abs(found.derivatives[name]).max() for name in names)
        for names in (["lower", "upper"], ["cov"])
    ]
    return value.method, spent / value_time, *errors, not found.reliable


def measure_random(chance, seed, kind, d):
    """For the first seed whose limits can give that probability, and state no wall twice."""
    for own in range(seed, seed + 100, len(CHANCES)):
        with suppress(ValueError):
            return measure(problem(own, kind, d, np.log(chance)))
    raise RuntimeError(f"No problem of the kind {kind} has a gradient at P = {chance}.")


def summary(found):
    if not found:
        return ["-"] * 3
    costs, limits, cov = np.array([x[1:4] for x in found]).T
    return [f"{np.median(x):.2g}, {x.max():.2g}" for x in (costs, limits, cov)]


def random_table(sizes, seed):
    """Medians and maxima over the kinds, but for those that are listed apart."""
    header("d", "P", "Cost", "Error in limits", "In cov", *APART, "Warned")
    for d in sizes:
        for k, chance in enumerate(CHANCES):
            found = {kind: measure_random(chance, seed + k, kind, d) for kind in KINDS}
            usual = summary([x for kind, x in found.items() if kind not in APART])
            apart = (f"{found[kind][1]:.2g}" for kind in APART)
            row(d, chance, *usual, *apart, sum(x[4] for x in found.values()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the search for a level passes through hopeless ones
    options = arguments(__doc__, [*map(str, SIZES), "everyday"], seed=0)
    if sizes := [int(name) for name in options.names if name != "everyday"]:
        random_table(sizes, options.seed)
    if "everyday" in options.names:
        header("Case", "Method", "Cost", "Error in limits", "In cov", "Warned")
        for name, case in EVERYDAY.items():
            row(name, *measure(case.make()))
