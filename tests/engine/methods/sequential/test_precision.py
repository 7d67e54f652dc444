"""The pass in single precision against the same pass in double, and the periodised lattices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_agrees, equicorrelation, random_covariance
from scipy import stats

from orthantsk import GHKEstimator, OrthantProblem, ParticleFilterEstimator, SMCEstimator, datasets
from orthantsk._engine import streams
from orthantsk._engine.methods.sequential import precision
from orthantsk._engine.methods.sequential.ghk import run
from orthantsk._engine.methods.sequential.planning.choice import plan_for
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.rounding import single_rounding
from orthantsk._runtime.workers import numerics


def random_problem(rng):
    d = int(np.exp(rng.uniform(np.log(3), np.log(80))))
    lower = rng.normal(rng.uniform(-2, 2), rng.choice([0, 1]), d)
    upper, df = lower + rng.choice([0.3, 3, 30, np.inf]), rng.choice([None, 2, 20])
    if rng.random() < 0.5:
        lower, upper = -upper, -lower
    if rng.random() < 0.25:
        return OrthantProblem.from_markov(rng.uniform(-1, 1), np.ones(d), lower, upper, df=df)
    cov = random_covariance(d, rng) + rng.choice([0, 1, 100]) + rng.choice([1e-2, 1]) * np.eye(d)
    sd = np.sqrt(np.diag(cov))
    return OrthantProblem(cov, lower * sd, upper * sd, df=df)


def in_both_precisions(problem, tilt):
    """The rounding that is claimed, the difference on the same points, and the runs' spread.

    None if the problem is refused single precision.
    """
    settings, keys = Settings(tilt=tilt, n_particles=1500), streams.spawn(0, range(4))
    with numerics():
        plan = plan_for(standardise(problem._event()).box, settings, lambda: None)
        claimed = single_rounding(plan, plan.factor.cond_sds(), plan.scale.typical())
        if claimed[0] == np.inf:
            return None
        double, single = (
            run(one, settings, keys, range(1500), lambda: None).log_mean
            for one in (plan, replace(plan, single_rounding=claimed))
        )
    return claimed[0], abs((single - double).mean()), double.std()


@given(st.integers(0, 10**6), st.sampled_from(["auto", None]))
def test_the_claimed_rounding_covers_the_true_one(instruction_set, seed, tilt):
    rng = np.random.default_rng(seed)
    # About one problem in eight is refused singles, and another then takes its place.
    tries = (in_both_precisions(random_problem(rng), tilt) for _ in range(10))
    claimed, found, spread = next(filter(None, tries))
    # Where a few particles carry the weight, their own rounding does not average out.
    assert found <= claimed + 0.05 * spread


def test_singles_are_really_used_and_their_rounding_is_counted(monkeypatch):
    problem = datasets.make_equicorrelated(20)
    claimed, found, _ = in_both_precisions(problem, "auto")
    assert 0 < found < claimed < 1e-5
    single = SMCEstimator(random_state=0).estimate(problem)
    monkeypatch.setattr(precision, "_MARGIN", np.inf)
    double = SMCEstimator(random_state=0).estimate(problem)
    assert 0 < abs(single.log_prob - double.log_prob) < claimed
    spread = np.exp(single.repeats - single.log_prob).std(ddof=1) / np.sqrt(10)
    assert single.std_error**2 - spread**2 > (claimed / 2) ** 2


@pytest.mark.parametrize(
    "problem",
    [
        OrthantProblem(equicorrelation(12), 30),
        OrthantProblem(equicorrelation(12), 1, 1 + 1e-5),
        OrthantProblem(equicorrelation(12, 1e-5), 0),
        OrthantProblem(equicorrelation(12), 1e20, df=3),
    ],
    ids=["tail", "narrow", "tiny error", "tiny scale"],
)
def test_doubles_take_over_unasked(monkeypatch, problem):
    found = SMCEstimator(random_state=0).estimate(problem)
    monkeypatch.setattr(precision, "_MARGIN", np.inf)
    assert found.log_prob == SMCEstimator(random_state=0).estimate(problem).log_prob


@pytest.mark.parametrize("estimator", [SMCEstimator, ParticleFilterEstimator])
@pytest.mark.parametrize("n_rows", [1, 3])
def test_a_particle_at_an_extreme_scale_does_not_round_the_others_away(estimator, n_rows):
    # A Rayleigh scale comes near 0, where the tilt's terms are 1e10 before they cancel.
    cov = [[2.2995, 1.8785, 1.6874], [1.8785, 3.1355, 2.2727], [1.6874, 2.2727, 8.1317]]
    rows = np.array([[-3, -2, 2], [2, 2, -3], [2, 2, 1], [0, -3, 2], [-2, -2, 2]])
    lower = np.array([-15.243, -20.895, -22.788, -15.281, -np.inf])
    upper = np.array([15.743, 22.339, np.inf, np.inf, 17.172])
    problem = OrthantProblem.from_constraints(
        rows, cov=cov, lower=[lower] * n_rows, upper=upper, mixing=stats.rayleigh()
    )
    found = estimator(tilt="minimax", random_state=0).estimate(problem)

    rng, n = np.random.default_rng(0), 200_000
    values = rng.multivariate_normal(np.zeros(3), cov, n) @ rows.T * rng.rayleigh(size=(n, 1))
    share = ((lower < values) & (values < upper)).all(axis=1).mean()
    error = np.sqrt((1 - share) / (share * n))
    assert np.all(found.std_error < 1e-3)
    assert np.all(abs(found.log_prob - np.log(share)) < 4 * np.hypot(error, found.std_error))


def test_each_row_of_a_batch_gets_its_own_precision():
    covs = np.array([equicorrelation(10, rho) for rho in (0.5, 1e-5, 0.3, 0.5)])
    lower, estimator = np.array([0, 0, -2, 30])[:, None] * np.ones(10), SMCEstimator(random_state=0)
    together = estimator.estimate(covs, lower=lower)
    for k in range(4):
        alone = estimator.estimate(covs[k : k + 1], lower=lower[k])
        assert (alone.log_prob[0], alone.std_error[0]) == (
            together.log_prob[k],
            together.std_error[k],
        )


@pytest.mark.parametrize("df", [None, 4])
def test_resampling_many_tiles(df):
    estimator = SMCEstimator(n_particles=2500, tilt=None, ess_threshold=0.9, random_state=0)
    result = estimator.estimate(equicorrelation(19), lower=0, df=df)
    assert all(map(len, result.resampling_steps))
    assert_agrees(result, np.log(0.05), 0.01)


@pytest.mark.parametrize(("d", "n", "within"), [(3, 256, 1e-6), (4, 1024, 1e-6), (6, 4096, 1e-5)])
def test_a_lattice_is_far_better_than_part_of_one(instruction_set, d, n, within):
    whole, part = (
        GHKEstimator(n_particles=m, random_state=0).estimate(equicorrelation(d), lower=0)
        for m in (n, n + 1)
    )
    assert_agrees(whole, -np.log(d + 1), within)
    assert_agrees(part, -np.log(d + 1), 1e-3)
    assert part.std_error > 3 * whole.std_error


@pytest.mark.parametrize("df", [None, 4])
def test_a_lattice_stays_unbiased_under_resampling(df):
    options = {"n_particles": 64, "n_repeats": 300, "ess_threshold": 1.0, "n_moves": 1}
    result = SMCEstimator(**options, random_state=0).estimate(equicorrelation(3), lower=0, df=df)
    assert_agrees(result, np.log(0.25), 3e-3)


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize(("coef", "d"), [(1, 50), (0.95, 30), (0.3, 60)])
def test_a_chain_is_no_worse_than_its_matrix(coef, d, df):
    chain = OrthantProblem.from_markov(coef, np.ones(d), -0.5, df=df)
    root = np.linalg.inv(np.eye(d) - coef * np.eye(d, k=-1))
    estimator = SMCEstimator(n_repeats=30, random_state=0)
    stated, dense = estimator.estimate(chain), estimator.estimate(root @ root.T, lower=-0.5, df=df)
    assert stated.std_error < 1.5 * dense.std_error
    assert abs(stated.log_prob - dense.log_prob) < 5 * dense.std_error
