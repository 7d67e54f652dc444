"""Small problems against SciPy's bivariate cdf, and the accuracy of every quadrature.

The correlations are drawn at random. SciPy always has two dimensions and a normal law: it gets the
first two coordinates of our problem.
"""

import common  # noqa: F401 (it puts the exact answers on the path)
import exact
import mpmath as mp
import numpy as np
from common import arguments, header, paired_times, row, timed
from exact.logs import log_interval
from scipy import special, stats

import orthantsk
from orthantsk import OrthantProblem, QuadratureEstimator

N_ROWS, N_SCIPY_ROWS = 10_000, 1000
mp.mp.dps = 20
QUADRATURE = QuadratureEstimator()


def correlation(rng, d):
    return 0.96 * np.corrcoef(rng.standard_normal((d, d + 3))) + 0.04 * np.eye(d)


def limits(rng, kind, shape):
    """The lower limits, which may be None, and the upper ones."""
    upper = rng.uniform(-8, -3, shape) if kind == "tail" else rng.standard_normal(shape)
    return upper - rng.uniform(0.5, 3, shape) if kind == "two sides" else None, upper


def against_scipy(rng, d, df, kind, n_rows):
    """Our microseconds and SciPy's for one call, or for each of `n_rows` rows."""
    cov, (lower, upper) = correlation(rng, d), limits(rng, kind, (n_rows, d) if n_rows else d)
    part = np.s_[:N_SCIPY_ROWS, :2] if n_rows else np.s_[:2]
    pair = {"x": upper[part], "lower_limit": None if lower is None else lower[part]}
    ours, theirs = paired_times(
        lambda: orthantsk.cdf(upper, cov=cov, lower_limit=lower, df=df),
        lambda: stats.multivariate_normal.cdf(**pair, cov=cov[:2, :2]),
        rounds=3,
        budget=0.02,
    )
    return 1e6 * ours / (n_rows or 1), 1e6 * theirs / (N_SCIPY_ROWS if n_rows else 1)


def speed(rng, n):
    header("Task", "Limits", "Time (µs)", "SciPy (µs)", "Median ratio", "Largest")
    tasks = {
        "Call, d = 2": (2, None, 0),
        "Call, d = 3": (3, None, 0),
        "Row, d = 2": (2, None, N_ROWS),
        "Row, d = 3": (3, None, N_ROWS),
        "Row, d = 2, df = 4.5": (2, 4.5, N_ROWS),
    }
    for label, (d, df, n_rows) in tasks.items():
        for kind in ("central", "tail", "two sides"):
            times = np.array([against_scipy(rng, d, df, kind, n_rows) for _ in range(n // 10)])
            ratios = times[:, 0] / times[:, 1]
            row(label, kind, *np.median(times, axis=0), np.median(ratios), ratios.max())


def any_limits(rng, d):
    start = rng.normal(0, rng.choice([0.5, 2, 8]) * (1 if d <= 3 else 0.25), d)
    sides = rng.integers(0, 3, d)
    end = start + np.exp(rng.uniform(-3, 2, d))
    return np.where(sides == 0, -np.inf, start), np.where(sides == 1, np.inf, end)


def one_factor(rng, d):
    """By a fixed, fine rule over the whole range of the factor."""
    loading = np.sqrt(1 - np.exp(rng.uniform(rng.choice([-2, -7]), 0, d))) * rng.choice([-1, 1], d)
    cov, box = np.outer(loading, loading) + np.diag(1 - loading**2), any_limits(rng, d)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    factor = ((np.arange(-2000, 2000)[:, None] + (nodes + 1) / 2) / 50).ravel()
    terms = log_interval(*box, factor[:, None] * loading, np.sqrt(1 - loading**2)).sum(axis=1)
    terms += stats.norm.logpdf(factor) + np.tile(np.log(weights / 100), 4000)
    return OrthantProblem(cov, *box), special.logsumexp(terms)


def bivariate(rng):
    """By mpmath, on panels that close in on each step of the integrand."""
    rho = rng.choice([-1, 1]) * (1 - np.exp(rng.uniform(-7, 0)))
    (lower, upper), sd = any_limits(rng, 2), mp.sqrt(1 - mp.mpf(rho) ** 2)
    problem = OrthantProblem([[1, rho], [rho, 1]], lower, upper)
    rough = exact.one_factor(np.sqrt(abs(rho)) * np.array([1, np.sign(rho)]), lower, upper).log_prob

    def integrand(x):
        low, high = (lower[1] - rho * x) / sd, (upper[1] - rho * x) / sd
        mass = mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)
        return mp.npdf(x) * mass / mp.exp(rough)

    steps = np.array([0, lower[0], upper[0], lower[1] / rho, upper[1] / rho])
    edges = steps[np.isfinite(steps), None, None] + np.outer([-1, 1], 4.0 ** np.arange(-6, 4))
    edges = np.unique(np.clip(edges, max(lower[0], -40), min(upper[0], 40)))
    return problem, float(rough + mp.log(mp.quad(integrand, edges))) if rough > -690 else rough


def trivariate(rng):
    cov, box = correlation(rng, 3), any_limits(rng, 3)
    return OrthantProblem(cov, *box), exact.trivariate(cov, *box)


def chain(rng, d):
    coef, scale, box = rng.uniform(-1, 1, d), np.exp(rng.normal(0, 0.4, d)), any_limits(rng, d)
    return OrthantProblem.from_markov(coef, scale, *box), exact.chain(coef, scale, *box).log_prob


def accuracy(rng, n):
    """Only problems with P above 1e-300 count. The references have errors of their own."""
    families = {
        "d = 2": lambda: bivariate(rng),
        "d = 3": lambda: trivariate(rng),
        "One factor, d = 4 to 100": lambda: one_factor(rng, rng.integers(4, 101)),
        "Chain, d = 4 to 50": lambda: chain(rng, rng.integers(4, 51)),
    }
    header("Family", "Problems", "Least log P", "Largest error", "Largest bound", "Time (ms)")
    for label, draw in families.items():
        table = []
        while len(table) < n:
            problem, truth = draw()
            if truth > -690:
                found, seconds = timed(QUADRATURE.estimate, problem)
                table.append([truth, abs(found.log_prob - truth), found.std_error, seconds])
        truths, errors, bounds, times = np.transpose(table)
        worst = f"{errors.max():.1e}", f"{bounds.max():.1e}"
        row(label, n, f"{truths.min():.0f}", *worst, 1e3 * np.median(times))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (speed, accuracy)}
    given = arguments(__doc__, tables, problems=100, seed=0)
    for name in given.names:
        tables[name](np.random.default_rng(given.seed), given.problems)
