"""How many coordinates are inside, and whether the first k are."""

import exact
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import random_covariance
from scipy import sparse, special, stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import (
    AutoEstimator,
    GHKEstimator,
    OrthantProblem,
    ParticleFilterEstimator,
    QuadratureEstimator,
    SMCEstimator,
    cdf,
    count_proba,
)
from orthantsk._engine import tuning

AUTO, EXACT = AutoEstimator(random_state=0), QuadratureEstimator()
N_DRAWS = 200_000


def assert_within_errors(found, truth, most_error, sigmas=5.5):
    """A simulation's errors come from ten repeats, and there are many entries."""
    assert found.reliable.all() and found.std_error.max() < most_error
    assert (np.abs(found.log_prob - truth) <= sigmas * found.std_error + 1e-14).all()


def is_inside(problem, cov):
    rng = np.random.default_rng(1)
    draws = rng.multivariate_normal(np.zeros(len(cov)), cov, N_DRAWS, method="eigh")
    draws += 0 if problem.noncentrality is None else problem.noncentrality
    if problem.df:
        draws /= np.sqrt(rng.chisquare(problem.df, (N_DRAWS, 1)) / problem.df)
    draws += problem.mean
    draws = draws if problem.constraints is None else draws @ problem.constraints.T
    return (problem.lower < draws) & (draws < problem.upper)


def assert_shares(found, hits):
    own = found.prob * np.nan_to_num(found.std_error, posinf=0)
    errors = np.hypot(np.sqrt(found.prob * N_DRAWS + 1) / N_DRAWS, own)
    assert (np.abs(found.prob - hits / N_DRAWS) < 4.5 * errors).all() and errors.max() < 0.005


def by_convolution(log_inside, log_outside):
    """The slow and obvious recursion, in logs, for rows of independent events."""
    found = np.zeros((len(log_inside), 1))
    for inside, outside in zip(log_inside.T, log_outside.T):
        none = np.full((len(found), 1), -np.inf)
        found = np.logaddexp(
            np.hstack([found + outside[:, None], none]), np.hstack([none, found + inside[:, None]])
        )
    return found


def test_independent_counts_far_beyond_underflow(instruction_set):
    found = AUTO.estimate_count(OrthantProblem.from_factors(np.zeros(1500), 1, upper=-3))
    truth = stats.binom.logpmf(np.arange(1501), 1500, special.ndtr(-3))
    np.testing.assert_allclose(found.log_prob, truth, rtol=1e-12, atol=1e-10)
    upper = np.random.default_rng(0).standard_normal(40) * np.geomspace(0.1, 200, 40)
    truth = by_convolution(special.log_ndtr(upper)[None], special.log_ndtr(-upper)[None])[0]
    np.testing.assert_allclose(
        AUTO.estimate_count(np.eye(40), upper=upper).log_prob, truth, rtol=1e-12
    )


@pytest.mark.parametrize("df", [None, 0.3, 6])
def test_every_count_is_as_likely_at_correlations_of_one_half(df):
    assert_within_errors(AUTO.estimate_count(np.eye(60) + 1, upper=0, df=df), -np.log(61), 1e-8, 1)


@pytest.mark.parametrize("n_factors", [1, 2])
@pytest.mark.parametrize("two_sided", [False, True])
def test_counts_under_factors_against_a_grid(n_factors, two_sided):
    rng = np.random.default_rng(0)
    loadings, upper = rng.uniform(-0.3, 0.9, (12, n_factors)), rng.uniform(4, 5, 12)
    lower = -upper - 0.1 if two_sided else np.full(12, -np.inf)
    nodes = 0.2 * (np.indices((161,) * n_factors).reshape(n_factors, -1).T - 80)
    low, high = lower - nodes @ loadings.T, upper - nodes @ loadings.T
    outside = np.logaddexp(special.log_ndtr(low), special.log_ndtr(-high))
    inside = np.log(
        np.where(
            low > 0,
            stats.norm.sf(low) - stats.norm.sf(high),
            special.ndtr(high) - special.ndtr(low),
        )
    )
    log_weights = (stats.norm.logpdf(nodes) + np.log(0.2)).sum(axis=1, keepdims=True)
    truth = special.logsumexp(by_convolution(inside, outside) + log_weights, axis=0)
    found = AUTO.estimate_count(loadings @ loadings.T + np.eye(12), lower=lower, upper=upper)
    assert_within_errors(found, truth, 1e-6, 1)
    assert truth[0] < -35 and set(found.method) == {"factors"}


