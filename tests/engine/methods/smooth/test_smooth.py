"""`smooth=True` and `freeze`: values without jumps, whose derivative is the gradient."""

import pickle

import numpy as np
import pytest
from exact_gradients import NAMES, factor_covariance, factor_gradient
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_agrees, equicorrelation, random_covariance
from scipy import linalg, optimize, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import orthantsk
from orthantsk import (
    AutoEstimator,
    EPEstimator,
    GHKEstimator,
    OrthantProblem,
    ParticleFilterEstimator,
    QuadratureEstimator,
    SMCEstimator,
    TruncatedMVTSampler,
)

inf = np.inf
FEW = {"n_particles": 64, "random_state": 0}
COV = random_covariance(15, np.random.default_rng(0))
LAWS = [{}, {"df": 0.8}, {"df": 6}, {"mixing": stats.lognorm(0.4)}]
BOTH = pytest.mark.parametrize("how", ["smooth", "frozen"])


def smooth_one(how, problem, **options):
    if how == "smooth":
        return AutoEstimator(smooth=True, **FEW | options)
    return AutoEstimator(**FEW | options).freeze(problem)


def limits_around_a_draw(cov, rng):
    draw = rng.multivariate_normal(np.zeros(len(cov)), cov)
    reach = np.sqrt(cov.diagonal()) * rng.lognormal(0, 1, (2, len(cov)))
    reach[rng.random(reach.shape) < 0.4] = inf
    return draw - reach[0], draw + reach[1]


def largest_jump(values):
    """Sixth differences leave nothing of a smooth curve on a fine grid, and ten times a jump."""
    return np.abs(np.diff(values, 6)).max() / 10


@BOTH
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), size=st.integers(2, 18), law=st.sampled_from(LAWS))
@pytest.mark.filterwarnings("ignore:The gradient is unreliable")
def test_a_step_of_1e_8_gives_the_gradient(how, seed, size, law):
    rng = np.random.default_rng(seed)
    size += 12 * ("mixing" in law)  # its quadratures are slow
    cov, change = (random_covariance(size, rng) for _ in "ab")
    (lower, upper), steps = limits_around_a_draw(cov, rng), rng.standard_normal((3, size))

    def at(h):
        limits = lower + h * steps[0], upper + h * steps[1]
        return OrthantProblem(cov + h * change, *limits, h * steps[2], **law)

    estimator = smooth_one(how, at(0))
    found, here = estimator.gradient(at(0)), estimator.estimate(at(0)).log_prob
    near = estimator.estimate(at(1e-8)).log_prob
    terms = np.append(found.cov * change, steps * [found.lower, found.upper, found.mean])
    assert found.log_prob == pytest.approx(here, abs=1e-12)
    assert (near - here) / 1e-8 == pytest.approx(terms.sum(), abs=1e-5 * (1 + np.abs(terms).sum()))


@BOTH
@pytest.mark.parametrize("size", [5, 15])
def test_the_derivative_in_df_is_the_values_own(how, size):
    cov = COV[:size, :size]
    estimator = smooth_one(how, OrthantProblem(cov, upper=-1, df=4))
    below, above = (estimator.estimate(cov, upper=-1, df=4 + h).log_prob for h in (-1e-7, 1e-7))
    found = estimator.gradient(cov, upper=-1, df=4, wrt="df").derivatives["df"]
    assert found == pytest.approx((above - below) / 2e-7, rel=1e-6)


@BOTH
@pytest.mark.parametrize("df", [None, 5])
def test_values_and_derivatives_are_within_their_errors(how, df):
    rng = np.random.default_rng(1)
    loading, upper = rng.uniform(-0.8, 0.9, 16), rng.normal(-0.5, 1, 16)
    problem = OrthantProblem(factor_covariance(loading), upper - 3, upper, df=df)
    found = smooth_one(how, problem, n_particles=256).gradient(problem)
    exact = factor_gradient(loading, upper - 3, upper, df)
    assert_agrees(found, exact["log_prob"], within=5e-3)
    for name in NAMES:
        errors = found.std_errors[name]
        assert (np.abs(found.derivatives[name] - exact[name]) < 6 * errors).all(), name
        assert errors.max() < 0.02 * np.abs(exact[name]).max()


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(lambda s: OrthantProblem(COV, upper=s * np.arange(15)), id="order"),
        pytest.param(lambda s: OrthantProblem(COV, upper=3 + 10 * s, df=7), id="union"),
        pytest.param(lambda s: OrthantProblem(COV, -1, 1, mean=s), id="symmetry"),
        pytest.param(
            lambda s: OrthantProblem(equicorrelation(15) + s * COV / 9, upper=0), id="factor"
        ),
        pytest.param(
            lambda s: OrthantProblem(linalg.block_diag(COV[:3, :3], COV) + s / 99, upper=0),
            id="blocks",
        ),
    ],
)
def test_no_jump_where_the_default_changes_its_mind(path):
    estimator = AutoEstimator(smooth=True, **FEW)
    assert largest_jump([estimator.estimate(path(s / 1e4)).log_prob for s in range(-4, 5)]) < 1e-12


