import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_agrees, assert_same_moments, equicorrelation, random_covariance, reject
from scipy import integrate, special, stats
from sklearn.exceptions import ConvergenceWarning

import orthantsk
from orthantsk import (
    GHKEstimator,
    OrthantProblem,
    QuadratureEstimator,
    SMCEstimator,
    TruncatedMVTSampler,
)

inf = np.inf


def one_factor(upper, shift, df, rho=0.5, complement=False):
    """log P(X < upper) under equal correlations, by sums over the factor and log r."""
    factor, t = np.linspace(-12, 12, 241)[:, None, None], np.linspace(-9, 2, 551)[:, None]
    limits = (np.asarray(upper) * np.exp(t) - shift - rho**0.5 * factor) / (1 - rho) ** 0.5
    log_given = special.log_ndtr(limits).sum(axis=2)
    if complement:
        log_given = np.log(-np.expm1(log_given) + 1e-300)
    weights = stats.norm.logpdf(factor) + stats.chi.logpdf(np.exp(t), df, scale=df**-0.5) + t
    return special.logsumexp(weights[:, :, 0] + log_given) + np.log(0.1 * 0.02)


@pytest.mark.parametrize("cls", [GHKEstimator, SMCEstimator, QuadratureEstimator])
def test_the_reference_value(cls):
    problem = OrthantProblem(equicorrelation(3), upper=2.34, df=10, noncentrality=2.5)
    assert cls(random_state=0).estimate(problem).prob == pytest.approx(0.212266, abs=5e-7)
    assert cls(random_state=0).estimate_complement(problem).prob == pytest.approx(
        0.787734, abs=5e-7
    )


@pytest.mark.parametrize(
    ("df", "shift", "x"),
    [(10, 2.5, 2.34), (1, 30, 31), (3, 5, -4), (0.3, 1, 2), (1e4, 3, 1), (20, -3, 30), (5, 40, 1)],
)
def test_one_dimension_in_both_tails(df, shift, x):
    def chance(sign):
        def log_term(t):
            log_density = df * (t - mpmath.exp(2 * t) / 2) + df / 2 * mpmath.log(df / 2)
            log_density += mpmath.log(2) - mpmath.loggamma(df / 2)
            return log_density + mpmath.log(mpmath.ncdf(sign * (x * mpmath.exp(t) - shift)))

        t = np.linspace(-6, 4, 501)
        rough = df * (t - np.exp(2 * t) / 2) + special.log_ndtr(sign * (x * np.exp(t) - shift))
        peak = t[rough.argmax()]
        cuts = peak + np.array([-200, -20, -2, -0.3, -0.05, 0, 0.05, 0.3, 1, 4])
        top = log_term(peak)
        return float(top + mpmath.log(mpmath.quad(lambda t: mpmath.exp(log_term(t) - top), cuts)))

    problem = OrthantProblem([[1]], upper=x, df=df, noncentrality=shift)
    inside, outside = (
        QuadratureEstimator().estimate(problem),
        orthantsk.logccdf(x, df=df, noncentrality=shift),
    )
    assert inside.std_error < 1e-9 and inside.reliable and inside.n_points == 0
    assert inside.log_prob == pytest.approx(chance(1), abs=1e-9)
    assert outside == pytest.approx(chance(-1), abs=1e-9)
    assert np.logaddexp(inside.log_prob, outside) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(("upper", "complement"), [(2, False), (-3, False), (12, True)])
def test_many_dimensions(upper, complement):
    shift = np.linspace(-1, 2, 12)
    truth = one_factor(upper, shift, 15, complement=complement)
    dense = OrthantProblem(equicorrelation(12), upper=upper, df=15, noncentrality=shift)
    factors = OrthantProblem.from_factors([0.5**0.5] * 12, 0.5, -inf, upper, 0, 15, None, shift)
    name = "estimate_complement" if complement else "estimate"
    assert_agrees(getattr(SMCEstimator(random_state=0), name)(dense), truth, 0.005)
    assert getattr(QuadratureEstimator(), name)(factors).log_prob == pytest.approx(truth, abs=1e-7)


