"""Families of test problems, with their exact answers where one exists.

The exact answers come from closed forms or deterministic quadrature, never from the estimators.
A generator that takes `return_log_prob` returns ``(problem, exact log P)`` when it is true.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

from orthantsk._input import parameters
from orthantsk._input.laws import scale_law
from orthantsk._typing import Array
from orthantsk.problem import OrthantProblem

__all__ = [
    "ar1_log_prob",
    "load_breast_cancer_gp",
    "make_ar1",
    "make_banded_box",
    "make_cauchy",
    "make_equicorrelated",
    "make_gp_classification",
    "make_narrow_box",
    "make_one_factor",
    "make_panel_probit",
    "make_random_walk",
    "make_ranking",
    "make_spatial",
]


def _lags(d: int) -> Array:
    steps = np.arange(parameters.count("d", d))
    return np.abs(steps[:, None] - steps)


def _equicorrelation(d: int) -> Array:
    return np.where(_lags(d), 0.5, 1.0)


def _probit_covariance(points: Array, variance: float, width: float) -> Array:
    """Of a Gaussian process with a squared exponential kernel, plus the probit's unit noise."""
    return variance * np.exp(-cdist(points, points, "sqeuclidean") / width) + np.eye(len(points))


def _with_signs(cov: Array, signs: Array) -> OrthantProblem:
    """The event that a centred normal vector has these signs."""
    return OrthantProblem(cov * signs * signs[:, None], lower=0)


def _answered(problem: OrthantProblem, wanted: bool, log_prob: Callable[[], float]) -> Any:
    return (problem, float(log_prob())) if wanted else problem


def make_equicorrelated(d: int, *, return_log_prob: bool = False) -> Any:
    """The positive orthant with all correlations 1/2, whose probability is 1 / (d + 1).

    Examples
    --------
    >>> make_equicorrelated(100)
    OrthantProblem(dim=100)
    """
    problem = OrthantProblem(_equicorrelation(d), lower=0)
    return _answered(problem, return_log_prob, lambda: -np.log(d + 1))


def make_random_walk(d: int, *, return_log_prob: bool = False) -> Any:
    """A random walk stays positive for d steps, with Sparre Andersen's probability.

    Examples
    --------
    >>> round(make_random_walk(200, return_log_prob=True)[1], 4)
    -3.2221
    """
    times = np.arange(parameters.count("d", d)) + 1.0
    problem = OrthantProblem(np.minimum(times[:, None], times), lower=0)
    return _answered(problem, return_log_prob, lambda: np.log1p(-0.5 / times).sum())


def _ranking_log_prob(means: Array) -> float:
    def on_grid(n: int) -> float:
        x, below, total = np.linspace(-12, 12, n), np.ones(n), 0.0
        for mean in means:
            below = integrate.cumulative_trapezoid(stats.norm.pdf(x, mean) * below, x, initial=0)
            total, below = total + np.log(below[-1]), below / below[-1]
        return total

    return (4 * on_grid(200_001) - on_grid(100_001)) / 3  # Richardson's extrapolation


def make_ranking(n_items: int, *, random_state: Any = 0, return_log_prob: bool = False) -> Any:
    """Independent utilities with random means fall in increasing order: a Thurstonian likelihood.

    Examples
    --------
    >>> make_ranking(40)
    OrthantProblem(dim=39)
    """
    means = np.random.default_rng(random_state).standard_normal(
        parameters.count("n_items", n_items)
    )
    differences = np.diff(np.eye(n_items), axis=0)
    problem = OrthantProblem(differences @ differences.T, lower=-np.diff(means))
    return _answered(problem, return_log_prob, lambda: _ranking_log_prob(means))


