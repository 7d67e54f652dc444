"""A kernel given observed points, against the Gaussian process's posterior by plain algebra."""

import pickle

import numpy as np
import pytest
from oracles import assert_mean, assert_same_moments, reject
from scipy import stats
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

from orthantsk import OrthantProblem, SMCEstimator, TruncatedMVTSampler
from orthantsk._input import kriging, process

pytestmark = pytest.mark.filterwarnings("error:With n_neighbors")


@pytest.fixture
def route(request, monkeypatch):
    """Sends a small problem the way of a larger one."""
    if request.param != "matrix":
        monkeypatch.setattr(process, "_EXACT_GIVEN_DATA", 0)
    if request.param in ("basis", "latent"):
        monkeypatch.setattr(kriging, "_MOST_OBSERVED", 0)
        monkeypatch.setattr(kriging, "_N_CANDIDATES", 300 if request.param == "basis" else 2)
    return request.param


def posterior(cov, y, seen, df=None):
    """The mean and scale matrix of the others, and their degrees of freedom."""
    slopes = np.linalg.solve(cov[seen][:, seen], cov[seen][:, ~seen]).T
    scale = cov[~seen][:, ~seen] - slopes @ cov[seen][:, ~seen]
    if df:
        scale *= (df + y[seen] @ np.linalg.solve(cov[seen][:, seen], y[seen])) / (df + seen.sum())
    return slopes @ y[seen], (scale + scale.T) / 2, df and df + seen.sum()


def survey(kernel, n_features, scattered, size=400):
    """Points, their covariance with the library's jitter, a draw, and which points are observed."""
    rng = np.random.default_rng(6)
    points = rng.random((size, n_features))
    cov = kernel(points) + 1e-10 * np.eye(size)
    seen = (rng.random(size) if scattered else points[:, 0]) < 0.6
    return points, cov, np.linalg.cholesky(cov) @ rng.standard_normal(size), seen


def observing(kernel, points, y, seen, upper=np.inf, **options):
    lower, upper = np.where(seen, y, -np.inf), np.where(seen, y, upper)
    return OrthantProblem.from_kernel(kernel, points, lower, upper, **options)


def fitted(problem):
    return TruncatedMVTSampler(random_state=0).fit(problem)


def assert_follows(draws, mean, scale, slack=0.0):
    """Each coordinate's mean and variance, and those of their sum, within 5 errors and `slack`."""
    weights = np.vstack([np.eye(len(mean)), np.ones(len(mean))])
    z = (draws - mean) @ weights.T / np.sqrt((weights @ scale * weights).sum(axis=1))
    assert np.abs(z.mean(axis=0)).max() < 5 / np.sqrt(len(z)) + slack
    assert np.abs(z.var(axis=0) - 1).max() < 5 * np.sqrt(2 / len(z)) + slack


def test_a_noisy_smooth_series_is_extrapolated_as_the_process_would():
    kernel = RBF(0.3) + WhiteKernel(0.01)
    points, cov, y, seen = survey(kernel, 1, False, size=1500)
    problem = observing(kernel, points, y, seen)
    draws = fitted(problem).sample(2000)
    assert (draws[:, seen] == y[seen]).all() and problem.approximation_error == 0
    assert_follows(draws[:, ~seen], *posterior(cov, y, seen)[:2])


@pytest.mark.parametrize(
    ("route", "kernel", "n_features", "scattered", "df"),
    [
        ("matrix", RBF(0.3), 2, False, None),
        ("matrix", Matern(0.4, nu=0.5), 3, True, 3),
        ("graph", RBF(0.2), 1, False, None),
        ("graph", Matern(0.3) + WhiteKernel(0.01), 2, False, 3),
        ("basis", RBF(0.5), 2, False, None),
        ("basis", RBF(0.3) + WhiteKernel(0.01), 1, False, 3),
        ("latent", Matern(0.3) + WhiteKernel(0.3), 2, True, 3),
        ("latent", Matern(0.2), 2, False, None),
    ],
    indirect=["route"],
)
def test_draws_follow_the_posterior(route, kernel, n_features, scattered, df):
    points, cov, y, seen = survey(kernel, n_features, scattered)
    y *= 2 if df else 1  # which the Student's scale must follow
    problem = observing(kernel, points, y + 7, seen, mean=7, df=df)
    assert ("cov" in problem._graph, "mean_error" in problem._graph) == (
        route == "matrix",
        route == "latent",
    )
    draws = fitted(problem).sample(2000)[:, ~seen] - 7
    assert_follows(draws, *posterior(cov, y, seen, df)[:2], slack=0.03 * (route != "matrix"))


@pytest.mark.parametrize("df", [None, 3])
def test_censored_moments_and_densities(df):
    """The density holds the probability of the other limits, given the observed values."""
    kernel = RBF(0.3) + WhiteKernel(0.05)
    points, cov, y, _ = survey(kernel, 2, False, size=30)
    seen = np.argsort(points[:, 0]).argsort() < 24
    mean, scale, own_df = posterior(cov, y, seen, df)
    upper = np.zeros(30)
    upper[~seen] = mean + 0.1
    sampler = fitted(observing(kernel, points, y, seen, upper, df=df))
    given = OrthantProblem(scale, upper=upper[~seen], mean=mean, df=own_df)
    others = reject(given, 400_000, np.random.default_rng(0))
    error = np.hypot(sampler.mean_std_error_[~seen], others.std(axis=0) / np.sqrt(len(others)))
    assert (np.abs(sampler.mean_[~seen] - others.mean(axis=0)) < 4.5 * error).all()
    np.testing.assert_allclose(sampler.mean_[seen], y[seen], atol=1e-12)

    x = sampler.sample(3)
    law = (
        stats.multivariate_t(mean, scale, own_df) if df else stats.multivariate_normal(mean, scale)
    )
    expected = law.logpdf(x[:, ~seen]) - np.log(len(others) / 400_000)
    np.testing.assert_allclose(sampler.logpdf(x), expected, atol=4.5 / np.sqrt(len(others)))
    assert sampler.prob_ == 0


