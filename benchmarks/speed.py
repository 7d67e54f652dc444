"""Speed against SciPy on equal points, two workers against one, and memory."""

import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from common import arguments, header, median_time, paired_times, raw, row, scipy_prob
from sklearn.base import clone

from orthantsk import AutoEstimator, GHKEstimator, OrthantProblem, SMCEstimator, datasets
from orthantsk._kernels import dispatch


def from_scratch(estimator, problem):
    return median_time(lambda: estimator.estimate(problem.cov, **raw(problem)))


def against_scipy():
    header("Task", "Kernels", "Time (s)", "SciPy, 10,000 points (s)", "Ratio")
    for d in (100, 500):
        problem = datasets.make_equicorrelated(d)
        yardstick = median_time(scipy_prob, problem)
        for name in dispatch.available()[::-1]:
            dispatch.select(name)
            ours = from_scratch(GHKEstimator(n_particles=1000, random_state=0), problem)
            row(f"GHK, equicorrelated, d = {d}", name, ours, yardstick, yardstick / ours)
    problem = datasets.load_breast_cancer_gp()
    ours = from_scratch(SMCEstimator(rtol=0.005, random_state=0), problem)
    yardstick = median_time(scipy_prob, problem)
    row("Breast cancer to 0.005", dispatch.current(), ours, yardstick, yardstick / ours)


def two_workers():
    """The last column is what the machine allows: two separate calls in two threads."""
    header("Task", "One worker (s)", "Two (s)", "Ratio", "Two separate calls")
    rng = np.random.default_rng(0)
    cov, upper = np.corrcoef(rng.standard_normal((100, 250))), rng.normal(1, 0.7, (20_000, 20))
    tasks = {
        "A long run, d = 100": (AutoEstimator(n_particles=2**19), OrthantProblem(cov, upper=1.5)),
        "GHK, d = 200": (GHKEstimator(n_particles=2**17), datasets.make_equicorrelated(200)),
        "SMC without tilt, cauchy-130": (SMCEstimator(tilt=None), datasets.make_cauchy(130)),
        "2,000 rows, d = 20": (AutoEstimator(), OrthantProblem(cov[:20, :20], upper=upper[:2000])),
        "20,000 rows, d = 7": (AutoEstimator(), OrthantProblem(cov[:7, :7], upper=upper[:, :7])),
    }
    for name, (estimator, problem) in tasks.items():
        serial, shared = (
            partial(clone(estimator).set_params(n_jobs=n, random_state=0).estimate, problem)
            for n in (1, 2)
        )
        one, two, apart = paired_times(serial, shared, partial(side_by_side, serial), rounds=9)
        row(name, one, two, one / two, 2 * one / apart)


def side_by_side(call):
    with ThreadPoolExecutor(2) as pool:
        pool.submit(call)
        pool.submit(call)


def memory():
    header("GHK points, d = 100", "Peak memory (MB)")
    for n in (10**3, 10**5):
        estimator, problem = GHKEstimator(n_particles=n), datasets.make_equicorrelated(100)
        tracemalloc.start()
        estimator.fit(problem)
        row(10 * n, tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()


PARTS = {"scipy": against_scipy, "workers": two_workers, "memory": memory}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in arguments(__doc__, PARTS).names:
        PARTS[part]()
