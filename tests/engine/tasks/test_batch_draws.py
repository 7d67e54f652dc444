import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import (
    OneFactor,
    assert_mean,
    assert_same_moments,
    equicorrelation,
    random_covariance,
    reject,
)
from scipy import linalg, special, stats

from orthantsk import GHKEstimator, OrthantProblem, TruncatedMVTSampler, datasets
from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.planning import quick
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.sampling import stack

inf = np.inf
LOADINGS = np.array([0.8, 0.6, -0.5, 0.7, 0.3])
NOISE = np.sqrt(1 - LOADINGS**2)
COV = np.outer(LOADINGS, LOADINGS) + np.diag(NOISE**2)


def draw(problem, n=1, **options):
    return TruncatedMVTSampler(random_state=0, **options).fit(problem).sample(n)


def levels(x, lower, df=None):
    """P(X_j > x_j | X > lower) for each row and coordinate, by sums over the factor and scale."""
    t = np.linspace(-7, 1.5, 50) if df else np.zeros(1)
    factor = np.linspace(-7, 7 + (0 if df else 1.5 * lower.max()), 40 if df else 130)
    factor, t = (grid.ravel() for grid in np.meshgrid(factor, t))
    log_weights = -(factor**2) / 2 + (df * (t - np.exp(2 * t) / 2) if df else 0)

    def log_above(limits):
        centred = limits[:, None] * np.exp(t)[:, None] - factor[:, None] * LOADINGS
        return special.log_ndtr(-centred / NOISE)

    masses = log_above(lower)
    weights = special.softmax(log_weights + masses.sum(axis=2), axis=1)
    return np.einsum("nk,nkd->nd", weights, np.exp(log_above(x) - masses))


@pytest.mark.parametrize(("df", "level"), [(None, -1), (None, 1), (None, 12), (4, -1), (4, 12)])
def test_margins_are_exact_when_every_row_differs(df, level):
    mean = np.random.default_rng(0).standard_normal((1500 if df else 8000, 5))
    x = draw(OrthantProblem(COV, level, mean=mean, df=df))[0]
    assert x.min() >= level
    for column in levels(x - mean, level - mean, df).T:
        assert stats.kstest(column, "uniform").pvalue > 1e-4
        assert stats.binomtest(int((column < 0.01).sum()), len(column), 0.01).pvalue > 1e-4


@pytest.mark.parametrize("df", [None, 6])
@pytest.mark.parametrize("route", ["all", "rough", "tilted", "single"])
def test_each_route_gives_the_law(route, df, monkeypatch):
    if route != "all":
        monkeypatch.setattr(stack, "_PLAIN_BUDGET", 0)
        monkeypatch.setattr(stack, "_PLAIN_BUDGET_WITH_SCALE", 0)
    if route == "tilted":
        monkeypatch.setattr(stack, "_ROUGH_BUDGET", 0)
    if route == "single":  # the stack makes part of each row's draws
        monkeypatch.setattr(stack, "_TILTED_BUDGET", 2000)
        monkeypatch.setattr(stack, "_PROPOSALS_FOR_A_DRAW", 0)
    truth, (rows, n) = OneFactor(4, df), (10, 4000) if route == "single" else (8000, 5)
    one = truth.problem
    x = draw(OrthantProblem(one.cov, one.lower, one.upper, np.zeros((rows, 4)), df), n)
    x, (mean, cov) = x.reshape(-1, 4), truth.moments()
    assert len(np.unique(x)) == x.size
    assert_mean(x, mean)
    assert_mean((x - mean) * np.roll(x - mean, 1, axis=1), np.diag(np.roll(cov, 1, axis=1)))
    for point in (mean, mean + 2 * np.sqrt(np.diag(cov))):
        assert_mean(x < point, truth.cdf(np.minimum(point, one.upper)))


