"""The quadrature over all faces: its values, its error as a bound, and handing over."""

import warnings

import exact
import numpy as np
import pytest
from exact_gradients import NAMES, factor_covariance, factor_gradient
from hypothesis import given
from hypothesis import strategies as st
from oracles import random_covariance
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import (
    AutoEstimator,
    MultivariateProbit,
    OrthantProblem,
    QuadratureEstimator,
    SMCEstimator,
    TruncatedMVTSampler,
)
from orthantsk._kernels.all_faces import AllFaces

inf = np.inf
QUADRATURE, AUTO = QuadratureEstimator(), AutoEstimator(random_state=0)
LOADING = np.array([0.8, 0.5, -0.3, 0.6, 0.7, -0.9])
LIMITS = {
    "moderate": ([-1, -inf, 0.2, -2, -0.5, -inf], [1, 0.5, inf, 2, inf, 1]),
    "tail": ([3, 2, -inf, 2, 3, -inf], [inf, 4, -1, inf, inf, -2]),
    "near one": ([-7, -inf, -6.5, -8, -7, -inf], [7, 6, inf, 8, inf, 6]),
}


def shuffled_chain(rng, d, lower, upper, df=None):
    """No method recognises it in this order, and its exact answer is known."""
    coef = rng.uniform(0.2, 0.9, d) * rng.choice([-1, 1], d)
    scale = np.append(1, np.sqrt(1 - coef[1:] ** 2))
    root = np.linalg.solve(np.eye(d) - np.diag(coef[1:], -1), np.diag(scale))
    order = np.r_[1:d:2, 0:d:2]
    lower, upper = np.broadcast_to(lower, d), np.broadcast_to(upper, d)
    problem = OrthantProblem(root[order] @ root[order].T, lower[order], upper[order], df=df)
    return problem, exact.chain(coef, scale, lower, upper, df)


def assert_bounded(found, truth, slack, ceiling):
    assert found.method == "faces" and found.reliable and found.n_points == 0
    assert abs(found.log_prob - truth) <= found.std_error + 2 * slack
    assert found.std_error <= ceiling


@pytest.mark.parametrize(("d", "n_sides"), [(4, 1), (7, 1), (12, 1), (4, 2), (8, 2)])
def test_ten_digits(instruction_set, d, n_sides):
    rng = np.random.default_rng(d)
    upper = rng.uniform(0, 2, d)
    problem, truth = shuffled_chain(rng, d, upper - 2.5 if n_sides == 2 else -inf, upper)
    assert_bounded(QUADRATURE.estimate(problem), truth.log_prob, truth.log_prob_error, 2e-10)


@pytest.mark.parametrize(("df", "upper"), [(None, 8), (None, 20), (0.5, 1), (4, -1), (6, 30)])
def test_complements_and_students(df, upper):
    problem, truth = shuffled_chain(np.random.default_rng(1), 5, -inf, upper, df)
    assert_bounded(AUTO.estimate(problem), truth.log_prob, truth.log_prob_error, 1e-7)
    found = AUTO.estimate_complement(problem)
    assert_bounded(found, truth.log_complement, truth.log_complement_error, 1e-7)


@given(st.integers(0, 10**6))
def test_any_limits_are_answered_within_the_error(seed):
    """Narrow intervals and opposed tails cancel, and must then be simulated."""
    rng = np.random.default_rng(seed)
    d, reach = rng.integers(4, 8), rng.choice([0.5, 1.5, 3])
    start, width = rng.normal(0, reach, d), np.exp(rng.uniform(rng.choice([-8, 0]), 2, d))
    sides = rng.integers(0, 3, d)
    limits = np.where(sides == 0, -inf, start), np.where(sides == 1, inf, start + width)
    problem, truth = shuffled_chain(rng, d, *limits)
    found = AUTO.estimate(problem)
    if found.method == "faces":
        assert_bounded(found, truth.log_prob, truth.log_prob_error, 1e-6)
    else:
        assert "faces method could not resolve it" in found.reason
        assert abs(found.log_prob - truth.log_prob) < 8 * found.std_error + 1e-9 < 0.01


@pytest.mark.parametrize("rtol", [None, 1e-6, 1e-3])
def test_two_rules_that_agree_by_chance_are_not_believed(without, rtol):
    """Nearly singular matrices and remote walls, which few nodes do not resolve."""
    without("factors", "chain", "ep")
    rng, ratios = np.random.default_rng(0), []
    for _ in range(300):
        loading = np.sqrt(1 - 10 ** rng.uniform(-6, 0, 4)) * rng.choice([-1, 1], 4)
        upper = rng.choice([3, 12]) + 10 ** rng.uniform(-1, 0.5, 4)
        estimator = AutoEstimator(rtol=rtol, n_particles=64, max_points=640, random_state=0)
        with warnings.catch_warnings(action="ignore"):  # of the simulations
            found = estimator.estimate_complement(factor_covariance(loading), upper=upper)
        if found.method == "faces":
            truth = exact.one_factor(loading, upper=upper)
            miss = abs(found.log_prob - truth.log_complement) - 2 * truth.log_complement_error
            ratios.append(miss / found.std_error)
    assert len(ratios) > 150 and max(ratios) < 2


