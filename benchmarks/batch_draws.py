"""One draw for each row of a batch, against a loop of fits; then the means of a batch.

Every row has its own mean, under one random covariance. The loop's time is scaled up from a few
hundred rows. All times start from the raw arrays.
"""

from functools import partial

import numpy as np
from common import arguments, header, median_time, paired_times, row

from orthantsk import TruncatedMVTSampler

LOOPED = 300


def covariance(d, rng):
    root = rng.standard_normal((d, d + 2))
    cov = root @ root.T
    return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


def limits(kind, cov, mean, rng):
    """Signs that the model drew, as in a probit; or one orthant, whatever the mean."""
    if kind == "Probit signs":
        positive = mean + rng.multivariate_normal(np.zeros(len(cov)), cov, len(mean)) > 0
        return np.where(positive, 0, -np.inf), np.where(positive, np.inf, 0)
    return np.full(mean.shape, {"All above 0": 0, "All above 4": 4}[kind]), mean + np.inf


def fit(cov, lower, upper, mean, df):
    return TruncatedMVTSampler(random_state=0).fit(cov, lower=lower, upper=upper, mean=mean, df=df)


def in_a_batch(*problem):
    return fit(*problem).sample(1)


def in_a_loop(cov, lower, upper, mean, df):
    return [fit(cov, lower[k], upper[k], mean[k], df).sample(1) for k in range(LOOPED)]


def draws(n, rng):
    header("Limits", "Law", "Batch (s)", "Loop (s)", "Ratio")
    cov, mean = covariance(5, rng), rng.standard_normal((n, 5))
    for df in (None, 5):
        for kind in ("Probit signs", "All above 0", "All above 4"):
            problem = cov, *limits(kind, cov, mean, rng), mean, df
            both = partial(in_a_batch, *problem), partial(in_a_loop, *problem)
            batch, loop = paired_times(*both, rounds=3 if df else 5)
            loop *= n / LOOPED
            row(kind, f"df = {df}" if df else "Normal", batch, loop, loop / batch)


def means(*problem):
    return fit(*problem).mean_std_error_


def moments(rng, n=1000):
    header("Means of a batch", "Time for a row (µs)", "Largest std. error")
    one_factor = (np.eye(5) + 1) / 2
    cases = {"d = 3": covariance(3, rng), "d = 5, one factor": one_factor}
    for name, cov in (cases | {"d = 5, unstructured": covariance(5, rng)}).items():
        mean = rng.standard_normal((n, len(cov)))
        problem = cov, *limits("Probit signs", cov, mean, rng), mean, None
        row(name, 1e6 * median_time(means, *problem) / n, f"{means(*problem).max():.1e}")


if __name__ == "__main__":
    options = arguments(__doc__, rows=100_000, seed=0)
    rng = np.random.default_rng(options.seed)
    draws(options.rows, rng)
    moments(rng)
