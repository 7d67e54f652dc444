"""How often the defaults' 95% interval holds the exact answer, on problems drawn at random.

A miss is measured in standard errors, and is silent if the run did not warn. Both allow for the
exact answer's own error. To rebuild a problem, call `families.draw(seed).problem()`.
"""

import argparse
import hashlib
import os
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import families
import joblib
import numpy as np
from common import ROOT, header, row
from exact.answer import TOLERANCE

from orthantsk import AutoEstimator, SMCEstimator

CACHE = os.environ.get("ORTHANTSK_CALIBRATION_CACHE", ROOT / ".cache" / "calibration")
ESTIMATORS = {
    "smc": SMCEstimator,
    "auto": AutoEstimator,
    "smooth": partial(AutoEstimator, smooth=True),
}
METHODS = "small", "factors", "chain", "ep", "faces", "union", "sequential"
# Each regime's name and where it ends.
REGIMES = {
    "rare": ("P < 1e-6", np.log(1e-6)),
    "small": ("P 1e-6 to 0.1", np.log(0.1)),
    "moderate": ("P 0.1 to 0.9", np.log(0.9)),
    "near-one": ("1 - P 0.1 to 1e-6", np.log1p(-1e-6)),
    "very-near": ("1 - P < 1e-6", np.inf),
}
LAWS = {"df 1 to 3": 3, "df 3 to 20": 20, "df over 20": np.inf}
CORRELATIONS = {"rho < 0.5": 0.5, "rho 0.5 to 0.9": 0.9, "rho 0.9 to 0.99": 0.99, "rho > 0.99": 1}
SIZES = {"d < 10": 10, "d 10 to 100": 100, "d from 100": np.inf}
GROUPS = [
    *families.FAMILIES,
    *(label for label, _ in REGIMES.values()),
    "normal",
    *LAWS,
    *CORRELATIONS,
    *SIZES,
    "one side",
    "two sides",
    "equal limits",
    "unequal limits",
    *(f"by {method}" for method in METHODS),
]


class Outcome(NamedTuple):
    drawn: families.Drawn
    dim: int
    truth: float
    estimate: float = np.nan
    std_error: float = np.nan
    miss: float = np.inf
    covered: bool = False
    warned: bool = False
    seconds: float = 0.0
    method: str = ""
    failure: str = ""  # an exception, which counts as a silent miss


