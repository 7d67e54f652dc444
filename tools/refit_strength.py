"""Refit the constants of `Balance`, which sets the strength of the EP sites, to random problems.

For each problem it measures the error at a grid of strengths. It then fits the constants on half of
the problems, and reports on the other half how far each rule is from the best strength.
"""

import argparse
import warnings
from unittest import mock

import joblib
import numpy as np
from scipy import linalg, optimize

from orthantsk import OrthantProblem, SMCEstimator
from orthantsk._engine.methods.sequential.proposal.strength import Balance

STRENGTHS = np.linspace(0, 1, 11)
N_REPEATS = 48


def random_covariance(rng, d):
    kind = rng.choice(["factors", "wishart", "field", "chain"])
    if kind == "factors":
        loadings = rng.normal(rng.uniform(0, 1.5), 1, (d, rng.integers(1, 5)))
        return loadings @ loadings.T + np.diag(rng.uniform(0.1, 2, d))
    if kind == "wishart":
        root = rng.standard_normal((d, int(d * rng.uniform(1.1, 3)) + 1))
        return root @ root.T
    if kind == "field":
        points = rng.random((d, 2))
        distances = np.linalg.norm(points[:, None] - points, axis=2) / rng.uniform(0.05, 1)
        return np.exp(-(distances ** rng.choice([1, 2]))) + rng.uniform(0.01, 0.3) * np.eye(d)
    return linalg.toeplitz(rng.uniform(-0.9, 0.99) ** np.arange(d)) + 1e-3 * np.eye(d)


def random_problem(rng):
    d = int(np.exp(rng.uniform(np.log(4), np.log(120))))
    cov = random_covariance(rng, d)
    lower = rng.normal(rng.uniform(-2, 1.5), rng.choice([0, 0.5, 1]), d)
    upper = lower + (np.inf if rng.random() < 0.6 else rng.uniform(1, 5))
    sd = np.sqrt(np.diag(cov))
    return OrthantProblem(cov, lower * sd, upper * sd)


def measure(seed):
    """`shared`, `cost` and the log error of a run at each strength; None if no sites are used."""
    problem, seen, runs = random_problem(np.random.default_rng(seed)), [], []
    estimator = SMCEstimator(tilt="ep", n_particles=512, n_repeats=N_REPEATS, random_state=seed)
    for strength in STRENGTHS:

        def fixed(balance, shared, cost, log_prob, strength=strength):
            seen.append((shared[0], cost[0]))
            return np.array([strength])

        with mock.patch.object(Balance, "safe_strength", fixed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = estimator.estimate(problem)
        if result.tilt != "ep":
            return None
        runs.append(result.repeats)
    # Heavy-tailed weights look calm but lie low, so errors are taken about the best runs' mean.
    runs = np.array(runs)
    truth = runs[runs.std(axis=1).argmin()].mean()
    return *seen[0], *np.log(np.mean((runs - truth) ** 2, axis=1)) / 2


def regret(balance, table):
    """The geometric mean of the error under this rule, over that at the best strength."""
    strengths, errors = balance.strength(table[:, 0], table[:, 1]), table[:, 2:]
    reached = [np.interp(s, STRENGTHS, own) for s, own in zip(strengths, errors)]
    return float(np.exp(np.mean(reached - errors.min(axis=1))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    seeds = range(parser.parse_args().problems)
    rows = joblib.Parallel(-1)(joblib.delayed(measure)(seed) for seed in seeds)
    table = np.array([row for row in rows if row is not None])
    fitting, held_out = table[::2], table[1::2]

    def loss(logs):
        return regret(Balance(*np.exp(logs)), fitting)

    best = optimize.minimize(loss, np.log(Balance()), method="Nelder-Mead").x
    print(f"{len(fitting)} problems to fit, and {len(held_out)} held out. Error over the best:")
    for balance in (Balance(), Balance(*np.exp(best).round(2).tolist())):
        print(f"{regret(balance, fitting):.3f} and {regret(balance, held_out):.3f} for {balance}")


if __name__ == "__main__":
    main()
