"""The defaults on families made to break them, against GHK and against exact or long-run answers.

"Misses" counts the seeds whose 95% interval excludes the reference without a warning.
"""

import warnings
from itertools import combinations

import numpy as np
from common import arguments, header, rmse, row
from scipy import special, stats
from scipy.spatial.distance import cdist

from orthantsk import GHKEstimator, OrthantProblem, SMCEstimator, datasets

inf = np.inf


def equicorrelated(d, rho, lower, upper=inf, df=None):
    problem = OrthantProblem((1 - rho) * np.eye(d) + rho, lower, upper, df=df)
    f, step = np.linspace(-12, 12, 6001, retstep=True)
    t = np.linspace(-14, 2.5, 331)[:, None] if df else np.zeros((1, 1))
    a, b = ((x * np.exp(t) - np.sqrt(rho) * f) / np.sqrt(1 - rho) for x in (lower, upper))
    with np.errstate(divide="ignore"):
        terms = d * np.log(special.ndtr(-a) - special.ndtr(-b)) + stats.norm.logpdf(f)
    if df:
        terms += stats.chi.logpdf(np.exp(t), df, scale=df**-0.5) + t + np.log(0.05)
    return problem, special.logsumexp(terms) + np.log(step)


def smooth_field(d, length, nugget, lower, upper=inf):
    x = np.linspace(0, 1, d)[:, None]
    cov = np.exp(-cdist(x, x, "sqeuclidean") / (2 * length**2)) + nugget * np.eye(d)
    return OrthantProblem(cov, lower, upper), None


def low_rank(d, rank, noise, centre):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((d, rank)) / np.sqrt(rank)
    return OrthantProblem(root @ root.T + noise * np.eye(d), rng.normal(centre, 0.3, d)), None


def all_pairs(groups, limit, df):
    rows = np.array([a - b for a, b in combinations(np.eye(groups), 2)])
    truth = stats.studentized_range.logcdf(limit, groups, df or inf)
    return OrthantProblem(rows @ rows.T, -limit, limit, df=df), truth


def ordered(d):
    rows = np.diff(np.eye(d), axis=0)
    return OrthantProblem.from_constraints(rows, np.eye(d), 0), -special.gammaln(d + 1)


def simplex(d):
    rows, size = np.vstack([np.eye(d), -np.ones(d)]), 1e-3
    truth = d * np.log(size / np.sqrt(2 * np.pi)) - special.gammaln(d + 1)
    return OrthantProblem.from_constraints(rows, np.eye(d), [0] * d + [-size]), truth


def bridge(d):
    """By cyclic symmetry, a Gaussian bridge stays positive with probability 1 / (d + 1)."""
    t = np.arange(1, d + 1)
    return OrthantProblem(np.minimum.outer(t, t) - np.outer(t, t) / (d + 1), 0), -np.log(d + 1)


def integrated_walk(d):
    root = np.tril(np.ones((d, d))) @ np.tril(np.ones((d, d)))
    return OrthantProblem(root @ root.T, 0), None


FAMILIES = {
    "near-one": lambda: equicorrelated(200, 0.5, -3.5, 3.5),
    "near-one-strong": lambda: equicorrelated(150, 0.9, -3, 3),
    "near-one-one-sided": lambda: equicorrelated(200, 0.7, -3),
    "near-one-student": lambda: equicorrelated(100, 0.5, -4, 4, df=10),
    "band": lambda: equicorrelated(100, 0.8, -1.5, 1.5),
    "redundant": lambda: equicorrelated(100, 0.99, 0),
    "redundant-tail": lambda: equicorrelated(100, 0.95, 4),
    "cauchy-tail": lambda: equicorrelated(50, 0.3, 20, df=1),
    "student-box": lambda: equicorrelated(50, 0.5, 1, 2, df=2),
    "smooth": lambda: smooth_field(100, 0.1, 1e-6, 0),
    "smooth-singular": lambda: smooth_field(100, 0.2, 0, 1),
    "smooth-band": lambda: smooth_field(200, 0.05, 0, -2.5, 2.5),
    "low-rank": lambda: low_rank(100, 5, 1e-4, -2),
    "polytope": lambda: low_rank(120, 40, 0, -0.8),
    "all-pairs": lambda: all_pairs(12, 4.5, 20),
    "all-pairs-tight": lambda: all_pairs(12, 0.5, None),
    "ordered": lambda: ordered(100),
    "simplex": lambda: simplex(30),
    "bridge": lambda: bridge(100),
    "integrated-walk": lambda: integrated_walk(100),
    "ar1-persistent": lambda: datasets.make_ar1(150, 0.95, 0, 25, return_log_prob=True),
    "ar1-negative": lambda: datasets.make_ar1(100, -0.9, return_log_prob=True),
}


def main():
    options = arguments(__doc__, FAMILIES, seeds=40)
    warnings.simplefilter("ignore")
    header("Family", "log P", "Tilt", "Error", "GHK error", "Warnings", "Misses")
    for name in options.names:
        problem, truth = FAMILIES[name]()
        ours = SMCEstimator(random_state=0).estimate([problem] * options.seeds)
        plain = GHKEstimator(random_state=0).score_samples([problem] * 10)
        if truth is None:
            long_run = SMCEstimator(n_particles=2**15, n_moves=2, random_state=1)
            truth = long_run.estimate(problem).log_prob
        low, high = ours.interval()
        row(
            name, f"{truth:.4f}", ours.tilt[0], f"{rmse(ours.log_prob, truth):.1e}",
            f"{rmse(plain, truth):.1e}", int((~ours.reliable).sum()),
            int((ours.reliable & ((truth < low) | (high < truth))).sum()),
        )  # fmt: skip


if __name__ == "__main__":
    main()