def ar1_log_prob(d: int, rho: float = 0.7, lower: float = 0.0, upper: float = 15.0) -> float:
    """The exact log probability of `make_ar1`, for finite limits, by a transfer matrix.

    Examples
    --------
    >>> round(ar1_log_prob(200), 4)
    -46.8041
    """
    nodes, weights = np.polynomial.legendre.leggauss(200)
    half = (upper - lower) / 2
    x, weights = lower + half * (nodes + 1), half * weights
    transfer = weights[:, None] * stats.norm.pdf(x[:, None], rho * x)
    mass, total = weights * stats.norm.pdf(x, scale=(1 - rho**2) ** -0.5), 0.0
    for _ in range(d):
        total, mass = total + np.log(mass.sum()), transfer @ mass / mass.sum()
    return float(total)


def make_ar1(
    d: int,
    rho: float = 0.7,
    lower: float = 0.0,
    upper: float = 15.0,
    *,
    markov: bool = False,
    return_log_prob: bool = False,
) -> Any:
    """A stationary AR(1) with unit innovations stays within limits: the paper's toy example.

    With `markov`, the problem comes from `OrthantProblem.from_markov` and has no dense matrix.

    Examples
    --------
    >>> make_ar1(100_000, markov=True)
    OrthantProblem(dim=100000, bandwidth=1)
    """
    parameters.number("rho", rho, -1 + 1e-15, 1 - 1e-15, "strictly between -1 and 1")
    if markov:
        scale = np.append((1 - rho**2) ** -0.5, np.ones(parameters.count("d", d) - 1))
        problem = OrthantProblem.from_markov(rho, scale, lower, upper)
    else:
        problem = OrthantProblem(rho ** _lags(d) / (1 - rho**2), lower, upper)
    return _answered(problem, return_log_prob, lambda: ar1_log_prob(d, rho, lower, upper))


def _one_factor_log_prob(loading: Array, lower: Array, upper: Array, df: float | None) -> float:
    factor, noise = np.linspace(-12, 12, 2401), np.sqrt(1 - loading**2)
    centre, log_weights = factor[:, None] * loading, stats.norm.logpdf(factor) + np.log(0.01)

    def given(r: float) -> float:
        low, high = (r * lower - centre) / noise, (r * upper - centre) / noise
        near, far = (
            special.log_ndtr(np.minimum(-low, high)),
            special.log_ndtr(np.minimum(low, -high)),
        )
        return special.logsumexp((near + np.log1p(-np.exp(far - near))).sum(axis=1) + log_weights)

    if df is None:
        return given(1.0)
    t, step = np.linspace(-7 - 21 / df, 3, 401, retstep=True)
    density = stats.chi.logpdf(np.exp(t), df, scale=df**-0.5) + t + np.log(step)
    with np.errstate(divide="ignore"):
        return special.logsumexp(density + [given(r) for r in np.exp(t)])


def make_one_factor(
    d: int,
    *,
    df: float | None = None,
    shift: float = 0.0,
    random_state: Any = 0,
    return_log_prob: bool = False,
) -> Any:
    """Loadings of both signs on one factor, with a third of the limits two-sided.

    `shift` moves the limits into the tail.

    Examples
    --------
    >>> make_one_factor(30, df=3, shift=1.0)
    OrthantProblem(dim=30, df=3)
    """
    rng = np.random.default_rng(random_state)
    loading = rng.uniform(-0.9, 0.9, parameters.count("d", d))
    lower = rng.normal(shift - 0.5, 0.7, d)
    upper = np.where(rng.random(d) < 1 / 3, lower + rng.uniform(0.5, 3, d), np.inf)
    cov = np.where(_lags(d), loading[:, None] * loading, 1.0)
    student = scale_law(df, None)
    problem = OrthantProblem(cov, lower, upper, df=student)
    return _answered(
        problem, return_log_prob, lambda: _one_factor_log_prob(loading, lower, upper, student)
    )


def make_cauchy(d: int, *, df: float | None = None, random_state: Any = 0) -> OrthantProblem:
    """The paper's hard problems, whose covariance root and lower limits are Cauchy draws.

    Examples
    --------
    >>> make_cauchy(180)
    OrthantProblem(dim=180)
    """
    rng = np.random.default_rng(random_state)
    root = 0.01 * rng.standard_cauchy((parameters.count("d", d), d))
    return OrthantProblem(root.T @ root, lower=0.01 * rng.standard_cauchy(d), df=df)


