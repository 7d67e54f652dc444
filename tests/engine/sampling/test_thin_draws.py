"""Draws meet the caller's own limits, in the caller's units, and have the right law there."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_agrees, assert_mean
from scipy import stats

from orthantsk import OrthantProblem, SMCEstimator, TruncatedMVTSampler
from orthantsk._engine.sampling import blocks, stack

inf = np.inf


class Sliver:
    """A polytope in the cube of u, where x = frame @ u and the axes of u have very uneven lengths.

    The judge is uniform points of the cube, weighted by the prior's density.
    """

    def __init__(self, seed, thinnest, shape, df, pinned):
        rng = np.random.default_rng(seed)
        d, k = rng.integers(2, 5), rng.integers(1, 4)
        powers = {"speck": np.ones(d), "slab": np.arange(d) == 0, "uneven": rng.random(d)}[shape]
        lengths = 0.5 * thinnest**powers
        walls = np.vstack([np.eye(d), rng.standard_normal((k, d))])
        lower, upper = np.r_[-np.ones(d), -rng.uniform(0.2, 1, k)], np.r_[np.ones(d), [inf] * k]
        points = rng.uniform(-1, 1, (20_000, d))
        if pinned:
            lower[0] = upper[0] = points[:, 0] = 0
        else:  # as pairs of walls, so that no one interval is narrow
            walls, lower, upper = np.vstack([walls, -np.eye(d)]), np.r_[lower, -np.ones(d)], inf

        units, turn = 10 ** rng.uniform(-5, 5, d), stats.ortho_group.rvs(d, random_state=rng)
        root, offset = np.eye(d) + np.tril(rng.normal(0, 0.5, (d, d)), -1), rng.standard_normal(d)
        self.to_cube = np.linalg.inv(root @ turn) / lengths[:, None] / units
        self.rows, self.lower, self.upper = walls @ self.to_cube, lower, upper
        root = units[:, None] * root
        self.cov, self.mean, self.df = root @ root.T, -root @ offset, df

        self.points = points[(points @ walls.T >= lower).all(axis=1)]
        prior = stats.multivariate_t(offset, df=df) if df else stats.multivariate_normal(offset)
        self.weights = prior.pdf(-(self.points * lengths) @ turn.T)
        self.log_prob = np.log(self.weights.sum() / 20_000 * np.prod(2 * lengths))
        self.weights /= self.weights.sum()

    def problem(self, batch=()):
        mean = np.broadcast_to(self.mean, (*batch, len(self.mean)))
        limits = self.lower, self.upper
        return OrthantProblem.from_constraints(self.rows, self.cov, *limits, mean=mean, df=self.df)

    def assert_holds(self, x):
        values, rounding = x @ self.rows.T, 1e-14 * np.abs(x) @ np.abs(self.rows.T)
        assert np.all((values >= self.lower - rounding) & (values <= self.upper + rounding))

    def assert_average(self, found, f, n):
        """For the average of f(u) over n draws."""
        truth = self.weights @ f(self.points)
        variance = self.weights @ (f(self.points) - truth) ** 2
        error = np.sqrt(variance * (1 / n + self.weights @ self.weights))
        assert np.all(np.abs(found - truth) < 5 * error + 1e-4)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32),
    thinnest=st.sampled_from([1e-3, 1e-4, 1e-5, 1e-7, 1e-10]),
    shape=st.sampled_from(["speck", "slab", "uneven"]),
    df=st.sampled_from([None, 4]),
    pinned=st.booleans(),
    batch=st.sampled_from([(), (2,)]),
)
def test_random_thin_systems(seed, thinnest, shape, df, pinned, batch):
    sliver = Sliver(seed, thinnest, shape, df, pinned)
    sampler = TruncatedMVTSampler(random_state=seed).fit(sliver.problem(batch))
    draws = sampler.sample(500).reshape(-1, len(sliver.mean))
    sliver.assert_holds(draws)
    sliver.assert_holds(sampler.mean_)
    for f in (np.positive, np.square):
        sliver.assert_average(f(draws @ sliver.to_cube.T).mean(axis=0), f, len(draws) / 2)
    sliver.assert_average(sampler.mean_ @ sliver.to_cube.T, np.positive, 2000)
    if not pinned:
        error = np.hypot(sampler.estimate_.std_error, np.linalg.norm(sliver.weights))
        assert np.all(np.abs(sampler.log_prob_ - sliver.log_prob) < 5 * error)
        assert np.all(error < 0.05)


@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize("deviation", [1e4, 1e12])
def test_shares_under_a_vague_prior_are_uniform(deviation, df):
    rows, cov = np.vstack([np.ones(3), np.eye(3)]), deviation**2 * np.eye(3)
    problem = OrthantProblem.from_constraints(rows, cov, [1, 0, 0, 0], [1, inf, inf, inf], df=df)
    sampler = TruncatedMVTSampler(random_state=0).fit(problem)
    draws = sampler.sample(2000)
    assert draws.min() >= 0 and np.abs(draws.sum(axis=1) - 1).max() < 1e-14
    assert stats.kstest(draws[:, 0], stats.beta(1, 2).cdf).pvalue > 1e-4
    # The triangle has the area 1/2 in two of the shares, and the sum has a density in the third.
    assert sampler.logpdf(draws[0]) == pytest.approx(np.log(2), abs=0.02)


@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize("deviation", [1e5, 1e10])
def test_a_triangle_stated_by_a_singular_covariance(deviation, df):
    cov = deviation**2 * np.array([[1, 0, 1], [0, 1, 1], [1, 1, 2]])
    problem = OrthantProblem(cov, [0, 0, -inf], [inf, inf, 1], df=df)
    truth = -np.log(4 * np.pi * deviation**2)
    assert_agrees(SMCEstimator(random_state=0).estimate(problem), truth, 0.01)
    draws = TruncatedMVTSampler(random_state=0).fit(problem).sample(2000)
    assert np.abs(draws @ [1, 1, -1]).max() < 1e-9
    assert_mean(draws, [1 / 3, 1 / 3, 2 / 3], 6)


@pytest.mark.parametrize("constraints", [False, True])
def test_an_interval_far_narrower_than_the_rounding_of_the_others(constraints):
    problem = 1e40 * (np.eye(3) + 1), [0, 1e20, 1e20], [1, inf, inf]
    if constraints:
        problem = (OrthantProblem.from_constraints(np.eye(3), *problem),)
    else:
        problem = (OrthantProblem(*problem),)
    draws = TruncatedMVTSampler(random_state=0).fit(*problem).sample(1000)
    assert stats.kstest(draws[:, 0], stats.uniform.cdf).pvalue > 1e-4


def test_equalities_hold_to_rounding_under_a_smooth_kernel():
    t = np.linspace(0, 1, 30)
    cov = np.exp(-((t[:, None] - t) ** 2) / 0.2)
    rows = np.vstack([np.ones(30), np.diff(np.eye(30), axis=0)])
    problem = OrthantProblem.from_constraints(rows, cov, [3] + [0] * 29, [3] + [inf] * 29)
    draws = TruncatedMVTSampler(random_state=0).fit(problem).sample(500)
    assert np.abs(draws.sum(axis=1) - 3).max() < 1e-12 and np.diff(draws).min() > -1e-14


def test_equalities_that_disagree_are_not_hidden_by_a_vague_prior():
    rows, limits = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0]]), [0.2, 0.3, 0.9]
    for problem in (
        OrthantProblem.from_constraints(rows, 1e18 * np.eye(3), limits, limits),
        OrthantProblem(1e18 * rows @ rows.T, limits, limits),
    ):
        with pytest.raises(ValueError, match="empty region"):
            TruncatedMVTSampler().fit(problem).sample()


@pytest.mark.parametrize(
    "problem",
    [
        OrthantProblem(np.eye(3) + 1, 0, 1),
        OrthantProblem(np.eye(3) + 1, np.zeros((2, 3)), 1),
        OrthantProblem(np.eye(3) + 1, 0, 1, df=4, noncentrality=0.5),
        OrthantProblem.from_constraints([[1, 1], [1, -1]], np.eye(2), 0, 1),
        OrthantProblem.from_markov(0.5, np.ones(300), 0, 1),
        OrthantProblem.from_factors(np.ones((300, 1)), 1, 0, 1),
    ],
    ids=["box", "batch", "noncentral", "constraints", "chain", "field"],
)
def test_a_sampler_that_misses_is_reported_and_not_clipped(problem, monkeypatch):
    draw, propose = blocks.BoxSampler.draw, stack.particles_of

    def shifted_particles(*args):
        found = propose(*args)
        return found._replace(values=found.values + 0.1)

    monkeypatch.setattr(blocks.BoxSampler, "draw", lambda *args: (draw(*args)[0] + 0.1, False))
    monkeypatch.setattr(stack, "particles_of", shifted_particles)
    with pytest.raises(ValueError, match="outside the limits by more than rounding"):
        TruncatedMVTSampler(random_state=0).fit(problem).sample(200)


def test_every_weighted_particle_is_inside():
    rows = np.random.default_rng(0).standard_normal((12, 3))
    problem = OrthantProblem.from_constraints(rows, np.eye(3), upper=0.3)
    particles = SMCEstimator(random_state=0).fit(problem).particles_
    assert (particles @ rows.T).max() < 0.3 + 1e-14