@pytest.mark.parametrize("make_plan", [quick.plain_plan, quick.rough_plan])
@pytest.mark.parametrize("d", [2, 5, 30])
def test_quick_bounds_hold(make_plan, d):
    rng, n = np.random.default_rng(d), 300
    shared = rng.choice([0, 1, 100], (n, 1, 1))
    cov = np.array([random_covariance(d, rng) for _ in range(n)]) + shared
    lower = rng.normal(size=(n, d)) * rng.choice([0.5, 3, 20], (n, 1))
    upper = lower + rng.choice([0, 0.1, 3, inf, inf, inf], (n, d))
    box = standardise(OrthantProblem(cov, lower, upper)._event(), range(n)).box
    with np.errstate(all="ignore"):
        plan = make_plan(box, lambda: None)
    keys, points = streams.spawn(0, range(n))[0], streams.points(False, 0, 0, 512)
    found = stack.particles_of(plan, keys, points, 512, lambda: None)
    assert np.isfinite(plan.log_bound).mean() > 0.8
    assert (found.log_weight.max(axis=1) <= plan.log_bound + 1e-9).all()


def test_one_dimension_at_any_depth_and_width():
    lower = np.repeat([-inf, -3, 0, 8, 300, -41, 5], 2000)[:, None]
    upper = np.repeat([inf, 0.5, inf, inf, inf, -40, 5 + 1e-7], 2000)[:, None]
    x = draw(OrthantProblem([[1.0]], lower, upper))[0]
    for some in stats.truncnorm.cdf(x, lower, upper).reshape(7, -1):
        assert stats.kstest(some, "uniform").pvalue > 1e-4


def test_rows_and_draws_are_independent():
    x = draw(OrthantProblem(COV, 0, mean=np.zeros((20_000, 5))), 2)[:, :, 0]
    x -= x.mean()
    for products in (x[0] * x[1], x[0, 1:] * x[0, :-1], x[0, 8738:] * x[0, :-8738]):
        assert_mean(products, 0)


MEANS = np.array([[0.0, 0, 0], [1, -0.5, 0.3]])
WALLS = [[1, 1, 0], [1, -1, 0], [1, 0, 0], [0, 1, 1]]
SINGULAR = [[1, 0, 1], [0, 1, 1], [1, 1, 2]]
CHAIN = np.array([[1, 0, 0], [0.5, 1, 0], [0.25, 0.5, 1]])


