"""The derivatives of `QuadratureEstimator`, against exact sums and differences of its values."""

import numpy as np
import pytest
from exact_gradients import NAMES, factor_covariance, factor_gradient
from oracles import random_covariance, stationary_ar1

from orthantsk import MultivariateProbit, QuadratureEstimator, SMCEstimator

QUADRATURE = QuadratureEstimator()
LIMITS = {
    "moderate": ([-1, -np.inf, 0.2, -2, -0.5], [1, 0.5, np.inf, 2, np.inf]),
    "tail": ([4, 3, -np.inf, 2, 5], [np.inf, 4, 1, np.inf, np.inf]),
    "near one": ([-7, -np.inf, -6.5, -8, -7], [7, 6, np.inf, 8, np.inf]),
    "narrow": ([0.3, -1, 0.5, -2, -0.5], [0.3001, 0.5, np.inf, 2, np.inf]),
}


@pytest.mark.parametrize("df", [None, 6])
@pytest.mark.parametrize("d", [3, 5])
@pytest.mark.parametrize("name", LIMITS)
def test_one_factor(name, d, df):
    loading = np.array([0.8, 0.5, -0.3, 0.6, 0.7])[:d]
    lower, upper = (np.array(x[:d], dtype=float) for x in LIMITS[name])
    found = QUADRATURE.gradient(factor_covariance(loading), lower=lower, upper=upper, df=df)
    truth = factor_gradient(loading, lower, upper, df)
    assert found.reliable
    for key in NAMES:
        size, error = np.abs(truth[key]).max(), getattr(found, f"{key}_std_error")
        assert (np.abs(getattr(found, key) - truth[key]) <= error + 1e-7 * size).all(), key
        assert error.max() < 1e-3 * size


@pytest.mark.parametrize("df", [None, 6])
@pytest.mark.parametrize("name", LIMITS)
def test_a_chain_against_differences(name, df):
    lower, upper = (np.array(x, dtype=float) for x in LIMITS[name])
    rng = np.random.default_rng(0)

    def log_prob(rho, unit, mean, lower, upper, method=QUADRATURE.estimate):
        logs = np.append(0, np.log(np.abs(rho))).cumsum()
        signs = np.append(1, np.sign(rho)).cumprod() * unit
        cov = np.exp(-np.abs(logs[:, None] - logs)) * np.outer(signs, signs)
        return cov, method(cov, mean=mean, lower=lower, upper=upper, df=df)

    point = [np.array([0.8, -0.4, 0.6, 0.9]), np.ones(5), np.zeros(5), lower, upper]
    found = log_prob(*point, method=QUADRATURE.gradient)[1]
    for k, key in enumerate(["cov", "cov", "mean", "lower", "upper"]):
        step = rng.normal(size=len(point[k])) * (1e-8 if name == "narrow" and k > 2 else 1e-4)
        ends = [log_prob(*point[:k], point[k] + s * step, *point[k + 1 :]) for s in (1, -1)]
        change = ends[0][0] - ends[1][0] if key == "cov" else 2 * step
        expected = ends[0][1].log_prob - ends[1][1].log_prob
        assert (getattr(found, key) * change).sum() == pytest.approx(expected, rel=1e-4), key


def test_a_chain_in_every_entry_of_its_covariance():
    # No difference within the chains could tell these entries apart.
    problem = stationary_ar1(6, 0.7, lower=-0.5, upper=[1, 2, np.inf, 1.5, np.inf, 2])
    found = QUADRATURE.gradient(problem)
    simulated = SMCEstimator(n_particles=2**13, random_state=0).gradient(problem)
    assert (np.abs(found.cov - simulated.cov) < 6 * simulated.cov_std_error + 1e-7).all()
    assert simulated.cov_std_error.max() < 1e-3 * np.abs(found.cov).max()


def test_a_batch_of_general_trivariates():
    rng = np.random.default_rng(1)
    cov, mean = np.array([random_covariance(3, rng) for _ in range(6)]), rng.normal(size=(6, 3))
    change = rng.normal(size=(3, 3)) * 1e-6
    change += change.T
    found = QUADRATURE.gradient(cov, mean=mean, lower=0)
    ends = [QUADRATURE.score_samples(cov + s * change, mean=mean, lower=0) for s in (1, -1)]
    np.testing.assert_allclose(
        (found.cov * 2 * change).sum(axis=(1, 2)), np.subtract(*ends), rtol=1e-4
    )


@pytest.mark.parametrize(("d", "correlation"), [(3, "unstructured"), (5, "exchangeable")])
def test_probit_fits_are_exact_where_they_can_be(d, correlation):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 1))
    y = X + rng.standard_normal((300, 1)) + rng.standard_normal((300, d)) > 0
    fits = [MultivariateProbit(correlation=correlation, random_state=s).fit(X, y) for s in (0, 1)]
    np.testing.assert_allclose(fits[0].params_, fits[1].params_, atol=1e-6)
    assert fits[0].log_likelihood_error_ < 1e-8
    assert fits[0].log_likelihood(X, y).sum() == pytest.approx(fits[0].log_likelihood_, abs=1e-7)
    chosen = MultivariateProbit(correlation=correlation, estimator=SMCEstimator(n_particles=64))
    simulated = chosen.set_params(random_state=0).fit(X, y)
    assert simulated.log_likelihood_error_ > 1e-7
    np.testing.assert_allclose(simulated.params_, fits[0].params_, atol=0.01)
