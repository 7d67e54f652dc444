"""Random everyday problems, on which the defaults are tuned.

Each has a covariance of one of eight kinds, limits on one side or two, and a probability between
0.002 and 0.95. The command gives the geometric means of our error and time, beside SciPy's at about
as many points. Errors are the spread over seeds.
"""

import warnings

import numpy as np
from common import arguments, header, raw, row, scipy_prob, timed
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from orthantsk import GHKEstimator, OrthantProblem, SMCEstimator


def wishart(rng, d):
    root = rng.standard_normal((d, int(d * rng.uniform(1.2, 4)) + 1))
    return root @ root.T / root.shape[1] + rng.choice([0, rng.uniform(0, 1)])


def factors(rng, d):
    loadings = rng.normal(rng.uniform(0, 1), 0.7, (d, rng.integers(2, 6)))
    return loadings @ loadings.T + np.diag(rng.uniform(0.3, 2, d))


def field(rng, d):
    points = rng.random((d, rng.integers(2, 4)))
    distance = cdist(points, points) / rng.uniform(0.1, 0.8)
    return np.exp(-(distance ** rng.uniform(1, 2))) + rng.uniform(0.01, 0.3) * np.eye(d)


def curve(rng, d):
    """A smooth process on a line, with hardly any noise."""
    lags = np.linspace(0, rng.uniform(3, 25), d)
    smooth = 1 + lags + rng.choice([0, 1 / 3]) * lags**2
    return linalg.toeplitz(smooth * np.exp(-lags)) + 1e-6 * np.eye(d)


def panel(rng, d):
    """Several correlated series."""
    n_series = rng.integers(2, 5)
    times = np.arange(1, d // n_series + 2)
    memory = np.minimum.outer(times, times)
    if rng.random() < 0.5:
        memory = linalg.toeplitz(rng.uniform(0.3, 0.95) ** times)
    return np.kron(memory, wishart(rng, n_series))[:d, :d]


def differences(rng, d):
    """Of one alternative from each of the others."""
    leads = np.eye(d + 1)[0] - np.eye(d + 1)[1:]
    return leads @ wishart(rng, d + 1) @ leads.T


def contrasts(rng, d):
    """More of them than there are groups, so the matrix is singular."""
    n_groups = max(3, int(d * rng.uniform(0.2, 0.7)))
    weights = rng.standard_normal((d, n_groups)) * (rng.random((d, n_groups)) < 3 / n_groups)
    weights[np.arange(d), rng.integers(0, n_groups, d)] += 1
    return weights @ weights.T


def clusters(rng, d):
    labels = rng.integers(0, rng.integers(2, 8), d)
    return rng.uniform(0.2, 2) * (labels == labels[:, None]) + wishart(rng, d)


KINDS = {
    kind.__name__: kind
    for kind in (wishart, factors, field, curve, panel, differences, contrasts, clusters)
}


def problem(seed, kind, d=None, log_prob=None):
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    d = d or int(np.exp(rng.uniform(np.log(4), np.log(120))))
    cov = KINDS[kind](rng, d)
    sd, offsets = np.sqrt(cov.diagonal()), rng.normal(0, rng.choice([0, 0.3, 0.7]), d)
    df = float(np.exp(rng.uniform(np.log(3), np.log(100)))) if rng.random() < 0.25 else None
    two_sided = rng.random() < 0.35
    log_prob = log_prob or -np.exp(rng.uniform(np.log(0.05), np.log(6)))

    def at(level):
        upper = sd * (np.exp((level + offsets) / 3) if two_sided else level + offsets)
        return OrthantProblem(cov, -upper if two_sided else -np.inf, upper, df=df)

    def excess(level):
        rough = GHKEstimator(n_particles=256, n_repeats=2, random_state=0).estimate(at(level))
        return max(rough.log_prob, -1e3) - log_prob

    return at(optimize.brentq(excess, -15, 60, xtol=0.02))


def error_and_time(function, n_seeds):
    values, times = zip(*(timed(function, seed) for seed in range(n_seeds)))
    return np.std(values, ddof=1), np.median(times)


def compare(one, n_seeds):
    def ours(seed):
        return SMCEstimator(random_state=seed).estimate(one.cov, **raw(one)).log_prob

    def theirs(seed):
        return np.log(scipy_prob(one, seed))

    return *error_and_time(ours, n_seeds), *error_and_time(theirs, n_seeds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the search for a level passes through hopeless ones
    options = arguments(__doc__, KINDS, problems=10, seeds=10)
    header("Kind", "Error", "Time (s)", "SciPy's error", "SciPy's time (s)")
    for name in options.names:
        table = [compare(problem(k, name), options.seeds) for k in range(options.problems)]
        row(name, *np.exp(np.log(table).mean(axis=0)))
