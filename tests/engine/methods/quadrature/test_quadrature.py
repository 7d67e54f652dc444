"""`QuadratureEstimator`: its values, its error as a true bound, and where it applies."""

import exact
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import equicorrelation, random_covariance, stationary_ar1
from scipy import linalg, special, stats
from sklearn.base import clone

import orthantsk
from orthantsk import OrthantProblem, QuadratureEstimator, SMCEstimator

QUADRATURE = QuadratureEstimator()
SEEDS = st.integers(0, 10**6)


def random_limits(rng, d):
    """Near or far, wide or narrow, with one side or two."""
    start = rng.normal(0, rng.choice([0.5, 2, 8]), d)
    width = np.exp(rng.uniform(-8, 2, d)) if rng.random() < 0.3 else rng.uniform(0.3, 6, d)
    if rng.random() < 0.2:
        start, width = -1 - np.abs(start), 2.5 + 2 * np.abs(start)
    sides = rng.integers(0, 3, d)
    return np.where(sides == 0, -np.inf, start), np.where(sides == 1, np.inf, start + width)


def random_factor(rng, d):
    loading = np.sqrt(1 - np.exp(rng.uniform(rng.choice([-2, -7]), 0, d))) * rng.choice([-1, 1], d)
    return loading, np.outer(loading, loading) + np.diag(1 - loading**2)


def assert_bounded(result, truth, slack, ceiling):
    assert result.n_points == 0 and result.reliable
    assert abs(result.log_prob - truth) <= result.std_error + slack
    assert result.std_error < ceiling * max(1, -truth / 100)


def assert_both_bounded(problem, truth, ceiling):
    slack = 2 * truth.log_prob_error + 1e-12 * (1 - truth.log_prob)
    assert_bounded(QUADRATURE.estimate(problem), truth.log_prob, slack, ceiling)
    if truth.log_complement > -600:
        found, slack = QUADRATURE.estimate_complement(problem), 2 * truth.log_complement_error
        assert_bounded(found, truth.log_complement, slack + 1e-11, 10 * ceiling)


@given(SEEDS)
def test_three_dimensions_against_a_product_rule(instruction_set, seed):
    rng = np.random.default_rng(seed)
    cov = np.corrcoef(rng.standard_normal((3, 4))) * 0.96 + 0.04 * np.eye(3)
    lower, upper = random_limits(rng, 3)
    truth = exact.trivariate(cov, lower, upper)
    found = QUADRATURE.estimate(cov, lower=lower, upper=upper)
    assert_bounded(found, truth, 2e-13 * (1 - truth), 1e-10)


@pytest.mark.parametrize("d", [2, 3, 4, 30])
@given(SEEDS)
def test_one_factor(d, seed):
    rng = np.random.default_rng(seed)
    (loading, cov), (lower, upper) = random_factor(rng, d), random_limits(rng, d)
    truth, unit = exact.one_factor(loading, lower, upper), np.exp(rng.normal(0, 2))
    if truth.log_prob < -1e5:
        return
    stated = OrthantProblem.from_factors(
        unit * loading, unit**2 * (1 - loading**2), unit * lower, unit * upper
    )
    assert_both_bounded(OrthantProblem(cov, lower, upper), truth, 1e-10 if d == 2 else 1e-8)
    found = QUADRATURE.estimate(stated).log_prob
    assert found == pytest.approx(truth.log_prob, abs=1e-7, rel=1e-10)


@given(SEEDS, st.integers(4, 12))
def test_a_chain(instruction_set, seed, d):
    rng = np.random.default_rng(seed)
    coef, scale = rng.uniform(-1.2, 1.2, d), np.exp(rng.normal(0, 0.4, d))
    lower, upper = random_limits(rng, d)
    truth = exact.chain(coef, scale, lower, upper)
    if truth.log_prob > -600 and truth.error < 1e-8:
        assert_both_bounded(OrthantProblem.from_markov(coef, scale, lower, upper), truth, 1e-7)


@pytest.mark.parametrize("d", [4, 50, 400])
@pytest.mark.parametrize("df", [None, 3])
def test_sparre_andersen_in_both_forms(d, df):
    truth, times = np.log(special.comb(2 * d, d, exact=True) / 4**d), np.arange(1.0, d + 1)
    stated = OrthantProblem.from_markov(1, np.ones(d), 0, df=df if d < 100 else None)
    for problem in (stated, OrthantProblem(np.minimum.outer(times, times), 0)):
        assert_bounded(QUADRATURE.estimate(problem), truth, 1e-13, 1e-7)


