"""The likelihood of partly observed vectors with a covariance matrix."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from exact.censored import conditional_law, random_limits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import AutoEstimator, GHKEstimator, OrthantProblem, censored_logpdf

INF = np.inf
AUTO = AutoEstimator(random_state=0)
PAIR = np.array([[1, 0.5], [0.5, 1]])


def random_case(seed, d, shape=(), **shares):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(*shape, d, d + 3)) / np.sqrt(d)
    mean = rng.normal(size=(*shape, d))
    values = mean + (root @ rng.normal(size=(*shape, d + 3, 1)))[..., 0]
    lower, upper = random_limits(rng, values, **shares)
    return root @ root.swapaxes(-1, -2), {"lower": lower, "upper": upper, "mean": mean}


def obvious(cov, lower, upper, mean, df=None):
    density, rest = conditional_law(cov, lower, upper, mean, df)
    return density + (AUTO.estimate(OrthantProblem(**rest)).log_prob if len(rest["cov"]) else 0)


@pytest.mark.parametrize("df", [None, 0.7, 4, 100])
def test_it_is_the_joint_density_integrated_over_the_censored_value(df):
    cov, _ = random_case(0, 4)
    kept = cov[:3, :3]
    law = stats.multivariate_t(shape=kept, df=df) if df else stats.multivariate_normal(cov=kept)
    wanted = integrate.quad(lambda x: law.pdf([0.3, x, -1]), -INF, 0.2, epsabs=0, epsrel=1e-11)[0]
    found = censored_logpdf([0.3, -INF, -1, -INF], [0.3, 0.2, -1, INF], cov=cov, df=df)
    assert found == pytest.approx(np.log(wanted), abs=1e-9)


@pytest.mark.parametrize("d", [1, 6, 130])
@pytest.mark.parametrize("df", [None, 3, 70, 1e4])
def test_all_observed_is_the_density(d, df):
    cov, _ = random_case(1, d)
    x = np.random.default_rng(0).normal(size=(3, d))
    law = stats.multivariate_t(shape=cov, df=df) if df else stats.multivariate_normal(cov=cov)
    found = AUTO.estimate_censored(cov, lower=x, upper=x, df=df)
    assert_allclose(found.log_prob, law.logpdf(x), rtol=1e-10)
    assert (found.std_error < 1e-6).all() and found.reliable.all()


def test_a_huge_df_is_the_normal():
    found = censored_logpdf([1, 0], [1, 2], cov=PAIR, df=[1e13, 1e300, INF])
    assert_allclose(found, censored_logpdf([1, 0], [1, 2], cov=PAIR), atol=1e-9)


def test_nothing_observed_is_the_estimate():
    cov, _ = random_case(2, 6)
    ghk = GHKEstimator(random_state=0)
    assert ghk.estimate_censored(cov, upper=1).log_prob == ghk.estimate(cov, upper=1).log_prob
    assert_array_equal(ghk.gradient_censored(cov, upper=1).cov, ghk.gradient(cov, upper=1).cov)
    batch = {"lower": [[-INF], [1.0]], "upper": 1}
    assert ghk.estimate_censored(cov, **batch).log_prob[0] == ghk.estimate(cov, **batch).log_prob[0]


@pytest.mark.parametrize("df", [None, 5, [[3], [INF]]])
def test_each_row_has_its_own_pattern_and_ignores_the_others(df):
    cov, box = random_case(3, 4, (2, 8))
    found = censored_logpdf(cov=cov, df=df, **box)
    dfs = np.broadcast_to(INF if df is None else df, (2, 8))
    for at in np.ndindex(2, 8):
        row = {name: x[at] for name, x in box.items()}
        assert found[at] == pytest.approx(obvious(cov[at], df=dfs[at], **row), abs=1e-8)
    some = {name: x[1, ::3] for name, x in box.items()}
    assert_array_equal(censored_logpdf(cov=cov[1, ::3], df=dfs[1, ::3], **some), found[1, ::3])


def test_large_rows_share_a_factorisation_or_not():
    cov, box = random_case(4, 110, (2,), shares=(0.9, 0.02, 0, 0, 0.08))
    rows = {name: x[[0, 1, 0]] for name, x in box.items()}
    rows["mean"] = rows["mean"] + [[0], [0], [0.01]]
    wanted = [obvious(cov[0], *(x[i] for x in rows.values())) for i in range(3)]
    assert_allclose(censored_logpdf(cov=cov[0], **rows), wanted, rtol=1e-9)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 4), st.floats(-100, 100), st.sampled_from([None, 2]))
def test_a_change_of_units_adds_its_jacobian(seed, d, log_unit, df):
    cov, box = random_case(seed, d)
    unit, k = np.exp(log_unit), np.count_nonzero(box["lower"] == box["upper"])
    scaled = censored_logpdf(cov=cov * unit**2, df=df, **{n: x * unit for n, x in box.items()})
    assert scaled + k * log_unit == pytest.approx(obvious(cov, df=df, **box), abs=1e-7)


def test_a_density_above_one_keeps_its_interval():
    found = AUTO.estimate_censored(1e-6 * PAIR, lower=[[0, 0], [-1, -1]], upper=[[0, 1], [1, 1]])
    for one in (found[0], pickle.loads(pickle.dumps(found))[0]):
        assert 5 < one.interval()[0] <= one.log_prob <= one.interval()[1]
    assert found.interval()[1][1] <= 0


def test_lists_labels_and_far_values():
    frame = pd.DataFrame(PAIR * [[1, 2], [2, 4]], list("ab"), list("ab"))
    lower, upper = pd.Series({"b": 1, "a": 0.0}), pd.Series({"b": 1, "a": INF})
    problems = [OrthantProblem(frame, lower, upper), OrthantProblem(PAIR, lower=0)]
    wanted = obvious(frame.to_numpy(), np.array([0, 1]), np.array([INF, 1]), np.zeros(2))
    assert_allclose(AUTO.estimate_censored(problems).log_prob, [wanted, np.log(1 / 3)])
    assert len(AUTO.gradient_censored(problems)) == 2
    assert censored_logpdf(1e200, 1e200) == censored_logpdf([0, INF], [0, INF], [0, 0]) == -INF
    assert censored_logpdf(1e200, 1e200, df=1) == pytest.approx(-np.log(np.pi) - 400 * np.log(10))


def exactly_conditioned(cov, values):
    """In rational arithmetic: the log density of `values`, then the last mean and deviation."""
    table = [[*map(Fraction, row), Fraction(x)] for row, x in zip(cov, [*values, 0])]
    density = 0.0
    for i in range(len(values)):
        pivot = table[i]
        density += stats.norm.logpdf(float(pivot[-1]), scale=float(pivot[i]) ** 0.5)
        for row in table[i + 1 :]:
            row[:] = [x - row[i] / pivot[i] * y for x, y in zip(row, pivot)]
    return density, -float(table[-1][-1]), float(table[-1][-2]) ** 0.5


@pytest.mark.parametrize("jitter", [1e-4, 1e-8, 1e-11])
def test_the_error_covers_an_ill_conditioned_block(jitter):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        points = rng.random(10)
        cov = np.exp(-((points[:, None] - points) ** 2)) + jitter * np.eye(10)
        x = np.linalg.cholesky(cov) @ rng.normal(size=10)
        density, mean, sd = exactly_conditioned(cov, x[:-1])
        found = AUTO.estimate_censored(cov, lower=[*x[:-1], -INF], upper=x)
        miss = abs(found.log_prob - density - stats.norm.logcdf(x[-1], mean, sd))
        assert miss <= found.std_error < 1e-13 / jitter


def test_a_determined_coordinate_is_inside_or_outside_or_doubtful():
    twins = np.ones((2, 2))
    assert censored_logpdf([1, 0], [1, 2], cov=twins) == pytest.approx(stats.norm.logpdf(1))
    assert censored_logpdf([1, 2], [1, 3], cov=twins) == -INF
    with pytest.warns(ConvergenceWarning, match="nearly determine"):
        assert not AUTO.estimate_censored(twins, lower=1, upper=[1, 2]).reliable
    with pytest.warns(ConvergenceWarning, match="nearly determine"):
        AUTO.estimate_censored(twins + 1e-14 * np.eye(2), lower=1, upper=1)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (OrthantProblem([PAIR, np.ones((2, 2))], 0, 0), r"of problem\[1\] have a singular"),
        (OrthantProblem(np.diag([0, 1]), 0, [0, 1]), "singular covariance"),
        (OrthantProblem(PAIR, 0, [0, 1], mixing=stats.gamma(3)), "mixing law"),
        (OrthantProblem(PAIR, 0, [0, 1], df=3, noncentrality=1), "noncentrality"),
        (OrthantProblem.from_constraints([[1, 1]], PAIR, 0, 0), "constraints"),
        (OrthantProblem(1e-300 * PAIR, 1e300, [1e300, INF]), "too many deviations"),
    ],
)
def test_refusals(problem, message):
    for method in (AUTO.estimate_censored, AUTO.gradient_censored):
        with pytest.raises(ValueError, match=message):
            method(problem)


@pytest.mark.parametrize("df", [None, 3.5])
def test_the_gradient_matches_finite_differences(df):
    cov, box = random_case(5, 4, (24,))
    box["upper"][0] = box["lower"][0] = 0.3
    found, rng, h = AUTO.gradient_censored(cov, df=df, **box), np.random.default_rng(0), 1e-5
    assert_allclose(found.log_prob, censored_logpdf(cov=cov, df=df, **box), atol=1e-9)
    seen, change = box["lower"] == box["upper"], rng.normal(size=cov.shape)
    assert_array_equal(found.lower[seen], found.upper[seen])
    low, high, centre = rng.normal(size=(3, *seen.shape))
    moves = [{"cov": change + change.swapaxes(1, 2)}, {"mean": centre}]
    for move in (*moves, {"lower": low, "upper": np.where(seen, low, high)}):
        at = box | {"cov": cov}
        ends = [at | {name: at[name] + t * x for name, x in move.items()} for t in (h, -h)]
        slope = (censored_logpdf(df=df, **ends[0]) - censored_logpdf(df=df, **ends[1])) / (2 * h)
        wanted = sum((found.derivatives[n] * x).reshape(24, -1).sum(1) for n, x in move.items())
        assert_allclose(slope, wanted, rtol=1e-5, atol=1e-5)


def test_the_errors_of_a_simulated_gradient_cover_it():
    cov, box = random_case(6, 10, shares=(0.3, 0.35, 0.35, 0, 0))
    exact = AUTO.gradient_censored(cov, **box)
    found = GHKEstimator(random_state=0).gradient_censored(cov, **box)
    assert exact.std_error < 1e-8 < found.std_error
    for name, error in found.std_errors.items():
        assert (np.abs(found.derivatives[name] - exact.derivatives[name]) <= 5 * error).all()
        assert error.max() < 0.02 * np.abs(exact.derivatives[name]).max()


def test_the_derivatives_in_df_and_in_a_dense_precision():
    cov, box = random_case(7, 4, (12,))
    box["upper"][0] = box["lower"][0] = 0.3
    df, h = np.array([2.5, 40, INF] * 4), 1e-5
    problem = OrthantProblem.from_precision(np.linalg.inv(cov), df=df, **box)
    found = AUTO.gradient_censored(problem, wrt=["df", "precision"]).derivatives
    ends = [censored_logpdf(cov=cov, df=df + t, **box) for t in (h, -h)]
    assert_allclose(found["df"], (ends[0] - ends[1]) / (2 * h), atol=1e-6)
    wanted = -cov @ AUTO.gradient_censored(problem).cov @ cov
    assert_allclose(found["precision"], wanted, atol=1e-7)
