"""Slow, obvious answers that owe nothing to the library."""

import numpy as np
from scipy import special, stats

from orthantsk import OrthantProblem


def assert_agrees(result, truth, within, reference_error=0.0):
    """The error is small enough to expose a bug, and the truth is inside a 99.9% interval."""
    assert result.std_error < within
    assert abs(result.log_prob - truth) < 4.8 * np.hypot(result.std_error, reference_error)


def assert_mean(values, truth, sigmas=4.5):
    """For independent values along the first axis."""
    error = np.std(values, axis=0, ddof=1) / np.sqrt(len(values))
    assert np.all(np.abs(np.mean(values, axis=0) - truth) <= sigmas * error + 1e-12)


def equicorrelation(d, rho=0.5):
    return (1 - rho) * np.eye(d) + rho


def stationary_ar1(d, rho, lower=-np.inf, upper=np.inf, df=None):
    scale = np.r_[1, np.full(d - 1, np.sqrt(1 - rho**2))]
    return OrthantProblem.from_markov(rho, scale, lower, upper, df=df)


def random_covariance(d, rng):
    root = rng.standard_normal((d, d + 2))
    return root @ root.T / d


def reject(problem, n, rng, cov=None):
    """The draws, out of n from the whole law, that satisfy the limits."""
    cov = problem.cov if cov is None else cov
    x = rng.multivariate_normal(np.zeros(problem.dim), cov, n, method="eigh")
    if problem.noncentrality is not None:
        x += problem.noncentrality
    if problem.df:
        x /= np.sqrt(rng.chisquare(problem.df, (n, 1)) / problem.df)
    if problem.mixing:
        x *= problem.mixing.rvs((n, 1), random_state=rng)
    x += problem.mean
    y = x if problem.constraints is None else x @ problem.constraints.T
    return x[((problem.lower < y) & (y < problem.upper)).all(axis=1)]


def assert_same_moments(draws, others, inflation=1.0):
    """Of bounded functions, so that it suits Student tails too."""
    centre, spread = np.median(others, axis=0), others.std(axis=0).clip(1e-9, 3)
    features = []
    for x in (draws, others):
        z = np.tanh((x - centre) / spread)
        features.append(np.hstack([z, z * z, z * np.roll(z, 1, axis=1)]))
    error = np.sqrt(sum(f.var(axis=0) / len(f) for f in features) * inflation)
    assert np.all(np.abs(features[0].mean(axis=0) - features[1].mean(axis=0)) <= 4.5 * error + 1e-6)


class OneFactor:
    """X = (loading F + noise) / r. Given F and r the coordinates are independent, so the
    probability, moments and marginal laws are two-dimensional sums."""

    def __init__(self, d, df=None, seed=0):
        rng = np.random.default_rng(seed)
        self.loading = rng.uniform(-0.9, 0.9, d)
        lower = rng.normal(-0.7, 0.6, d)
        upper = np.where(np.arange(d) % 3 == 0, lower + rng.uniform(0.5, 3, d), np.inf)
        self.noise = np.sqrt(1 - self.loading**2)
        cov = np.outer(self.loading, self.loading) + np.diag(self.noise**2)
        self.problem = OrthantProblem(cov, lower, upper, df=df)

        factor, t = np.linspace(-7, 7, 281), np.linspace(-4, 1.6, 141) if df else np.zeros(1)
        factor, t = (x.ravel() for x in np.meshgrid(factor, t))
        self.r, self.centre = np.exp(t)[:, None], factor[:, None] * self.loading
        log_weights = stats.norm.logpdf(factor) + np.log(0.05)
        if df:
            log_weights += stats.chi.logpdf(np.exp(t), df, scale=df**-0.5) + t + np.log(0.04)
        self.a, self.b = ((x * self.r - self.centre) / self.noise for x in (lower, upper))
        self.mass = np.maximum(self._mass(self.b), 1e-300)
        log_weights += np.log(self.mass).sum(axis=1)
        self.log_prob, self.weights = special.logsumexp(log_weights), special.softmax(log_weights)

    def _mass(self, b):
        a = self.a
        return np.where(
            a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a)
        )

    def moments(self):
        a, b = self.a, np.minimum(self.b, 1e3)
        at_a, at_b = stats.norm.pdf(a) / self.mass, stats.norm.pdf(b) / self.mass
        means = (self.centre + self.noise * (at_a - at_b)) / self.r
        variances = (1 + a * at_a - b * at_b - (at_a - at_b) ** 2) * (self.noise / self.r) ** 2
        mean = self.weights @ means
        second = (means.T * self.weights) @ means + np.diag(self.weights @ variances)
        return mean, second - np.outer(mean, mean)

    def cdf(self, x):
        """Each coordinate's marginal distribution function at its entry of x."""
        return self.weights @ (self._mass((x * self.r - self.centre) / self.noise) / self.mass)