def test_a_count_with_two_remote_modes():
    """With faint noise, each mode looks hopeless until the lattice is almost upon it."""
    found = AUTO.estimate_count(OrthantProblem.from_factors([1.0] * 5, 1e-4, -20, 20.02))
    truth = np.logaddexp(*special.log_ndtr(-np.array([20, 20.02]) / np.sqrt(1 + 1e-4)))
    assert found.prob @ np.arange(5, -1, -1) == pytest.approx(5 * np.exp(truth), rel=1e-9, abs=0)
    assert set(found.method) == {"factors"}


@pytest.mark.parametrize("df", [None, 4])
def test_simulated_counts_keep_their_tails(df):
    problem = OrthantProblem.from_factors(np.linspace(0.2, 0.9, 10), 0.6, upper=-2.5, df=df)
    found, truth = (
        SMCEstimator(random_state=0).estimate_count(problem),
        EXACT.estimate_count(problem),
    )
    assert_within_errors(found, truth.log_prob, 0.1)
    assert "strata" in found.method and truth.log_prob[9] < -8


def awkward_problems():
    rng = np.random.default_rng(2)
    cov, small = random_covariance(14, rng), random_covariance(4, rng)
    sd = np.sqrt(np.diag(cov))
    lower, upper = -sd * rng.uniform(1, 2, 14), sd * rng.uniform(0.5, 2, 14)
    lower[::3], upper[[0, 6]] = -np.inf, np.inf
    factors = np.outer(sd, sd) / 2 + np.diag(sd**2) / 2
    return {
        "few": (OrthantProblem(small, -1, [1, 2, np.inf, 0.5], df=5), small),
        "dense": (OrthantProblem(cov, lower, upper, mean=0.1), cov),
        "student": (OrthantProblem(cov, lower, upper, df=3), cov),
        "noncentral": (OrthantProblem(cov, lower, upper, df=6, noncentrality=sd / 4), cov),
        "noncentral factor": (
            OrthantProblem(factors, lower, upper, df=6, noncentrality=sd / 4),
            factors,
        ),
        "constraints": (
            OrthantProblem.from_constraints(rng.standard_normal((14, 4)), small, upper=2, mean=0.2),
            small,
        ),
    }


@pytest.mark.filterwarnings("ignore:.*probabilities are unreliable")  # the rarest counts
@pytest.mark.parametrize("name", awkward_problems())
def test_against_plain_simulation(name):
    problem, cov = awkward_problems()[name]
    inside, estimator = is_inside(problem, cov), AutoEstimator(n_particles=256, random_state=0)
    hits = np.bincount(inside.sum(axis=1), minlength=inside.shape[1] + 1)
    assert_shares(estimator.estimate_count(problem), hits)
    curve = estimator.estimate_cumulative(problem)
    assert_shares(curve, np.logical_and.accumulate(inside, axis=1).sum(axis=0))
    assert curve.reliable.all() and (np.diff(curve.log_prob) <= 0).all()


def test_coordinates_that_are_surely_inside_or_outside():
    cov, lower = np.diag([1.0, 1, 0, 1, 0]), [-np.inf, 0, -1, 2, 1]
    problem = OrthantProblem(cov, lower, [np.inf, np.inf, 1, 2, 3])
    np.testing.assert_allclose(AUTO.estimate_count(problem).prob, [0, 0, 0.5, 0.5, 0, 0])
    np.testing.assert_allclose(AUTO.estimate_cumulative(problem).prob, [1, 0.5, 0.5, 0, 0])
    assert count_proba(np.inf, cov=np.eye(2)).tolist() == [0, 0, 1]


