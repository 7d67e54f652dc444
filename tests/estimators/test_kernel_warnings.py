"""A kernel's result warns where it differs from the matrix's, and is quiet where it does not."""

import warnings

import exact
import numpy as np
import pytest
from oracles import assert_agrees
from scipy import stats
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from orthantsk import OrthantProblem, SMCEstimator, TruncatedMVTSampler

POINTS = np.random.default_rng(0).random((210, 2))
KERNEL = Matern(0.2) + WhiteKernel(0.02)
estimator = SMCEstimator(random_state=0)
pytestmark = pytest.mark.filterwarnings("error:With n_neighbors")


def rough(n_neighbors=6, **limits):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With n_neighbors")
        return OrthantProblem.from_kernel(KERNEL, POINTS, **limits, n_neighbors=n_neighbors)


def fitted(problem):
    return TruncatedMVTSampler(random_state=0).fit(problem)


@pytest.mark.parametrize(
    ("method", "limits"),
    [
        ("estimate", {"lower": 0}),
        ("estimate", {"lower": -1, "upper": 1, "df": 4}),
        ("estimate_complement", {"upper": 4}),
        ("gradient", {"lower": 0}),
    ],
)
def test_a_probability_that_is_off_warns_and_the_remedy_works(method, limits):
    truth = getattr(estimator, method)(KERNEL(POINTS), **limits)
    with pytest.warns(UserWarning, match="move log_prob.*n_neighbors=209") as caught:
        result = getattr(estimator, method)(rough(**limits))
    assert caught[0].filename == __file__
    assert abs(result.log_prob - truth.log_prob) > 4 * np.hypot(result.std_error, truth.std_error)
    result = getattr(estimator, method)(rough(209, **limits))
    assert_agrees(result, truth.log_prob, 0.05, truth.std_error)


def test_moments_and_densities_that_are_off_warn():
    sampler, cov = fitted(rough(3)), KERNEL(POINTS)
    with pytest.warns(UserWarning, match="move covariance_"):
        assert (np.abs(sampler.covariance_ - cov) > 10 * sampler.covariance_std_error_).any()
    with pytest.warns(UserWarning, match="move the expectation"):
        sampler.expect(lambda x: x.sum(axis=1) ** 2, n_samples=2000)
    with pytest.warns(UserWarning, match="move logpdf"):
        found = sampler.logpdf(np.zeros(210))
    assert abs(found - stats.multivariate_normal.logpdf(np.zeros(210), cov=cov)) > 1
    assert (np.abs(sampler.mean_) < 5 * sampler.mean_std_error_).all()  # no limit moves the mean


def test_a_mean_that_is_off_warns():
    lower = np.where(np.arange(210) < 6, 1.0, -np.inf)
    truth = fitted(OrthantProblem(KERNEL(POINTS), lower))
    sampler = fitted(rough(3, lower=lower))
    with pytest.warns(UserWarning, match="move mean_"):
        assert (np.abs(sampler.mean_ - truth.mean_) > 10 * sampler.mean_std_error_).any()


def test_a_list_or_a_batch_warns_once():
    problems = [OrthantProblem(np.eye(2), lower=0), rough(upper=[[np.inf], [0]]), rough(lower=0)]
    with pytest.warns(UserWarning, match="move log_prob") as caught:
        estimator.estimate(problems)
    assert len(caught) == 1


def test_an_approximation_within_the_error_is_quiet():
    truth = estimator.estimate(KERNEL(POINTS), upper=1)
    assert_agrees(estimator.estimate(rough(90, upper=1)), truth.log_prob, 0.02, truth.std_error)
    chain = OrthantProblem.from_kernel(Matern(-1 / np.log(0.9), nu=0.5), np.arange(300), lower=0)
    assert_agrees(estimator.estimate(chain), exact.ar1(300, 0.9, 0).log_prob, 0.03)
    assert estimator.estimate(rough()).prob == 1


def test_a_small_kernel_is_exact():
    problem = OrthantProblem.from_kernel(KERNEL, POINTS[:200], n_neighbors=1)
    expected = stats.multivariate_normal.logpdf(np.ones(200), cov=KERNEL(POINTS[:200]))
    assert fitted(problem).logpdf(np.ones(200)) == pytest.approx(expected)
