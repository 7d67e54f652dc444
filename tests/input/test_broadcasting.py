"""A last axis of 1, several p, a df for each row, and a list for the sampler."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import equicorrelation, random_covariance
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import orthantsk
from orthantsk import OrthantProblem, QuadratureEstimator, SMCEstimator, TruncatedMVTSampler

LIMITS = np.array([-0.4, 0.5, 1.3, 2.0])
DFS = np.array([7, np.inf, 5, 7])
GENERAL = random_covariance(4, np.random.default_rng(0))


def test_a_last_axis_of_one_serves_every_coordinate():
    column, each = LIMITS[:, None], stats.norm.cdf(LIMITS)
    np.testing.assert_allclose(orthantsk.ccdf(column, cov=np.eye(3)), 1 - each**3)
    np.testing.assert_allclose(orthantsk.cdf([0], -column, np.eye(3)), each**3)
    np.testing.assert_allclose(orthantsk.cdf(column, [0, 0], cov=[1]), each**2)
    np.testing.assert_allclose(orthantsk.cdf(0, [0], noncentrality=-LIMITS), each.prod())
    lower, upper = pd.DataFrame({"low": LIMITS - 40}), pd.DataFrame({"high": LIMITS})
    np.testing.assert_allclose(orthantsk.cdf(upper, cov=np.eye(3), lower_limit=lower), each**3)
    for problem in (
        OrthantProblem.from_markov([0], [1], upper=column, mean=np.zeros(3)),
        OrthantProblem.from_factors(np.zeros(3), [1], upper=column),
        OrthantProblem.from_constraints(np.eye(4)[:3], np.eye(4), upper=column, mean=[0]),
    ):
        np.testing.assert_allclose(QuadratureEstimator().estimate(problem).prob, each**3)


def test_in_one_dimension_every_entry_is_still_a_limit():
    np.testing.assert_allclose(orthantsk.cdf(LIMITS, [0], [1]), stats.norm.cdf(LIMITS))


def test_a_df_for_each_row():
    np.testing.assert_allclose(orthantsk.cdf(LIMITS, df=DFS), stats.t.cdf(LIMITS, DFS))
    table = orthantsk.ccdf(LIMITS, df=DFS[:3, None])
    np.testing.assert_allclose(table, stats.t.sf(LIMITS, DFS[:3, None]))
    power = orthantsk.cdf(2, df=[5, np.inf], noncentrality=1.5)
    np.testing.assert_allclose(power, [stats.nct.cdf(2, 5, 1.5), stats.norm.cdf(0.5)])
    slopes = QuadratureEstimator().gradient([[1]], upper=LIMITS[:, None], df=DFS).upper[:, 0]
    np.testing.assert_allclose(slopes, stats.t.pdf(LIMITS, DFS) / stats.t.cdf(LIMITS, DFS))


@pytest.mark.parametrize("n_jobs", [1, 2, 4])
def test_a_simulated_row_gets_what_it_would_under_one_df(n_jobs):
    covs = GENERAL * np.arange(1, 5)[:, None, None]
    problem = pickle.loads(pickle.dumps(OrthantProblem(covs, upper=LIMITS[:, None], df=DFS)))
    estimator = SMCEstimator(n_particles=256, random_state=0, n_jobs=n_jobs)
    found, slopes = estimator.estimate(problem), estimator.gradient(problem)
    for row, df in enumerate(DFS):
        alone = OrthantProblem(covs[row], upper=[[LIMITS[row]]], df=df)
        assert found.log_prob[row] == pytest.approx(estimator.estimate(alone).log_prob[0])
        np.testing.assert_allclose(slopes.cov[row], estimator.gradient(alone).cov[0], rtol=1e-6)
    assert repr(problem) == "OrthantProblem(dim=4, df=by row, batch_shape=(4,))"


def test_several_quantiles():
    p = np.array([[0.1], [0.9], [0.999]])
    np.testing.assert_allclose(orthantsk.quantile(p, [[1]], df=DFS), stats.t.ppf(p, DFS))
    found = orthantsk.quantile(p, [np.eye(2), 4 * np.eye(2)], mean=[[0], [1]])
    np.testing.assert_allclose(found, stats.norm.ppf(p**0.5, [0, 1], [1, 2]))
    alone = orthantsk.quantile(0.9, GENERAL, random_state=0)
    assert type(alone) is float
    assert orthantsk.quantile([0.5, 0.9], GENERAL, random_state=0)[1] == alone
    with pytest.raises(ValueError, match=r"p\[1\] must be a probability"):
        orthantsk.quantile([0.5, 1], GENERAL)


@pytest.mark.usefixtures("without_faces")
def test_quantiles_that_miss_their_tolerance_warn_once(monkeypatch):
    monkeypatch.setattr("orthantsk._engine.tasks.quantile._PATIENT_WORK", 1)
    with pytest.warns(ConvergenceWarning, match="1 of 2 quantiles.*position 1") as caught:
        orthantsk.quantile(0.95, [equicorrelation(4), GENERAL], tol=1e-8, random_state=0)
    assert len(caught) == 1


@pytest.mark.parametrize("as_list", [False, True])
def test_draws_and_moments_follow_each_problems_own_law(as_list):
    problem = OrthantProblem(1, lower=LIMITS[:, None], df=DFS)
    if as_list:
        problem = [
            OrthantProblem(1, LIMITS[0], df=7),
            OrthantProblem(1, LIMITS[1:, None], df=DFS[1:]),
        ]
    sampler = TruncatedMVTSampler(random_state=0).fit(problem)
    draws = sampler.sample(2000)
    assert draws.shape == (2000, 4, 1) and sampler.covariance_.shape == (4, 1, 1)
    uniforms = stats.t.sf(draws[:, :, 0], DFS) / stats.t.sf(LIMITS, DFS)
    assert stats.kstest(uniforms, "uniform").pvalue.min() > 1e-3
    assert np.abs(np.corrcoef(uniforms.T) - np.eye(4)).max() < 4 / 2000**0.5
    means = (
        (1 + LIMITS**2 / DFS) / (1 - 1 / DFS) * stats.t.pdf(LIMITS, DFS) / stats.t.sf(LIMITS, DFS)
    )
    np.testing.assert_allclose(sampler.mean_[:, 0], means, rtol=1e-8)
    value, error = sampler.expect(lambda x: x[..., 0], 4000)
    assert (np.abs(value - means) < 5 * error).all()
    np.testing.assert_allclose(sampler.prob_, stats.t.sf(LIMITS, DFS))


def test_copies_in_a_list_get_their_own_draws_and_simulated_moments():
    problem = OrthantProblem.from_markov(0, np.ones(3), lower=0, df=30, noncentrality=0.1)
    sampler = TruncatedMVTSampler(random_state=0).fit([problem] * 2)
    draws = sampler.sample((2, 5))
    assert draws.shape == (2, 5, 2, 3) and len(np.unique(draws)) == draws.size
    gap, error = np.diff(sampler.mean_, axis=0)[0], np.hypot(*sampler.mean_std_error_)
    assert gap.all() and (np.abs(gap) < 5 * error).all()


def test_a_list_must_order_its_labels_alike():
    cov = pd.DataFrame(GENERAL, list("abcd"), list("abcd"))
    sampler = TruncatedMVTSampler().fit([OrthantProblem(cov), OrthantProblem(cov.iloc[::-1, ::-1])])
    with pytest.raises(ValueError, match="different orders"):
        sampler.sample()
