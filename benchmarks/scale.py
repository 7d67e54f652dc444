"""Long chains and large dense problems. SciPy is stopped after --patience times our time."""

import multiprocessing
import tempfile
from pathlib import Path

import numpy as np
from common import arguments, header, in_new_process, row, scipy_prob, timed

from orthantsk import SMCEstimator, datasets

DENSE = {
    "equicorrelated-5000": (lambda: datasets.make_equicorrelated(5000), 0.01),
    "spatial-4900": (lambda: datasets.make_spatial(70), 0.1),
}


def chain(d):
    return timed(SMCEstimator(random_state=0).estimate, datasets.make_ar1(d, markov=True))


def dense(path, rtol):
    estimator = SMCEstimator(n_particles=256, rtol=rtol, random_state=0)
    return timed(estimator.estimate, np.load(path), lower=0)


def scipy_time(problem, limit):
    child = multiprocessing.get_context("fork").Process(target=scipy_prob, args=(problem,))
    child.start()
    seconds = timed(child.join, limit)[1]
    if child.exitcode is None:
        child.kill()
        return f"over {seconds:.0f}"
    return seconds if child.exitcode == 0 else "failed"


def calls(n):
    estimator, problem = SMCEstimator(n_particles=64), datasets.make_equicorrelated(5)
    for _ in range(n):
        estimator.estimate(problem)


def main():
    options = arguments(__doc__, ["markov", "calls", *DENSE], patience=2.1)
    if "markov" in options.names:
        header("AR(1) length", "log P", "Exact", "Std. error", "Time (s)", "Process peak (MB)")
        for d in (10_000, 100_000):
            (result, seconds), _, peak = in_new_process(chain, d)
            exact = datasets.ar1_log_prob(d)
            row(
                f"{d:,}",
                f"{result.log_prob:.3f}",
                f"{exact:.3f}",
                result.std_error,
                seconds,
                peak / 1e6,
            )
    if "calls" in options.names:
        header("Calls in a loop", "Process peak (MB)")
        for n in (100, 10_000):
            row(f"{n:,}", in_new_process(calls, n)[2] / 1e6)
    header("Case", "log P", "Std. error", "Time (s)", "Memory / covariance", "SciPy (s)")
    for name in (name for name in options.names if name in DENSE):
        problem = DENSE[name][0]()
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "cov.npy"), problem.cov)
            (result, seconds), rise, _ = in_new_process(dense, path, DENSE[name][1])
        row(
            name, f"{result.log_prob:.3f}", result.std_error, seconds, rise / problem.cov.nbytes,
            scipy_time(problem, options.patience * seconds),
        )  # fmt: skip


if __name__ == "__main__":
    main()
