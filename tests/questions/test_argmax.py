"""Each coordinate's chance of being the largest, and the mean of the largest."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import random_covariance
from scipy import integrate, special, stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import (
    AutoEstimator,
    MultinomialProbit,
    OrthantProblem,
    SMCEstimator,
    argmax_proba,
    expected_max,
)
from orthantsk._engine import tuning

AUTO = AutoEstimator(random_state=0)
N_DRAWS = 400_000


def draws_of(mean, cov, df=None):
    rng = np.random.default_rng(1)
    draws = rng.multivariate_normal(0 * mean, cov, N_DRAWS, method="eigh")
    return mean + (draws if df is None else draws / np.sqrt(rng.chisquare(df, (N_DRAWS, 1)) / df))


def assert_shares(found, draws):
    shares = np.bincount(draws.argmax(axis=1), minlength=draws.shape[1]) / len(draws)
    errors = np.hypot(
        np.sqrt((found.prob + 1 / len(draws)) / len(draws)), found.prob * found.std_error
    )
    assert (np.abs(found.prob - shares) < 4.5 * errors).all() and errors.max() < 0.003
    assert found.prob.sum() == pytest.approx(1, abs=1e-12)


def log_win_on_a_grid(mean, sd, k):
    """The slow and obvious sum, on a grid about the integrand's peak."""

    def log_integrand(x):
        others = special.log_ndtr((x[:, None] - np.delete(mean, k)) / np.delete(sd, k))
        return stats.norm.logpdf(x, mean[k], sd[k]) + others.sum(axis=1)

    x = np.linspace((mean - 12 * sd).min(), (mean + 12 * sd).max(), 4001)
    for _ in range(3):
        near = np.flatnonzero((values := log_integrand(x)) > values.max() - 45)
        x = np.linspace(x[max(near[0] - 1, 0)], x[min(near[-1] + 1, len(x) - 1)], 4001)
    return special.logsumexp(log_integrand(x)) + np.log(x[1] - x[0])


@pytest.mark.parametrize(("spread", "unequal"), [(0.1, 0), (1, 0.5), (30, 0), (300, 1)])
def test_independent_coordinates_however_hopeless(spread, unequal, instruction_set):
    rng = np.random.default_rng(0)
    mean, sd = spread * rng.standard_normal(13), 10 ** (unequal * rng.uniform(-1, 1, 13))
    found = AUTO.estimate_argmax(np.diag(sd**2), mean=mean)
    truth = [log_win_on_a_grid(mean, sd, k) for k in range(13)]
    np.testing.assert_allclose(found.log_prob, truth, rtol=1e-11, atol=1e-10)
    assert set(found.method) == {"factors"} and found.reliable.all()


@pytest.mark.parametrize("df", [None, 0.7, 5])
def test_two_coordinates(df):
    cov, lead = [[2, 0.5], [0.5, 1]], np.array([-30, -1, 0, 2])
    found = argmax_proba(np.column_stack([lead, 0 * lead]), cov, df=df)
    np.testing.assert_allclose(found[:, 0], stats.t.cdf(lead / 2**0.5, df or np.inf), rtol=1e-9)


@pytest.mark.parametrize("n_factors", [1, 2])
def test_factors_against_a_product_rule(n_factors):
    rng = np.random.default_rng(n_factors)
    mean, sd = rng.standard_normal(7), rng.uniform(0.7, 1.3, 7)
    loadings = 0.4 * rng.standard_normal((7, n_factors))
    nodes, weights = special.roots_hermitenorm(32)
    picks = np.indices((32,) * n_factors).reshape(n_factors, -1).T
    x, shares = (
        np.linspace(-14, 14, 281)[:, None, None],
        (weights / weights.sum())[picks].prod(axis=1),
    )
    z = (x - mean - nodes[picks] @ loadings.T) / sd
    log_cdf = special.log_ndtr(z)
    terms = np.exp(log_cdf.sum(axis=2, keepdims=True) - log_cdf + stats.norm.logpdf(z)) / sd
    truth = 0.1 * shares @ terms.sum(axis=0)
    stated = OrthantProblem.from_factors(loadings, sd**2, mean=mean)
    for problem in (stated, OrthantProblem(loadings @ loadings.T + np.diag(sd**2), mean=mean)):
        found = AUTO.estimate_argmax(problem)
        assert set(found.method) == {"factors"} and found.std_error.max() < 1e-6
        assert (np.abs(found.prob / truth - 1) < found.std_error).all()


