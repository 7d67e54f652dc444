import numpy as np
import pytest
from oracles import (
    OneFactor,
    assert_agrees,
    assert_mean,
    assert_same_moments,
    equicorrelation,
    reject,
)
from scipy import integrate, linalg, stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import GHKEstimator, OrthantProblem, SMCEstimator, TruncatedMVTSampler, datasets
from orthantsk._engine.sampling import smc

METHODS = ["exact", "smc", "gibbs", "hmc"]
inf = np.inf


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize("d", [6, 100])
@pytest.mark.parametrize("method", METHODS)
def test_moments_and_marginals_match_quadrature(method, d, df):
    truth = OneFactor(d, df)
    sampler = TruncatedMVTSampler(method=method, random_state=0).fit(truth.problem)
    n = 2048 if d == 6 else 300
    draws = np.array([sampler.sample(n) for _ in range(12 if (method, d) == ("hmc", 100) else 30)])
    assert sampler.method_ == method
    assert ((draws >= truth.problem.lower) & (draws <= truth.problem.upper)).all()
    mean, cov = truth.moments()
    # Hundreds of comparisons, each with few degrees of freedom.
    sigmas = stats.t.isf(1e-3 / (8 * d), len(draws) - 1)
    assert_mean(draws.mean(axis=1), mean, sigmas)
    for lag in (0, 1):
        products = (draws - mean) * np.roll(draws - mean, -lag, axis=2)
        assert_mean(products.mean(axis=1), np.diag(np.roll(cov, -lag, axis=1)), sigmas)
    point = mean - 0.7 * np.sqrt(np.diag(cov))
    assert_mean((draws < point).mean(axis=1), truth.cdf(point), sigmas)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "problem",
    [
        OrthantProblem.from_constraints(
            [[1, 1, 0], [1, -1, 0], [1, 0, 0], [0, 1, 1], [0, 0, 1]],
            equicorrelation(3),
            [0, 0, -1, -1, -inf],
            2,
            [0.5, 0, 0],
        ),
        OrthantProblem.from_constraints([[1, 2, 3]], np.diag([1, 4, 0.1]), 1, df=4),
        OrthantProblem([[1, 0, 1], [0, 1, 1], [1, 1, 2]], [0, -1, 0.5], [inf, 1, 2], df=3),
        OrthantProblem(linalg.block_diag(1, equicorrelation(3), 4), [1, 0, -inf, 0, -inf]),
        OrthantProblem(equicorrelation(3), 0.5, mixing=stats.lognorm(0.5)),
    ],
    ids=repr,
)
def test_draws_match_rejection(problem, method):
    sampler = TruncatedMVTSampler(method=method, random_state=0).fit(problem)
    draws, others = sampler.sample(8000), reject(problem, 300_000, np.random.default_rng(0))
    assert_same_moments(draws, others, inflation=1 if method == "exact" else 3)
    assert sampler.prob_ == pytest.approx(len(others) / 300_000, abs=4.5 * 0.5 / 300_000**0.5)


def test_smc_draws_are_distinct_and_nearly_independent():
    sampler = TruncatedMVTSampler(random_state=0).fit(datasets.make_cauchy(130))
    draws = np.array([sampler.sample(400) for _ in range(40)])
    assert sampler.method_ == "smc" and sampler.acceptance_rate_ is None
    assert all(len(np.unique(column)) == 400 for column in draws[0].T)
    inflation = 400 * draws.mean(axis=1).var(axis=0, ddof=1) / draws.var(axis=(0, 1))
    assert np.median(inflation) < 1.6


@pytest.mark.parametrize("d", [50, 100])
def test_truncated_student_mean_is_stable_across_seeds(d):
    problem = datasets.make_cauchy(d, df=3)
    runs = [TruncatedMVTSampler(random_state=s).fit(problem).sample(3000) for s in range(6)]
    spread = np.std([x.mean(axis=0) for x in runs], axis=0, ddof=1)
    assert np.median(spread / np.vstack(runs).std(axis=0)) < 2 / 3000**0.5


def test_exact_predicts_its_rate_and_refuses_a_hopeless_run():
    sampler = TruncatedMVTSampler(method="exact", random_state=0).fit(equicorrelation(20), lower=0)
    bound = SMCEstimator(tilt="minimax").estimate(sampler.problem_).log_upper_bound
    assert sampler.acceptance_rate_ == pytest.approx(1 / 21 / np.exp(bound), rel=0.15)
    with pytest.raises(ValueError, match='method="smc"'):
        sampler.fit(datasets.make_ar1(1500, markov=True)).sample(1000)