@pytest.mark.parametrize(
    "law", [{"noncentrality": np.arange(6)}, {"mixing": stats.uniform(0.5, 2)}]
)
def test_other_laws_given_observed_values(law):
    """Against the matrix, on which the engine itself conditions."""
    points, cov, y, seen = survey(Matern(0.5), 2, True, size=6)
    problem = observing(Matern(0.5), points, y, seen, **law)
    dense = OrthantProblem(cov, problem.lower, problem.upper, **law)
    draws, others = fitted(problem).sample(4000), fitted(dense).sample(4000, random_state=1)
    assert_same_moments(draws[:, ~seen], others[:, ~seen])


@pytest.mark.parametrize("route", ["matrix", "graph", "latent"], indirect=True)
def test_each_problem_of_a_batch_has_its_own_values(route):
    kernel = Matern(0.3) + WhiteKernel(0.2)
    points, cov, y, seen = survey(kernel, 1, False, size=220)
    values = np.array([y, 1 - 3 * y])
    problem = pickle.loads(pickle.dumps(observing(kernel, points, values, seen, df=[np.inf, 4])))
    draws = fitted(problem).sample(1000)[:, :, ~seen]
    for row, df in enumerate([None, 4]):
        assert_follows(draws[:, row], *posterior(cov, values[row], seen, df)[:2])


def test_problems_of_a_batch_may_observe_different_points():
    kernel = RBF(0.3) + WhiteKernel(0.01)
    points, cov, y, _ = survey(kernel, 1, False, size=250)
    seen = points[:, 0] < np.array([[0.3], [0.6]])
    draws = fitted(observing(kernel, points, y, seen)).sample(1000)
    for row, own in enumerate(seen):
        assert_follows(draws[:, row, ~own], *posterior(cov, y, own)[:2])


@pytest.mark.parametrize("route", ["graph"], indirect=True)
def test_narrow_limits_on_a_large_field_are_not_taken_on_trust(route):
    kernel = RBF(0.3) + WhiteKernel(0.01)
    points, _, y, seen = survey(kernel, 1, False)
    with pytest.warns(UserWarning, match="narrow limits"):
        OrthantProblem.from_kernel(kernel, points, y - np.where(seen, 1e-3, np.inf), y + 1e-3)


@pytest.mark.parametrize("route", ["matrix", "graph"], indirect=True)
@pytest.mark.parametrize("df", [None, 4])
def test_a_point_that_repeats_an_observed_one_has_its_value(route, df):
    points, _, y, seen = survey(Matern(0.2, nu=0.5), 1, True, size=110)
    twice, values = np.vstack([points, points]), np.tile(y, 2)
    once = np.append(seen, np.zeros(110, dtype=bool))
    draws = fitted(observing(Matern(0.2, nu=0.5), twice, values, once, df=df)).sample(5)
    np.testing.assert_allclose(draws[:, 110:], draws[:, :110], atol=1e-6)
    values[110:] += 1
    with pytest.raises(ValueError, match="empty"):
        fitted(observing(Matern(0.2, nu=0.5), twice, values, np.tile(seen, 2), df=df)).sample()


@pytest.mark.parametrize("route", ["latent"], indirect=True)
def test_a_posterior_that_is_still_off_warns(route, monkeypatch):
    monkeypatch.setattr(process, "_MOST_WORK", 0)
    points, cov, y, seen = survey(RBF(0.4), 3, False)
    with pytest.warns(UserWarning, match="given the observed points"):
        problem = observing(RBF(0.4), points, y, seen)
    spread = fitted(problem).sample(200)[:, ~seen].var(axis=0)
    assert (spread / np.diag(posterior(cov, y, seen)[1])).max() > 2


def test_every_point_may_be_observed():
    points, _, y, _ = survey(Matern(0.2), 2, True, size=30)
    problem = OrthantProblem.from_kernel(Matern(0.2), points, y, y)
    assert (fitted(problem).sample(2) == y).all()
    assert SMCEstimator().estimate_complement(problem).prob == 1


def test_one_observed_point():
    seen = np.array([True, False])
    draws = fitted(observing(RBF(1.0), [0, 1], 2.0, seen, df=5)).sample(4000)[:, 1]
    assert_mean(draws, 2 * np.exp(-0.5))
    assert_mean((draws - 2 * np.exp(-0.5)) ** 2, (1 - np.exp(-1)) * (5 + 4) / (6 - 2))


def test_an_indefinite_kernel_is_refused():
    points, _, y, seen = survey(Matern(0.2), 2, True, size=100)
    with pytest.raises(ValueError, match="not positive definite"):
        observing(lambda x, z: 1.0 * (RBF()(x, z) > 0.9), points, y, seen)


@pytest.mark.parametrize("route", ["latent"], indirect=True)
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_the_posterior_may_have_any_unit(route, unit):
    kernel = Matern(0.3, nu=0.5) + WhiteKernel(0.1)
    points, cov, y, seen = survey(kernel, 1, True, size=100)
    draws = fitted(observing(unit**2 * kernel, points, unit * y, seen)).sample(1000)
    assert_follows(draws[:, ~seen] / unit, *posterior(cov, y, seen)[:2])
