"""Quick calls in a few dimensions, in units of one call of SciPy's bivariate normal `cdf`.

Each row is the median over random sample correlations and limits.
"""

import common  # noqa: F401 (it puts the exact answers on the path)
import exact
import numpy as np
from common import arguments, header, median_time, paired_times, row
from exact_gradients import factor_covariance
from scipy import stats

import orthantsk
from orthantsk import AutoEstimator, QuadratureEstimator, SMCEstimator

N_ROWS = 2000
AUTO, QUADRATURE = AutoEstimator(random_state=0), QuadratureEstimator()
SIMULATION = SMCEstimator(random_state=0)


def unit():
    stats.multivariate_normal.cdf([0.3, 0.5], cov=[[1, 0.5], [0.5, 1]])


def problem(seed, d, n_rows=None):
    rng = np.random.default_rng([seed, d])
    cov = np.corrcoef(rng.standard_normal((d, 2 * d + 2)))
    return cov, rng.normal(1, 0.7, (n_rows, d) if n_rows else d)


def value(cov, upper):
    return orthantsk.cdf(upper, cov=cov)


def rough(cov, upper):
    return orthantsk.cdf(upper, cov=cov, rtol=1e-2)


def gradient(cov, upper):
    return AUTO.gradient(cov, upper=upper)


def calls(n_problems):
    header("Task", "d", "Time (µs)", "Units", "Most units", "Methods", "Largest error bound")
    tasks = [("`cdf`", value, 5, None), ("`gradient`", gradient, 6, None)]
    tasks += [("`cdf`, `rtol=1e-2`", rough, d, None) for d in (10, 20)]
    tasks += [("A row of a batch", value, d, N_ROWS) for d in (4, 6, 8)]
    for label, task, d, n_rows in tasks:
        times, methods, errors = [], set(), []
        for seed in range(n_problems):
            cov, upper = problem(seed, d, n_rows)
            ours, theirs = paired_times(lambda: task(cov, upper), unit, rounds=3, budget=0.02)  # noqa: B023
            times.append(np.array([1e6 * ours, ours / theirs]) / (n_rows or 1))
            estimator = AutoEstimator(rtol=1e-2 if task is rough else None, random_state=0)
            found = estimator.estimate(cov, upper=upper)
            methods.update(np.ravel(found.method).tolist())
            errors.append(np.quantile(found.std_error, 0.99))
        figures = *np.median(times, axis=0), np.max(times, axis=0)[1]
        row(label, d, *figures, ", ".join(sorted(methods)), max(errors))


def sizes(n_problems):
    """What `AutoEstimator` chooses, beside the time of each choice."""
    header("Limits", "d", "Faces (ms)", "Error bound", "Simulation (ms)", "Error", "Default")
    for sides, d in [(1, d) for d in (8, 10, 12, 14, 16)] + [(2, d) for d in (4, 6, 8, 10)]:
        table = []
        for seed in range(min(n_problems, 5)):
            cov, upper = problem(seed, d)
            box = orthantsk.OrthantProblem(cov, upper - 3 if sides == 2 else -np.inf, upper)
            for estimator in (QUADRATURE, SIMULATION):
                seconds = median_time(estimator.estimate, box, budget=0.2)
                table += [1e3 * seconds, estimator.estimate(box).std_error]
        figures = np.median(np.reshape(table, (-1, 4)), axis=0)
        row(["One side", "Two sides"][sides - 1], d, *figures, AUTO.estimate(box).method)


def awkward_box(rng):
    """One factor with noise variances down to 1e-6, and narrow, remote or opposed limits."""
    d = rng.integers(4, 9)
    noise = 10 ** rng.uniform(rng.choice([-6, -3, -1, -0.3]), 0, d)
    loading = np.sqrt(1 - noise) * rng.choice([-1, 1, 1], d)
    centre = loading * rng.normal(0, rng.choice([1, 3])) + rng.normal(0, np.sqrt(noise))
    if rng.random() < 0.4:
        centre = rng.normal(0, rng.choice([0.5, 2]), d)
    reach = 10 ** rng.uniform(rng.choice([-5, -1, 0]), 1, (2, d)) + rng.choice([0, 0, 0, 3, 12])
    kind = rng.integers(0, rng.choice([2, 3]), d)
    lower = np.where(kind == 0, -np.inf, centre - reach[0])
    return loading, lower, np.where(kind == 1, np.inf, centre + reach[1])


def bounds(n_problems):
    """The error of the smaller of P and 1 - P. The kernel is called, as "factors" would answer."""
    from orthantsk._kernels.all_faces import AllFaces

    rng, ratios = np.random.default_rng(0), {1e-10: [], 1e-6: [], 1e-3: []}
    for _ in range(1000 * n_problems):
        loading, lower, upper = awkward_box(rng)
        truth = exact.one_factor(loading, lower, upper)
        wanted = min(truth.log_prob, truth.log_complement)
        limits, corr = (lower[None], upper[None], (upper - lower)[None]), factor_covariance(loading)
        for goal, found in ratios.items():
            kernel = AllFaces(limits, corr[None], goal, max(goal, 1e-6), 1e7, lambda: None)
            log_prob, bound = kernel.log_probs(np.ones((1, 1)), wanted < truth.log_prob).ravel()
            if bound <= max(goal, 1e-6):
                found.append((abs(log_prob - wanted) - 2 * truth.error) / bound)
    header("`rtol`", "Problems", "Answered", "Error over bound", "Largest ratio")
    for goal, found in ratios.items():
        answered, n_over = len(found) / (1000 * n_problems), sum(x > 1 for x in found)
        row(goal, 1000 * n_problems, f"{answered:.0%}", n_over, max(found))


PARTS = {"calls": calls, "sizes": sizes, "bounds": bounds}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS, problems=20)
    for part in options.names:
        PARTS[part](options.problems)
