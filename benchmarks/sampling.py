"""Effective draws a second in the worst coordinate, set-up included.

The effective number is a coordinate's variance over that of its sample mean across seeds. The
least of d noisy ratios is biased low, so independent draws score about two thirds of their number.
The recorded rates are the best of truncated-mvn-sampler, TruncatedNormal and tmvtnorm on an AMD
EPYC. tmvtnorm's Gibbs sampler runs live where R has it, measured by its autoregressive spectrum.
"""

import numpy as np
from cases import CASES
from common import arguments, has_r, header, raw, row, run_r, timed

from orthantsk import TruncatedMVTSampler

RECORDED = {
    "factor-20": 266_000,
    "equicorrelated-100": 29_000,
    "ranking-40": 124_000,
    "cauchy-50": 13_000,
    "cauchy-130": 32,
    "cauchy-180": 2,
    "ar1-200": 3_100,
    "gp-300": 530,
}
TMVTNORM = """
library(tmvtnorm); start <- now(); H <- solve(sigma); H <- (H + t(H)) / 2
x <- rtmvnorm(20000, rep(0, d), lower = lower, upper = upper, H = H, algorithm = "gibbs",
              burn.in.samples = 500)
seconds <- now() - start
size <- function(v) { fit <- ar(v); length(v) * var(v) * (1 - sum(fit$ar))^2 / fit$var.pred }
out <- if (all(is.finite(x))) min(apply(x, 2, size)) / seconds else NaN"""


def draw(problem, n, seed):
    sampler = TruncatedMVTSampler(random_state=seed).fit(problem.cov, **raw(problem))
    return sampler.sample(n), sampler.method_


def main():
    options, with_r = arguments(__doc__, RECORDED, seeds=50, draws=20_000), has_r("tmvtnorm")
    header(
        "Case", "Method", "Draws/s", "Effective/s", "Recorded best", "Ratio",
        *["tmvtnorm, live", "Ratio"] * with_r,
    )  # fmt: skip
    for name in options.names:
        problem, means, variances, times = CASES[name].make(), [], [], []
        n = min(options.draws, 50 * options.draws // problem.dim)
        for seed in range(options.seeds):
            (x, method), seconds = timed(draw, problem, n, seed)
            means.append(x.mean(axis=0)), variances.append(x.var(axis=0)), times.append(seconds)
        effective = (np.mean(variances, axis=0) / np.var(means, axis=0, ddof=1)).min()
        rate = float(min(effective, n) / np.median(times))
        live = [float(run_r(TMVTNORM, problem)[0])] if with_r else []
        live = [*live, rate / live[0]] if live and live[0] > 0 else ["fails", ""] * with_r
        row(
            name,
            method,
            n / np.median(times),
            rate,
            f"{RECORDED[name]:,}",
            rate / RECORDED[name],
            *live,
        )


if __name__ == "__main__":
    main()
