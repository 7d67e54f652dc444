"""Ten everyday problems, with a long-run value of log P and the best peer on each.

A peer's error is the root mean square in log P over 10 seeds at 50,000 points. Its time is a
multiple of SciPy's at 10,000 points on the same problem. The peers are those of `cases.py` and
R's pedmod 0.2.5, built with R's default flags, which has no Student. Its call was
`mvndst(minvls=50000, maxvls=50000, abs_eps=0, rel_eps=0, use_aprx=TRUE, n_sequences=1)`.
These problems are for checking: settings are tuned on `random_problems.py`.
"""

from functools import partial
from itertools import combinations

import numpy as np
from cases import Case
from sklearn.gaussian_process.kernels import Matern

from orthantsk import OrthantProblem


def sample_correlation(rng, d):
    return np.corrcoef(rng.standard_normal((d, 2 * d)))


def random_walk(n):
    """The covariance of Brownian motion at n even times up to 1."""
    times = np.arange(1, n + 1) / n
    return np.minimum(times, times[:, None])


def unit_diagonal(cov):
    sd = np.sqrt(cov.diagonal())
    return cov / sd / sd[:, None]


def choice(n_alternatives):
    """The chance of the first alternative in a multinomial probit."""
    rng = np.random.default_rng(0)
    errors = sample_correlation(rng, n_alternatives)
    utility = 0.5 * rng.standard_normal(n_alternatives)
    leads = np.eye(n_alternatives)[0] - np.eye(n_alternatives)[1:]
    return OrthantProblem(leads @ errors @ leads.T, lower=utility[1:] - utility[0])


def trial():
    """The type II error of a trial with three looks at two endpoints."""
    root_time = np.sqrt([1 / 3, 2 / 3, 1])[:, None]
    upper = 2.3 / root_time - root_time * [2.5, 2.0]
    cov = np.kron(unit_diagonal(random_walk(3)), [[1, 0.4], [0.4, 1]])
    return OrthantProblem(cov, upper=upper.ravel())


def all_pairs():
    """Tukey's test on six groups of unequal size. The rank is 5."""
    sizes = np.array([5, 8, 12, 15, 20, 30])
    contrasts = np.array([first - second for first, second in combinations(np.eye(6), 2)])
    return OrthantProblem(unit_diagonal(contrasts / sizes @ contrasts.T), -2.7, 2.7, df=84)


def wishart():
    rng = np.random.default_rng(0)
    cov = sample_correlation(rng, 15)
    return OrthantProblem(cov, upper=rng.normal(1, 0.7, 15))


def traits():
    """The likelihood of one row of a multivariate probit."""
    rng = np.random.default_rng(0)
    cov = 0.25 + 0.75 * sample_correlation(rng, 25)
    threshold = -rng.normal(-0.5, 0.7, 25)
    above = np.linalg.cholesky(cov) @ rng.standard_normal(25) > threshold
    lower, upper = np.where(above, threshold, -np.inf), np.where(above, np.inf, threshold)
    return OrthantProblem(cov, lower, upper)


def basket():
    """Three assets stay above a barrier on twelve dates."""
    assets = 0.5 + 0.5 * sample_correlation(np.random.default_rng(0), 3)
    return OrthantProblem(np.kron(random_walk(12), assets), lower=-1.1)


def portfolio():
    """None of 40 borrowers in four sectors defaults, under a Student copula."""
    rng = np.random.default_rng(0)
    same_sector = np.tile(np.eye(4), (10, 10))
    cov = 0.2 + 0.3 * same_sector + 0.5 * sample_correlation(rng, 40)
    return OrthantProblem(cov, lower=rng.uniform(-3.5, -2, 40), df=4)


def band():
    """A simultaneous band for a Gaussian process on 50 points, after 12 noisy observations."""
    kernel = Matern(0.15, nu=1.5)
    grid, seen = np.linspace(0, 1, 50)[:, None], np.random.default_rng(0).random((12, 1))
    gain = np.linalg.solve(kernel(seen) + 0.1 * np.eye(12), kernel(seen, grid))
    cov = kernel(grid) - kernel(grid, seen) @ gain
    half_width = 2.8 * np.sqrt(cov.diagonal())
    return OrthantProblem(cov, -half_width, half_width)


def field():
    """A noisy field stays below a threshold at 100 scattered sites."""
    sites = np.random.default_rng(0).random((100, 2))
    return OrthantProblem(Matern(0.2, nu=1.5)(sites) + 0.05 * np.eye(100), upper=1.5)


EVERYDAY = {
    "choice-4": Case(partial(choice, 5), -1.015308572, 1.3e-07, "pedmod", 4.746e-07, 1.017),
    "trial-6": Case(trial, -1.157604295, 1.5e-07, "pedmod", 2.153e-06, 0.602),
    "choice-11": Case(partial(choice, 12), -3.602483782, 5.1e-06, "pedmod", 2.369e-05, 1.934),
    "all-pairs-15": Case(all_pairs, -0.084748331, 3.9e-06, "mvtnorm", 8.383e-05, 1.973),
    "wishart-15": Case(wishart, -3.585860294, 5.1e-06, "pedmod", 1.977e-05, 1.424),
    "traits-25": Case(traits, -16.399135397, 1.2e-05, "pedmod", 2.364e-04, 1.950),
    "basket-36": Case(basket, -0.565480549, 3.9e-05, "pedmod", 1.664e-04, 1.378),
    "portfolio-40": Case(portfolio, -0.341428892, 2.1e-05, "SciPy", 8.700e-05, 4.138),
    "band-50": Case(band, -0.133400764, 5.4e-05, "SciPy", 2.174e-04, 4.680),
    "field-100": Case(field, -2.060092245, 1.5e-04, "pedmod", 7.951e-04, 2.148),
}