@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize("kind", ["factors", "dense", "singular"])
def test_against_plain_simulation(kind, df):
    rng = np.random.default_rng(3)
    mean, root = 0.5 * rng.standard_normal(14), rng.standard_normal((14, 3))
    cov = {
        "factors": np.outer(root[:, 0], root[:, 0]) + np.eye(14),
        "dense": random_covariance(14, rng),
        "singular": root @ root.T,
    }[kind]
    assert_shares(AUTO.estimate_argmax(cov, mean=mean, df=df), draws_of(mean, cov, df))


def test_plain_draws_take_over_from_too_many_boxes(monkeypatch):
    monkeypatch.setattr(tuning, "most_boxes", lambda *_: 5)
    mean, cov = np.linspace(0, 1, 12), random_covariance(12, np.random.default_rng(0))
    found = AUTO.estimate_argmax(cov, mean=mean)
    assert set(found.method) == {"draws"}
    assert_shares(found, draws_of(mean, cov))
    with pytest.warns(ConvergenceWarning, match="1 of 12 probabilities are unreliable"):
        assert argmax_proba(np.append(-99, mean[1:]), cov, random_state=0)[0] == 0


def test_coordinates_that_are_hopeless_under_factors_get_boxes():
    loadings, mean = np.linspace(-1, 1, 6), np.array([0, 0, -0.5, -1, -300, 0.3])
    found = AUTO.estimate_argmax(OrthantProblem.from_factors(loadings, 1.0, mean=mean))
    apart = np.delete(np.eye(6), 4, axis=0) - np.eye(6)[4]
    cov = np.outer(loadings, loadings) + np.eye(6)
    box = OrthantProblem.from_constraints(apart, cov, upper=0, mean=mean)
    assert found.reliable.all()
    assert found.log_prob[4] == pytest.approx(
        SMCEstimator(random_state=0).estimate(box).log_prob, abs=0.01
    )


def test_equal_coordinates_share_and_constants_compete():
    twins = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(argmax_proba(0, twins), [0.25, 0.25, 0.5])
    np.testing.assert_allclose(argmax_proba([0, 1e-9, 0], twins), [0, 0.5, 0.5], atol=1e-9)
    np.testing.assert_allclose(argmax_proba([0, 0, 0, -1], [1, 1, 0, 0]), [0.375, 0.375, 0.25, 0])
    np.testing.assert_allclose(argmax_proba([2, 2, 1], 0), [0.5, 0.5, 0])
    assert argmax_proba([3.0]) == [1]
    with pytest.raises(ValueError, match="always equal to another"):
        AUTO.gradient_argmax(twins, wrt="mean")


@pytest.mark.parametrize("is_dense", [False, True])
def test_those_that_are_not_available_are_left_out(is_dense):
    rng = np.random.default_rng(0)
    mean, cov = rng.standard_normal(6), random_covariance(6, rng) if is_dense else np.eye(6)
    available = np.array([[1, 1, 0, 1, 0, 1], [0, 0, 1, 0, 0, 0], [1] * 6], dtype=bool)
    found = argmax_proba(mean, cov, available=available)
    for row, kept in zip(found, available):
        np.testing.assert_allclose(
            row[kept], argmax_proba(mean[kept], cov[kept][:, kept]), rtol=1e-8
        )
    assert not found[~available].any()


def test_a_batch_with_a_df_for_each_row_and_two_workers():
    mean, df = np.random.default_rng(0).standard_normal((2, 3, 4)), np.array([2, np.inf, 7])
    found = argmax_proba(mean, np.eye(4) + 1, df=df)
    for place in np.ndindex(2, 3):
        np.testing.assert_allclose(
            found[place], argmax_proba(mean[place], 1, df=df[place[1]]), rtol=1e-8
        )
    rows, cov = mean.reshape(6, 4), random_covariance(4, np.random.default_rng(1))
    one, two = (
        SMCEstimator(n_jobs=n, random_state=0).estimate_argmax(cov, mean=rows) for n in (1, 2)
    )
    np.testing.assert_allclose(one.log_prob, two.log_prob, rtol=1e-12)


