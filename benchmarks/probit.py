"""Batches against SciPy, the Travel mode fit against pybhatlib, and unstructured fits."""

import runpy
from pathlib import Path

import numpy as np
from common import arguments, header, in_new_process, median_time, rmse, row, scipy_prob, timed

from orthantsk import (
    GHKEstimator,
    MultinomialProbit,
    MultivariateProbit,
    OrthantProblem,
    SMCEstimator,
)


def batch():
    """SciPy runs on the first 200 rows. Ours takes the fewest points that match its error."""
    rng, n, d, probe = np.random.default_rng(0), 10_000, 10, 200
    root = rng.standard_normal((d, 2 * d))
    cov = root @ root.T / (2 * d)
    lower = rng.normal(-0.3, 0.8, (n, d))
    truth = SMCEstimator(n_particles=2**13, random_state=1).score_samples(cov, lower=lower[:probe])
    rows = [OrthantProblem(cov, a) for a in lower[:probe]]
    header(
        "SciPy points",
        "Its error",
        "Its time (s)",
        "Our points",
        "Our error",
        "Our time (s)",
        "Ratio",
    )
    for maxpts in (1000, 10_000):
        probs, seconds = timed(lambda m: [scipy_prob(p, i, m) for i, p in enumerate(rows)], maxpts)
        goal, theirs = rmse(np.log(probs), truth), seconds * n / probe
        for points in np.outer(2 ** np.arange(2, 13), [4, 5, 6]).ravel():
            estimator = GHKEstimator(tilt="auto", n_particles=int(points), n_repeats=1)
            found = [
                estimator.set_params(random_state=s).score_samples(cov, lower=lower[:probe])
                for s in range(10)
            ]
            if rmse(found, truth) <= goal:
                break
        ours = timed(estimator.estimate, cov, lower=lower)[1]
        row(maxpts, goal, theirs, points, rmse(found, truth), ours, theirs / ours)


def bhat(X, y):
    from pybhatlib.models.mnp import MNPControl, MNPModel

    modes = ["air", "train", "bus", "car"]
    table = X.assign(**{mode: (y == mode).astype(int) for mode in modes})
    spec = {name: {mode: f"{name}_{mode}" for mode in modes} for name in ("gcost", "wait")}
    for name, column in (("constant", "uno"), ("income", "income")):
        for own in modes[1:]:
            spec[f"{name}_{own}"] = {mode: column if mode == own else "sero" for mode in modes}
    control = MNPControl(iid=False, verbose=0)
    return MNPModel(data=table.reset_index(), alternatives=modes, spec=spec, control=control).fit()


def travel():
    X, y, shared = runpy.run_path(Path(__file__).parents[1] / "examples/_data.py")["travel_mode"]()
    model = MultinomialProbit(shared=shared, base="air", scale_by="train", random_state=0)
    ours = median_time(model.fit, X, y, budget=4)
    header("Travel mode, log-likelihood", "Time (s)", "pybhatlib (s)", "Ratio")
    try:
        theirs = median_time(bhat, X, y, budget=15)
    except ImportError:
        theirs = np.nan
    row(f"{model.log_likelihood_:.4f}", ours, theirs, theirs / ours)


def six_outcomes():
    """An unstructured fit of 5,000 rows. This part runs under release 0.2.0 too."""
    rng = np.random.default_rng(0)
    corr, X = 0.3 + 0.7 * np.corrcoef(rng.standard_normal((6, 14))), rng.standard_normal((5000, 3))
    y = MultivariateProbit.from_params(rng.normal(0, 0.5, (6, 3)), 0, corr).sample(X, 0)
    header("`cov_type`", "Time (s)", "Iterations", "Error of the log-likelihood")
    for cov_type in ("auto", "hessian", "opg"):
        model = MultivariateProbit(cov_type=cov_type, random_state=0)
        seconds = median_time(model.fit, X, y, budget=8)
        row(f"{cov_type}: {model.cov_type_}", seconds, model.n_iter_, model.log_likelihood_error_)


def large_fit(n):
    rng = np.random.default_rng(0)
    coef, corr = rng.normal(0, 0.2, (10, 20)), 0.6 * np.eye(10) + 0.4
    X = rng.standard_normal((n, 20))
    y = MultivariateProbit.from_params(coef, 0, corr).sample(X, 0)
    model, seconds = timed(MultivariateProbit(random_state=0).fit, X, y)
    return seconds, model.n_iter_, rmse(model.coef_, coef), rmse(model.correlation_, corr)


def large():
    header(
        "Rows",
        "Time (s)",
        "Iterations",
        "Error in coef",
        "Error in correlation",
        "Process peak (MB)",
    )
    for n in (10_000, 100_000):
        found, _, peak = in_new_process(large_fit, n)
        row(f"{n:,}", *found, peak / 1e6)


PARTS = {"batch": batch, "travel": travel, "six": six_outcomes, "large": large}

if __name__ == "__main__":
    for part in arguments(__doc__, PARTS).names:
        PARTS[part]()