def test_counts_take_the_arguments_of_cdf():
    cov = pd.DataFrame([[1, 0.5], [0.5, 4]], list("ab"), list("ab"))
    upper, df = pd.DataFrame({"b": [1.0, 2], "a": [0.0, -1]}), [3, np.inf]
    found = count_proba(upper, 0.2, cov, lower_limit=-2, df=df)
    np.testing.assert_allclose(found[:, 2], cdf(upper, 0.2, cov, lower_limit=-2, df=df), rtol=1e-9)
    np.testing.assert_allclose(count_proba([0, 1])[:, 1], special.ndtr([0, 1]))
    np.testing.assert_allclose(count_proba(0, np.zeros(9)), stats.binom.pmf(range(10), 9, 0.5))
    with pytest.raises(ValueError, match=r"lower\[0\] = 1.0 is above"):
        count_proba(0, cov=np.eye(2), lower_limit=1)


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 2))
def test_the_mean_count_is_the_sum_of_the_margins(seed, size, n_factors):
    rng = np.random.default_rng(seed)
    loadings, upper = 0.7 * rng.standard_normal((size, n_factors)), 3 * rng.standard_normal(size)
    found = AUTO.estimate_count(OrthantProblem.from_factors(loadings, 1.0, upper=upper)).prob
    margins = special.ndtr(upper / np.sqrt(1 + (loadings**2).sum(axis=1)))
    assert found @ np.arange(size + 1) == pytest.approx(margins.sum(), rel=1e-7)


def sparre_andersen(n):
    """The log chances that a symmetric walk stays below zero for 1, ..., n steps."""
    return np.log(1 - 0.5 / np.arange(1, n + 1)).cumsum()


@pytest.mark.parametrize("df", [None, 2])
def test_exact_prefixes(df):
    walk = AUTO.estimate_cumulative(OrthantProblem.from_markov(1, np.ones(40), upper=0, df=df))
    assert_within_errors(walk, sparre_andersen(40), 1e-8, 1)
    shared = AUTO.estimate_cumulative(np.eye(200) + 1, upper=0, df=df)
    assert_within_errors(shared, -np.log(np.arange(200) + 2), 1e-8, 1)
    assert set(walk.method) == {"chain"} and set(shared.method) == {"factors"}


@pytest.mark.parametrize("df", [None, 5])
def test_a_chain_whose_later_limits_pull_its_path_far_away(df):
    upper = np.array([1, 0.5, np.inf, 2, -14, 1, 0, -3, -25, -24, 3, 3.0])
    found = EXACT.estimate_cumulative(
        OrthantProblem.from_markov(0.9, np.ones(12), upper=upper, df=df)
    )
    for k in (1, 3, 4, 7, 11):
        truth = exact.chain(np.full(k + 1, 0.9), np.ones(k + 1), upper=upper[: k + 1], df=df)
        assert found.log_prob[k] == pytest.approx(truth.log_prob, abs=1e-7)
    assert set(found.method) == {"chain"} and found.reliable.all()


@pytest.mark.parametrize(
    "estimator",
    [
        GHKEstimator(),
        ParticleFilterEstimator(n_particles=1500, ess_threshold=0.95),
        SMCEstimator(ess_threshold=0.95, n_jobs=2),
        SMCEstimator(tilt=None, n_particles=512),
        SMCEstimator(tilt="minimax"),
        SMCEstimator(rtol=0.002),
    ],
    ids=repr,
)
@pytest.mark.parametrize("df", [None, 4])
def test_simulated_prefixes(estimator, df):
    walk = OrthantProblem.from_markov(1, np.ones(60), upper=0, df=df)
    found = estimator.set_params(random_state=0).estimate_cumulative(walk)
    assert_within_errors(found, sparre_andersen(60), estimator.rtol or 0.04)
    assert set(found.method) == {"sequential"}


def test_a_look_ahead_that_narrows_the_early_prefixes():
    """Later limits pin the factor down, far from where the first few leave it."""
    rng = np.random.default_rng(0)
    problem = OrthantProblem.from_factors(rng.standard_normal(80), 0.2, upper=rng.uniform(0, 1, 80))
    truth = EXACT.estimate_cumulative(problem).log_prob
    for seed in range(5):
        assert_within_errors(
            SMCEstimator(random_state=seed).estimate_cumulative(problem), truth, 0.02
        )


