"""Simultaneous tests, ranges, winners and prefixes, against specialists and against one box.

`tests` needs R's multcomp, and `winners` needs PyPI's winning.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import random_problems
from common import arguments, has_r, header, median_time, paired_times, rmse, row, timed
from scipy import stats

import orthantsk
from orthantsk import AutoEstimator, OrthantProblem

try:
    from winning.factor import race_probabilities
except ImportError:
    race_probabilities = None

N_SEEDS = 10
AUTO = AutoEstimator(random_state=0)
MULTCOMP = """
suppressMessages(library(multcomp)); options(warn = -1); set.seed(0)
given <- readBin('in', 'double', {p} * (1 + {p} + {m}))
estimates <- setNames(given[1:{p}], 1:{p}); cov <- matrix(given[{p} + 1:({p} * {p})], {p})
contrasts <- matrix(given[-(1:({p} * (1 + {p})))], {m}, byrow = TRUE)
once <- function() summary(glht(parm(estimates, cov, df = {df}), linfct = contrasts))$test$pvalues
start <- proc.time()[3]; found <- replicate({n}, as.double(once()))
writeBin(c((proc.time()[3] - start) / {n}, found), 'out')
"""


def pairs_of(size):
    first, second = np.triu_indices(size, 1)
    return np.eye(size)[second] - np.eye(size)[first]


def family(name, m):
    """Estimates, their covariance and about m contrasts, whose largest statistic is 4.5."""
    rng = np.random.default_rng(m)
    if name == "Regression":
        design = rng.standard_normal((4 * m, m)) + rng.standard_normal((4 * m, 3)) @ rng.random(
            (3, m)
        )
        cov, contrasts = np.linalg.inv(design.T @ design), np.eye(m)
    else:
        size = m + 1 if name == "Dunnett" else round((2 * m) ** 0.5 + 0.9)
        cov = np.diag(1 / rng.integers(10, 11 if name == "Tukey, equal" else 30, size))
        contrasts = pairs_of(size)[: m if name == "Dunnett" else None]
    estimates = np.linalg.cholesky(cov) @ rng.standard_normal(len(cov))
    statistics = contrasts @ estimates / np.sqrt(np.diag(contrasts @ cov @ contrasts.T))
    return estimates * 4.5 / np.abs(statistics).max(), cov, contrasts


def by_multcomp(estimates, cov, contrasts, df, n_runs):
    """Its seconds a run, and its p-values (runs, m)."""
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([estimates, cov.ravel(), contrasts.ravel()]).tofile(Path(folder, "in"))
        script = MULTCOMP.format(p=len(cov), m=len(contrasts), df=df or 0, n=n_runs)
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)
        found = np.fromfile(Path(folder, "out"))
    return found[0], found[1:].reshape(n_runs, -1)


def against_multcomp(name, m, df):
    estimates, cov, contrasts = family(name, m)

    def ours(**options):
        return orthantsk.simultaneous_test(estimates, contrasts, cov=cov, df=df, **options)

    truth = ours(n_particles=2**17, random_state=N_SEEDS)
    peer_time, found = by_multcomp(estimates, cov, contrasts, df, N_SEEDS if m == 10 else 1)
    peer_error = rmse(found, truth.pvalues)
    for n in 2 ** np.arange(6, 16):
        runs = [timed(ours, n_particles=int(n), random_state=seed) for seed in range(N_SEEDS)]
        if (error := rmse([test.pvalues for test, _ in runs], truth.pvalues)) <= peer_error:
            break
    seconds = np.median([seconds for _, seconds in runs])
    particles = "exact" if runs[0][0].pvalue_errors.max() < 1e-8 else n
    times = 1e3 * peer_time, peer_error, particles, 1e3 * seconds
    return len(contrasts), df or "∞", *times, error if error else "", peer_time / seconds


def tests(sizes=(10, 100)):
    if not has_r("multcomp"):
        return print("\nmultcomp is not installed.")
    header(
        "Contrasts", "Number", "df", "multcomp (ms)", "Its error", "Particles", "Ours (ms)",
        "Our error", "Speed-up",
    )  # fmt: skip
    for m in sizes:
        for name in ("Dunnett", "Tukey, equal", "Tukey, unequal", "Regression"):
            for df in (None, 40) if m == 10 else (None,):
                row(name, *against_multcomp(name, m, df))


def tukey_range():
    header("Groups", "df", "Ours (ms)", "SciPy (ms)", "Speed-up", "Difference", "Our bound")
    for size, df in ((100, 200), (100, 10), (100, np.inf), (10, 200)):
        span, matrix = stats.studentized_range.ppf(0.95, size, df), pairs_of(size)

        def ours(size=size, df=df, span=span, matrix=matrix):
            problem = OrthantProblem.from_constraints(matrix, np.eye(size), -span, span, df=df)
            return AUTO.estimate(problem)

        def theirs(size=size, df=df, span=span):
            return stats.studentized_range.cdf(span, size, df)

        own, peer = paired_times(ours, theirs)
        gap = abs(ours().prob - theirs())
        row(size, f"{df:g}", 1e3 * own, 1e3 * peer, peer / own, gap, ours().std_error)


def against_winning(size, strength):
    rng = np.random.default_rng(size)
    mean, noise = rng.standard_normal(size), rng.uniform(0.5, 1.5, size)
    loadings = strength * rng.standard_normal((size, 2))
    cov = loadings @ loadings.T + np.diag(noise) if strength else noise

    def ours():
        return orthantsk.argmax_proba(mean, cov)

    def theirs():
        return race_probabilities(-mean, V=loadings if strength else None, D=noise)

    rounds = 1 if strength and size == 1000 else 5
    own, peer = paired_times(ours, theirs, rounds=rounds)
    # The leading few as boxes, which share no code with the one pass.
    leaders, exact = np.argsort(-mean)[:2], []
    for k in leaders:
        others = np.arange(size) != k
        apart = np.column_stack(
            [loadings[others] - loadings[k], np.full(size - 1, noise[k] ** 0.5)]
        )
        box = OrthantProblem.from_factors(
            apart if strength else apart[:, 2], noise[others], upper=mean[k] - mean[others]
        )
        exact.append(orthantsk.QuadratureEstimator().estimate(box).prob)
    errors = (float(np.abs(found()[leaders] / exact - 1).max()) for found in (ours, theirs))
    return 1e3 * own, 1e3 * peer, peer / own, *errors


def winners():
    if race_probabilities is None:
        return print("\nwinning is not installed.")
    header("K", "Loadings", "Ours (ms)", "winning (ms)", "Speed-up", "Our error", "Its error")
    for strength in (0.0, 0.3, 0.6):
        for size in (10, 100, 1000):
            row(size, strength or "None", *against_winning(size, strength))


def prefixes():
    header(
        "Covariance", "df", "The last (s)", "Its error", "All (s)", "Their median error",
        "Worst", "Ratio of times",
    )  # fmt: skip
    simulation = orthantsk.SMCEstimator(random_state=0)
    for kind in random_problems.KINDS:
        with warnings.catch_warnings(action="ignore"):  # from the search for its limits
            problem = random_problems.problem(2, kind, 1000, log_prob=-10)
        last, curve = simulation.estimate(problem), timed(simulation.estimate_cumulative, problem)
        one, errors = median_time(simulation.estimate, problem, budget=1), curve[0].std_error
        df = problem.df or "∞"
        row(
            kind, df, one, last.std_error, curve[1], np.median(errors), errors.max(), curve[1] / one
        )


PARTS = {"tests": tests, "range": tukey_range, "winners": winners, "prefixes": prefixes}

if __name__ == "__main__":
    for part in arguments(__doc__, PARTS).names:
        PARTS[part]()
