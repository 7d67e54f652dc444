"""How often the 95% interval holds an exact answer, and whether GHK ever collapses silently."""

import warnings

import numpy as np
from cases import CASES
from common import arguments, header, row
from scipy import stats

from orthantsk import GHKEstimator, OrthantProblem, QuadratureEstimator, SMCEstimator


def outcomes(cls, case, n_seeds):
    """For each seed, whether the interval holds the reference, and whether the run warned."""
    problem = case.make()
    results = [cls(random_state=seed).estimate(problem) for seed in range(n_seeds)]
    low, high = np.array([result.interval() for result in results]).T
    return (low <= case.log_prob) & (case.log_prob <= high), np.array(
        [not r.reliable for r in results]
    )


def lattice_misses(n_problems):
    """In standard errors, on random one-factor problems that are small enough for a lattice."""
    for seed in range(n_problems):
        rng = np.random.default_rng(seed)
        loadings = rng.uniform(-0.95, 0.95, rng.integers(3, 7))
        cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        problem = OrthantProblem(cov, upper=rng.normal(0.5, 1, len(cov)))
        found = SMCEstimator(random_state=seed).estimate(problem)
        exact = QuadratureEstimator().estimate(problem)
        yield abs(found.log_prob - exact.log_prob) / np.hypot(found.std_error, exact.std_error)


def main():
    exact = [name for name, case in CASES.items() if not case.log_prob_error]
    options, everything = arguments(__doc__, exact, seeds=200), []
    warnings.simplefilter("ignore")
    header("Case", "Seeds", "Covered", "Warned")
    for name in options.names:
        n_seeds = options.seeds // 4 if CASES[name].make().dim > 500 else options.seeds
        everything.append(outcomes(SMCEstimator, CASES[name], n_seeds))
        row(name, n_seeds, *(f"{x.mean():.1%}" for x in everything[-1]))
    pooled = np.hstack(everything)
    row("All", pooled.shape[1], *(f"{x.mean():.1%}" for x in pooled))

    header("GHK on", "Seeds", "Covered or warned")
    for name in ("ranking-40", "cauchy-130", "cauchy-180"):
        covered, warned = outcomes(GHKEstimator, CASES[name], options.seeds)
        row(name, options.seeds, f"{(covered | warned).mean():.1%}")

    header("Lattice runs", "Covered", "Misses over 6 standard errors", "Largest")
    misses = np.array([*lattice_misses(36 * options.seeds)])
    covered = np.mean(misses < stats.t.isf(0.025, 9))
    row(len(misses), f"{covered:.1%}", np.count_nonzero(misses > 6), float(misses.max()))


if __name__ == "__main__":
    main()