@pytest.mark.parametrize(
    "problem",
    [
        OrthantProblem.from_constraints([[1, 0], [0, 1], [-1, -1]], np.eye(2), [0, 0, 1]),
        OrthantProblem.from_constraints([[1, 0], [0, 1], [-1, -1]], np.eye(2), 0, df=3),
        OrthantProblem.from_constraints([[1, 1], [2, 2]], np.eye(2), [1, 3], [1, 3]),
        OrthantProblem(np.ones((3, 3)), [1, -inf, 0], [inf, 0, inf]),
        OrthantProblem(np.eye(2), [inf, 0]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_empty_region(problem, method):
    sampler = TruncatedMVTSampler(method=method).fit(problem)
    assert sampler.prob_ == 0 and sampler.estimate_.reliable
    with pytest.raises(ValueError, match="empty region"):
        sampler.sample()


def test_thin_polytope():
    # A simplex this small has an almost uniform density.
    size, d = 1e-3, 8
    rows = np.vstack([np.eye(d), -np.ones(d)])
    problem = OrthantProblem.from_constraints(rows, np.eye(d), np.append(np.zeros(d), -size))
    sampler = TruncatedMVTSampler(random_state=0).fit(problem)
    truth = d * np.log(size / np.sqrt(2 * np.pi)) - np.log(40320)
    assert_agrees(sampler.estimate_, truth, 0.01)
    value, error = sampler.expect(lambda x: x)
    assert (np.abs(value - size / (d + 1)) < 5 * error).all() and error.max() < 0.003 * size


def test_redundant_equalities():
    rows = [[1, 1, 1], [2, 2, 2], *np.eye(3)]
    problem = OrthantProblem.from_constraints(
        rows, np.eye(3), [1, 2, 0, 0, 0], [1, 2, inf, inf, inf]
    )
    draws = TruncatedMVTSampler(random_state=0).fit(problem).sample(2000)
    np.testing.assert_allclose(draws.sum(axis=1), 1)
    assert draws.min() > -1e-12
    assert_mean(draws, 1 / 3)


def test_moments_and_expectations():
    truth = OneFactor(5)
    sampler, (mean, cov) = TruncatedMVTSampler(random_state=0).fit(truth.problem), truth.moments()
    sd = np.sqrt(np.diag(cov))
    assert (np.abs(sampler.mean_ - mean) < 4.5 * sd / 200).all()
    assert (np.abs(sampler.covariance_ - cov) < 4.5 * 2 * np.outer(sd, sd) / 200).all()
    value, error = sampler.expect(lambda x: x, 10_000)
    np.testing.assert_allclose(error, sd / 100, rtol=0.6)
    assert (np.abs(value - mean) < 5 * error).all()
    with pytest.raises(ValueError, match="one value for each row"):
        sampler.expect(np.sum)
    with pytest.warns(UserWarning, match="infinite"):
        _ = sampler.fit([[1]], lower=0, df=1).mean_


@pytest.mark.parametrize("law", [{}, {"df": 3}, {"mixing": stats.uniform(1, 1)}])
def test_logpdf_integrates_to_one(law):
    cov, nodes = [[2, 0.7], [0.7, 1]], np.linspace(0, 1, 41)
    sampler = TruncatedMVTSampler().fit(cov, lower=[1, -1], upper=[2, 0], mean=[0.3, 0], **law)
    density = np.exp(sampler.logpdf(np.stack(np.meshgrid(nodes + 1, nodes - 1), axis=2)))
    assert integrate.simpson(integrate.simpson(density, x=nodes), x=nodes) == pytest.approx(1)
    assert sampler.logpdf([0, 0]) == sampler.logpdf([inf, 0]) == -inf
    sampler.fit(cov, lower=[1, -1], upper=[1, 0], **law)
    density = np.exp(sampler.logpdf(np.column_stack([np.ones(41), nodes - 1])))
    assert integrate.simpson(density, x=nodes) == pytest.approx(1)


def test_logpdf_on_a_singular_support():
    sampler = TruncatedMVTSampler().fit([[1, 2], [2, 4]], lower=0)
    assert sampler.logpdf([1, 2]) == pytest.approx(np.log(2 * stats.norm.pdf(1) / np.sqrt(5)))
    assert sampler.logpdf([1, 1]) == -inf


@pytest.mark.parametrize("cls", [GHKEstimator, SMCEstimator, TruncatedMVTSampler])
def test_each_call_is_fresh_and_a_seed_repeats(cls):
    first, second = (cls(random_state=0).fit(equicorrelation(3), lower=0) for _ in range(2))
    draws = first.sample(4)
    assert (draws == second.sample(4)).all() and not (draws == first.sample(4)).any()
    assert (first.sample(4, random_state=1) == second.sample(4, random_state=1)).all()


def test_weighted_particles():
    truth = OneFactor(8, df=5)
    fitted = SMCEstimator(tilt=None, ess_threshold=0.9, random_state=0).fit(truth.problem)
    assert fitted.particles_.shape == (10240, 8) and fitted.weights_.sum() == pytest.approx(1)
    mean, cov = truth.moments()
    assert (
        np.abs(fitted.weights_ @ fitted.particles_ - mean) < 4.5 * np.sqrt(np.diag(cov) / 4000)
    ).all()


def test_draws_from_collapsed_particles_warn():
    sampler = TruncatedMVTSampler(method="smc", tilt=None, ess_threshold=0, random_state=0)
    with pytest.warns(ConvergenceWarning, match="particles collapsed"):
        sampler.fit(datasets.make_ranking(40)).sample(5)


def test_a_collapse_after_the_pilot_warns_too(monkeypatch):
    sampler = TruncatedMVTSampler(method="smc", random_state=0).fit(np.eye(5) + 1, lower=0)
    sampler.sample(10)
    grow = smc.grow

    def on_one_particle(*args):
        found = grow(*args)
        found.runs.squares[:] = 1
        return found._replace(weights=np.eye(1, len(found.weights))[0])

    monkeypatch.setattr(smc, "grow", on_one_particle)
    with pytest.warns(ConvergenceWarning, match="particles collapsed"):
        sampler.sample(10)
