import warnings

import exact
import numpy as np
import pytest
from oracles import assert_agrees, equicorrelation
from sklearn.exceptions import ConvergenceWarning

from orthantsk import GHKEstimator, OrthantProblem, ParticleFilterEstimator, SMCEstimator, datasets


def covers(result, truth):
    low, high = result.interval()
    return low <= truth <= high


def test_intervals_cover_and_healthy_runs_do_not_warn():
    cases = [
        datasets.make_random_walk(30, return_log_prob=True),
        datasets.make_equicorrelated(20, return_log_prob=True),
        datasets.make_one_factor(10, return_log_prob=True),
        datasets.make_ar1(30, return_log_prob=True),
    ]
    results = [
        (SMCEstimator(n_particles=256, random_state=0).estimate([p] * 100), t) for p, t in cases
    ]
    # Three binomial standard errors below 95% of 400.
    assert np.mean([covers(one, truth) for many, truth in results for one in many]) > 0.917


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (datasets.make_ranking(40), -117.9730556),
        (datasets.make_cauchy(130), -101.520),
        (datasets.make_cauchy(180), -149.682),
    ],
)
@pytest.mark.parametrize("estimator", [GHKEstimator, ParticleFilterEstimator])
def test_collapse_is_never_silent(problem, truth, estimator):
    for seed in range(8):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = estimator(tilt=None, random_state=seed).estimate(problem)
        assert result.reliable == (not caught)
        assert covers(result, truth) if result.reliable else 'tilt="auto"' in str(caught[0].message)


@pytest.mark.parametrize("n_repeats", [1, 2])
def test_collapse_is_seen_without_many_repeats(n_repeats):
    for estimator in (GHKEstimator(), ParticleFilterEstimator(tilt=None)):
        with pytest.warns(ConvergenceWarning):
            estimator.set_params(n_repeats=n_repeats, random_state=0).fit(datasets.make_ranking(40))


def test_one_repeat_still_has_an_error():
    result = SMCEstimator(n_repeats=1, random_state=0).estimate(equicorrelation(9), lower=0)
    assert_agrees(result, np.log(0.1), 0.02)


@pytest.mark.parametrize("estimator", [GHKEstimator(), SMCEstimator(tilt=None, ess_threshold=0.9)])
def test_rtol_is_reached(estimator):
    estimator.set_params(n_particles=64, rtol=3e-3, random_state=0)
    result = estimator.estimate(equicorrelation(19), lower=0)
    assert result.n_points > 640
    assert_agrees(result, np.log(0.05), 3e-3)


@pytest.mark.parametrize(("d", "rtol"), [(4, 1e-7), (9, 1e-4)], ids=["lattice", "sobol"])
def test_rtol_continues_the_same_sequence(d, rtol):
    grown = GHKEstimator(n_particles=64, rtol=rtol, random_state=0).fit(equicorrelation(d), lower=0)
    assert grown.estimate_.n_points > 2000
    direct = GHKEstimator(n_particles=grown.estimate_.n_points // 10, random_state=0)
    assert direct.fit(grown.problem_).log_prob_ == pytest.approx(grown.log_prob_, abs=rtol / 1000)


def test_rtol_warns_at_its_cap():
    with pytest.warns(ConvergenceWarning, match="max_points=50000"):
        result = SMCEstimator(rtol=1e-9, max_points=50_000).estimate(equicorrelation(5), lower=0)
    assert not result.reliable and result.n_points <= 50_000


def test_nearly_repeated_constraint_is_within_the_error():
    rho = 1 - 1e-10
    cov = np.array([[1, rho, 0.1], [rho, 1, 0.1], [0.1, 0.1, 1]])
    truth = 1 / 8 + (np.arcsin(rho) + 2 * np.arcsin(0.1)) / (4 * np.pi)
    assert_agrees(SMCEstimator(random_state=0).estimate(cov, lower=0), np.log(truth), 1e-4)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [([10.46, 10.02, 9.2, 7.3], [np.inf, 15, 14, 11.68]), ([0, -1, -1], [np.inf, np.inf, 4.7])],
)
def test_a_wall_that_no_point_comes_near_is_within_the_error(lower, upper):
    cov = equicorrelation(len(lower), 0.9974)
    truth = exact.equicorrelated(len(lower), 0.9974, np.array(lower), np.array(upper)).log_prob
    problem = OrthantProblem(cov, lower, upper)
    for result in SMCEstimator(random_state=0).estimate([problem] * 5):
        assert_agrees(result, truth, 1e-4)


@pytest.mark.parametrize(
    "problem",
    [datasets.make_random_walk(12), OrthantProblem(np.kron(np.eye(9), equicorrelation(4)), 0)],
    ids=["walk", "identical blocks"],
)
@pytest.mark.parametrize(("n_repeats", "most"), [(9, 1.28), (10, 4)])
def test_the_error_matches_the_spread_or_for_cosets_exceeds_it(problem, n_repeats, most):
    estimator = SMCEstimator(n_particles=64, n_repeats=n_repeats, random_state=0)
    results = estimator.estimate([problem] * 100)
    reported = np.sqrt(np.mean(results.std_error**2))
    assert 0.72 < reported / results.log_prob.std(ddof=1) < most  # four errors of 7%


def test_rtol_holds_for_the_product_of_blocks():
    cov = np.kron(np.eye(25), equicorrelation(5))
    result = GHKEstimator(n_particles=16, rtol=2e-3, random_state=0).estimate(cov, lower=0)
    assert_agrees(result, -25 * np.log(6), 2e-3)


def test_doubling_the_points_at_most_halves_the_error():
    estimator = GHKEstimator(n_particles=4, n_repeats=2, random_state=0)
    problems = [datasets.make_equicorrelated(3)] * 40
    first = estimator.estimate(problems)
    last = estimator.set_params(rtol=2e-3).estimate(problems)
    assert (last.std_error * last.n_points >= 0.999 * first.std_error * first.n_points).all()