def over_the_scale(method, cov, lower, upper, df):
    """A plain, fine sum over the scale of normal answers, which the tests above have checked."""
    t, step = np.linspace(-32 / df - 1, 3, 900, retstep=True)
    r = np.exp(t)[:, None]
    normal = method(cov, lower=lower * r, upper=upper * r).log_prob
    density = stats.chi.logpdf(r[:, 0], df, scale=df**-0.5) + t
    return special.logsumexp(normal + density) + np.log(step)


@pytest.mark.parametrize("df", [0.7, 4, 200])
@pytest.mark.parametrize("seed", range(8))
def test_student(df, seed):
    rng, d = np.random.default_rng(seed), [2, 2, 3, 5][seed % 4]
    cov = linalg.toeplitz(0.6 ** np.arange(d)) if seed == 7 else random_factor(rng, d)[1]
    lower, upper = random_limits(rng, d)
    for method in (QUADRATURE.estimate, QUADRATURE.estimate_complement):
        truth = over_the_scale(method, cov, lower, upper, df)
        found = method(cov, lower=lower, upper=upper, df=df)
        assert_bounded(found, truth, 1e-11, 1e-10 if d == 2 else 1e-7)


@pytest.mark.parametrize("df", [0.05, 1, 30, 1e9])
@pytest.mark.parametrize("limit", [-1e50, -30, 0.3, 1e8])
def test_perfectly_correlated_students_are_one(df, limit):
    truth = stats.t.logcdf(limit, df)
    if truth > -700:
        found = QUADRATURE.estimate(np.ones((4, 4)), upper=limit, df=df).log_prob
        assert found == pytest.approx(truth, rel=1e-8, abs=1e-200)


def test_a_mixing_law():
    found = QUADRATURE.estimate(equicorrelation(5), lower=0, mixing=stats.gamma(3))
    assert_bounded(found, np.log(1 / 6), 0, 1e-9)


@pytest.mark.parametrize("level", [3, 12, 60])
def test_tiny_complements(level):
    problems = [OrthantProblem(equicorrelation(20, 0.3), upper=level)]
    problems.append(stationary_ar1(20, 0.3, upper=level))
    if level > 30:  # two failures at once are far rarer than rounding
        truths = [np.log(20) + special.log_ndtr(-level)] * 2
    else:
        answers = exact.equicorrelated(20, 0.3, upper=level), exact.ar1(20, 0.3, upper=level)
        truths = [answer.log_complement for answer in answers]
    for problem, truth in zip(problems, truths):
        assert_bounded(QUADRATURE.estimate_complement(problem), truth, 1e-9, 1e-7)


def test_far_tails_of_a_chain():
    # Given the first, the second is far inside its limit, and the last two are free.
    chain = stationary_ar1(4, 0.9, lower=[1e4, 0, -np.inf, -np.inf])
    batch = OrthantProblem.from_markov(0.9, [1] + [0.19**0.5] * 3, chain.lower[None])
    truth = special.log_ndtr(-1e4)
    assert QUADRATURE.estimate(batch).log_prob[0] == pytest.approx(truth, abs=1e-6)


def test_singular_and_empty_regions():
    contrasts = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]])
    ordered = OrthantProblem.from_constraints(contrasts, np.eye(3), 0)
    assert QUADRATURE.estimate(ordered).prob == pytest.approx(1 / 6, rel=1e-10)
    spread = OrthantProblem.from_constraints(contrasts, np.eye(3), -2, 2)
    truth = stats.studentized_range.cdf(2, 3, np.inf)
    assert QUADRATURE.estimate(spread).prob == pytest.approx(truth, rel=1e-8)
    cyclic = OrthantProblem.from_constraints(
        contrasts, np.eye(3), [1, 1, -np.inf], [np.inf] * 2 + [1]
    )
    assert QUADRATURE.estimate(cyclic).prob == 0
    assert (
        QUADRATURE.estimate(np.ones((5, 5)), lower=[2, 0, 0, 0, 0], upper=[3, 1, 9, 9, 9]).prob == 0
    )


def test_blocks_free_coordinates_and_a_mixed_batch():
    rng, chain = np.random.default_rng(0), linalg.toeplitz(0.8 ** np.arange(5))
    general, truth = random_covariance(5, rng), exact.ar1(5, 0.8, 0).log_prob
    found = QUADRATURE.estimate(linalg.block_diag(chain, equicorrelation(4), [[2]]), lower=0)
    assert_bounded(found, truth + np.log(1 / 10), 1e-10, 1e-7)
    lower = np.zeros((4, 5))
    lower[2, 1:], lower[3] = -np.inf, -np.inf
    batch = QUADRATURE.estimate([chain, equicorrelation(5), general, general], lower=lower)
    np.testing.assert_allclose(batch.log_prob, [truth, np.log(1 / 6), np.log(0.5), 0], atol=1e-9)


