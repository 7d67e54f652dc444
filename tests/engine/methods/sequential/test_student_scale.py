"""The Student's scale, where its law given the box is far from what the sites suggest."""

import exact
import numpy as np
import pytest
from oracles import assert_agrees, equicorrelation, stationary_ar1
from scipy import interpolate, stats

from orthantsk import OrthantProblem, SMCEstimator, TruncatedMVTSampler


@pytest.mark.parametrize(("options", "n"), [({}, 40), ({"rtol": 1e-3}, 20)])
def test_intervals_cover_under_a_heavy_right_tail(options, n):
    problem = OrthantProblem(equicorrelation(30, 0.99), lower=5, df=1.5)
    results = SMCEstimator(random_state=0, **options).estimate([problem] * n)
    low, high = results.interval()
    covered = np.mean((low < -3.728789) & (high > -3.728789))
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / n) and results.std_error.max() < 0.005


def test_a_long_chain_that_needs_large_scales():
    results = SMCEstimator(random_state=0).estimate([stationary_ar1(2000, 0.99, -1, 1, 3)] * 3)
    for result in results:
        assert_agrees(result, -7.416027, 0.04)


@pytest.mark.parametrize(
    ("d", "rho", "lower", "upper", "df"),
    [(100, 0.995, -np.inf, -20, 1.0), (60, 0.3, -0.4, 0.5, 2.0), (15, 0.9, 1e9, 3e9, 4.0)],
)
def test_other_boxes_that_pull_the_scale(d, rho, lower, upper, df):
    problem = OrthantProblem(equicorrelation(d, rho), lower, upper, df=df)
    truth = exact.equicorrelated(d, rho, lower, upper, df).log_prob
    assert_agrees(SMCEstimator(random_state=0).estimate(problem), truth, 0.01)


@pytest.mark.parametrize(("d", "rho", "limit", "df"), [(1000, 0.99, 1, 5), (300, 0.7, 0.8, 2)])
def test_the_scales_of_drawn_paths_follow_their_exact_law(d, rho, limit, df):
    n, nodes = 2000, np.linspace(-0.5, 2, 26)
    log_probs = [exact.ar1(d, rho, -limit * r, limit * r).log_prob for r in np.exp(nodes)]
    t = np.linspace(nodes[0], nodes[-1], 4000)
    log_density = interpolate.CubicSpline(nodes, log_probs)(t) + df * (t - np.exp(2 * t) / 2)
    levels = np.exp(log_density - log_density.max()).cumsum()

    x = TruncatedMVTSampler(random_state=0).fit(stationary_ar1(d, rho, -limit, limit, df)).sample(n)
    distance = x[:, 0] ** 2 + np.square(x[:, 1:] - rho * x[:, :-1]).sum(axis=1) / (1 - rho**2)
    squared_scale = stats.chi2.rvs(df + d, size=n, random_state=1) / (df + distance)
    ranks = np.interp(np.log(squared_scale) / 2, t, levels / levels[-1])
    # Four binomial errors, for draws that are worth half as many independent ones.
    shares = np.histogram(ranks, 10, (0, 1))[0] / n
    assert np.abs(shares - 0.1).max() < 4 * np.sqrt(0.09 * 2 / n)
