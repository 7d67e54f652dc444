"""Small p-values and failure probabilities."""

import warnings

import exact
import numpy as np
import pytest
from exact_gradients import factor_covariance
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_agrees, equicorrelation, random_covariance, stationary_ar1
from scipy import integrate, linalg, sparse, special, stats
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import orthantsk
from orthantsk import GHKEstimator, OrthantProblem, ParticleFilterEstimator, SMCEstimator


def symmetric(cov, limit, **law):
    return OrthantProblem(cov, -limit, limit, **law)


THREE_PAIRS = np.array([[1, 0.5, -0.5], [0.5, 1, 0.5], [-0.5, 0.5, 1]])
REPORTED = {
    "small p-value": (symmetric(equicorrelation(50, 0.8), 5.45), 1.53673e-6),
    "singular Student": (symmetric(THREE_PAIRS, 8.956 / np.sqrt(2), df=147), 8.2807e-9),
    "chain": (stationary_ar1(50, 0.99, upper=4.75), 9.2571e-6),
    "dense chain": (symmetric(linalg.toeplitz(0.9 ** np.arange(200)), 5.5), 5.9483e-6),
    "blocks": (symmetric(np.kron(np.eye(100), equicorrelation(10, 0.9)), 5.5), 2.32423e-5),
}


def complement(problem, **options):
    return SMCEstimator(random_state=0, **options).estimate_complement(problem)


@pytest.mark.parametrize("name", REPORTED)
def test_complement_and_probability_are_both_right_near_one(name):
    problem, truth = REPORTED[name]
    assert_agrees(complement(problem), np.log(truth), 0.005, reference_error=1e-5)
    inside = SMCEstimator(random_state=1).estimate(problem)
    assert_agrees(inside, np.log1p(-truth), 0.005 * truth, reference_error=1e-5 * truth)


@pytest.mark.parametrize("name", REPORTED)
@pytest.mark.parametrize("estimator", [GHKEstimator, SMCEstimator])
def test_without_a_tilt_the_error_covers_the_truth_or_warns(name, estimator):
    problem, truth = REPORTED[name]
    for seed in range(3):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = estimator(tilt=None, n_particles=256, random_state=seed).estimate(problem)
        assert result.tilt == "none" and result.reliable == (not caught)
        assert caught or abs(result.log_prob - np.log1p(-truth)) < 4.8 * result.std_error


def test_errors_of_blocks_that_lean_one_way_add_up():
    problem, truth = REPORTED["blocks"]
    results = GHKEstimator(n_particles=128, random_state=0).estimate([problem] * 10)
    assert (np.abs(results.log_prob - np.log1p(-truth)) < 4 * results.std_error).all()


@pytest.mark.parametrize(
    ("loading", "lower", "upper", "df"),
    [
        (np.linspace(-0.9, 0.99, 30), -np.inf, np.linspace(2.5, 4, 30), None),
        (np.full(200, 0.9995), -36.5, 37, None),
        (np.full(8, 0.3), [-7, -np.inf] * 4, [np.inf, 7.1] * 4, None),
        (np.full(40, 0.95), -np.inf, 300, 1.0),
        (np.repeat([0.2, -0.8], 10), -1e12, 2e12, 4.0),
        (np.full(5, 0.7), -1.5, 1.2, 6.0),
        (np.full(2, 0.9), -np.inf, [30, 30.1], None),
        (np.array([0.9, -0.8]), -40, 50, 7.0),
    ],
)
def test_one_factor(loading, lower, upper, df):
    cov = factor_covariance(loading)
    truth = exact.one_factor(loading, np.array(lower), np.array(upper), df)
    found = complement(OrthantProblem(cov, lower, upper, df=df))
    assert_agrees(found, truth.log_complement, 0.008, truth.log_complement_error)


@pytest.mark.parametrize(
    ("d", "rho", "limit", "df"), [(3000, 0.95, 4.2, None), (60, -0.999, 30, None), (80, 0.8, 90, 3)]
)
def test_chains(d, rho, limit, df):
    truth = exact.ar1(d, rho, -limit, limit, df)
    found = complement(stationary_ar1(d, rho, -limit, limit, df), n_particles=256)
    assert_agrees(found, truth.log_complement, 0.015, truth.log_complement_error)


def test_a_wider_band_agrees_with_its_dense_matrix():
    precision = sparse.diags([0.5, -2, 3.2, -2, 0.5], range(-2, 3), (40, 40))
    cov = np.linalg.inv(precision.toarray())
    limit = 5 * np.sqrt(cov.max())
    dense = complement(symmetric(cov, limit))
    banded = complement(OrthantProblem.from_precision(precision, -limit, limit))
    assert_agrees(banded, dense.log_prob, 0.005, dense.std_error)


@pytest.mark.parametrize("df", [None, 12])
def test_all_pairs_of_groups_give_the_studentised_range(df):
    first, second = np.triu_indices(6, 1)
    rows = np.eye(6)[first] - np.eye(6)[second]
    problem = OrthantProblem.from_constraints(rows, np.eye(6), -7.5, 7.5, df=df)
    truth = stats.studentized_range.sf(7.5, 6, df or np.inf)
    assert_agrees(complement(problem), np.log(truth), 0.005, reference_error=1e-5)


