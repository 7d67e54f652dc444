"""Derivatives in df, A and a dense precision."""

import numpy as np
import pytest
from exact_gradients import factor_covariance, factor_gradient
from oracles import random_covariance
from scipy import stats

from orthantsk import AutoEstimator, GHKEstimator, OrthantProblem, SMCEstimator

inf = np.inf


def slope(function, x, step):
    """By the five-point rule."""
    values = [function(x + k * step) for k in (-2, -1, 1, 2)]
    return np.dot([1, -8, 8, -1], values) / (12 * step)


def in_df(estimator, problem, **keywords):
    found = estimator.gradient(problem, wrt="df", **keywords)
    assert np.all(found.reliable)
    return found.derivatives["df"], found.std_errors["df"]


@pytest.mark.parametrize("df", [0.1, 1, 7.5, 3000])
@pytest.mark.parametrize("limit", [-1e5, -2, 0.5, 40])
def test_df_in_one_dimension(df, limit):
    if df > 1000 and abs(limit) > 30:
        limit = np.sign(limit) * 6

    def log_prob(df):
        return np.log1p(-stats.t.sf(limit, df)) if limit > 0 else stats.t.logcdf(limit, df)

    value, error = in_df(AutoEstimator(), [[1.0]], upper=limit, df=df)
    truth = slope(log_prob, df, 1e-3 * df)
    assert error < 1e-5 * abs(truth)
    assert value == pytest.approx(truth, abs=error + 1e-7 * abs(truth))


@pytest.mark.parametrize(
    ("estimator", "ceiling"),
    [(AutoEstimator(), 1e-6), (SMCEstimator(), 0.03), (GHKEstimator(), 0.2)],
)
@pytest.mark.parametrize(("lower", "upper", "df"), [(1.5, inf, 4), (-1, 2, 1.5), (-9, 8, 5)])
def test_df_under_one_factor(estimator, ceiling, lower, upper, df):
    loading = np.linspace(0.3, 0.8, 8)
    truth = slope(lambda df: factor_gradient(loading, lower, upper, df)["log_prob"], df, 0.01)
    problem = OrthantProblem(factor_covariance(loading), lower, upper, df=df)
    value, error = in_df(estimator.set_params(random_state=0), problem)
    assert error < ceiling * abs(truth)
    assert abs(value - truth) < 5 * error + 1e-7 * abs(truth)


def test_df_by_row():
    dfs = np.array([[3, inf], [3, 0.7]])
    found = AutoEstimator().gradient([[1.0]], upper=[[-1], [2]], df=dfs, wrt=["df", "upper"])
    truth = [
        [slope(lambda df: stats.t.logcdf(-1, df), 3, 1e-3), 0],
        [slope(lambda df, x=x: stats.t.logcdf(x, df), df, 1e-3) for x, df in [(-1, 3), (2, 0.7)]],
    ]
    np.testing.assert_allclose(found.derivatives["df"], truth, rtol=1e-7)
    assert found.std_errors["df"][0, 1] == 0 and found.cov is None


@pytest.mark.parametrize("limit", [0.3, 60])
def test_df_of_a_noncentral_student(limit):
    truth = slope(lambda df: np.log1p(-stats.nct.sf(limit, df, 1.2)), 4, 0.01)
    value, error = in_df(AutoEstimator(), [[1.0]], upper=limit, df=4, noncentrality=1.2)
    assert value == pytest.approx(truth, rel=1e-6) and error < 1e-6 * abs(truth)


def test_without_a_tilt_df_is_that_of_the_estimate():
    cov, estimator = random_covariance(6, np.random.default_rng(0)), GHKEstimator(random_state=0)
    found = estimator.gradient(cov, upper=1, df=5, wrt=["df", "mean"])
    truth = slope(lambda df: estimator.gradient(cov, upper=1, df=df).log_prob, 5, 1e-5)
    assert found.derivatives["df"] == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("law", [{}, {"df": 4}, {"df": 4, "noncentrality": 0.5}])
@pytest.mark.parametrize("name", ["A", "precision"])
def test_matrices_against_differences_of_exact_values(name, law):
    rng = np.random.default_rng(1)
    cov, mean = 3 * random_covariance(3, rng), rng.standard_normal(3)
    if name == "A":
        matrix, step = rng.standard_normal((2, 2, 3))
    else:
        matrix, step = np.linalg.inv(cov), random_covariance(3, rng) - np.eye(3) / 2

    def problem(h):
        if name == "A":
            return OrthantProblem.from_constraints(
                matrix + h * step, cov, -1, [2, inf], mean, **law
            )
        return OrthantProblem.from_precision(matrix + h * step, -1, [2, inf, 1], mean, **law)

    found = AutoEstimator().gradient(problem(0), wrt=name)
    truth = slope(lambda h: AutoEstimator().estimate(problem(h)).log_prob, 0, 1e-4)
    assert (found.derivatives[name] * step).sum() == pytest.approx(truth, rel=1e-7)
    assert found.std_errors[name].max() < 1e-6


@pytest.mark.parametrize("name", ["A", "precision"])
def test_simulated_matrices_are_within_their_errors(name):
    loading, lower = np.linspace(-0.6, 0.9, 9), np.linspace(-1, 0.5, 9)
    cov, exact = factor_covariance(loading), factor_gradient(loading, lower, inf)
    if name == "A":
        root = np.linalg.cholesky(cov)
        problem = OrthantProblem.from_constraints(root, np.eye(9), lower + root.sum(axis=1), mean=1)
        truth = 2 * exact["cov"] @ root + exact["mean"][:, None]
    else:
        problem = OrthantProblem.from_precision(np.linalg.inv(cov), lower)
        truth = -cov @ exact["cov"] @ cov
    found = SMCEstimator(random_state=0).gradient(problem, wrt=name)
    error = found.std_errors[name]
    assert (np.abs(found.derivatives[name] - truth) < 7 * error).all()
    assert error.max() < 0.01 * np.abs(truth).max()
