"""Each move, alone, leaves the truncated law invariant and really moves."""

from types import SimpleNamespace

import numpy as np
import pytest
from oracles import assert_same_moments, random_covariance, reject

from orthantsk import OrthantProblem
from orthantsk._engine.methods.sequential.moves.repeat import MOVES, Mover
from orthantsk._engine.methods.sequential.paths.build import paths_of
from orthantsk._engine.methods.sequential.paths.scale_move import move_scale
from orthantsk._engine.methods.sequential.planning.choice import plan_for
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.settings import Settings

COV = random_covariance(4, np.random.default_rng(3))
COV /= np.sqrt(np.outer(np.diag(COV), np.diag(COV)))
LOWER, UPPER = np.array([0, -0.5, -np.inf, -1]), np.array([np.inf, 1, 0.5, np.inf])


def poll():
    pass


def exact_paths(tilt, df, rng):
    """Draws by rejection, in the standardised coordinates of a plan."""
    problem = OrthantProblem(COV, LOWER, UPPER, df=df)
    plan = plan_for(standardise(problem._event()).box, Settings(tilt=tilt), poll)
    z = rng.multivariate_normal(np.zeros(4), COV, 150_000).T
    r = np.sqrt(rng.chisquare(df, z.shape[1]) / df) if df else np.ones(z.shape[1])
    inside = ((LOWER[:, None] * r < z) & (z < UPPER[:, None] * r)).all(axis=0)
    z, r = z[plan.factor.order[0]][:, inside], r[inside]
    zeta = np.linalg.solve(
        plan.factor.matrix[0], z - plan.mean[0].T @ np.stack([np.ones_like(r), r])
    )
    return paths_of(plan, zeta, r), reject(problem, 400_000, rng)


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("tilt", [None, "minimax", "ep"])
@pytest.mark.parametrize("move", MOVES)
def test_move_is_invariant(instruction_set, move, tilt, df):
    rng = np.random.default_rng(0)
    paths, others = exact_paths(tilt, df, rng)
    before = paths.values()
    mover = Mover(Settings(move=move, n_moves=8, alpha=0.7), rng, poll)
    paths.move(0, 4, 2 if move == "block" else 4, mover)
    after = paths.values()
    assert ((after > LOWER - 1e-9) & (after < UPPER + 1e-9)).all()
    assert (np.abs(after - before).max(axis=1) > 1e-6).mean() > 0.7
    assert_same_moments(after, others)


@pytest.mark.parametrize("tilt", [None, "minimax", "ep"])
def test_scale_move_is_invariant(tilt):
    rng = np.random.default_rng(1)
    paths = exact_paths(tilt, 4, rng)[0]
    values, scale = paths.values(), paths.scale.copy()
    for _ in range(5):
        move_scale(paths, 0, 4, rng)
    np.testing.assert_allclose(paths.values(), values, atol=1e-9)
    assert (paths.scale != scale).mean() > 0.9
    assert_same_moments(*(np.column_stack([r, r * values[:, 0]]) for r in (paths.scale, scale)))


@pytest.mark.parametrize("whole", [False, True])
def test_a_chains_sums_follow_its_rescaling(whole):
    problem = OrthantProblem.from_markov(0.8, np.ones(6), -1, 2, df=4)
    plan = plan_for(standardise(problem._event()).box, Settings(), poll)
    rng = np.random.default_rng(0)
    state, sums = rng.standard_normal((6, 5)), rng.standard_normal((2, 5))
    paths = paths_of(plan, state, np.ones(5), SimpleNamespace(scale_sums=sums.copy(), keep=whole))
    first, second = rng.uniform(0.5, 2, (2, 5))
    row, mean = 3 if whole else 0, plan.mean[0, 0, 3]
    expected = first * (state[row] + mean) - mean
    paths.rescaling(0, 4).apply(first)
    np.testing.assert_allclose(state[row], expected)
    # Two rescalings in turn have the density of one by their product.
    after = (paths.rescaling(0, 4).sums * [second, second**2]).sum(axis=0)
    np.testing.assert_allclose(after, (sums * [first * second, (first * second) ** 2]).sum(axis=0))
