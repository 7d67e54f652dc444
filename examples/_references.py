"""Slow, plain ways to the examples' answers, which use NumPy and SciPy alone."""

import numpy as np
from scipy import integrate, special, stats


def markov_log_prob(coef, scale, lower, upper):
    """Log P that x[t] = coef[t] x[t - 1] + scale[t] z[t] stays within limits, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    x, mass, total = np.zeros(1), np.ones(1), 0.0
    for a, s, low, high in np.broadcast(coef, scale, lower, upper):
        before, x = x, low + (high - low) * (nodes + 1) / 2
        density = np.exp(-(((x[:, None] - a * before) / s) ** 2) / 2) / (s * np.sqrt(2 * np.pi))
        mass = (high - low) / 2 * weights * (density @ mass)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total


def ranking_log_prob(means):
    """Log P that independent unit normals decrease along each row of means, by quadrature."""
    x, below = np.linspace(-10, 10, 4001), 1.0
    for mean in means.T[::-1]:
        density = stats.norm.pdf(x, mean[:, None])
        below = integrate.cumulative_trapezoid(density * below, x, initial=0)
    return np.log(below[:, -1])


def chance_of_any(limit, corr, df=None, n=20_000):
    """P(some |statistic| > limit) and its standard error, however small it is.

    Each draw forces one statistic over the limit, and is weighted by 1 / the number that are over.
    """
    rng, law = np.random.default_rng(0), stats.norm() if df is None else stats.t(df)
    z = rng.multivariate_normal(np.zeros(len(corr)), corr, n, method="eigh")
    forced, value = rng.integers(len(corr), size=n), law.isf(law.sf(limit) * rng.random(n))
    spread = np.ones(n) if df is None else np.sqrt((df + value**2) / rng.chisquare(df + 1, n))
    z *= spread[:, None]
    z += corr[forced] * (value - z[np.arange(n), forced])[:, None]
    weights = 2 * len(corr) * law.sf(limit) / (np.abs(z) > limit).sum(axis=1)
    return weights.mean(), stats.sem(weights)


def conditional_ranks(draws, cov, lower, upper, df=None):
    """Each coordinate's place in its law given the others: uniform, if the draws are right.

    The law is a centred normal or Student in a box. Coordinates with equal limits are left out.
    """
    free, precision = lower < upper, np.linalg.inv(cov)
    pull = draws @ precision
    sd = np.diag(precision)[free] ** -0.5
    x, z, cdf = draws[:, free], pull[:, free] * sd, special.ndtr
    centre = x - z * sd
    if df is not None:
        given = df + len(cov) - 1
        sd = sd * np.sqrt((df + (pull * draws).sum(axis=1, keepdims=True) - z**2) / given)
        cdf = stats.t(given).cdf
    low, here, high = (cdf((value - centre) / sd) for value in (lower[free], x, upper[free]))
    return (here - low) / (high - low)


def choices_log_prob(utility, cov, chosen):
    """Log P of one person's choices, by SciPy.

    `utility` has a row for each period. `cov` is that of the errors less the first alternative's,
    period after period.
    """
    unit = np.eye(utility.shape[1])
    periods = np.eye(len(chosen))
    rivals = [np.delete(unit - unit[k], k, axis=0) for k in chosen]
    gaps = np.concatenate([rival @ row for rival, row in zip(rivals, utility)])
    errors = np.vstack([np.kron(period, rival[:, 1:]) for period, rival in zip(periods, rivals)])
    options = {"maxpts": 20_000, "abseps": 0, "releps": 0}
    return np.log(stats.multivariate_normal.cdf(-gaps, cov=errors @ cov @ errors.T, **options))