@pytest.mark.parametrize("change", [0.1, 1e-9])
@pytest.mark.parametrize("cov", [equicorrelation(17), linalg.toeplitz(0.5 ** np.arange(17))])
def test_anything_else_is_refused_by_name_and_simulated_by_the_functions(cov, change):
    cov = cov.copy()
    cov[0, 3] = cov[3, 0] = cov[0, 3] + change
    for method in (QUADRATURE.estimate, QUADRATURE.gradient):
        with pytest.raises(ValueError, match=r"three limited.*three factors.*Markov"):
            method(cov, upper=0)
    simulated = SMCEstimator(random_state=0).estimate(cov, upper=0)
    assert orthantsk.logcdf(0, cov=cov, random_state=0) == simulated.log_prob


def test_the_functions_use_it_unless_told_to_follow_the_paper():
    cov, truth = equicorrelation(9), np.log(0.1)
    assert orthantsk.logcdf(0, cov=cov) == pytest.approx(truth, abs=1e-11)
    assert orthantsk.ccdf(0, cov=cov, df=4) == pytest.approx(0.9, abs=1e-11)
    assert 1e-9 < abs(orthantsk.logcdf(0, cov=cov, tilt=None, random_state=0) - truth) < 0.01
    assert orthantsk.quantile(0.1, cov) == pytest.approx(0, abs=1e-8)
    assert SMCEstimator().estimate(equicorrelation(3), upper=0).n_points > 0


@given(SEEDS, st.sampled_from([2, 3]))
def test_plain_arguments_get_the_same_answer_as_any_others(seed, d):
    rng = np.random.default_rng(seed)
    cov, mean, (lower, upper) = random_covariance(d, rng), rng.normal(size=d), random_limits(rng, d)
    for function in (orthantsk.logcdf, orthantsk.logccdf):
        checked = function(upper[None], mean, cov, lower_limit=lower)[0]
        quick = function(upper.tolist(), mean, cov, lower_limit=lower)
        assert type(quick) is float and quick == pytest.approx(checked, rel=1e-9)


@pytest.mark.parametrize(
    ("x", "cov", "options", "message"),
    [
        ([0, np.nan], [[1, 0], [0, 1]], {}, "upper.1. is NaN"),
        ([0, 0], [[1, 2], [2, 1]], {}, "not positive semidefinite"),
        ([0, 0, 0], 1.9 * np.eye(3) - 0.9, {}, "not positive semidefinite"),
        ([0, 0], [[1, 0.5], [0, 1]], {}, "not symmetric"),
        ([0, 0, 0], np.eye(2), {}, "length 3"),
        ([0, 0], np.eye(2), {"lower_limit": 1}, "is above"),
        ([0, 0], np.eye(2), {"mean": [0, np.inf]}, "must be finite"),
        ([0, 0], np.eye(2), {"random_state": -1}, "random_state"),
        (np.ma.masked_equal([0.0, 1.0], 1), np.eye(2), {}, "masked"),
    ],
)
def test_the_quick_way_lets_no_fault_through(x, cov, options, message):
    with pytest.raises(ValueError, match=message):
        orthantsk.cdf(x, cov=cov, **options)


def test_it_has_the_interface_of_the_others():
    fitted = clone(QuadratureEstimator(random_state=0, n_jobs=2)).fit(equicorrelation(4), lower=0)
    low, high = fitted.estimate_.interval()
    assert low <= np.log(0.2) <= high < low + 1e-9
    assert fitted.estimate_complement().prob == pytest.approx(0.8, abs=1e-11)
    assert fitted.sample(10).min() > 0 and fitted.particles_.shape == (8192, 4)
    assert fitted.score() > SMCEstimator(random_state=0).score(equicorrelation(9), lower=0)


@pytest.mark.parametrize(
    ("loadings", "noise", "message"),
    [
        (1.0, 1.0, "loadings must be a vector"),
        ([1, 1], [1, 0], r"noise\[1\] must be positive"),
        ([1, 1], [1, 1, 1], "noise has length 3"),
        ([1, np.nan], 1, r"loadings\[1\] is NaN"),
    ],
)
def test_bad_factors(loadings, noise, message):
    with pytest.raises(ValueError, match=message):
        OrthantProblem.from_factors(loadings, noise)


def test_several_factors_are_their_dense_matrix():
    loadings, noise = np.random.default_rng(0).normal(0.4, 0.5, (12, 3)), np.linspace(0.5, 1, 12)
    estimator = SMCEstimator(n_particles=4096, random_state=0)
    stated = estimator.estimate(OrthantProblem.from_factors(loadings, noise, -0.5))
    dense = estimator.estimate(loadings @ loadings.T + np.diag(noise), lower=-0.5)
    error = np.hypot(stated.std_error, dense.std_error)
    assert abs(stated.log_prob - dense.log_prob) < 4.8 * error < 0.05
