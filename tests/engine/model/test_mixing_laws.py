"""Laws of the scale that a grid could step over, or on which a quadrature could lose its way."""

import warnings

import exact
import numpy as np
import pytest
from oracles import assert_agrees, assert_mean, assert_same_moments, equicorrelation, reject
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import OrthantProblem, QuadratureEstimator, SMCEstimator, TruncatedMVTSampler
from orthantsk._engine.methods.factors import FactorForm

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
RAYLEIGH = OrthantProblem(equicorrelation(10), lower=0.8, mixing=stats.rayleigh())


def histogram(weights, edges):
    return stats.rv_histogram((weights, edges), density=False)()


def over_bins(weights, edges, upper):
    """log P(X < upper) for five coordinates, where the scale is uniform in each bin."""
    total = 0.0
    for weight, left, right in zip(weights, edges, edges[1:]):
        for node, share in zip(NODES, WEIGHTS * weight / 2) if weight else ():
            scale = left + (right - left) * (node + 1) / 2
            total += share * np.exp(exact.equicorrelated(5, 0.5, upper=upper / scale).log_prob)
    return np.log(total / sum(weights))


def test_a_rayleigh_scale():
    assert QuadratureEstimator().estimate(RAYLEIGH).prob == pytest.approx(0.016350, abs=1e-6)
    hits = reject(RAYLEIGH, 400_000, np.random.default_rng(0))
    assert_mean(hits, TruncatedMVTSampler().fit(RAYLEIGH).mean_)
    simulated = SMCEstimator(random_state=0).gradient(RAYLEIGH)
    found = QuadratureEstimator().gradient(RAYLEIGH)
    assert (np.abs(found.mean - simulated.mean) < 5 * simulated.mean_std_error).all()


@pytest.mark.parametrize("failure", [np.inf, np.nan])
def test_a_failure_at_remote_scales_does_no_harm(monkeypatch, failure):
    log_probs = FactorForm.log_probs

    def failing(self, scales, complement, poll):
        return np.where(scales > 1e50, failure, log_probs(self, scales, complement, poll))

    monkeypatch.setattr(FactorForm, "log_probs", failing)
    result = QuadratureEstimator().estimate(RAYLEIGH)
    assert result.prob == pytest.approx(0.016350, abs=1e-6) and result.std_error < 1e-9


@pytest.mark.parametrize("noise", [1e-9, 1e-6, 1e-3])
def test_the_rule_does_not_chase_the_noise_of_its_integrand(monkeypatch, noise):
    truth = QuadratureEstimator().estimate(RAYLEIGH).log_prob
    log_probs, rng, counts = FactorForm.log_probs, np.random.default_rng(0), []

    def noisy(self, scales, complement, poll):
        counts.append(scales.size)
        log_prob, error = log_probs(self, scales, complement, poll)
        return np.array([log_prob + rng.uniform(-noise, noise, scales.shape), error + noise])

    monkeypatch.setattr(FactorForm, "log_probs", noisy)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = QuadratureEstimator().estimate(RAYLEIGH)
    assert abs(result.log_prob - truth) < result.std_error < 5 * noise
    assert sum(counts) < 1000


def test_a_region_with_volume_is_never_exactly_empty():
    with pytest.warns(ConvergenceWarning):  # its log P is beyond the doubles
        result = QuadratureEstimator().estimate([[1.0]], lower=1e200, mixing=stats.uniform())
    assert result.std_error == np.inf
    empty = QuadratureEstimator().estimate([[1, -1], [-1, 1]], upper=-1, mixing=stats.rayleigh())
    assert (empty.log_prob, empty.std_error) == (-np.inf, 0)


