"""Regions between constraints that are thinner than a covariance can describe."""

import numpy as np
import pytest
from oracles import assert_agrees, assert_mean
from scipy import integrate, special, stats

from orthantsk import OrthantProblem, SMCEstimator, TruncatedMVTSampler

ESTIMATOR = SMCEstimator(random_state=0)


def wedge(angle, **problem):
    rows = [[1, angle], [-1, angle]]
    return OrthantProblem.from_constraints(rows, np.eye(2), **{"lower": 0} | problem)


@pytest.mark.parametrize("law", [{}, {"df": 2}, {"mixing": stats.gamma(3)}])
@pytest.mark.parametrize("angle", [1e-6, 1e-8, 1e-11])
def test_a_wedge_has_its_share_of_the_circle(angle, law):
    assert_agrees(ESTIMATOR.estimate(wedge(angle, **law)), np.log(angle / np.pi), 1e-4)


@pytest.mark.parametrize(("df", "fall"), [(None, -2), (5, -2.5 * np.log(1.8))])
def test_a_wedge_away_from_the_mean(df, fall):
    result = ESTIMATOR.estimate(wedge(1e-8, mean=[2, 0], df=df))
    assert_agrees(result, np.log(1e-8 / np.pi) + fall, 1e-5)


def test_a_batch_of_wedges_whose_walls_start_apart_or_crossed():
    gaps = np.array([-3.0, 0, 2, 1e8])
    result = ESTIMATOR.estimate(wedge(1e-8, lower=np.outer(gaps, [-1e-8, -1e-8])))
    for gap, found in zip(gaps[:3], result.prob):
        height = integrate.quad(lambda y, gap=gap: (y + gap) * stats.norm.pdf(y), -gap, 12)[0]
        assert found == pytest.approx(2e-8 * height * stats.norm.pdf(0), rel=1e-6)
    assert result.prob[3] == pytest.approx(special.erf(0.5**0.5))


@pytest.mark.parametrize("df", [None, 3])
def test_a_thin_cone_among_other_constraints_in_any_basis(df):
    rows = np.eye(6)
    rows[2, :3], rows[4, 3] = [-1, -1, 1e-9], 1
    turn = stats.ortho_group.rvs(6, random_state=0)
    problem = OrthantProblem.from_constraints(rows @ turn, np.eye(6), lower=0, df=df)
    assert_agrees(ESTIMATOR.estimate(problem), np.log(1e-18 / (8 * np.pi) * 3 / 16), 1e-3)


@pytest.mark.parametrize("variance", [1e10, 1e30, 1e200])
def test_a_simplex_under_a_vague_prior(variance):
    rows, upper = np.vstack([np.eye(30), np.ones(30)]), [np.inf] * 30 + [1]
    problem = OrthantProblem.from_constraints(rows, variance * np.eye(30), 0, upper)
    truth = -15 * np.log(2 * np.pi * variance) - special.gammaln(31)
    assert_agrees(ESTIMATOR.estimate(problem), truth, 0.02)


def test_draws_from_a_wedge():
    x, y = TruncatedMVTSampler(random_state=0).fit(wedge(1e-8)).sample(4000).T
    across = x / (1e-8 * y)
    assert np.abs(across).max() < 1 + 1e-6
    assert_mean(np.column_stack([y, across**2]), [np.sqrt(np.pi / 2), 1 / 3], 6)


def test_walls_that_cancel_to_rounding_are_still_empty():
    rows = [[0.1, 0.7, 0], [0, 0.3, 0.2], [-0.1, -1, -0.2]]
    result = ESTIMATOR.estimate(OrthantProblem.from_constraints(rows, np.eye(3), lower=0))
    assert result.prob == 0 and result.reliable


def test_a_sliver_that_a_mixing_law_cannot_reach_is_refused():
    with pytest.raises(ValueError, match="too thin for a mixing law"):
        ESTIMATOR.estimate(wedge(1e-9, mean=[2, 0], mixing=stats.gamma(3)))


def shares(slack=1e-5, **problem):
    """Three shares whose sum is nearly 1."""
    rows = np.vstack([np.eye(3), np.ones(3)])
    limits = [0, 0, 0, 1 - slack], [1, 1, 1, 1 + slack]
    return OrthantProblem.from_constraints(rows, np.eye(3), *limits, **problem)


def triangle(deviation=1e5, **problem):
    limits = [0, 0, -np.inf], [np.inf, np.inf, 1]
    cov = deviation**2 * np.eye(2)
    return OrthantProblem.from_constraints([[1, 0], [0, 1], [1, 1]], cov, *limits, **problem)


@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize("region", [shares, triangle])
def test_draws_and_means_lie_in_a_thin_region_away_from_the_mean(region, df):
    sampler = TruncatedMVTSampler(random_state=0).fit(region(df=df))
    assert sampler.mean_std_error_.max() < 2e-3
    assert np.abs(sampler.mean_ - 1 / 3).max() < 5 * sampler.mean_std_error_.max()
    draws = sampler.sample(2000)
    assert draws.min() >= 0 and draws.sum(axis=1).max() <= 1 + 1e-5
    assert_mean(draws, 1 / 3, 6)


@pytest.mark.parametrize("df", [0.5, 2])
def test_heavy_tails_leave_a_closed_triangle_all_its_moments(df):
    singular = 1e10 * np.array([[1, 0, 1], [0, 1, 1], [1, 1, 2]])
    same = OrthantProblem(singular, [0, 0, -np.inf], [np.inf, np.inf, 1], df=df)
    for problem in (triangle(df=df), same):
        sampler = TruncatedMVTSampler(random_state=0).fit(problem)
        found, error = sampler.covariance_[:2, :2], sampler.covariance_std_error_[:2, :2]
        assert error.max() < 1e-3
        assert np.abs(found - np.array([[2, -1], [-1, 2]]) / 36).max() < 5 * error.max()


def test_a_repeated_interval_or_a_thin_wedge_does_not_close_a_region():
    repeated = OrthantProblem.from_constraints([[1, 0], [2, 0]], np.eye(2), 0, 1, df=0.8)
    for problem in (repeated, wedge(1e-10, df=1.5)):
        sampler = TruncatedMVTSampler(random_state=0).fit(problem)
        with pytest.warns(Warning, match="tails this heavy"):
            assert np.isinf(sampler.covariance_std_error_).all()


def test_a_narrow_interval_is_no_sliver_under_a_mixing_law():
    wide, narrow = (ESTIMATOR.estimate(shares(x, mixing=stats.gamma(3))) for x in (1e-3, 1e-9))
    assert_agrees(narrow, wide.log_prob + np.log(1e-6), 0.01, wide.std_error + 1e-5)
