"""The law given some observed values, in the slow and obvious way."""

import numpy as np
from scipy import stats


def conditional_law(cov, lower, upper, mean, df):
    """The observed values' log density, and the others' limits, mean, covariance and df."""
    seen = (lower == upper) & np.isfinite(lower)
    df = None if df is None or np.isinf(df) else float(df)
    rest = {"lower": lower[~seen], "upper": upper[~seen], "mean": mean[~seen], "df": df}
    left = cov[np.ix_(~seen, ~seen)]
    if not seen.any():
        return 0.0, rest | {"cov": left}
    block, cross, gap = cov[np.ix_(seen, seen)], cov[np.ix_(~seen, seen)], (lower - mean)[seen]
    left = left - cross @ np.linalg.solve(block, cross.T)
    rest["mean"] = rest["mean"] + cross @ np.linalg.solve(block, gap)
    if df is None:
        density = stats.multivariate_normal(cov=block).logpdf(gap)
    else:
        density = stats.multivariate_t(shape=block, df=df).logpdf(gap)
        left *= (df + gap @ np.linalg.solve(block, gap)) / (df + len(gap))
        rest["df"] = df + len(gap)
    return float(density), rest | {"cov": (left + left.T) / 2}


def random_limits(rng, values, shares=(0.4, 0.15, 0.15, 0.15, 0.15)):
    """Limits about `values`: observed, bounded above, below or on both sides, or missing."""
    kind = rng.choice(5, size=values.shape, p=shares)
    below, above = (values + sign * rng.uniform(0.1, 1, values.shape) for sign in (-1, 1))
    lower = np.choose(kind, [values, -np.inf, below, below, -np.inf])
    upper = np.choose(kind, [values, above, np.inf, above, np.inf])
    return lower, upper