@pytest.mark.parametrize(
    ("weights", "edges", "upper", "published"),
    [
        ([0.999, 0, 0.001], [0.99, 1.01, 9.9, 10.1], 1, -0.534946),
        ([0.5, 0, 1e-4, 0, 0.5], [1, 1.1, 3, 3.001, 9, 10], -1, None),
        ([1, 0, 1e-7], [0.99, 1.01, 9.9, 10.1], -6, None),  # the light mode decides
        ([1, 0, 1e-3], [0.2, 0.21, 0.99, 1], 3, None),  # and here it decides the complement
    ],
)
def test_a_law_with_gaps(weights, edges, upper, published):
    problem = OrthantProblem(equicorrelation(5), upper=upper, mixing=histogram(weights, edges))
    truth = over_bins(weights, edges, upper)
    assert published is None or truth == pytest.approx(published, abs=1e-6)
    found = QuadratureEstimator().estimate(problem)
    assert abs(found.log_prob - truth) <= found.std_error + 1e-9 < 1e-6
    assert_agrees(SMCEstimator(random_state=0).estimate(problem), truth, 0.003)
    outside = SMCEstimator(random_state=0).estimate_complement(problem)
    assert_agrees(outside, np.log(-np.expm1(truth)), 0.01)


def test_draws_under_a_law_with_a_gap():
    law = histogram([0.98, 0, 0.02], [0.99, 1.01, 9.9, 10.1])
    problem = OrthantProblem(equicorrelation(5), lower=1, mixing=law)
    share = (reject(problem, 1_000_000, np.random.default_rng(0)).max(axis=1) > 6).mean()
    draws = TruncatedMVTSampler(random_state=0).fit(problem).sample(4000)
    assert_mean(draws.max(axis=1) > 6, share, sigmas=5)


@pytest.mark.parametrize("law", [stats.beta(2, 0.5), stats.triang(0.3), stats.gamma(0.1)])
def test_the_bound_covers_poles_and_kinks(law):
    """An orthant at the centre has the same probability at every scale."""
    found = QuadratureEstimator().estimate(equicorrelation(5), lower=0, mixing=law)
    assert abs(found.log_prob + np.log(6)) <= found.std_error < 1e-4


def test_a_pole_in_the_law_does_not_hide_its_large_scales():
    rng = np.random.default_rng(0)
    loadings, law = rng.integers(-3, 4, (10, 3)), stats.beta(2.8, 0.75)
    limits = {"lower": -rng.uniform(2, 4, 10), "upper": rng.uniform(2, 4, 10)}
    limits["lower"][2:6] = -np.inf
    plain = rng.standard_normal((200_000, 3)) @ loadings.T * law.rvs((200_000, 1), rng)
    hits = plain[((plain > limits["lower"]) & (plain < limits["upper"])).all(axis=1)]
    sampler = TruncatedMVTSampler(random_state=0).fit(loadings @ loadings.T, **limits, mixing=law)
    assert_agrees(sampler.estimate_, np.log(len(hits) / 2e5), 0.01, len(hits) ** -0.5)
    assert_same_moments(sampler.sample(4000), hits, inflation=2)


@pytest.mark.parametrize("tilt", ["auto", "ep", "minimax"])
@pytest.mark.parametrize(("share", "ratio"), [(0.06, 20), (0.006, 60), (0.02, 1000)])
@pytest.mark.parametrize("seed", range(3))
def test_a_faint_mode_far_from_the_sites_scale_is_counted(seed, share, ratio, tilt):
    """At that mode the box is nearly certain, and sites that suit the other mode would miss it."""
    rng = np.random.default_rng(seed)
    places, upper = np.sort(rng.random(16)), 0.6 * np.exp(rng.normal(0, 0.5, 16))
    cov = np.exp(-(np.subtract.outer(places, places) ** 2) / 0.1) + 1e-3 * np.eye(16)
    edges = np.outer([1 / ratio, 1], [0.99, 1.01]).ravel()
    mixing = stats.rv_histogram(([share, 0, 1 - share], edges), density=False)()
    draws = rng.multivariate_normal(np.zeros(16), cov, 400_000)
    near = (draws * rng.uniform(0.99, 1.01, (len(draws), 1)) < upper).all(axis=1)
    truth = (1 - share) * near.mean() + share * (draws / ratio < upper).all(axis=1).mean()
    found = SMCEstimator(tilt=tilt, random_state=0).estimate(cov, upper=upper, mixing=mixing)
    error = np.hypot(found.prob * found.std_error, stats.sem(near))
    assert abs(found.prob - truth) < 4 * error < share
