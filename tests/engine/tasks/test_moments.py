import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import OneFactor, assert_mean, equicorrelation, random_covariance, reject
from scipy import integrate, linalg, stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import OrthantProblem, TruncatedMVTSampler, datasets

inf = np.inf


def fit(*problem, seed=0, **keywords):
    return TruncatedMVTSampler(random_state=seed).fit(*problem, **keywords)


def assert_exact(sampler, mean, cov, within=1e-8):
    np.testing.assert_allclose(sampler.mean_, mean, rtol=within, atol=within)
    np.testing.assert_allclose(sampler.covariance_, cov, rtol=within, atol=within)
    assert max(sampler.mean_std_error_.max(), sampler.covariance_std_error_.max()) < 1e-4


def on_a_grid(density, lower, upper, n=60):
    """The moments in a bounded box, by Gauss-Legendre in every coordinate."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    index = np.indices((n,) * len(lower)).reshape(len(lower), -1).T
    x = lower + (nodes[index] + 1) / 2 * np.subtract(upper, lower)
    weights = weights[index].prod(axis=1) * density(x)
    return np.average(x, 0, weights), np.cov(x.T, aweights=weights, ddof=0)


def test_half_normal():
    assert_exact(fit([[4.0]], lower=1, mean=1), 1 + (8 / np.pi) ** 0.5, 4 - 8 / np.pi, 1e-13)


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (40, inf), (1e4, inf), (3, 3 + 1e-6)])
def test_one_interval_keeps_its_digits(low, high):
    with mpmath.workdps(60):
        a, b = mpmath.mpf(low), mpmath.mpf(min(high, 1e6))
        mass = mpmath.ncdf(-a) - mpmath.ncdf(-b)
        mean = (mpmath.npdf(a) - mpmath.npdf(b)) / mass
        variance = 1 + (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / mass - mean**2
    sampler = fit([[1.0]], lower=low, upper=high)
    assert abs(sampler.mean_[0] - mean) <= sampler.mean_std_error_[0] < 1e-12 * max(low, 1)
    assert abs(sampler.covariance_[0, 0] / variance - 1) < 1e-9


@pytest.mark.parametrize("df", [2.05, 3, 50])
def test_half_student(df):
    mean = 2 * df * stats.t.pdf(0, df) / (df - 1)
    assert_exact(fit([[1.0]], lower=0, df=df), mean, df / (df - 2) - mean**2)


@pytest.mark.parametrize("df", [None, 0.5, 1, 2, 7])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_bounded_boxes_match_a_grid(d, df):
    rng = np.random.default_rng(d)
    cov, mean, lower = random_covariance(d, rng), rng.normal(size=d), rng.normal(size=d)
    upper = lower + rng.uniform(0.5, 2, d)
    law = stats.multivariate_t(mean, cov, df or inf)
    sampler = fit(cov, lower=lower, upper=upper, mean=mean, df=df)
    assert_exact(sampler, *on_a_grid(law.pdf, lower, upper))


@pytest.mark.parametrize(("d", "df"), [(3, None), (8, None), (300, None), (3, 9), (8, 9)])
def test_one_factor(d, df):
    truth = OneFactor(d, df)
    assert_exact(fit(truth.problem), *truth.moments(), 1e-6)


def test_a_chain_matches_a_grid():
    lower, upper, root = np.array([0, -1, 0.5, -2]), np.array([2, 1, 2, 0]), np.tri(4)
    density = stats.multivariate_normal(cov=root @ root.T).pdf
    sampler = fit(OrthantProblem.from_markov(1, 1, lower, upper))
    assert_exact(sampler, *on_a_grid(density, lower, upper, 16), 1e-7)


def test_a_mixture():
    law = stats.uniform(1, 2)
    mean = law.mean() * (2 / np.pi) ** 0.5
    assert_exact(fit([[1.0]], lower=0, mixing=law), mean, law.moment(2) - mean**2)


@pytest.mark.parametrize("df", [None, 5])
def test_free_coordinates_and_constraints_follow_by_regression(df):
    cov, row = random_covariance(6, np.random.default_rng(0)), np.arange(6.0) - 2
    stretch, half = (
        (df / (df - 2), 2 * df * stats.t.pdf(0, df) / (df - 1)) if df else (1, 0.79788456)
    )
    for problem, direction in (
        (OrthantProblem.from_constraints([row], cov, 0, df=df), row),
        (OrthantProblem(cov, [-inf, -inf, 0, -inf, -inf, -inf], df=df), np.eye(6)[2]),
    ):
        mean = half * cov @ direction / np.sqrt(direction @ cov @ direction)
        assert_exact(fit(problem), mean, stretch * cov - np.outer(mean, mean))
    assert_exact(fit(cov, mean=1, df=df), np.ones(6), stretch * cov)


def test_blocks_and_equal_limits():
    truth = OneFactor(5)
    one, (mean, cov) = truth.problem, truth.moments()
    sampler = fit(
        linalg.block_diag(one.cov, equicorrelation(2, 0.6)),
        lower=[*one.lower, 2, 1.2],
        upper=[*one.upper, 2, inf],
    )
    mean = [*mean, 2, 1.2 + 0.8 * (2 / np.pi) ** 0.5]
    assert_exact(sampler, mean, linalg.block_diag(cov, 0, 0.64 * (1 - 2 / np.pi)), 1e-6)


@pytest.mark.parametrize("d", [2, 6])
def test_equal_limits_condition_a_student(d):
    """Given d - 1 values, the last is a Student with as many more degrees of freedom."""
    cov, seen = random_covariance(d, np.random.default_rng(0)), np.linspace(2, 3, d - 1)
    slopes = np.linalg.solve(cov[1:, 1:], cov[0, 1:])
    distance = seen @ np.linalg.solve(cov[1:, 1:], seen)
    variance = (cov[0, 0] - slopes @ cov[0, 1:]) * (5 + distance) / (5 + d - 3)
    sampler = fit(cov, lower=[-inf, *seen], upper=[inf, *seen], mean=np.zeros((2, d)), df=5)
    assert (sampler.mean_[:, 1:] == seen).all()
    assert (np.abs(sampler.mean_[:, 0] - slopes @ seen) <= 5 * sampler.mean_std_error_[:, 0]).all()
    error = sampler.covariance_std_error_[:, 0, 0]
    assert (np.abs(sampler.covariance_[:, 0, 0] - variance) <= 5 * error).all()
    assert error.max() < 0.02 * variance
    draws = sampler.sample(4000)[:, :, 0].ravel()
    assert_mean((draws - slopes @ seen) ** 2, variance)


def test_a_batch_has_each_row_s_own():
    rho = np.linspace(-0.9, 0.9, 6).reshape(3, 2)
    sampler = fit(np.eye(2) + rho[..., None, None] * (1 - np.eye(2)), lower=0)
    prob, root = 1 / 4 + np.arcsin(rho) / (2 * np.pi), np.sqrt(1 - rho**2) / (2 * np.pi)
    mean = (1 + rho) / np.sqrt(8 * np.pi) / prob
    own, cross = 1 + rho * root / prob - mean**2, rho + root / prob - mean**2
    cov = np.moveaxis(np.array([[own, cross], [cross, own]]), [0, 1], [2, 3])
    assert_exact(sampler, np.stack([mean, mean], axis=2), cov, 1e-10)
    assert sampler.mean_std_error_.shape == (3, 2, 2) == sampler.covariance_std_error_.shape[:3]


@pytest.mark.parametrize("df", [None, 9])
@pytest.mark.usefixtures("without_faces")
def test_simulated_errors_are_honest(df):
    truth = OneFactor(6, df)
    one, rows = truth.problem, np.zeros((150, 6))
    blurred = one.cov + 1e-9 * random_covariance(6, np.random.default_rng(0))  # no quadrature
    sampler = fit(blurred, lower=one.lower, upper=one.upper, mean=rows, df=df)
    found = (
        (sampler.mean_, sampler.mean_std_error_),
        (sampler.covariance_, sampler.covariance_std_error_),
    )
    for (value, error), exact in zip(found, truth.moments()):
        assert error.min() > 1e-7 and np.median(error) < 2e-3
        covered = np.abs(value - exact) < stats.t.isf(0.025, 9) * error
        assert 0.91 < covered.mean() < 0.99


@pytest.mark.usefixtures("without_faces")
def test_groups_that_agree_by_chance_do_not_give_a_tiny_error():
    loadings, noise = np.array([[0.7], [0.2], [-0.7], [0.2]]), np.array([0.6, 0.8, 1, 0.6]) ** 2
    limits = {"lower": [[0.8, -inf, 0.6, -0.4]] * 2, "upper": [inf, 0.4, inf, inf]}
    exact = fit(OrthantProblem.from_factors(loadings, noise, **limits))
    blurred = loadings @ loadings.T + np.diag(noise)
    blurred[0, 1] = blurred[1, 0] = blurred[0, 1] + 1e-9  # no quadrature
    found = fit(blurred, seed=1735, **limits)
    assert found.mean_std_error_.min() > 1e-7
    assert (np.abs(found.mean_ - exact.mean_) < 6 * found.mean_std_error_).all()
    assert (np.abs(found.covariance_ - exact.covariance_) < 6 * found.covariance_std_error_).all()


@pytest.mark.usefixtures("without_faces")
def test_long_tailed_coordinates_of_random_rows_stay_within_their_errors():
    rng = np.random.default_rng(0)
    loadings = rng.uniform(-1, 1, 5)
    cov = np.outer(loadings, loadings) + np.diag(rng.uniform(0.2, 1, 5))
    limit, is_lower = rng.uniform(-2.5, 2.5, (400, 5)), rng.random((400, 5)) < 0.5
    limits = {"lower": np.where(is_lower, limit, -inf), "upper": np.where(is_lower, inf, limit)}
    exact, found = fit(cov, **limits), fit(cov + 1e-9 * random_covariance(5, rng), **limits)
    assert found.mean_std_error_.min() > 1e-7
    assert (np.abs(found.mean_ - exact.mean_) < 6 * found.mean_std_error_).all()
    assert (np.abs(found.covariance_ - exact.covariance_) < 6 * found.covariance_std_error_).all()


def test_singular_problems_are_simulated():
    problem = OrthantProblem([[1, 0, 1], [0, 1, 1], [1, 1, 2]], [0, -1, 0.5], [inf, 1, 2])
    sampler, x = fit(problem), reject(problem, 10**6, np.random.default_rng(0))
    error = 4.5 / np.sqrt(len(x))
    np.testing.assert_allclose(sampler.mean_, x.mean(axis=0), atol=0.5 * error)
    np.testing.assert_allclose(sampler.covariance_, np.cov(x.T), atol=0.3 * error)


def test_large_problems_take_draws():
    sampler = fit(OrthantProblem.from_markov(0, np.ones(2500), 0))
    scores = (sampler.mean_ - (2 / np.pi) ** 0.5) / sampler.mean_std_error_
    assert stats.kstest(scores, stats.t(19).cdf).pvalue > 1e-4


def test_uneven_weights_give_way_to_draws():
    first, second = (fit(datasets.make_cauchy(80), seed=seed) for seed in (0, 1))
    error = np.hypot(first.mean_std_error_, second.mean_std_error_)
    assert (np.abs(first.mean_ - second.mean_) < 5 * error).all()
    assert np.median(error / first.sample(500).std(axis=0)) < 0.012


def test_a_far_tail_is_not_lost_to_cancellation():
    """Far out, the excesses over the limits are independent exponentials."""
    sampler, scale = fit(equicorrelation(2), lower=1e4), 1.5e-4
    np.testing.assert_allclose(sampler.mean_ - 1e4, scale, rtol=1e-3)
    np.testing.assert_allclose(sampler.covariance_ / scale**2, np.eye(2), atol=0.01)


@pytest.mark.parametrize("law", [{"df": 2}, {"mixing": stats.invgamma(1.5)}])
def test_an_infinite_variance_warns_and_the_mean_is_still_exact(law):
    sampler = fit([[1.0]], lower=0, **law)
    assert sampler.mean_[0] == pytest.approx(2**0.5 if "df" in law else 2 * (2 / np.pi) ** 0.5)
    with pytest.warns(UserWarning, match="covariance_ is infinite"):
        assert sampler.covariance_std_error_[0, 0] == inf


@pytest.mark.usefixtures("without_faces")
def test_a_nearly_infinite_variance_warns_only_if_it_is_simulated():
    cov = random_covariance(5, np.random.default_rng(0))
    with pytest.warns(ConvergenceWarning, match="nearly infinite"):
        _ = fit(cov, lower=0, df=2.2).covariance_
    assert fit(cov[:2, :2], lower=0, df=2.2).covariance_std_error_.max() < 1e-6


def test_an_empty_row_is_named():
    with pytest.raises(ValueError, match=r"position 1 of the batch.*empty region"):
        _ = fit([[1.0]], lower=[[0], [inf]]).mean_


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-0.95, 0.95), st.floats(-3, 6), st.floats(-3, 6))
def test_bivariate_means_match_an_integral(rho, first, second):
    def density(x):
        log_rest = stats.norm.logsf((second - rho * x) / np.sqrt(1 - rho**2))
        return np.exp(log_rest - x**2 / 2)

    x = np.linspace(first, 16, 20_001)
    mean = integrate.simpson(x * density(x), x=x) / integrate.simpson(density(x), x=x)
    assert fit(equicorrelation(2, rho), lower=[first, second]).mean_[0] == pytest.approx(
        mean, abs=1e-6
    )
