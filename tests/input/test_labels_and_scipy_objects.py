"""What callers hold: labelled tables, SciPy's objects and masked arrays."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import orthantsk
from orthantsk import MultivariateProbit, OrthantProblem, SMCEstimator, TruncatedMVTSampler

NAMES = ["a", "b", "c"]
COV = np.array([[1, 0.3, 0.1], [0.3, 4, 0.5], [0.1, 0.5, 9]])
LIMITS = {"c": 3.0, "a": 1.0, "b": 2.0}
MATRICES = [pd.DataFrame(COV, NAMES, NAMES), pl.DataFrame(COV, schema=NAMES, orient="row")]
VECTORS = [pd.Series(LIMITS), pd.DataFrame([LIMITS]), pl.DataFrame([LIMITS])]


@pytest.mark.parametrize("cov", MATRICES, ids=type)
@pytest.mark.parametrize("vector", VECTORS, ids=type)
def test_every_entry_point_follows_the_labels(cov, vector):
    problem = OrthantProblem(cov, upper=vector, mean=vector)
    assert problem.upper.ravel().tolist() == problem.mean.ravel().tolist() == [1, 2, 3]

    rows = pd.DataFrame(np.eye(3), ["b", "c", "a"], NAMES)
    constrained = OrthantProblem.from_constraints(rows[NAMES[::-1]], cov, upper=vector)
    assert constrained.upper.ravel().tolist() == [2, 3, 1]
    np.testing.assert_array_equal(constrained.constraints, np.eye(3))

    sampler = TruncatedMVTSampler(random_state=0).fit(cov, lower=0)
    assert np.ravel(sampler.logpdf(vector)) == sampler.logpdf([1, 2, 3])

    variances = pd.Series([1, 4, 9], NAMES)
    assert orthantsk.cdf(vector, cov=variances) == pytest.approx(stats.norm.cdf(1) ** 3)


def test_other_labels_are_refused_and_made_up_ones_ignored():
    sampler = TruncatedMVTSampler(random_state=0).fit(MATRICES[0], lower=0)
    for wrong in (pd.Series([1, 2, 3], list("abd")), pl.DataFrame({"a": 1, "b": 2, "d": 3})):
        with pytest.raises(ValueError, match="labels of x do not match"):
            sampler.logpdf(wrong)
    for bare in (pd.Series([1, 2, 3]), pl.DataFrame(np.array([[1, 2, 3]]))):
        assert np.ravel(sampler.logpdf(bare)) == sampler.logpdf([1, 2, 3])
    assert OrthantProblem(MATRICES[1], upper=pd.Series([1, 2, 3])).upper.tolist() == [1, 2, 3]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_patterns_follow_the_outcomes_names(frame):
    X = np.random.default_rng(0).standard_normal((200, 1))
    y = MultivariateProbit.from_params([[1.0], [-0.5]], [1, 0]).sample(X, 0)
    model = MultivariateProbit(random_state=0).fit(X, frame({"a": y[:, 0], "b": y[:, 1]}))
    expected = model.pattern_proba(X, [1, 0])
    for pattern in (pd.Series({"b": 0, "a": 1}), frame({"b": [0], "a": [1]})):
        np.testing.assert_array_equal(model.pattern_proba(X, pattern), expected)
    given = pd.Series({"b": 0, "a": None})
    assert (model.conditional_proba(X, given) == model.conditional_proba(X, [None, 0])).all()
    with pytest.raises(ValueError, match="labels of pattern"):
        model.pattern_proba(X, pd.Series({"b": 0, "z": 1}))


@pytest.mark.parametrize(
    "cov",
    [
        stats.Covariance.from_cholesky(np.linalg.cholesky(COV)),
        stats.Covariance.from_precision(np.linalg.inv(COV)),
        stats.Covariance.from_eigendecomposition(np.linalg.eigh(COV)),
    ],
)
def test_covariance_objects(cov):
    np.testing.assert_allclose(OrthantProblem(cov).cov, COV)
    np.testing.assert_allclose(OrthantProblem.from_constraints(np.eye(3), cov).cov, COV)
    expected = orthantsk.cdf([1, 2, 3], cov=COV, random_state=0)
    assert orthantsk.cdf([1, 2, 3], cov=cov, random_state=0) == pytest.approx(expected)
    with pytest.raises(ValueError, match="precision is a Covariance"):
        OrthantProblem.from_precision(cov)


def test_frozen_multivariate_laws():
    normal, student = stats.multivariate_normal([1, 2], COV[:2, :2]), stats.multivariate_t(1, 4, 3)
    assert orthantsk.cdf([0, 1], cov=normal) == pytest.approx(normal.cdf([0, 1]), abs=1e-5)
    assert SMCEstimator().estimate(student, upper=5).prob == pytest.approx(stats.t.cdf(2, 3))
    assert orthantsk.quantile(0.9, student) == pytest.approx(1 + 2 * stats.t.ppf(0.9, 3))
    with pytest.raises(ValueError, match="beside a distribution"):
        OrthantProblem(normal, mean=1)


def test_no_covariance_is_the_identity_as_in_scipy():
    assert orthantsk.cdf([1, 2], [1, 2], None) == pytest.approx(1 / 4)
    with pytest.raises(ValueError, match=r"np\.eye"):
        OrthantProblem(None, lower=0)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
@pytest.mark.parametrize("limit", [-1, 30])
def test_a_random_variable_as_the_mixing_law(limit):
    laws = stats.exp(stats.Normal(sigma=0.4)), stats.lognorm(0.4)
    problems = [OrthantProblem(COV, upper=limit, mixing=law) for law in laws]
    new, old = (SMCEstimator(random_state=0).estimate_complement(one) for one in problems)
    assert new.log_prob == pytest.approx(old.log_prob, abs=1e-6) and "mixing" in repr(problems[0])
    with pytest.raises(ValueError, match="positive numbers"):
        OrthantProblem(COV, mixing=stats.Normal())


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_a_random_variable_survives_pickling():
    law = stats.truncate(stats.Normal(mu=2, sigma=0.4), lb=1)
    stored = pickle.loads(pickle.dumps(OrthantProblem([[1.0]], upper=3, mixing=law)))
    truth = stats.truncnorm(-2.5, np.inf, 2, 0.4).expect(lambda s: stats.norm.cdf(3 / s))
    assert SMCEstimator().estimate(stored).prob == pytest.approx(truth)


MASKED = np.ma.masked_array([1.0, 2.0, 3.0], [0, 1, 0])


@pytest.mark.parametrize(
    "call",
    [
        lambda: orthantsk.cdf(MASKED),
        lambda: orthantsk.cdf([1, 1, 1], cov=MASKED),
        lambda: OrthantProblem(COV, upper=[MASKED, MASKED]),
        lambda: MultivariateProbit().fit(MASKED[:, None], [0, 1, 0]),
        lambda: orthantsk.MultinomialProbit().fit(np.eye(3), [0, 1, 0], groups=MASKED),
    ],
)
def test_a_mask_is_never_dropped(call):
    with pytest.raises(ValueError, match="masked entries"):
        call()