def cached_draw(seed, cache):
    """The answers are kept under a digest of the code that made them, so none goes stale."""
    sources = [Path(families.__file__), Path(families.__file__).with_name("models.py")]
    sources += sorted((ROOT / "tests" / "exact").glob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    path = Path(cache, digest, f"{seed}.pickle")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        joblib.dump(families.draw(seed), unfinished)
        unfinished.replace(path)
    return joblib.load(path)


def regime(drawn):
    return next(name for name, (_, end) in REGIMES.items() if drawn.answer.log_prob < end)


def groups(outcome):
    def band(ends, value):
        return next(label for label, end in ends.items() if value < end)

    recipe = outcome.drawn.recipe
    return {
        recipe.family,
        f"by {outcome.method}",
        REGIMES[regime(outcome.drawn)][0],
        band(LAWS, recipe.df) if recipe.df else "normal",
        band(CORRELATIONS, recipe.rho),
        band(SIZES, outcome.dim),
        "one side" if recipe.box == "one-sided" else "two sides",
        "equal limits" if recipe.equal else "unequal limits",
    }


def run(seed, options):
    """The outcome for one seed, or None if the options leave it out."""
    recipe = families.recipe_for(seed)
    law = "student" if recipe.df else "normal"
    if recipe.family not in options.family or options.law not in (None, law):
        return None
    drawn = cached_draw(seed, options.cache)
    if regime(drawn) not in options.regime:
        return None

    problem, answer = drawn.problem(), drawn.answer
    tilt = None if options.tilt == "none" else options.tilt
    estimator = ESTIMATORS[options.estimator](random_state=seed, tilt=tilt, rtol=options.rtol)
    if options.complement:
        method = estimator.estimate_complement
        truth, slack = answer.log_complement, answer.log_complement_error
    else:
        method, truth, slack = estimator.estimate, answer.log_prob, answer.log_prob_error
    if recipe.df:  # the reference extrapolates its error over the scale, and can overdo that
        slack *= max(2 * TOLERANCE / answer.error, 1)

    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = method(problem)
        except Exception as error:
            return Outcome(drawn, problem.dim, truth, failure=repr(error))
    seconds = time.process_time() - start

    low, high = result.interval(0.95)
    miss = (result.log_prob - truth) / float(np.hypot(result.std_error, slack))
    return Outcome(
        drawn,
        problem.dim,
        truth,
        result.log_prob,
        result.std_error,
        miss=np.inf if np.isnan(miss) else miss,
        covered=low - slack <= truth <= high + slack,
        warned=bool(caught) or not result.reliable,
        seconds=seconds,
        method=result.method,
    )


def summarise(label, outcomes):
    # Near 1 the error that matters is the complement's, and log P is minus the complement.
    errors = [x.std_error / min(1, -x.truth) for x in outcomes]
    row(
        label,
        len(outcomes),
        f"{np.mean([x.covered for x in outcomes]):.1%}",
        f"{np.mean([x.warned for x in outcomes]):.1%}",
        max((abs(x.miss) for x in outcomes if not x.warned), default=0.0),
        sum(abs(x.miss) > 8 and not x.warned for x in outcomes),
        f"{np.nanmedian(errors):.1e}",
        sum(x.seconds for x in outcomes),
    )


def list_runs(outcomes):
    header("Seed", "Miss", "Warned", "Exact", "Estimate", "Error", "Problem")
    for x in outcomes:
        row(
            x.drawn.seed, x.miss, "yes" if x.warned else "no", f"{x.truth:.8g}",
            x.failure or f"{x.estimate:.8g}", f"{x.std_error:.1e}", x.drawn.describe(),
        )  # fmt: skip


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", type=int, default=2000, help="seeds to draw, before any filter")
    add("--sparse", type=int, default=400, help="further seeds, for the sparse families")
    add("--first-seed", type=int, default=0)
    add("--jobs", type=int, default=-1)
    add("--family", nargs="+", choices=families.FAMILIES, default=list(families.FAMILIES))
    add("--regime", nargs="+", choices=REGIMES, default=list(REGIMES))
    add("--law", choices=["normal", "student"])
    add("--tilt", choices=["auto", "ep", "minimax", "none"], default="auto")
    add("--complement", action="store_true", help="calibrate estimate_complement")
    add("--worst", type=int, default=0, help="list this many of the largest silent misses")
    add("--warned", type=int, default=0, help="list this many of the runs that warned")
    add("--estimator", choices=ESTIMATORS, default="smc")
    add("--rtol", type=float)
    add("--cache", default=CACHE, help="folder of exact answers, or ORTHANTSK_CALIBRATION_CACHE")
    return parser.parse_args()


def main():
    options = parse_options()
    first, first_sparse = options.first_seed, options.first_seed + families.SPARSE_SEEDS
    seeds = [
        *range(first, first + options.problems),
        *range(first_sparse, first_sparse + options.sparse),
    ]
    outcomes = joblib.Parallel(options.jobs)(joblib.delayed(run)(seed, options) for seed in seeds)
    outcomes = [x for x in outcomes if x]
    if not outcomes:
        raise SystemExit("None of these seeds passes the filters.")

    header(
        "Group", "Problems", "Covered", "Warned", "Largest silent miss", "Silent over 8",
        "Median relative error", "CPU seconds",
    )  # fmt: skip
    summarise("All", outcomes)
    for label in GROUPS:
        if members := [x for x in outcomes if label in groups(x)]:
            summarise(label, members)
    print(
        f"\nSeeds from {first}. {sum(bool(x.failure) for x in outcomes)} runs raised. "
        f"{sum(x.drawn.attempt > 0 for x in outcomes)} problems were redrawn, and the largest "
        f"error of a reference is {max(x.drawn.answer.error for x in outcomes):.0e}."
    )

    outcomes.sort(key=lambda x: -abs(x.miss))
    if options.worst:
        list_runs([x for x in outcomes if not x.warned][: options.worst])
    if options.warned:
        list_runs([x for x in outcomes if x.warned][: options.warned])


if __name__ == "__main__":
    main()