def test_errors_are_honest_and_follow_rtol():
    problem = OrthantProblem(equicorrelation(9), upper=2.5, df=8, noncentrality=1.5)
    truth, covered = one_factor([2.5] * 9, 1.5, 8), 0
    for seed in range(60):
        low, high = SMCEstimator(n_particles=64, random_state=seed).estimate(problem).interval(0.8)
        covered += low < truth < high
    assert covered > 37  # a lattice's cosets overstate the error, so all may cover
    assert_agrees(
        SMCEstimator(n_particles=64, rtol=2e-4, random_state=0).estimate(problem), truth, 2e-4
    )
    with pytest.warns(ConvergenceWarning, match="max_points"):
        SMCEstimator(n_particles=64, rtol=1e-9, max_points=2000).estimate(problem)


SINGULAR = [[1, 0, 1], [0, 1, 1], [1, 1, 2]]
KINDS = [
    OrthantProblem(
        np.eye(3) + 1, [0, -inf, 1], [3, 2, inf], [1, 0, -1], 4, noncentrality=[1, -1, 2]
    ),
    OrthantProblem(np.eye(3) + 1, 1, mixing=stats.uniform(1, 2), noncentrality=0.7),
    OrthantProblem(SINGULAR, [0, -1, 0.5], [inf, 1, 2], df=5, noncentrality=[0.5, 0, 1]),
    OrthantProblem(np.diag([1.0, 0]), [0, 1.5], [inf, 3], df=4, noncentrality=[1, 2]),
    OrthantProblem.from_constraints(
        [[1, -1, 0], [0, 1, -1]], np.eye(3), 0.5, mean=[0.3, 0, 0], df=6, noncentrality=[2, 1, 0]
    ),
]


@pytest.mark.parametrize("problem", KINDS, ids=repr)
def test_probabilities_draws_and_moments_match_rejection(problem):
    others, n = reject(problem, 400_000, np.random.default_rng(0)), 400_000
    sampler = TruncatedMVTSampler(random_state=0).fit(problem)
    assert sampler.prob_ == pytest.approx(len(others) / n, abs=4.5 * 0.5 / n**0.5)
    assert_same_moments(sampler.sample(20_000), others)
    error = np.hypot(sampler.mean_std_error_, others.std(axis=0) / len(others) ** 0.5)
    assert (np.abs(sampler.mean_ - others.mean(axis=0)) < 5 * error).all()


def test_draws_in_a_tail_and_in_a_batch():
    shift = np.array([[-2.0], [3.0]])
    x = (
        TruncatedMVTSampler(random_state=0)
        .fit([[1]], lower=9, df=6, noncentrality=shift)
        .sample(4000)
    )
    for levels in (stats.nct.sf(x, 6, shift) / stats.nct.sf(9, 6, shift))[:, :, 0].T:
        assert stats.kstest(levels, "uniform").pvalue > 1e-4


def test_the_density():
    sampler = TruncatedMVTSampler().fit([[4]], lower=0, mean=1, df=5, noncentrality=3)
    law, x = stats.nct(5, 1.5, 1, 2), np.array([0.2, 1, 4, 300])
    np.testing.assert_allclose(sampler.logpdf(x[:, None]), law.logpdf(x) - law.logsf(0), atol=1e-8)
    nodes = np.linspace(0, 1, 31)
    sampler.fit([[2, 0.7], [0.7, 1]], lower=0, upper=1, df=3, noncentrality=[1, -2])
    density = np.exp(sampler.logpdf(np.stack(np.meshgrid(nodes, nodes), axis=2)))
    assert integrate.simpson(integrate.simpson(density, x=nodes), x=nodes) == pytest.approx(1, 1e-5)