def test_labels_are_aligned_and_returned():
    cov = pd.DataFrame(np.diag([1.0, 4, 9]), list("abc"), list("abc"))
    mean = pd.Series({"c": 2.0, "a": 0, "b": 1})
    truth = argmax_proba([0, 1, 2], [1, 4, 9])
    pd.testing.assert_series_equal(argmax_proba(mean, cov), pd.Series(truth, list("abc")))
    rows = argmax_proba(pd.DataFrame([mean, mean], ["x", "y"]), cov, available=mean > 0)
    assert rows.loc["y", "a"] == 0 and rows.loc["x", "c"] == pytest.approx(stats.norm.cdf(13**-0.5))
    assert expected_max(mean, cov) == pytest.approx(expected_max([0, 1, 2], [1, 4, 9]))


@given(st.integers(0, 10**6), st.integers(2, 6), st.floats(-50, 50), st.floats(0.01, 100))
def test_shares_follow_a_permutation_and_ignore_the_units(seed, size, shift, unit):
    rng = np.random.default_rng(seed)
    mean, cov, order = (
        rng.standard_normal(size),
        random_covariance(size, rng),
        rng.permutation(size),
    )
    moved = argmax_proba(unit * (mean[order] + shift), unit**2 * (cov[order][:, order] + 3))
    np.testing.assert_allclose(moved, argmax_proba(mean, cov)[order], rtol=1e-5, atol=1e-10)


def slopes(function, point, directions, step=1e-5):
    return np.array(
        [(function(point + step * e) - function(point - step * e)) / (2 * step) for e in directions]
    )


@pytest.mark.parametrize("df", [None, 4.5])
def test_derivatives_against_differences(df):
    rng = np.random.default_rng(0)
    mean, cov, change = rng.standard_normal(4), random_covariance(4, rng), random_covariance(4, rng)
    found = AUTO.gradient_argmax(cov, mean=mean, df=df)
    in_mean = slopes(lambda x: np.log(argmax_proba(x, cov, df=df)), mean, np.eye(4))
    np.testing.assert_allclose(found.mean, in_mean.T, atol=1e-7)
    in_cov = slopes(lambda x: np.log(argmax_proba(mean, x, df=df)), cov, [change])[0]
    np.testing.assert_allclose((found.cov * change).sum(axis=(1, 2)), in_cov, atol=1e-7)

    floors = np.array([0.7, -np.inf])
    found = AUTO.estimate_max(cov, mean=mean, df=df, floor=floors, wrt=["mean", "cov", "floor"])
    in_mean = slopes(lambda x: expected_max(x, cov, floors, df=df), mean, np.eye(4), 1e-4)
    np.testing.assert_allclose(found.derivatives["mean"], in_mean.T, atol=1e-6)
    in_cov = slopes(lambda x: expected_max(mean, x, floors, df=df), cov, [change], 1e-4)[0]
    np.testing.assert_allclose(
        (found.derivatives["cov"] * change).sum(axis=(1, 2)), in_cov, atol=1e-6
    )
    in_floor = slopes(lambda x: expected_max(mean, cov, x, df=df), floors, [1.0], 1e-4)[0]
    np.testing.assert_allclose(found.derivatives["floor"], in_floor, atol=1e-6)


@pytest.mark.parametrize("rho", [-1, 0.3, 0.999999, 1])
@pytest.mark.parametrize("sd", [1e-7, 1.5])
def test_the_larger_of_two_by_clarks_formula(rho, sd):
    apart = np.sqrt(1 + sd**2 - 2 * rho * sd)
    truth = 0.4 * stats.norm.cdf(0.4 / apart) + apart * stats.norm.pdf(0.4 / apart)
    found = AUTO.estimate_max([[1, rho * sd], [rho * sd, sd**2]], mean=[0.4, 0])
    assert abs(found.value - truth) < found.std_error < 1e-7 and found.reliable