@pytest.mark.parametrize("df", [None, 6])
@pytest.mark.parametrize("name", LIMITS)
def test_derivatives(without, name, df):
    without("factors")
    lower, upper = (np.array(x, dtype=float) for x in LIMITS[name])
    found = QUADRATURE.gradient(factor_covariance(LOADING), lower=lower, upper=upper, df=df)
    truth = factor_gradient(LOADING, lower, upper, df)
    assert found.reliable
    for key in NAMES:
        size, error = np.abs(truth[key]).max(), getattr(found, f"{key}_std_error")
        assert (np.abs(getattr(found, key) - truth[key]) <= error + 1e-7 * size).all(), key
        assert error.max() < 1e-4 * size


def test_moments_against_plain_simulation():
    rng = np.random.default_rng(0)
    cov, upper = random_covariance(5, rng), np.array([0.5, 1, inf, 0, 2])
    draws = rng.multivariate_normal(np.zeros(5), cov, 10**6)
    draws = draws[((draws > -1) & (draws < upper)).all(axis=1)]
    found = TruncatedMVTSampler(random_state=0).fit(cov, lower=-1, upper=upper)
    centred = draws - draws.mean(axis=0)
    products = centred[:, :, None] * centred[:, None]
    for samples, value in ((draws, found.mean_), (products, found.covariance_)):
        assert (np.abs(samples.mean(axis=0) - value) < 5 * stats.sem(samples)).all()
    assert found.mean_std_error_.max() < 1e-6 and found.covariance_std_error_.max() < 1e-5


def test_free_coordinates_and_stated_structures_count_only_their_limits():
    rng = np.random.default_rng(0)
    loadings, upper = rng.normal(size=(9, 5)), np.where(np.arange(9) < 5, 0.5, inf)
    cov = loadings @ loadings.T + np.eye(9)
    alone = AUTO.estimate(cov[:5, :5], upper=0.5)
    stated = OrthantProblem.from_factors(loadings, 1, upper=upper)
    for problem in (OrthantProblem(cov, upper=upper), stated):
        assert_bounded(AUTO.estimate(problem), alone.log_prob, alone.std_error, 2e-10)


def test_cancellation_is_handed_over_row_by_row():
    cov = np.eye(5) - 0.22 + np.diag([0.22, 0.23, 0.24, 0.25, 0.26])
    cov[0, 1] = cov[1, 0] = -0.1
    found = AUTO.estimate(cov, lower=[[-1], [3]])
    assert found.method.tolist() == ["faces", "sequential"] and found.reliable.all()
    with pytest.warns(ConvergenceWarning, match="could not resolve it"):
        assert not QUADRATURE.estimate(cov, lower=3).reliable


@pytest.mark.parametrize("lower", [30, 50, 1e4])
def test_moments_are_simulated_where_the_faces_underflow(lower):
    cov = (np.eye(4) + 1) / 2 + 0.05 * np.eye(4)[::-1]
    found = TruncatedMVTSampler(random_state=0).fit(cov, lower=lower)
    excess = 1 / np.linalg.solve(cov, np.full(4, lower))  # the mean of an exponential
    np.testing.assert_allclose(found.mean_ - lower, excess, rtol=0.1)
    np.testing.assert_allclose(found.covariance_.diagonal(), excess**2, rtol=0.2)


def test_more_digits_afford_more_faces():
    problem, truth = shuffled_chain(np.random.default_rng(0), 14, -inf, 1.0)
    assert "faces method would cost more" in AUTO.estimate(problem).reason
    found = AutoEstimator(rtol=1e-8).estimate(problem)
    assert_bounded(found, truth.log_prob, truth.log_prob_error, 1e-8)


def test_too_many_faces_are_refused_before_any_memory_is_taken():
    cov = random_covariance(40, np.random.default_rng(0))
    for d, lower in ((17, -inf), (11, -1), (40, -1)):
        with pytest.raises(ValueError, match="at most 16 one-sided or 10 two-sided"):
            QUADRATURE.estimate(cov[:d, :d], lower=lower, upper=1)


def test_a_long_run_can_be_interrupted():
    def poll():
        raise KeyboardInterrupt

    ones, corr = np.ones((50, 12)), np.tile((np.eye(12) + 1) / 2, (50, 1, 1))
    kernel = AllFaces((-inf * ones, ones, inf * ones), corr, 1e-10, 1e-6, inf, poll)
    with pytest.raises(KeyboardInterrupt):
        kernel.log_probs(np.ones((50, 1)), False)


def test_an_unstructured_probit_has_no_simulation_error():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 1))
    y = X + rng.multivariate_normal(np.zeros(5), random_covariance(5, rng), 400) > 0
    fits = [MultivariateProbit(random_state=seed).fit(X, y) for seed in (0, 1)]
    np.testing.assert_allclose(fits[0].params_, fits[1].params_, atol=1e-9)
    assert fits[0].log_likelihood_error_ < 1e-7
    simulated = MultivariateProbit(estimator=SMCEstimator(n_particles=512), random_state=0).fit(
        X, y
    )
    np.testing.assert_allclose(simulated.params_, fits[0].params_, atol=0.01)
    np.testing.assert_allclose(simulated.std_errors_, fits[0].std_errors_, rtol=0.02)
