"""Rounding or jitter costs a singular problem little of its precision, and adds no bias."""

import itertools

import numpy as np
import pytest
from oracles import assert_agrees
from scipy import integrate, special, stats

from orthantsk import OrthantProblem, QuadratureEstimator, SMCEstimator, ccdf, cdf

ESTIMATOR = SMCEstimator(random_state=0)


def test_correlations_rounded_to_four_decimals():
    corr = np.zeros((4, 4))
    corr[np.triu_indices(4, 1)] = [0.8653, 0.9546, 0.9344, 0.6768, 0.9614, 0.8012]
    corr += corr.T + np.eye(4)
    found = np.array([ccdf(2.3, cov=corr, random_state=seed) for seed in range(10)])
    assert found.std() / found.mean() < 1e-4
    assert found.mean() == pytest.approx(0.0208927, abs=5 * found.std() / 3 + 5e-8)


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("jitter", [1e-9, 1e-4, 1e-3])
def test_one_factor_with_jitter_matches_its_quadrature(jitter, df):
    loadings = np.array([[1], [-0.8], [1.2], [0.9], [-1.1]])
    limits = [-1, -1, -1.19, -np.inf, -0.9], [0.8, 0.8, 2, 0.73, np.inf]
    truth = QuadratureEstimator().estimate(
        OrthantProblem.from_factors(loadings, jitter, *limits, df=df)
    )
    problem = OrthantProblem(loadings @ loadings.T + jitter * np.eye(5), *limits, df=df)
    assert_agrees(ESTIMATOR.estimate(problem), truth.log_prob, 2e-4, truth.std_error)


def test_all_pairwise_differences_with_uneven_jitter():
    rows = np.array([a - b for a, b in itertools.combinations(np.eye(4), 2)])
    noise = np.random.default_rng(0).standard_normal((6, 6))
    problem = OrthantProblem(rows @ rows.T + 1e-9 * noise @ noise.T, -2, 2)

    def least_at(x):
        return 4 * stats.norm.pdf(x) * (special.ndtr(x + 2) - special.ndtr(x)) ** 3

    truth = np.log(integrate.quad(least_at, -9, 9)[0])
    assert_agrees(ESTIMATOR.estimate(problem), truth, 1e-4, 1e-7)


def test_a_region_that_only_the_jitter_opens():
    loadings, upper = np.array([[1.0], [-1], [1], [-1]]), np.full(4, -1e-3)
    truth = QuadratureEstimator().estimate(OrthantProblem.from_factors(loadings, 1e-6, upper=upper))
    problem = OrthantProblem(loadings @ loadings.T + 1e-6 * np.eye(4), upper=upper)
    assert_agrees(ESTIMATOR.estimate(problem), truth.log_prob, 0.01, truth.std_error)


def test_each_row_of_a_batch_has_its_own_rank():
    root = np.random.default_rng(1).standard_normal((5, 5))
    parts = [(2, 1e-6), (5, 0), (3, 1e-7), (2, 0), (2, 1e-8)]
    covs = np.array([root[:, :k] @ root[:, :k].T + jitter * np.eye(5) for k, jitter in parts])
    alone = [cdf(np.ones(5), cov=cov, random_state=0) for cov in covs]
    assert cdf(np.ones(5), cov=covs, random_state=0) == pytest.approx(alone, rel=1e-3)
    assert [alone[0], alone[4]] == pytest.approx([alone[3]] * 2, rel=1e-4)