def make_narrow_box(d: int) -> OrthantProblem:
    """Botev's first example: the precision (I + 11') / 2 on the box [1/2, 1]^d.

    Examples
    --------
    >>> make_narrow_box(50)
    OrthantProblem(dim=50)
    """
    return OrthantProblem.from_precision(_equicorrelation(d), 0.5, 1.0)


def make_banded_box(d: int) -> OrthantProblem:
    """Botev's second example: the precision 2^-k at each lag k <= d / 2, on the box [0, 1]^d.

    Examples
    --------
    >>> make_banded_box(250)
    OrthantProblem(dim=250)
    """
    lags = _lags(d)
    return OrthantProblem.from_precision(np.where(lags <= d / 2, 0.5**lags, 0), 0.0, 1.0)


def make_spatial(side: int, length: float = 0.1) -> OrthantProblem:
    """A Matern-3/2 field with a small nugget stays positive on a square grid.

    Examples
    --------
    >>> make_spatial(10)
    OrthantProblem(dim=100)
    """
    points = np.indices((parameters.count("side", side), side)).reshape(2, -1).T / side
    r = np.sqrt(3) / length * cdist(points, points)
    return OrthantProblem((1 + r) * np.exp(-r) + 0.01 * np.eye(side**2), lower=0)


def make_gp_classification(d: int, *, random_state: Any = 0) -> OrthantProblem:
    """The marginal likelihood of d simulated labels under a Gaussian-process probit.

    Examples
    --------
    >>> make_gp_classification(300)
    OrthantProblem(dim=300)
    """
    rng = np.random.default_rng(random_state)
    points = rng.random((parameters.count("d", d), 2))
    cov = _probit_covariance(points, 4, 0.08)
    return _with_signs(cov, np.sign(np.linalg.cholesky(cov) @ rng.standard_normal(d)))


def make_panel_probit(n_choices: int, n_periods: int, *, random_state: Any = 0) -> OrthantProblem:
    """One person's choices under random effects and AR(1) errors, at a mistaken parameter.

    Examples
    --------
    >>> make_panel_probit(10, 15)
    OrthantProblem(dim=135)
    """
    rng = np.random.default_rng(random_state)
    size = parameters.count("n_choices", n_choices) * parameters.count("n_periods", n_periods)
    effect, shock = stats.wishart.rvs(n_choices + 2, np.eye(n_choices) / n_choices, 2, rng)
    serial = 0.6 ** _lags(n_periods) / (1 - 0.6**2)
    cov = np.kron(np.ones_like(serial), effect) + np.kron(serial, shock)
    systematic = rng.standard_normal(size)
    utility = systematic + np.linalg.cholesky(cov) @ rng.standard_normal(size)
    best = utility.reshape(n_periods, n_choices).argmax(axis=1) + n_choices * np.arange(n_periods)
    margins = np.delete(np.eye(size)[best.repeat(n_choices)] - np.eye(size), best, axis=0)
    mistaken = systematic + 0.5 * rng.standard_normal(size)
    return OrthantProblem(margins @ cov @ margins.T, lower=-margins @ mistaken)


def load_breast_cancer_gp() -> OrthantProblem:
    """The marginal likelihood of a Gaussian-process probit on scikit-learn's breast cancer data.

    The Wisconsin data are those of Wolberg, Street and Mangasarian. A long tilted run gives
    log P = -65.2328 with an error of 0.0005.

    Examples
    --------
    >>> load_breast_cancer_gp()
    OrthantProblem(dim=569)
    """
    from sklearn.datasets import load_breast_cancer  # slow to import, and only needed here

    features, labels = load_breast_cancer(return_X_y=True)
    return _with_signs(_probit_covariance(stats.zscore(features), 16, 60), 2 * labels - 1)
