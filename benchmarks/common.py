"""Timing, tables and the live peers."""

import argparse
import multiprocessing
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

threadpool_limits(1)  # every benchmark is on one thread unless it says otherwise
ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))  # for the exact answers


def arguments(doc, names=(), **defaults):
    """Parse the names of the cases to run, and an option for each default."""
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("names", nargs="*", default=list(names), help=", ".join(names))
    for name, value in defaults.items():
        parser.add_argument("--" + name.replace("_", "-"), type=type(value), default=value)
    return parser.parse_args()


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def median_time(function, *args, budget=2.0):
    """Of as many calls as fit in `budget` seconds."""
    times = [timed(function, *args)[1]]
    while sum(times) < budget and len(times) < 25:
        times.append(timed(function, *args)[1])
    return float(np.median(times))


def paired_times(*functions, rounds=7, budget=0.1):
    """Each function's median time. They take turns, since a shared machine's speed drifts."""
    times = [[median_time(f, budget=budget) for f in functions] for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


def rmse(values, truth):
    return float(np.sqrt(np.mean((np.asarray(values) - truth) ** 2)))


def row(*cells):
    """Print one row of a Markdown table."""

    def text(cell):
        if not isinstance(cell, float):
            return str(cell)
        return f"{float(f'{cell:.3g}'):,.0f}" if 100 <= cell < 1e7 else f"{cell:.3g}"

    print("| " + " | ".join(map(text, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def raw(problem):
    """The keywords that rebuild a problem, so that timing includes the checks."""
    return {"lower": problem.lower, "upper": problem.upper, "df": problem.df}


def scipy_prob(problem, seed=0, maxpts=10_000):
    shared = {"allow_singular": True, "maxpts": maxpts, "lower_limit": problem.lower}
    rng = np.random.default_rng(seed)
    if problem.df is None:
        return stats.multivariate_normal.cdf(
            problem.upper, None, problem.cov, abseps=0, releps=0, rng=rng, **shared
        )
    return stats.multivariate_t.cdf(
        problem.upper, None, problem.cov, problem.df, random_state=rng, **shared
    )


def has_r(package):
    if not shutil.which("Rscript"):
        return False
    return (
        subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
        == 0
    )


def run_r(code, problem):
    """Run R code that sees `sigma`, `lower`, `upper` and `d`, and return its `out`."""
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([problem.lower, problem.upper, problem.cov]).tofile(Path(folder, "in"))
        script = (
            f"d <- {problem.dim}; given <- matrix(readBin('in', 'double', d * (d + 2)), d);"
            "lower <- given[, 1]; upper <- given[, 2]; sigma <- given[, -(1:2)];"
            f"now <- function() as.numeric(Sys.time()); {code}; writeBin(as.double(out), 'out')"
        )
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)
        return np.fromfile(Path(folder, "out"))


def in_new_process(function, *args):
    """The result, the rise in peak resident memory, and that peak, in bytes (Linux only)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function, *args):
    def kilobytes(field):
        return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    before = kilobytes("VmRSS")
    result = function(*args)
    return result, 1024 * (kilobytes("VmHWM") - before), 1024 * kilobytes("VmHWM")
