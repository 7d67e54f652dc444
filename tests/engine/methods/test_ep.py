"""Expectation propagation: its accuracy, its error figure, and when `AutoEstimator` takes it."""

import pickle

import exact
import numpy as np
import pytest
from exact_gradients import factor_covariance
from hypothesis import given
from hypothesis import strategies as st
from oracles import random_covariance
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from orthantsk import AutoEstimator, EPEstimator, OrthantProblem, SMCEstimator

inf = np.inf
EP = EPEstimator()


def walk(d):
    return np.minimum.outer(*[np.arange(1.0, d + 1)] * 2)


@given(st.integers(0, 10**6))
def test_the_error_figure_covers_one_factor_problems(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(4, 40)
    loading = rng.uniform(-1, 1, d) * rng.choice([0.3, 0.6, 0.85])
    upper = rng.normal(rng.uniform(-3, 3), 1, d)
    lower = np.where(rng.random(d) < 0.3, upper - rng.uniform(0.01, 5, d), -inf)
    found = EP.estimate(factor_covariance(loading), lower=lower, upper=upper)
    assert found.method == "ep" and found.n_points == 0
    miss = abs(found.log_prob - exact.one_factor(loading, lower, upper).log_prob)
    assert miss < 2 * found.std_error < 0.2


def test_the_correction_is_what_makes_it_accurate():
    """Plain expectation propagation gives -3.063 here."""
    found = EP.estimate((np.eye(20) + 1) / 2, lower=0)
    assert found.log_prob == pytest.approx(-np.log(21), abs=0.005)


@pytest.mark.parametrize(("df", "upper"), [(3, 0.5), (10, -6), (0.7, 2)])
def test_the_student(df, upper):
    loading = np.linspace(-0.5, 0.7, 12)
    found = EP.estimate(factor_covariance(loading), upper=upper, df=df)
    miss = abs(found.log_prob - exact.one_factor(loading, -inf, upper, df).log_prob)
    assert found.method == "ep" and miss < found.std_error < 0.01


def test_stated_structures_and_complements():
    problem = OrthantProblem.from_markov(0.5, np.ones(30), upper=1.5)
    truth = exact.chain(0.5, np.ones(30), upper=1.5)
    found, outside = EP.estimate(problem), EP.estimate_complement(problem)
    assert abs(found.log_prob - truth.log_prob) < found.std_error < 0.05
    assert abs(outside.log_prob - truth.log_complement) < outside.std_error < 0.01


@pytest.mark.parametrize(("limit", "df"), [(4, None), (12, None), (1e4, 3)])
def test_a_small_complement_keeps_its_relative_accuracy(limit, df):
    loading = np.linspace(0.8, 0.97, 12) * np.resize([1, 1, -1], 12)
    lower, upper = np.resize([-limit, -inf], 12), np.linspace(1, 1.1, 12) * limit
    found = EP.estimate_complement(factor_covariance(loading), lower=lower, upper=upper, df=df)
    miss = abs(found.log_prob - exact.one_factor(loading, lower, upper, df).log_complement)
    assert found.reliable and miss < found.std_error < 0.25


def test_independent_coordinates_are_exact():
    upper = np.linspace(-30, 3, 9)
    found = EP.estimate(np.eye(9), upper=upper)
    assert found.log_prob == pytest.approx(stats.norm.logcdf(upper).sum(), rel=1e-13)


def test_it_is_smooth():
    cov = random_covariance(15, np.random.default_rng(0))
    slopes = [
        np.diff(EP.score_samples(cov, upper=[[0.3 - step], [0.3 + step]])).item() / (2 * step)
        for step in (1e-4, 1e-7)
    ]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-4)


def test_repeated_constraints_bring_a_warning():
    with pytest.warns(ConvergenceWarning, match="expectation propagation may be off"):
        found = EP.estimate(walk(200), lower=0)
    assert not found.reliable
    assert abs(found.log_prob - np.log(stats.binom.pmf(200, 400, 0.5))) < 2 * found.std_error


def test_its_gradient_is_simulated():
    cov = random_covariance(6, np.random.default_rng(0))
    found, truth = (
        EPEstimator(random_state=0).gradient(cov, upper=0),
        AutoEstimator().gradient(cov, upper=0),
    )
    assert (np.abs(found.mean - truth.mean) < 8 * found.mean_std_error + 1e-8).all()
    assert found.mean_std_error.max() < 1e-2


def test_it_is_cloned_fitted_and_stored_like_the_others():
    fitted = clone(EPEstimator(random_state=0)).fit((np.eye(9) + 1) / 2, lower=0)
    copy = pickle.loads(pickle.dumps(fitted))
    assert copy.log_prob_ == fitted.log_prob_ == pytest.approx(np.log(0.1), abs=copy.std_error_)
    assert copy.estimate_complement().method == "ep" and (copy.sample(5) > 0).all()


def test_auto_takes_it_only_under_an_rtol_that_it_meets():
    easy = OrthantProblem(random_covariance(25, np.random.default_rng(0)) + np.eye(25), upper=0)
    truth = SMCEstimator(n_particles=2**13, random_state=0).estimate(easy)
    found = AutoEstimator(rtol=1e-2).estimate(easy)
    assert found.method == "ep" and abs(found.log_prob - truth.log_prob) < found.std_error < 1e-2
    for rtol in (None, 5e-4):
        assert AutoEstimator(rtol=rtol, random_state=0).estimate(easy).method == "sequential"
    hard = OrthantProblem(np.kron(walk(20), [[1, 0.5], [0.5, 1]]), lower=-1)
    found = AutoEstimator(rtol=1e-2, random_state=0).estimate(hard)
    assert found.reason.startswith("The ep method could not resolve it") and found.reliable
    assert AutoEstimator(rtol=1e-2, random_state=0).estimate_complement(easy).method != "ep"