def test_the_faces_hand_over_without_a_jump():
    cov, limits = equicorrelation(5, -0.2), np.linspace(0, -1.5, 301)
    estimator = AutoEstimator(smooth=True, random_state=0, n_particles=16)
    found = estimator.estimate(cov, upper=limits[:, None])
    is_blended = (found.method == "faces") & (found.n_points > 0)
    assert found.n_points[0] == 0 and found.method[-1] == "sequential" and is_blended.sum() > 10
    assert largest_jump(found.log_prob) < 1e-2 * found.std_error[-1]
    middle = limits[is_blended][is_blended.sum() // 2]
    here, near = estimator.estimate(cov, upper=[[middle], [middle + 1e-8]]).log_prob
    slope = estimator.gradient(cov, upper=middle).upper.sum()
    assert (near - here) / 1e-8 == pytest.approx(slope, rel=1e-3)


@BOTH
def test_a_row_is_the_same_alone_and_in_any_workers(how):
    rows = np.random.default_rng(0).normal(1, 1, (3, 15))
    estimator = smooth_one(how, OrthantProblem(COV, upper=1))
    alone = [estimator.set_params(n_jobs=2).estimate(COV, upper=row).log_prob for row in rows]
    np.testing.assert_allclose(estimator.estimate(COV, upper=rows).log_prob, alone, rtol=1e-13)


def test_a_stated_structure_stays_exact():
    estimator = AutoEstimator(smooth=True)
    for problem, prob in [
        (OrthantProblem.from_factors(np.ones(40), 1, lower=0), 1 / 41),
        (OrthantProblem.from_markov(1, np.ones(20), lower=0), stats.binom.pmf(20, 40, 0.5)),
    ]:
        for found in (estimator.estimate(problem), estimator.gradient(problem)):
            assert found.log_prob == pytest.approx(np.log(prob), abs=1e-9)


@BOTH
def test_more_constraints_than_dimensions(how):
    contrasts = (np.eye(6)[:, None] - np.eye(6))[np.triu_indices(6, 1)]

    def at(reach):
        return OrthantProblem.from_constraints(contrasts, np.eye(6), -reach, reach)

    estimator, law = smooth_one(how, at(3.0), n_particles=256), stats.studentized_range(6, inf)
    here, near = estimator.estimate(at(3.0)), estimator.estimate(at(3 + 1e-8))
    assert_agrees(here, law.logcdf(3), within=1e-3)
    slope = (near.log_prob - here.log_prob) / 1e-8
    assert slope == pytest.approx(law.pdf(3) / law.cdf(3), rel=5e-3)
    found = estimator.gradient(at(3.0))
    assert found.upper.sum() - found.lower.sum() == pytest.approx(slope, rel=1e-4)
    misses = found.upper - law.pdf(3) / law.cdf(3) / 30  # by symmetry
    assert (np.abs(misses) < 4 * found.upper_std_error).all() and found.reliable


def test_lbfgs_finds_the_minimum():
    cov = linalg.toeplitz(np.r_[1, 0.7 * 0.6 ** np.arange(9)])

    def loss(m):
        return 5 * (m[0] - 1) ** 2 - orthantsk.logcdf(0, mean=m[0], cov=cov, smooth=True)

    assert optimize.minimize(loss, [1.0], method="L-BFGS-B").x == pytest.approx(0.5653, abs=1e-4)


@BOTH
def test_slsqp_meets_a_chance_constraint(how):
    cov, start = 0.5 + 0.5 * linalg.toeplitz(0.8 ** np.arange(20)), np.full(20, 2.5)
    estimator = smooth_one(how, OrthantProblem(cov, upper=start), n_particles=128)

    def slack(x):
        return estimator.estimate(cov, upper=x).log_prob - np.log(0.95)

    found = optimize.minimize(np.sum, start, constraints={"type": "ineq", "fun": slack})
    assert found.success
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(20), cov, 400_000)
    assert (draws < found.x).all(axis=1).mean() == pytest.approx(0.95, abs=3e-3)
    assert np.abs(found.x - found.x[::-1]).max() < 0.1  # the true optimum is symmetric


