from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from oracles import assert_agrees, assert_mean, equicorrelation, reject
from scipy import sparse, stats

from orthantsk import GHKEstimator, OrthantProblem, SMCEstimator, TruncatedMVTSampler, datasets

inf = np.inf


def estimate(*args, **kwargs):
    return SMCEstimator(random_state=0).estimate(*args, **kwargs)


def test_far_tail():
    sampler = TruncatedMVTSampler(random_state=0).fit([[1]], lower=38)
    assert sampler.log_prob_ == pytest.approx(-726.557216, abs=1e-6)
    assert_mean(sampler.sample(10_000), 38.0262795)


@pytest.mark.parametrize("limit", [40, 1e3, 1e5])
def test_far_tail_in_many_dimensions(limit):
    # The orthant's corner dominates: P = density at the corner / product of its slopes.
    cov, corner = equicorrelation(5, 0.2), np.full(5, limit)
    truth = stats.multivariate_normal.logpdf(corner, cov=cov) - 5 * np.log(limit / 1.8)
    result = estimate(cov, lower=limit)
    assert result.log_prob == pytest.approx(truth, abs=40 / limit**2 + 5 * result.std_error)
    assert result.std_error < 1e-3


def test_tail_beside_a_narrow_side():
    result = estimate(
        np.eye(3), lower=[-1.281552, 7.089083, 0.5193308], upper=[-1.200552, inf, inf]
    )
    assert result.prob == pytest.approx(3.0478312e-15, rel=1e-7, abs=0)


@pytest.mark.parametrize("estimator", [GHKEstimator, SMCEstimator])
def test_very_narrow(estimator):
    assert estimator().estimate([[1]], lower=0, upper=1e-20).log_prob == pytest.approx(-46.9706404)
    cov, mean = equicorrelation(4), np.arange(4.0)
    truth = stats.multivariate_normal.logpdf(np.zeros(4), mean, cov) + 4 * np.log(1e-20)
    result = estimator().estimate(cov, lower=0, upper=1e-20, mean=mean)
    assert result.log_prob == pytest.approx(truth, abs=1e-8)


def test_free_coordinates():
    assert estimate(np.eye(3), upper=[-1, inf, inf]).prob == pytest.approx(0.15865525)
    assert estimate(equicorrelation(3), df=2).prob == 1
    assert estimate(
        equicorrelation(3), lower=[0, -1e308, -1e308], upper=1e308
    ).prob == pytest.approx(0.5)


def test_a_mean():
    assert estimate(equicorrelation(2), lower=0, mean=1).prob == pytest.approx(0.74520358685, 1e-10)


@pytest.mark.parametrize("order", list(map(list, permutations(range(3)))))
def test_tiny_correlations(order):
    cov = np.array([[0, -8.165e-3, -1.689e-8], [0, 0, 1.854e-8], [0, 0, 0]])
    cov = cov + cov.T + 9.358e-3 * np.eye(3)
    assert_agrees(estimate(cov[order][:, order], upper=0), np.log(0.04062184013), 1e-5)


def test_ill_conditioned():
    cov = np.diag([0.05, 0.06, 1336227.01, 1336227.07])
    for i, value in enumerate([-0.03, -0.03, -1336226.98]):
        cov[i, i + 1] = cov[i + 1, i] = value
    sampler = TruncatedMVTSampler(random_state=0).fit(
        cov, lower=0, mean=[-0.08, -0.51, -17.52, 16.37]
    )
    assert_agrees(sampler.estimate_, -34.25254, 1e-3, reference_error=5e-6)
    assert_mean(sampler.sample(20_000)[:, :2], [0.049429, 0.035529])


@pytest.mark.parametrize("df", [None, 3])
def test_mixed_units(df):
    problem = datasets.make_cauchy(20, df=df)
    units = 10.0 ** np.random.default_rng(0).uniform(-8, 8, 20)
    scaled = estimate(problem.cov * np.outer(units, units), lower=problem.lower * units, df=df)
    assert scaled.log_prob == pytest.approx(estimate(problem).log_prob, abs=1e-8)


