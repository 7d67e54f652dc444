"""Efficiency against the best peer: (its error^2 x its time) / (our error^2 x our time).

Ours is SMCEstimator with defaults, timed from the raw covariance. The peer's time is its recorded
multiple of SciPy's, which runs live. mvtnorm runs live too where R has it, five times, or once
above d = 500.
"""

import numpy as np
from cases import CASES
from common import arguments, has_r, header, median_time, raw, rmse, row, run_r, scipy_prob, timed

from orthantsk import SMCEstimator

MVTNORM = """
library(mvtnorm); method <- GenzBretz(maxpts = 10000, abseps = 0, releps = 0); start <- now()
p <- replicate({n}, pmvt(lower, upper, sigma = sigma, df = {df}, algorithm = method))
out <- c((now() - start) / {n}, p)"""


def live_mvtnorm(problem, truth):
    seconds, *probs = run_r(
        MVTNORM.format(df=int(problem.df or 0), n=5 if problem.dim < 500 else 1), problem
    )
    return (rmse(np.log(probs), truth) if min(probs) > 0 else "returns 0"), float(seconds)


def main():
    options = arguments(__doc__, CASES, seeds=20)
    with_r, ratios = has_r("mvtnorm"), []
    header(
        "Case", "Error", "Time (s)", "Offset (s.e.)", "SciPy time (s)", "Best peer", "Its error",
        "Ratio", *["mvtnorm error", "mvtnorm time (s)"] * with_r,
    )  # fmt: skip
    for name in options.names:
        case = CASES[name]
        problem = case.make()
        results, times = zip(*(
            timed(SMCEstimator(random_state=seed).estimate, problem.cov, **raw(problem))
            for seed in range(options.seeds)
        ))  # fmt: skip
        values, seconds = np.array([r.log_prob for r in results]), float(np.median(times))
        spread = float(values.std(ddof=1))
        error = spread if case.log_prob_error else rmse(values, case.log_prob)
        combined = np.hypot(spread / np.sqrt(len(values)), case.log_prob_error)
        yardstick = median_time(scipy_prob, problem)
        ratios.append(case.peer_error**2 * case.peer_time * yardstick / (error**2 * seconds))
        row(
            name, f"{error:.1e}", seconds, f"{(values.mean() - case.log_prob) / combined:+.1f}",
            yardstick, case.peer, f"{case.peer_error:.1e}", ratios[-1],
            *(live_mvtnorm(problem, case.log_prob) if with_r else ()),
        )  # fmt: skip
    print(f"\nMedian ratio {np.median(ratios):.0f}, least {min(ratios):.1f}")


if __name__ == "__main__":
    main()
