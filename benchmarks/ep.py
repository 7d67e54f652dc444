"""EP's error beside its error figure, and what `AutoEstimator` makes of it under a loose `rtol`.

The everyday kinds are judged by a long simulation. The calibration's families have exact answers,
and include those that EP does worst on: correlations up to 0.999, and P near 1.
"""

import warnings
from collections import defaultdict

import joblib
import numpy as np
import random_problems
from calibration import CACHE, cached_draw
from common import arguments, header, row

from orthantsk import AutoEstimator, EPEstimator, SMCEstimator

RTOLS = 1e-1, 1e-2, 1e-3
LARGEST = 500


def everyday(seed):
    kind = list(random_problems.KINDS)[seed % len(random_problems.KINDS)]
    problem = random_problems.problem(seed, kind)
    truth = SMCEstimator(n_particles=2**14, random_state=0).estimate(problem)
    return kind, problem, truth.log_prob, 3 * truth.std_error


def with_an_exact_answer(seed):
    drawn = cached_draw(seed, CACHE)
    return drawn.recipe.family, drawn.problem(), drawn.answer.log_prob, drawn.answer.log_prob_error


def trial(make, seed):
    """The kind, EP's error, its figure and whether it warned, then the error under each rtol."""
    warnings.simplefilter("ignore")
    kind, problem, truth, slack = make(seed)
    if problem.dim > LARGEST:
        return None

    def error(found):
        return max(abs(found.log_prob - truth) - slack, 0) if found.method == "ep" else np.nan

    found = EPEstimator().estimate(problem)
    loose = [AutoEstimator(rtol=rtol, max_points=10**4).estimate(problem) for rtol in RTOLS]
    return kind, [error(found), found.std_error, not found.reliable, *map(error, loose)]


def main():
    options = arguments(__doc__, problems=1000, first_seed=500_000, jobs=-1)
    seeds = range(options.first_seed, options.first_seed + options.problems)
    makers = everyday, with_an_exact_answer
    tasks = (joblib.delayed(trial)(make, seed) for make in makers for seed in seeds)
    groups = defaultdict(list)
    for kind, figures in filter(None, joblib.Parallel(options.jobs)(tasks)):
        groups["All"].append(figures)
        groups[kind].append(figures)
    header("Kind", "Problems", "Warned", "Median figure", "Error over figure", "Largest ratio")
    for kind, table in groups.items():
        error, figure, warned = np.transpose(table)[:3]
        ratios = (error / figure)[warned == 0]
        shares = f"{warned.mean():.1%}", f"{np.mean(ratios > 1):.1%}"
        row(kind, len(table), shares[0], np.median(figure), shares[1], np.nanmax(ratios))
    header("`rtol`", "Problems given to EP", "Largest error over `rtol`")
    for rtol, errors in zip(RTOLS, np.transpose(groups["All"])[3:]):
        row(rtol, np.count_nonzero(~np.isnan(errors)), np.nanmax(errors) / rtol)


if __name__ == "__main__":
    main()
