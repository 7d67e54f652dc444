"""Derivatives against exact ones, within the errors that come with them."""

import exact
import numpy as np
import pytest
from exact_gradients import NAMES, factor_covariance, factor_gradient
from oracles import equicorrelation
from scipy import linalg, stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import GHKEstimator, OrthantProblem, QuadratureEstimator, SMCEstimator


def assert_within_errors(found, truth, ceiling):
    """No error is over `ceiling` of the largest derivative of its kind."""
    assert found.reliable
    for name in NAMES:
        error = getattr(found, f"{name}_std_error")
        size = max(np.abs(truth[x]).max() for x in (["cov"] if name == "cov" else NAMES))
        assert error.max() <= ceiling * size
        # Hundreds of derivatives are compared, each with nine degrees of freedom.
        assert (np.abs(getattr(found, name) - truth[name]) <= 7 * error + 1e-9 * size).all()


def gradient(loading, lower, upper, **law):
    return SMCEstimator(random_state=0).gradient(
        factor_covariance(loading), lower=lower, upper=upper, **law
    )


def test_two_dimensions_near_one():
    found = SMCEstimator().gradient(equicorrelation(2, 0.9), upper=5)
    truth = stats.norm.pdf(5) * stats.norm.cdf(0.5 / np.sqrt(0.19)) / np.exp(found.log_prob)
    assert truth == pytest.approx(1.30e-6, rel=0.005)
    np.testing.assert_allclose(found.upper, truth, rtol=1e-10)


@pytest.mark.parametrize("df", [None, 3.0])
@pytest.mark.parametrize(
    ("loading", "lower", "upper"),
    [
        ([0.9, -0.7], [-1, 0.3], [2, np.inf]),
        ([0.99, 0.99], [-8, -np.inf], [7, 7.5]),
        ([0.5, 0.6], [6, -1], [np.inf, -0.99]),
        ([0.5], [1], [2]),
    ],
)
def test_they_are_exact_where_the_value_is(loading, lower, upper, df):
    loading, lower, upper = map(np.array, (loading, lower, upper))
    truth = factor_gradient(loading, lower, upper, df)
    assert_within_errors(gradient(loading, lower, upper, df=df), truth, 1e-6)


@pytest.mark.parametrize(
    ("loading", "lower", "upper", "law"),
    [
        (np.linspace(-0.8, 0.9, 8), np.linspace(-1, 1, 8), np.inf, {}),
        (np.full(6, 0.7), 0.5, 3.0, {"df": 4.0}),
        (np.full(20, 0.95), -5.5, 5.0, {}),
        (np.linspace(0.5, 0.99, 7), -np.inf, 30.0, {}),
        (np.full(5, 0.9), -200.0, 150.0, {"df": 3.0}),
        (np.full(4, 0.8), -np.inf, 12.0, {"mixing": stats.lognorm(0.3)}),
        (np.full(10, 0.99995), np.linspace(0, 0.02, 10), np.inf, {}),
    ],
)
def test_they_are_within_their_errors(instruction_set, loading, lower, upper, law):
    truth = factor_gradient(loading, lower, upper, **law)
    assert_within_errors(gradient(loading, lower, upper, **law), truth, 0.02)


def test_independent_blocks():
    loading, lower = np.array([0.8, 0.6, 0.9]), np.array([-1, 0, 0.5])
    block, one = factor_covariance(loading), factor_gradient(loading, lower, np.inf)
    between = np.outer(one["mean"], one["mean"]) / 2
    truth = {name: np.tile(one[name], 2) for name in NAMES}
    truth["cov"] = np.block([[one["cov"], between], [between, one["cov"]]])
    problem = OrthantProblem(linalg.block_diag(block, block), np.tile(lower, 2))
    assert_within_errors(SMCEstimator(random_state=0).gradient(problem), truth, 1e-3)


@pytest.mark.parametrize(("length", "jitter"), [(0.08, 1e-8), (0.3, 1e-10)])
def test_a_smooth_field_gains_from_every_mean(length, jitter):
    points = np.linspace(0, 1, 50)
    cov = np.exp(-((points[:, None] - points) ** 2) / length) + jitter * np.eye(50)
    estimator = SMCEstimator(random_state=0)
    found = estimator.gradient(cov, lower=0)
    assert found.reliable and found.mean.min() >= 0
    precise = estimator.set_params(n_particles=8192)
    above, below = (precise.estimate(cov, lower=0, mean=shift) for shift in (0.1, -0.1))
    error = np.hypot(above.std_error, below.std_error) / 0.2 + found.mean_std_error.sum()
    assert error < 0.1
    assert found.mean.sum() == pytest.approx((above.log_prob - below.log_prob) / 0.2, abs=3 * error)


@pytest.mark.parametrize(
    "problem",
    [
        OrthantProblem(equicorrelation(10, 0.9), upper=5),
        OrthantProblem(equicorrelation(10, 1 - 1e-9), lower=0),
    ],
)
def test_noise_is_not_called_reliable(problem):
    with pytest.warns(ConvergenceWarning, match="gradient is unreliable"):
        assert not GHKEstimator(random_state=0).freeze(problem).gradient(problem).reliable


@pytest.mark.parametrize(("rho", "upper"), [(0.9, 5), (1 - 1e-6, 0)])
def test_ghk_turns_to_the_faces_where_its_own_derivatives_are_noise(rho, upper):
    """All limits are equal, so each derivative is a tenth of that in a common shift."""
    found = GHKEstimator(random_state=0).gradient(equicorrelation(10, rho), upper=upper)
    above, below = (exact.equicorrelated(10, rho, upper=upper + x).log_prob for x in (1e-4, -1e-4))
    truth = (above - below) / 2e-4 / 10
    assert found.reliable and found.upper_std_error.max() < truth / 10
    assert (np.abs(found.upper - truth) < 6 * found.upper_std_error).all()


def test_errors_match_the_spread_over_seeds():
    rows = np.diff(np.eye(5), axis=0)
    problem = OrthantProblem.from_constraints(rows, equicorrelation(5), lower=0)
    found = SMCEstimator(n_particles=64, random_state=0).gradient([problem] * 60)
    for name in ("mean", "cov", "lower"):
        spread = np.std([getattr(one, name) for one in found], axis=0, ddof=1)
        errors = np.array([getattr(one, f"{name}_std_error") for one in found])
        # The spread of 60 runs is itself good to 9%.
        np.testing.assert_allclose(np.sqrt((errors**2).mean(axis=0)), spread, rtol=0.4)


def test_a_narrow_interval_does_not_keep_a_nearly_singular_problem_from_its_faces():
    loadings, noise = np.array([1.0, -2, 1.5, 3, -1]), 1e-6
    limits = {"lower": [0.3, -np.inf, 0.44, -np.inf, -0.5], "upper": [0.302, -0.601, 2, 1, np.inf]}
    exact = QuadratureEstimator().gradient(OrthantProblem.from_factors(loadings, noise, **limits))
    cov = np.outer(loadings, loadings) + noise * np.eye(5)
    found = SMCEstimator(random_state=0).gradient(cov, **limits)
    assert found.reliable and found.log_prob < -7
    for name in ("mean", "cov"):
        error = getattr(found, f"{name}_std_error") + getattr(exact, f"{name}_std_error")
        assert (np.abs(getattr(found, name) - getattr(exact, name)) <= 5 * error).all()