def test_prefixes_that_no_run_serves_are_bracketed_and_marked(monkeypatch):
    monkeypatch.setattr(tuning, "work_for_horizons", lambda *_: 0)
    monkeypatch.setattr(tuning, "most_boxes", lambda *_: 0)
    ranks = OrthantProblem.from_constraints(np.diff(np.eye(41), axis=0), np.eye(41), lower=0)
    with pytest.warns(ConvergenceWarning, match="probabilities are unreliable"):
        found = SMCEstimator(random_state=0).estimate_cumulative(ranks)
    miss = np.abs(found.log_prob + special.gammaln(np.arange(40) + 3))
    assert (miss < 5 * found.std_error).all() and 5 < found.reliable.sum() < 35


def test_a_field_too_large_for_a_matrix(monkeypatch):
    monkeypatch.setattr(tuning, "LARGEST_DENSE", 10)
    monkeypatch.setattr(tuning, "most_boxes", lambda *_: 0)
    precision = sparse.diags([-1.0, -1, 5, -1, -1], [-5, -1, 0, 1, 5], (25, 25))
    problem = OrthantProblem.from_precision(precision, upper=0.8)
    found, inside = (
        AUTO.estimate_cumulative(problem),
        is_inside(problem, np.linalg.inv(precision.toarray())),
    )
    assert_shares(found, np.logical_and.accumulate(inside, axis=1).sum(axis=0))
    assert set(found.method) == {"draws"}


def test_a_batch_a_list_and_an_estimator_that_cannot():
    upper = np.array([[0.0] * 20, [np.inf] + [0] * 19])
    found = AUTO.estimate_cumulative(np.eye(20) + 1, upper=upper)
    np.testing.assert_allclose(found.prob, 1 / (np.arange(20) + np.array([[2], [1]])), rtol=1e-9)
    short, long = AUTO.estimate_count([OrthantProblem(np.eye(d), upper=0) for d in (1, 2)])
    np.testing.assert_allclose(np.append(short.prob, long.prob), [0.5, 0.5, 0.25, 0.5, 0.25])
    cov = random_covariance(12, np.random.default_rng(0))
    with pytest.raises(ValueError, match="QuadratureEstimator needs"):
        EXACT.estimate_count(cov, upper=0)
    with pytest.raises(ValueError, match="No smooth method"):
        AutoEstimator(smooth=True).estimate_count(cov, upper=0)


def test_a_mode_of_the_scale_that_only_the_first_prefix_needs():
    scale = stats.rv_histogram(([1, 0, 99], [0.01, 0.02, 1, 1.1]), density=False)
    lower = np.append(-5, np.ones(19))
    found = AUTO.estimate_cumulative(np.eye(20) + 1, lower=lower, mixing=scale())
    truth = 0.01 + 0.99 * special.ndtr(5 / np.sqrt(2) / np.linspace(1.0005, 1.0995, 100)).mean()
    assert found.prob[0] == pytest.approx(truth, abs=1e-6)


def test_one_recursion_serves_a_walk_that_outruns_a_rising_boundary():
    """Sparre Andersen's identity gives the curve from the chances of each single step."""
    single, truth = special.ndtr(-np.sqrt(np.arange(1, 301))), [1.0]
    for n in range(1, 301):
        truth.append(single[:n] @ truth[::-1] / n)
    found = AUTO.estimate_cumulative(OrthantProblem.from_markov(1, 1, lower=np.arange(1, 301)))
    assert_within_errors(found, np.log(truth[1:]), 1e-7, 1)


def test_one_repeat_knows_when_its_particles_missed_a_count():
    root = np.random.default_rng(0).standard_normal((24, 3))
    problem = OrthantProblem(root @ root.T, -2 * np.abs(root[:, 0]) - 1, np.abs(root[:, 1]) + 1)
    with pytest.warns(ConvergenceWarning, match="probabilities are unreliable"):
        found = SMCEstimator(n_repeats=1, random_state=0).estimate_count(problem)
    assert found.log_prob[found.reliable].min() > -30 and found.reliable.sum() > 10