def test_singular():
    assert estimate(np.ones((3, 3)), upper=[1, 4, 2]).prob == pytest.approx(0.84134475)
    assert estimate([[1, -1], [-1, 1]], upper=[1, 1]).prob == pytest.approx(0.682689492)


def test_zero_variance():
    cov = np.diag([1.0, 0])
    assert estimate(cov, lower=[0, -1]).prob == pytest.approx(0.5)
    assert estimate(cov, lower=[0, 1]).prob == 0
    assert (TruncatedMVTSampler().fit(cov, lower=0, mean=[0, 2]).sample(5)[:, 1] == 2).all()


@pytest.mark.parametrize("method", ["exact", "smc", "gibbs", "hmc"])
@pytest.mark.parametrize("df", [None, 4])
def test_equal_limits(method, df):
    sampler = TruncatedMVTSampler(method=method, random_state=0)
    sampler.fit(equicorrelation(4), lower=[1.5, 0, 0, 0], upper=[1.5, inf, inf, inf], df=df)
    assert sampler.prob_ == 0 and sampler.estimate_.reliable
    assert (sampler.sample(50)[:, 0] == 1.5).all()
    stretch = (df + 1.5**2) / (df + 1) if df else 1
    given = OrthantProblem(stretch * (equicorrelation(3) - 0.25), 0, mean=0.75, df=df and df + 1)
    others = reject(given, 400_000, np.random.default_rng(0))
    value, error = sampler.expect(lambda x: np.log1p(x[:, 1:].sum(axis=1)))
    assert value == pytest.approx(
        np.log1p(others.sum(axis=1)).mean(), abs=4.5 * np.hypot(error, 0.001)
    )


def test_student():
    assert estimate(np.eye(2), upper=1, df=1).prob == pytest.approx(7 / 12, rel=1e-10)
    normal = estimate(equicorrelation(5), upper=1)
    assert estimate(equicorrelation(5), upper=1, df=inf).log_prob == normal.log_prob
    assert estimate(equicorrelation(5), upper=1, df=5000).prob == pytest.approx(
        normal.prob, abs=2e-4
    )


def test_data_as_users_hold_it():
    cov, lower = 2 * equicorrelation(4), np.array([0.0, 1, -1, 0])
    frozen, lopsided = cov.copy(), cov + np.triu(np.full((4, 4), 1e-15), 1)
    frozen.flags.writeable = False
    forms = [
        cov.tolist(), cov.astype(int), cov.astype(np.float32), np.asfortranarray(cov), frozen,
        np.kron(cov, np.ones((2, 2)))[::2, ::2], pd.DataFrame(cov), sparse.csr_array(cov), lopsided,
    ]  # fmt: skip
    expected, before = estimate(cov, lower=lower).log_prob, lopsided.copy()
    for form in forms:
        assert estimate(form, lower=lower.astype(int)).log_prob == pytest.approx(expected, abs=1e-9)
    assert (lopsided == before).all() and lopsided.flags.writeable


def test_singular_float32_is_not_refused():
    root = np.random.default_rng(0).standard_normal((12, 3))
    single, double = (estimate((root @ root.T).astype(t), lower=-2) for t in (np.float32, float))
    assert_agrees(single, double.log_prob, 3e-3, double.std_error)


def test_labelled_input_is_aligned():
    names, cov = list("abc"), np.diag([1.0, 4, 9]) + 0.5
    frame, lower = pd.DataFrame(cov, names, names), pd.Series([1.0, 2, 3], names)
    problem = OrthantProblem(frame.iloc[::-1], lower[::-1], mean=lower[["b", "c", "a"]])
    assert (problem.cov == cov).all() and problem.lower.tolist() == problem.mean.tolist() == [
        1,
        2,
        3,
    ]
    rows = pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["u", "v"], ["c", "b", "a"])
    problem = OrthantProblem.from_constraints(rows, frame, pd.Series({"v": 1, "u": 0}))
    assert problem.constraints[0].tolist() == [3, 2, 1] and problem.lower.tolist() == [0, 1]
    with pytest.raises(ValueError, match="labels of lower"):
        OrthantProblem(frame, lower.rename({"a": "z"}))
    with pytest.raises(ValueError, match="different labels or orders"):
        OrthantProblem(cov, lower, upper=lower[::-1] + 9)