@pytest.mark.parametrize("gap", [-3, 0, 6, 30])
def test_a_tiny_improvement_keeps_its_digits(gap):
    with mpmath.workdps(40):
        truth = mpmath.npdf(gap) - gap * mpmath.ncdf(-gap)
    assert expected_max([-gap], floor=0) == pytest.approx(float(truth), rel=1e-9, abs=0)


@pytest.mark.parametrize("df", [1.01, 1.5, 3, 40])
def test_the_maximum_of_a_student(df):
    """With equal means it is the normal's, times the mean of the scale."""
    factor = np.sqrt(df / 2) * special.gamma((df - 1) / 2) / special.gamma(df / 2)
    found = AUTO.estimate_max(np.eye(3), df=df, mean=2)
    assert abs(found.value - 2 - 1.5 / np.sqrt(np.pi) * factor) < found.std_error < 1e-6 * factor
    improvement = (df + 400) / (df - 1) * stats.t.pdf(20, df) - 20 * stats.t.sf(20, df)
    assert expected_max([-20], floor=0, df=df) == pytest.approx(improvement, rel=1e-7, abs=0)


def test_the_maximum_of_many_and_of_constants():
    truth = integrate.quad(lambda x: 1000 * x * stats.norm.pdf(x) * special.ndtr(x) ** 999, 1, 9)[0]
    assert expected_max(np.zeros(1000)) == pytest.approx(truth, rel=1e-9)
    assert expected_max([1, 3, 2], 0, floor=[0, 5]).tolist() == [3, 5]
    assert expected_max([0, 0], [1, 0]) == pytest.approx(stats.norm.pdf(0), rel=1e-9)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_simulated_maximum(smooth):
    rng = np.random.default_rng(0)
    mean, cov = rng.standard_normal(16), random_covariance(16, rng)
    estimator = AutoEstimator(n_particles=128, smooth=smooth, random_state=0)
    found, largest = (
        estimator.estimate_max(cov, mean=mean, floor=2.5),
        draws_of(mean, cov).max(axis=1),
    )
    error = np.hypot(found.std_error, stats.sem(largest.clip(2.5)))
    assert abs(found.value - largest.clip(2.5).mean()) < 4 * error < 0.03


def test_choice_shares_come_from_one_pass(monkeypatch):
    intercepts, seen, original = np.linspace(0, 2, 30), [], AutoEstimator.estimate_argmax

    def spy(*arguments, **keywords):
        seen.append(original(*arguments, **keywords))
        return seen[-1]

    monkeypatch.setattr(AutoEstimator, "estimate_argmax", spy)
    model = MultinomialProbit.from_params(intercept=intercepts)
    sd = np.full(30, np.sqrt(model.covariance_[0, 0] / 2))
    truth = [log_win_on_a_grid(intercepts, sd, k) for k in (0, 29)]
    np.testing.assert_allclose(
        model.predict_log_proba(np.zeros((1, 0)))[0, [0, 29]], truth, rtol=1e-9
    )
    assert "one integral" in seen[0].reason[0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: argmax_proba([0, np.nan]), r"mean\[1\] is NaN"),
        (lambda: argmax_proba(np.zeros(6), -np.ones(6)), "cov"),
        (lambda: argmax_proba([0, 0, 0], np.eye(2)), "mean has length 3"),
        (lambda: argmax_proba([0, 0], available=[0, 0]), "no coordinate to win"),
        (lambda: argmax_proba([0, 0], available=[1, 2]), r"available\[1\] must be True or False"),
        (lambda: AUTO.estimate_argmax(np.eye(2), lower=0), "no lower, upper or constraints"),
        (lambda: AUTO.gradient_argmax(np.eye(2), wrt="upper"), "wrt must name"),
        (lambda: expected_max([0, 0], df=1), "has no mean"),
        (lambda: expected_max([0, 0], floor=np.nan), "floor is NaN"),
        (lambda: expected_max([0, 0], floor=np.inf), "floor is inf"),
        (lambda: expected_max(np.zeros((3, 2)), floor=[0, 1]), "do not broadcast"),
        (lambda: AUTO.estimate_max(np.eye(2), df=2, wrt="cov"), "df over 2"),
        (lambda: AUTO.estimate_max(np.eye(2), mixing=stats.expon()), "mixing"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