@pytest.mark.parametrize("upper", [[2.0, 1.0, 3.0], [40.0, 30.0, 50.0]])
def test_gradients(upper):
    shift, step = np.array([1, 2, 0.5]), 1e-4

    def log_prob(upper, rho=0.5):
        return np.log1p(-np.exp(one_factor(upper, shift, 12, rho, complement=True)))

    found = QuadratureEstimator().gradient(
        equicorrelation(3), upper=upper, df=12, noncentrality=shift
    )
    slopes = [(log_prob(upper + e) - log_prob(upper - e)) / (2 * step) for e in step * np.eye(3)]
    in_rho = (log_prob(upper, 0.5 + step) - log_prob(upper, 0.5 - step)) / (2 * step)
    np.testing.assert_allclose([found.upper, -found.mean], [slopes, slopes], rtol=1e-4)
    assert (found.cov * (1 - np.eye(3))).sum() == pytest.approx(in_rho, rel=1e-4, abs=0)
    assert found.reliable and (found.upper_std_error < 1e-4 * found.upper).all()


def test_a_power_curve_is_a_batch():
    shift = np.linspace(0, 4, 6).reshape(2, 3, 1)
    found = orthantsk.ccdf(2.1, cov=[[1]], lower_limit=-2.1, df=18, noncentrality=shift)
    expected = stats.nct.sf(2.1, 18, shift) + stats.nct.sf(2.1, 18, -shift)
    np.testing.assert_allclose(found, expected[..., 0], rtol=1e-9)
    variances = np.array([1.0, 4.0])
    found = orthantsk.cdf(2, cov=variances[:, None, None], df=7, noncentrality=1)
    np.testing.assert_allclose(found, stats.nct.cdf(2 / variances**0.5, 7, variances**-0.5), 1e-9)


def test_edge_cases():
    cov, estimate = equicorrelation(2), SMCEstimator().estimate
    assert orthantsk.cdf([1, 2], cov=cov, noncentrality=[1, 2]) == pytest.approx(1 / 3)
    assert estimate(cov, upper=0, df=3, noncentrality=0).prob == pytest.approx(1 / 3)
    assert estimate(cov, df=3, noncentrality=1).log_prob == pytest.approx(0, abs=1e-12)
    assert estimate(cov, lower=1, upper=1, df=3, noncentrality=1).prob == 0
    assert SMCEstimator().estimate_complement(cov, df=3, noncentrality=1).prob == 0
    narrow = estimate([[1]], lower=2, upper=2 + 2**-40, df=4, noncentrality=1)
    assert narrow.prob * 2**40 == pytest.approx(stats.nct.pdf(2, 4, 1), rel=1e-9)
    with pytest.warns(ConvergenceWarning, match="need not be empty"):
        assert estimate([[0]], upper=-1, df=3, noncentrality=1).prob == 0


def test_input_is_checked_and_aligned():
    named = pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"])
    problem = OrthantProblem(named, df=3, noncentrality=pd.Series({"b": 2, "a": 1}))
    assert problem.noncentrality.tolist() == [1, 2] and "noncentral" in repr(problem)
    for bad in ([1, 2, 3], np.nan, inf, "large"):
        with pytest.raises(ValueError, match="noncentrality"):
            OrthantProblem(np.eye(2), df=3, noncentrality=bad)
    with pytest.raises(ValueError, match="Equal limits"):
        TruncatedMVTSampler().fit(np.eye(2), lower=[0, 1], upper=1, df=3, noncentrality=1).sample()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.floats(0.2, 200))
def test_an_orthant_at_the_mean_does_not_depend_on_the_scale(seed, d, df):
    rng = np.random.default_rng(seed)
    cov, shift = random_covariance(d, rng), 3 * rng.standard_normal(d)
    found = orthantsk.logcdf(np.ones(d), np.ones(d), cov, df=df, noncentrality=shift)
    assert found == pytest.approx(orthantsk.logcdf(-shift, cov=cov), abs=1e-9)
