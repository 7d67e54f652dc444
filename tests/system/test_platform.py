"""Each method once, against a closed form. The other platforms run this, so it must be quick."""

import numpy as np
import pytest
from scipy import sparse, special
from sklearn.gaussian_process.kernels import Matern

import orthantsk as o
from orthantsk._runtime import memory

FEW = {"n_particles": 256, "random_state": 0}
SIZE = 12
HALVES = np.eye(SIZE) + 1  # every orthant of k coordinates has the chance 1 / (k + 1)
WALK = special.binom(2 * SIZE, SIZE) / 4**SIZE
ESTIMATORS = [
    o.AutoEstimator(**FEW),
    o.AutoEstimator(smooth=True, **FEW),
    o.EPEstimator(),
    o.GHKEstimator(tilt="minimax", **FEW),
    o.ParticleFilterEstimator(tilt=None, ess_threshold=0.9, n_jobs=2, **FEW),
    *(o.SMCEstimator(ess_threshold=1, move=x, **FEW) for x in ("gibbs", "overrelax", "hmc")),
]


def problems(df):
    differences = sparse.eye(SIZE) - sparse.eye(SIZE, k=-1)
    return [
        (o.OrthantProblem(HALVES, 0, df=df), 1 / (SIZE + 1)),
        (o.OrthantProblem.from_factors(np.ones(SIZE), 1, 0, df=df), 1 / (SIZE + 1)),
        (o.OrthantProblem.from_markov(1, np.ones(SIZE), 0, df=df), WALK),
        (o.OrthantProblem.from_precision(differences.T @ differences, 0, df=df), WALK),
        (
            o.OrthantProblem.from_constraints(np.diff(np.eye(5), axis=0), np.eye(5), 0, df=df),
            1 / 120,
        ),
    ]


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda x: type(x).__name__)
def test_values(estimator, df):
    for problem, truth in problems(df):
        found = estimator.estimate(problem)
        assert abs(found.log_prob - np.log(truth)) <= 6 * found.std_error + 1e-13, problem
        assert found.std_error < 0.2, problem


def test_a_small_complement_and_a_field():
    found = o.SMCEstimator(**FEW).estimate_complement(HALVES, upper=20)
    assert found.log_prob == pytest.approx(np.log(SIZE) + special.log_ndtr(-20 / 2**0.5), abs=1e-3)
    lower = np.where(np.isin(np.arange(225), [0, 224]), 0, -np.inf)
    field = o.OrthantProblem.from_kernel(Matern(3.0, nu=0.5), np.arange(225), lower)
    assert o.SMCEstimator(**FEW).estimate(field).prob == pytest.approx(0.25, rel=0.02)


@pytest.mark.parametrize("estimator", [o.AutoEstimator(**FEW), o.SMCEstimator(**FEW)])
def test_a_gradient_and_draws_give_the_mean(estimator):
    """That of a truncated normal is the covariance times the derivative in the mean."""
    mean = HALVES @ estimator.gradient(HALVES, lower=0).mean
    draws = estimator.fit(HALVES, lower=0).sample(2000)
    truth = (SIZE + 1) / SIZE * o.expected_max(np.zeros(SIZE + 1))
    assert mean.mean() == pytest.approx(truth, rel=0.02) and draws.min() > 0
    assert draws.mean() == pytest.approx(truth, rel=0.03)


def test_curves_and_counts(instruction_set):
    curve = o.SMCEstimator(**FEW).estimate_cumulative(HALVES, upper=0)
    np.testing.assert_allclose(curve.prob, 1 / (np.arange(SIZE) + 2), rtol=0.02)
    np.testing.assert_allclose(o.count_proba(0, cov=HALVES), 1 / (SIZE + 1), rtol=1e-9)
    np.testing.assert_allclose(o.argmax_proba(np.zeros(SIZE)), 1 / SIZE, rtol=1e-12)


def test_a_request_beyond_any_memory_is_refused_with_the_real_limit():
    assert 2**28 < memory.available() < 2**46
    with pytest.raises(MemoryError, match="GB is available"):
        o.TruncatedMVTSampler().fit(HALVES, lower=0).sample(10**13)