def test_repeated_coordinates_count_once():
    found = complement(OrthantProblem(np.ones((20, 20)), upper=9))
    assert_agrees(found, special.log_ndtr(-9), 1e-3)


def test_a_mixing_law():
    law = stats.lognorm(0.3)

    def outside(scale):
        return law.pdf(scale) * -np.expm1(12 * special.log_ndtr(15 / scale))

    truth = integrate.quad(outside, 0.5, 30, epsabs=0, points=[2, 4, 8])[0]
    found = complement(OrthantProblem(np.eye(12), upper=15, mixing=law))
    assert_agrees(found, np.log(truth), 0.005)


def test_beyond_the_range_of_the_doubles():
    assert_agrees(
        complement(OrthantProblem(equicorrelation(7), upper=1000)),
        np.log(7) + special.log_ndtr(-1000),
        1e-3,
    )


@pytest.mark.parametrize(
    ("limits", "truth"), [({}, -np.inf), ({"lower": [0, 1, 0], "upper": [1, 1, 1]}, 0)]
)
def test_certain_and_impossible_boxes(limits, truth):
    found = complement(OrthantProblem(equicorrelation(3), **limits))
    assert (found.log_prob, found.std_error, found.reliable) == (truth, 0, True)


def test_a_batch_mixes_the_routes():
    limits = np.array([-3, 0, 1.5, 3, 20])
    found = complement(OrthantProblem(equicorrelation(6, 0.7), upper=limits[:, None] * np.ones(6)))
    assert (found.tilt[3:] == "union").all() and (found.tilt[:3] != "union").all()
    for one, limit in zip(found, limits):
        truth = exact.equicorrelated(6, 0.7, upper=limit)
        assert_agrees(one, truth.log_complement, 0.005, truth.log_complement_error)


def test_rtol_is_relative_to_the_complement():
    problem, truth = REPORTED["small p-value"]
    found = complement(problem, rtol=8e-4)
    assert found.n_points > 10240
    assert_agrees(found, np.log(truth), 8e-4, reference_error=1e-5)
    with pytest.warns(ConvergenceWarning, match="max_points"):
        assert not complement(problem, rtol=1e-7, max_points=30_000).reliable


@pytest.mark.parametrize("name", ["singular Student", "chain"])
def test_n_jobs_changes_nothing(name):
    problem = REPORTED[name][0]
    assert complement(problem, n_jobs=2).log_prob == complement(problem).log_prob


@pytest.mark.parametrize("estimator", [GHKEstimator, ParticleFilterEstimator])
def test_every_estimator_has_it_after_a_fit(estimator):
    problem, truth = REPORTED["chain"]
    with pytest.raises(NotFittedError):
        estimator().estimate_complement()
    found = estimator(random_state=0).fit(problem).estimate_complement()
    assert_agrees(found, np.log(truth), 0.005, reference_error=1e-5)


def test_the_functions():
    options = {"cov": equicorrelation(50, 0.8), "lower_limit": -5.45, "random_state": 0}
    # Each is about four standard errors.
    assert orthantsk.ccdf(5.45, **options) == pytest.approx(1.53673e-6, rel=0.01)
    assert 1 - orthantsk.cdf(5.45, **options) == pytest.approx(1.53673e-6, rel=0.01)
    np.testing.assert_allclose(orthantsk.logccdf([1, 50], df=3), stats.t.logsf([1, 50], 3))


def test_intervals_cover():
    truth = exact.equicorrelated(12, 0.95, -5, 5).log_complement
    problems = [symmetric(equicorrelation(12, 0.95), 5)] * 200
    low, high = complement(problems, n_particles=128).interval()
    assert 0.9 < np.mean((low < truth) & (truth < high)) < 0.995  # three binomial errors


@given(st.integers(0, 10**6), st.integers(3, 9), st.floats(0.5, 30), st.sampled_from([None, 2.5]))
def test_it_lies_between_its_largest_part_and_their_sum(seed, d, level, df):
    rng = np.random.default_rng(seed)
    cov, mean = random_covariance(d, rng), rng.standard_normal(d)
    ends = level * rng.uniform(1, 1.2, (2, d))
    lower, upper = mean + [[-1], [1]] * ends * np.sqrt(np.diag(cov))
    found = complement(OrthantProblem(cov, lower, upper, mean=mean, df=df), n_particles=128)
    parts = np.logaddexp(*(stats.t(df) if df else stats.norm).logsf(ends))
    slack = 5 * found.std_error
    assert parts.max() - slack < found.log_prob < special.logsumexp(parts) + slack
    assert found.std_error < 0.02


def test_a_noisy_complement_gets_more_points():
    found = complement(symmetric(equicorrelation(200, 0.3), 5, df=6), qmc=False)
    assert found.n_points > 10240
    assert_agrees(found, exact.equicorrelated(200, 0.3, -5, 5, 6).log_complement, 0.006)
