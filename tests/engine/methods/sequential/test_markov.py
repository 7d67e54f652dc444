import tracemalloc

import numpy as np
import pytest
from oracles import assert_agrees, assert_mean, assert_same_moments, reject
from scipy import sparse, stats

from orthantsk import GHKEstimator, OrthantProblem, SMCEstimator, TruncatedMVTSampler, datasets

RNG = np.random.default_rng(0)
COEF, SCALE, MEAN = RNG.uniform(-1.1, 1.1, 6), RNG.uniform(0.3, 2, 6), RNG.normal(0.5, 0.3, 6)
ROOT = np.linalg.inv(np.eye(6) - np.diag(COEF[1:], -1)) * SCALE
BAND = sparse.diags([0.3, -1.0, 2.5, -1.0, 0.3], range(-2, 3), (6, 6))


def chains(df=None):
    return [
        (OrthantProblem.from_markov(COEF, SCALE, -0.5, 3, MEAN, df), ROOT @ ROOT.T),
        (OrthantProblem.from_precision(BAND, 0, 2, MEAN, df), np.linalg.inv(BAND.toarray())),
    ]


@pytest.mark.parametrize("tilt", [None, "minimax", "ep"])
@pytest.mark.parametrize(("problem", "cov"), chains() + chains(3))
def test_banded_agrees_with_scipy(problem, cov, tilt):
    options = {"lower_limit": problem.lower, "maxpts": 100_000}
    law = (
        stats.multivariate_t(MEAN, cov, 3, seed=0)
        if problem.df
        else stats.multivariate_normal(MEAN, cov, seed=0)
    )
    truth = law.cdf(problem.upper, **options if problem.df else {"lower_limit": problem.lower})
    result = SMCEstimator(tilt=tilt, ess_threshold=0.98, random_state=0).estimate(problem)
    assert_agrees(result, np.log(truth), 0.02, reference_error=2e-5 / truth)


@pytest.mark.parametrize("method", ["exact", "smc", "gibbs", "hmc"])
@pytest.mark.parametrize(("problem", "cov"), chains() + chains(3))
def test_banded_draws(problem, cov, method):
    sampler = TruncatedMVTSampler(method=method, tilt=None, ess_threshold=0.95, random_state=0)
    others = reject(problem, 200_000, np.random.default_rng(0), cov)
    assert_same_moments(sampler.fit(problem).sample(6000), others, inflation=3)
    assert problem.cov is None


@pytest.mark.parametrize(("problem", "cov"), chains())
def test_backward_sampling_keeps_the_weighted_law(problem, cov):
    fitted = SMCEstimator(tilt=None, ess_threshold=1.0, n_particles=4096, random_state=0).fit(
        problem
    )
    rng = np.random.default_rng(0)
    draws = rng.choice(fitted.particles_, 8000, p=fitted.weights_)
    assert_same_moments(draws, reject(problem, 200_000, rng, cov), inflation=2)


def test_long_chain_in_linear_memory():
    problem, truth = datasets.make_ar1(10_000, markov=True, return_log_prob=True)
    tracemalloc.start()
    result = SMCEstimator(n_particles=512, random_state=0).estimate(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_agrees(result, truth, 0.1)
    assert peak < 10_000 * 512 * 8


def test_paths_do_not_share_one_early_ancestor():
    problem = datasets.make_ar1(2000, markov=True)
    fitted = SMCEstimator(tilt=None, n_particles=256, n_repeats=1, random_state=0)
    with pytest.warns(UserWarning, match="unreliable"):
        fitted.fit(problem)
    assert len(np.unique(fitted.particles_[:, 0])) > 60
    # The stationary chain is reversible, so its first and last values have the same law.
    sampler = TruncatedMVTSampler(random_state=0).fit(problem)
    assert_mean([np.diff(sampler.sample(100)[:, [0, -1]]).mean() for _ in range(12)], 0)


def test_dense_markov_matrix_is_recognised():
    dense, chain = (
        SMCEstimator(random_state=0).estimate(datasets.make_ar1(80, markov=m))
        for m in (False, True)
    )
    assert dense.log_prob == pytest.approx(chain.log_prob, abs=1e-9)
    cov = datasets.make_ar1(80).cov.copy()
    cov[3, 70] = cov[70, 3] = 1e-6
    assert (
        abs(SMCEstimator(random_state=0).fit(cov, lower=0, upper=15).log_prob_ - chain.log_prob)
        > 1e-6
    )


def test_random_walk_and_stiff_scales():
    truth = datasets.make_random_walk(100, return_log_prob=True)[1]
    result = SMCEstimator(random_state=0).estimate(OrthantProblem.from_markov(1, np.ones(100), 0))
    assert_agrees(result, truth, 0.02)
    # A step of negligible size repeats its constraint, and changes nothing.
    stiff = OrthantProblem.from_markov(1, np.insert(np.ones(100), 50, 1e-9), 0)
    assert_agrees(SMCEstimator(random_state=0).estimate(stiff), truth, 0.02)


def test_explosive_chain():
    long, short = (
        SMCEstimator(random_state=0).estimate(OrthantProblem.from_markov(1.5, np.ones(d), 0))
        for d in (3000, 40)
    )
    assert_agrees(long, short.log_prob, 0.02, short.std_error)


def test_ghk_memory_does_not_grow_with_the_points():
    problem, peaks = datasets.make_equicorrelated(10), []
    for n in (2**12, 2**12, 2**17):
        tracemalloc.start()
        GHKEstimator(n_particles=n, qmc=False).fit(problem)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
