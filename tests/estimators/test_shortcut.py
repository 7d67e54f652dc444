"""Plain arguments take a compiled shortcut, which must never change an answer or hide a fault."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import random_covariance

import orthantsk
from orthantsk import AutoEstimator, EPEstimator, OrthantProblem, QuadratureEstimator, SMCEstimator

COV = random_covariance(5, np.random.default_rng(0))


def the_usual_way(task, problem):
    with mock.patch("orthantsk.estimators._base.plain_box_of", return_value=None):
        return task(problem)


def assert_same(found, expected):
    for field in dataclasses.fields(expected):
        np.testing.assert_array_equal(*(getattr(x, field.name) for x in (found, expected)))


@pytest.mark.filterwarnings("ignore:.*expectation propagation may be off")
@given(st.integers(0, 10**6), st.sampled_from([None, 1e-2, 1e-3]))
def test_it_agrees_with_the_usual_way_to_the_last_digit(seed, rtol):
    rng = np.random.default_rng(seed)
    d = rng.choice([4, 5, 6, 7, 9, 13, 20, 40])
    loadings = rng.normal(size=(d, rng.choice([1, 2, 3, d, d, d])))
    cov = loadings @ loadings.T + np.diag(rng.uniform(0.5, 2, d))
    mean, upper = rng.normal(size=d), rng.normal(rng.choice([0, 2, 9]), 1, d)
    lower = np.where(rng.random(d) < 0.2, upper - 6, -np.inf)
    limits, options = {"lower": lower, "upper": upper, "mean": mean}, {"rtol": rtol}
    problem, auto = OrthantProblem(cov, **limits), AutoEstimator(random_state=1, **options)
    for other in (SMCEstimator(random_state=1), EPEstimator()):
        assert_same(other.estimate(cov, **limits), the_usual_way(other.estimate, problem))
    expected = the_usual_way(auto.estimate, problem)
    assert_same(auto.estimate(problem), expected)
    assert_same(auto.estimate(cov, **limits), expected)
    options |= {"lower_limit": lower, "random_state": 1}
    assert orthantsk.logcdf(upper, mean, cov, **options) == expected.log_prob
    outside = the_usual_way(auto.estimate_complement, problem).log_prob
    assert orthantsk.logccdf(upper, mean, cov, **options) == outside
    if d < 10:
        found, expected = auto.gradient(cov, **limits), the_usual_way(auto.gradient, problem)
        for name in ("log_prob", "mean", "cov", "lower", "upper", "cov_std_error"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-12)


@given(st.integers(0, 10**6))
def test_stated_factors_agree_to_rounding(seed):
    rng = np.random.default_rng(seed)
    d, auto = rng.integers(4, 20), AutoEstimator(random_state=0)
    loadings, upper = (
        rng.normal(0, 0.6, (d, rng.integers(2, 4))),
        rng.normal(rng.choice([1, 6]), 1, d),
    )
    problem = OrthantProblem.from_factors(loadings, rng.uniform(0.5, 2, d), upper=upper, mean=0.3)
    found, expected = auto.estimate(problem), the_usual_way(auto.estimate, problem)
    assert found.reason == expected.reason
    assert found.log_prob == pytest.approx(expected.log_prob, rel=1e-11)


@pytest.mark.parametrize("estimator", [AutoEstimator, QuadratureEstimator])
@pytest.mark.parametrize(
    ("cov", "keywords", "options", "cause"),
    [
        (COV, {"upper": [0, 0, np.nan, 0, 0]}, {}, "NaN"),
        (COV, {"upper": [0, 0, 0]}, {}, "upper"),
        (COV, {"lower": 1, "upper": 0}, {}, "lower"),
        (COV + np.triu(COV, 1), {"upper": 0}, {}, "symmetric"),
        (COV - 0.99 * np.diag(COV.diagonal()), {"upper": 0}, {}, "semi-?definite"),
        (COV, {"upper": 0}, {"n_jobs": 0}, "n_jobs"),
        (COV, {"upper": 0}, {"random_state": -1}, "random_state"),
    ],
)
def test_bad_input_is_still_named(estimator, cov, keywords, options, cause):
    for task in ("estimate", "gradient"):
        with pytest.raises(ValueError, match=cause):
            getattr(estimator(**options), task)(cov, **keywords)