@pytest.mark.parametrize(
    "cls", [GHKEstimator, ParticleFilterEstimator, SMCEstimator, TruncatedMVTSampler]
)
def test_every_simulation_freezes(cls):
    original = cls(n_particles=64, random_state=np.random.default_rng(0))
    frozen = original.freeze(COV, upper=1)
    here, near = (frozen.estimate(COV, upper=x).log_prob for x in (1, 1 + 1e-8))
    assert (near - here) / 1e-8 == pytest.approx(frozen.gradient(COV, upper=1).upper.sum(), 1e-5)
    assert type(frozen) is cls and not hasattr(original, "_frozen_for")
    for copy in (clone(frozen), pickle.loads(pickle.dumps(frozen))):
        assert copy.fit(COV, upper=1).log_prob_ == here
        assert (copy.sample(5) < 1).all()


@pytest.mark.parametrize("cls", [QuadratureEstimator, EPEstimator])
def test_a_deterministic_estimator_is_its_own_frozen_copy(cls):
    frozen = cls().freeze(COV[:5, :5], upper=1)
    assert frozen.estimate(COV[:5, :5], upper=2).log_prob == cls().score_samples(
        COV[:5, :5], upper=2
    )


def test_each_row_of_a_frozen_batch_keeps_its_own_choices():
    rows = np.random.default_rng(0).normal(0, 1.5, (3, 15))
    together = AutoEstimator(**FEW).freeze(COV, upper=rows).estimate(COV, upper=rows + 0.1)
    for row, found in zip(rows, together.log_prob):
        alone = AutoEstimator(**FEW).freeze(COV, upper=row).estimate(COV, upper=row + 0.1)
        assert found == pytest.approx(alone.log_prob, rel=1e-12)


def test_freezing_chooses_the_points_for_an_rtol():
    frozen = AutoEstimator(rtol=2e-4, **FEW).freeze(COV, upper=0)
    assert frozen.n_particles > 64 and frozen.estimate(COV, upper=0).std_error <= 2e-4
    with pytest.warns(ConvergenceWarning, match="max_points"):
        AutoEstimator(rtol=1e-9, max_points=10_000, **FEW).freeze(COV, upper=0)


def test_a_frozen_estimator_is_right_nearby_and_warns_far_away():
    frozen = AutoEstimator(random_state=0).freeze(equicorrelation(15), lower=1)
    for lower in (0, [0] * 9 + [-inf] * 6):
        truth = -np.log(1 + np.isfinite(np.broadcast_to(lower, 15)).sum())
        assert_agrees(frozen.estimate(equicorrelation(15), lower=lower), truth, within=0.02)
    with pytest.warns(ConvergenceWarning, match="Call freeze again"):
        assert not frozen.estimate(equicorrelation(15, -0.05), lower=3).reliable


def test_bad_input():
    frozen = AutoEstimator(**FEW).freeze(COV, upper=[[0], [1]])
    for other in ({"upper": 0}, {"upper": [[0], [1]], "df": 3}):
        with pytest.raises(ValueError, match="was frozen for"):
            frozen.estimate(COV, **other)
    with pytest.raises(ValueError, match="not a list"):
        AutoEstimator().freeze([OrthantProblem(COV)] * 2)
    for options in ({"rtol": 0.1}, {"random_state": np.random.default_rng(0)}, {"smooth": "yes"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            orthantsk.logcdf(0, cov=COV, **{"smooth": True} | options)
    with pytest.raises(MemoryError, match="smooth simulation"):
        AutoEstimator(smooth=True).estimate(OrthantProblem.from_factors(np.ones((10**5, 5)), 1, 0))


@pytest.mark.parametrize("df", [None, 3])
def test_the_gradient_includes_all_that_moves_the_sites(df):
    """On so few points, each of those terms is far above the error of the difference."""
    rng, cov = np.random.default_rng(2), COV + COV.diagonal().mean()
    (lower, upper), change = limits_around_a_draw(cov, rng), random_covariance(15, rng)
    estimator = AutoEstimator(smooth=True, n_particles=8)

    def at(h):
        return OrthantProblem(cov + h * change, lower, upper + h, mean=h, df=df)

    found = estimator.gradient(at(0))
    below, above = (estimator.estimate(at(h)).log_prob for h in (-1e-6, 1e-6))
    slope = (found.cov * change).sum() + found.upper.sum() + found.mean.sum()
    assert slope == pytest.approx((above - below) / 2e-6, abs=1e-7)


def test_many_walls_along_one_direction_have_an_honest_error():
    """Sites of a fixed strength give these weights a tail that no run meets."""
    exact = AutoEstimator().estimate(equicorrelation(16, 0.998), upper=-3.8).log_prob
    for seed in range(10):
        found = AutoEstimator(smooth=True, random_state=seed).estimate(
            equicorrelation(16, 0.998), upper=-3.8
        )
        assert found.method == "sequential"
        assert_agrees(found, exact, within=5e-3)