@pytest.mark.parametrize("method", ["auto", "smc"])
@pytest.mark.parametrize(
    ("make", "cov"),
    [
        (
            lambda m: OrthantProblem.from_constraints(WALLS, np.eye(3) + 1, [0, 0, -1, -1], 2, m),
            None,
        ),
        (lambda m: OrthantProblem(SINGULAR, [0, -1, 0.5], [inf, 1, 2], m, df=3), None),
        (lambda m: OrthantProblem(linalg.block_diag(0, equicorrelation(2)), -0.1, mean=m), None),
        (lambda m: OrthantProblem(np.eye(3) + 1, 0.5, mean=m, mixing=stats.uniform(1, 2)), None),
        (lambda m: OrthantProblem.from_markov(0.5, 1, 0, mean=m), CHAIN @ CHAIN.T),
        (lambda m: OrthantProblem.from_factors([1, 1, 1], 1, 0, mean=m), np.eye(3) + 1),
    ],
)
def test_every_kind_of_problem_matches_rejection(make, cov, method):
    copies = 2000 if method == "auto" else 1
    x = draw(make(np.tile(MEANS, (copies, 1, 1))), 6000 // copies, method=method)
    for row, mean in enumerate(MEANS):
        others = reject(make(mean), 200_000, np.random.default_rng(0), cov)
        assert_same_moments(x[:, :, row].reshape(-1, 3), others, 1 if method == "auto" else 3)


def test_equal_limits_condition_each_row_on_its_own_coordinates():
    """As in a tobit model: some values are seen, and the last is censored."""
    rng = np.random.default_rng(0)
    seen, values = rng.random((6000, 4)) < 0.5, 2 * rng.standard_normal((6000, 4))
    lower = np.column_stack([np.where(seen, values, -inf), np.ones(6000)])
    upper = np.column_stack([np.where(seen, values, inf), np.full(6000, inf)])
    x = draw(OrthantProblem(COV, lower, upper))[0]
    assert (x[:, :4][seen] == values[seen]).all()
    precision = 1 + seen @ (LOADINGS / NOISE)[:4] ** 2
    centre = LOADINGS[4] * (seen * values) @ (LOADINGS / NOISE**2)[:4] / precision
    sd = np.sqrt(NOISE[4] ** 2 + LOADINGS[4] ** 2 / precision)
    found = stats.truncnorm.cdf(x[:, 4], (1 - centre) / sd, inf, centre, sd)
    assert stats.kstest(found, "uniform").pvalue > 1e-4


def test_each_row_may_have_its_own_covariance():
    rho = np.linspace(-0.95, 0.95, 10_000)
    x = draw(OrthantProblem(np.eye(2) + rho[:, None, None] * (1 - np.eye(2)), 0))[0]
    mean = (1 + rho) / np.sqrt(8 * np.pi) / (1 / 4 + np.arcsin(rho) / (2 * np.pi))
    for half in np.split(x - mean[:, None], 2):
        assert_mean(half, 0)


def test_rows_that_no_bound_serves_and_long_chains():
    hard = datasets.make_cauchy(130)
    x = draw(OrthantProblem(hard.cov, hard.lower, hard.upper, np.zeros((2, 130))), 300)
    assert_same_moments(x[:, 0], draw(hard, 600), inflation=3)
    x = draw(OrthantProblem.from_markov(0, np.ones(3000), [[0] * 3000, [1] * 3000]))[0]
    assert_mean(x.T, stats.truncnorm.mean([0, 1], inf))


def test_shapes_seeds_and_workers():
    problem = OrthantProblem(COV, np.zeros((3, 1, 5)), mean=np.zeros((4000, 5)))
    fitted = GHKEstimator(n_particles=4, n_repeats=1, tilt="auto", random_state=0)
    assert fitted.fit(np.eye(2), lower=np.zeros((3, 2))).sample((4, 1)).shape == (4, 1, 3, 2)
    assert fitted.fit(np.eye(2), lower=0).sample((4, 3)).shape == (4, 3, 2)
    assert fitted.sample(()).shape == (2,)
    sampler = TruncatedMVTSampler(random_state=0).fit(problem)
    first = sampler.sample(2)
    assert first.shape == (2, 3, 4000, 5) and (first == draw(problem, 2, n_jobs=2)).all()
    loaded = pickle.loads(pickle.dumps(sampler))
    second = sampler.sample(2)
    assert (second == loaded.sample(2)).all() and not (second == first).any()
    value, error = sampler.fit(np.eye(2), lower=[[0, 0], [1, 1]]).expect(lambda x: x[..., 0])
    assert (np.abs(value - stats.truncnorm.mean([0, 1], inf)) < 5 * error).all()


def test_errors_name_their_cause():
    sampler = TruncatedMVTSampler()
    with pytest.raises(ValueError, match=r"position 1 of the batch.*empty region"):
        sampler.fit(np.ones((2, 2)), lower=[[0, 0], [1, -inf]], upper=[[1, 1], [2, 0]]).sample()
    with pytest.raises(ValueError, match=r"position 2 of the batch.*empty region"):
        sampler.fit([[1]], lower=[[0], [1], [inf]]).sample()
    for bad in (0, (2, 0), (2, 1.5), [2]):
        with pytest.raises(ValueError, match="n_samples"):
            sampler.sample(bad)
    with pytest.raises(MemoryError, match="n_samples"):
        sampler.sample((10**6, 10**6))
    with pytest.raises(ValueError, match=r"one dimension.*\[1, 2\]"):
        sampler.fit([OrthantProblem(np.eye(2)), OrthantProblem(1)]).sample()
    with pytest.raises(ValueError, match=r"problem 1 of the list.*empty region"):
        sampler.fit([OrthantProblem(1), OrthantProblem(1, lower=inf)]).sample()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 7), st.sampled_from([None, 0.7, 5]))
def test_draws_are_finite_and_inside(seed, d, df):
    rng = np.random.default_rng(seed)
    lower = rng.standard_normal((30, d)) * 10.0 ** rng.integers(-1, 3, (30, 1))
    upper = lower + rng.choice([0, 1e-9, 1, inf], (30, d))
    lower[rng.random((30, d)) < 0.3] = -inf
    x = draw(OrthantProblem(random_covariance(d, rng), lower, upper, df=df), 2)
    assert np.isfinite(x).all() and (x >= lower).all() and (x <= upper).all()
