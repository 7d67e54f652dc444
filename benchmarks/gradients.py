"""How often the derivatives' errors cover the truth, on random one-factor problems."""

import warnings

import numpy as np
from common import arguments, header, row
from exact_gradients import NAMES, factor_covariance, factor_gradient
from scipy import stats

from orthantsk import SMCEstimator


def everyday_limits(rng, d, df):
    lower = rng.normal(rng.uniform(-2.5, 0.5), 1, d)
    return lower, np.where(rng.random(d) < 0.3, lower + rng.uniform(0.5, 5, d), np.inf)


def near_one_limits(rng, d, df):
    tail = 10 ** -np.exp(rng.uniform(np.log(1.5), np.log(12 if df else 290))) / d
    limit = (stats.t(df) if df else stats.norm).isf(tail)
    upper = limit + rng.uniform(0, rng.choice([0, 1]), d) * (limit / 5 if df else 1 / limit)
    return (-upper if rng.random() < 0.5 else np.full(d, -np.inf)), upper


def random_problem(rng, limits, largest_rho):
    df = rng.choice([2.0, 5.0, 30.0]) if rng.random() < 0.25 else None
    d = int(np.exp(rng.uniform(np.log(3), np.log(15 if df else 100))))
    rho = 1 - (1 - largest_rho) ** rng.uniform(0.05, 1)
    loading = np.sqrt(1 - (1 - rho) ** rng.uniform(rng.choice([0.3, 1]), 1, d))
    if rho < 0.9 or limits is near_one_limits:  # opposed twins would leave almost no probability
        loading *= rng.choice([1, rng.choice([1, -1])], d)
    return loading, *limits(rng, d, df), df


FAMILIES = {
    "everyday": (everyday_limits, 0.9, {}),
    "few-points": (everyday_limits, 0.9, {"n_particles": 64, "n_repeats": 4}),
    "one-repeat": (everyday_limits, 0.9, {"n_repeats": 1}),
    "correlated": (everyday_limits, 0.9999, {}),
    "near-one": (near_one_limits, 0.999, {}),
    "everyday-untilted": (everyday_limits, 0.9, {"tilt": None}),
    "near-one-untilted": (near_one_limits, 0.999, {"tilt": None}),
}


def misses(found, truth):
    """Each derivative's distance from the truth, in standard errors."""
    distances = []
    for name in NAMES:
        # The sums themselves are good to about this.
        slack = 1e-9 * np.abs(truth[name]).max() + 1e-300
        error, present = getattr(found, f"{name}_std_error") + slack, truth[name] != 0
        distances.append((np.abs(getattr(found, name) - truth[name]) / error)[present])
    return np.concatenate(distances)


def relative_error(found, truth, *names):
    worst = max(np.abs(getattr(found, name) - truth[name]).max() for name in names)
    return worst / max(np.abs(truth[name]).max() for name in names)


def family(name, n_problems, seed):
    limits, largest_rho, options = FAMILIES[name]
    rng, quiet = np.random.default_rng(seed), []
    for _ in range(n_problems):
        loading, lower, upper, df = random_problem(rng, limits, largest_rho)
        estimator = SMCEstimator(random_state=rng, **options)
        found = estimator.gradient(factor_covariance(loading), lower=lower, upper=upper, df=df)
        if found.reliable:
            truth = factor_gradient(loading, lower, upper, df)
            distance = misses(found, truth)
            grad_limits = relative_error(found, truth, "lower", "upper")
            grad_cov = relative_error(found, truth, "cov")
            quiet.append([np.mean(distance < 2.262), distance.max(), grad_limits, grad_cov])
    covered, worst, grad_limits, grad_cov = np.reshape(quiet or [np.nan] * 4, (-1, 4)).T
    errors = (f"{np.median(x):.2g}, {x.max():.2g}" for x in (grad_limits, grad_cov))
    row(name, n_problems - len(quiet), covered.mean(), worst.max(), *errors)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = arguments(__doc__, FAMILIES, problems=100, seed=0)
    header("Family", "Warned", "Within 2.26 errors", "Worst miss", "Error in limits", "In cov")
    for name in given.names:
        family(name, given.problems, given.seed)
