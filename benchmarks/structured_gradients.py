"""The cost of a gradient in a structure's own arguments, and its growth with the dimension.

Each row runs in a new process. Its times are CPU seconds, and its memory is the rise in that
process's peak. `errors` compares simulated derivatives with exact ones, on chains and factors.
"""

import time
import warnings

import numpy as np
from common import arguments, header, in_new_process, row
from scipy import sparse
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from orthantsk import AutoEstimator, OrthantProblem, QuadratureEstimator, SMCEstimator


def chain(d, **others):
    return OrthantProblem.from_markov(0.7, np.ones(d), **others), ["coef", "scale"]


def lattice(d, **others):
    side = round(d**0.5)
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    precision = sparse.kronsum(line, line) + 0.1 * sparse.eye_array(side**2)
    return OrthantProblem.from_precision(precision, **others), ["precision"]


def kernel(d, **others):
    function = ConstantKernel() * Matern(0.1, nu=1.5) + WhiteKernel(0.01)
    points = np.random.default_rng(0).random((d, 2))
    return OrthantProblem.from_kernel(function, points, **others), ["theta", "nugget"]


def factors(d, rank, **others):
    loadings = np.random.default_rng(0).normal(0, 0.3, (d, rank)) + 0.5 * np.eye(1, rank)
    return OrthantProblem.from_factors(loadings, 1.0, **others), ["loadings", "noise"]


CASES = {
    "chain": (chain, 100_000, {"lower": 0}),
    "student-chain": (chain, 100_000, {"lower": 0, "df": 5}),
    "precision": (lattice, 40_000, {"lower": -2.02, "upper": 2.02}),
    "kernel": (kernel, 20_000, {"upper": 2.5}),
    "kernel-orthant": (kernel, 20_000, {"lower": 0}),
    "kernel-near-one": (kernel, 20_000, {"upper": 5}),
    "one-factor": (factors, 100_000, {"rank": 1, "upper": 3}),
    "five-factors": (factors, 100_000, {"rank": 5, "upper": 3}),
}


def measure(make, d, options):
    """The value's method and time, and the gradient's time."""
    (problem, names), estimator = make(d, **options), AutoEstimator(random_state=0)
    with warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        method = estimator.estimate(problem).method
        middle = time.process_time()
        estimator.gradient(problem, wrt=[*names, "mean", "lower", "upper"])
    return method, middle - start, time.process_time() - middle


def costs(names, shrink):
    header("Case", "d", "Method", "Value (s)", "Gradient (s)", "In values", "Memory (MB)")
    for name in names:
        make, largest, options = CASES[name]
        for d in (largest // (4 * shrink), largest // shrink):
            (method, value, gradient), rise, _ = in_new_process(measure, make, d, options)
            row(name, f"{d:,}", method, value, gradient, gradient / value, rise / 1e6)


def random_problem(rng, kind):
    d = int(rng.integers(50, 300))
    if rng.random() < 0.5:
        own = {"coef": rng.uniform(rng.choice([-1, 0.9]), 1, d), "scale": rng.lognormal(0, 0.3, d)}
        make = OrthantProblem.from_markov
    else:
        own = {"loadings": rng.normal(0, 0.7, (d, 2)), "noise": rng.lognormal(0, 0.5, d)}
        make = OrthantProblem.from_factors
    gaussian = make(**own)._event().gaussian
    sd, z = gaussian.deviations()[0, gaussian.coordinates], rng.normal(size=d)
    lower, upper = BOXES[kind](z)
    return make(**own, lower=lower * sd, upper=upper * sd), [*own, "mean"]


BOXES = {
    "two-sided": lambda z: (0.3 * z - 1, 0.3 * z + 1),
    "tail": lambda z: (4 + z, np.inf),
    "moderate": lambda z: (-np.inf, 2.5 + 0.2 * z),
    "near one": lambda z: (-np.inf, 5 + 0.2 * z),
}


def errors(n_problems):
    header("Limits", "Derivatives", "Within 2 errors", "Within 4", "Median largest error", "Warned")
    for kind in BOXES:
        rng, misses, shares, n_warned = np.random.default_rng(0), [], [], 0
        for seed in range(n_problems):
            problem, names = random_problem(rng, kind)
            right = QuadratureEstimator().gradient(problem, wrt=names)
            with warnings.catch_warnings(action="ignore"):
                found = SMCEstimator(random_state=seed).gradient(problem, wrt=names)
            n_warned += not found.reliable
            for name in names:
                error = np.hypot(found.std_errors[name], right.std_errors[name])
                miss = np.abs(found.derivatives[name] - right.derivatives[name])
                misses.append(miss[error > 0] / error[error > 0])
                shares.append(error.max() / np.abs(right.derivatives[name]).max())
        z = np.concatenate(misses)
        row(kind, f"{len(z):,}", np.mean(z < 2), np.mean(z < 4), np.median(shares), n_warned)


def main():
    given = arguments(__doc__, [*CASES, "errors"], shrink=1, problems=20)
    if names := [name for name in given.names if name != "errors"]:
        costs(names, given.shrink)
    if "errors" in given.names:
        errors(given.problems)


if __name__ == "__main__":
    main()
