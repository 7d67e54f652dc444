"""The noncentral Student: its cost beside the central one, and its errors on random problems.

The problems have one factor, so a sum over that and the scale gives the answer. They are stated as
matrices, which `SMCEstimator` simulates and `QuadratureEstimator` recognises.
"""

import warnings
from functools import partial

import numpy as np
from common import arguments, header, paired_times, row
from scipy import special, stats

from orthantsk import OrthantProblem, QuadratureEstimator, SMCEstimator


def draw_problem(rng):
    d, df = int(rng.choice([4, 8, 16, 32])), float(np.exp(rng.uniform(np.log(2), np.log(200))))
    loadings = rng.uniform(rng.choice([-0.9, 0.3]), 0.9, d)
    shift = rng.uniform(0, rng.choice([1, 4]), d)
    upper = np.full(d, rng.uniform(1, 6))
    lower = -upper if rng.random() < 0.5 else np.full(d, -np.inf)
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return OrthantProblem(cov, lower, upper, df=df, noncentrality=shift), loadings


def exact_prob(problem, loadings):
    factor, t = np.linspace(-12, 12, 601), np.linspace(-18, 2.5, 1026)
    df, noise, total = problem.df, np.sqrt(1 - loadings**2), 0.0
    centre = problem.noncentrality + factor[:, None] * loadings
    for r, density in zip(np.exp(t), stats.chi.pdf(np.exp(t), df, scale=df**-0.5)):
        if density * r > 1e-40:
            low, high = ((x * r - centre) / noise for x in (problem.lower, problem.upper))
            masses = special.ndtr(high) - special.ndtr(low)
            total += density * r * stats.norm.pdf(factor) @ masses.prod(axis=1)
    return total * (factor[1] - factor[0]) * (t[1] - t[0])


def errors(seeds):
    covered, misses, warned, exact_errors, truths = [], [], [], [], []
    for seed in seeds:
        problem, loadings = draw_problem(np.random.default_rng(seed))
        truth = np.log(exact_prob(problem, loadings))
        with warnings.catch_warnings(action="ignore"):
            found = SMCEstimator(random_state=seed).estimate(problem)
        low, high = found.interval()
        covered.append(low <= truth <= high), warned.append(not found.reliable)
        misses.append(abs(found.log_prob - truth) / found.std_error), truths.append(truth)
        exact_errors.append(abs(QuadratureEstimator().estimate(problem).log_prob - truth))
    header("Problems", "log P", "Covered", "Warned", "Largest miss", "Largest error by quadrature")
    shares = f"{np.mean(covered):.1%}", f"{np.mean(warned):.1%}"
    span = f"{min(truths):.3g} to {max(truths):.1g}"
    row(len(seeds), span, *shares, float(max(misses)), f"{max(exact_errors):.1e}")


def costs():
    header("Dimensions, df = 10", "Time (ms)", "Over the central time")
    for d in (3, 10, 100):
        root = np.random.default_rng(d).standard_normal((d, d + 2))
        estimate = partial(SMCEstimator(random_state=0).estimate, root @ root.T / d, df=10, upper=3)
        own, central = paired_times(partial(estimate, noncentrality=1), partial(estimate, mean=1))
        row(d, 1e3 * own, own / central)


if __name__ == "__main__":
    options = arguments(__doc__, first_seed=0, problems=300)
    errors(range(options.first_seed, options.first_seed + options.problems))
    costs()
