"""Covariances as users hold them: rounded, broken, and singular only to rounding."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_agrees, reject
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

import orthantsk
from orthantsk import OrthantProblem, SMCEstimator, TruncatedMVTSampler

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

inf = np.inf
ESTIMATOR = SMCEstimator(random_state=0)
BROKEN = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
ROUNDINGS = {
    "six decimals": lambda cov: cov.round(6),
    "six digits": np.vectorize(lambda x: float(f"{x:.6g}")),
    "single precision": lambda cov: cov.astype(np.float32),
    "single precision, widened": lambda cov: cov.astype(np.float32).astype(float),
}


def posterior(kernel, x, y, n_points, **options):
    fitted = GaussianProcessRegressor(kernel, optimizer=None, **options).fit(x[:, None], y)
    return fitted.predict(np.linspace(0, 1, n_points)[:, None], return_cov=True)


def low_rank_correlation(d, rank, rng):
    root = rng.standard_normal((d, rank))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def smooth_kernel():
    t = np.linspace(0, 1, 101)
    return t, np.exp(-2 * np.subtract.outer(t, t) ** 2)


def test_the_posterior_of_a_gaussian_process():
    x, n = np.linspace(0, 1, 4), 400_000
    mean, cov = posterior(RBF(1), x, x, 20)
    reach = 2 * np.sqrt(np.diag(cov))
    problem = OrthantProblem(cov, mean - reach, mean + reach, mean)
    share = len(reject(problem, n, np.random.default_rng(0), cov)) / n
    assert share == pytest.approx(0.852, abs=0.003)
    assert_agrees(ESTIMATOR.estimate(problem), np.log(share), 1e-3, np.sqrt((1 / share - 1) / n))


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_posteriors_are_accepted(seed, rough, normalize_y):
    rng = np.random.default_rng(seed)
    length, x = 10 ** rng.uniform(-1, 0.5), rng.random(rng.integers(2, 30))
    kernel = 10 ** rng.uniform(-2, 3) * (Matern(length, nu=2.5) if rough else RBF(length))
    y = 10 ** rng.uniform(-2, 2) * np.sin(3 * x)
    _, cov = posterior(kernel, x, y, rng.integers(5, 60), normalize_y=normalize_y)
    np.testing.assert_allclose(OrthantProblem(cov).cov, cov, rtol=0, atol=0.02 * cov.max())


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(("d", "rank"), [(6, 2), (15, 5), (60, 20)])
def test_a_rounded_singular_matrix_has_the_answer_of_the_unrounded(rounding, d, rank):
    cov = low_rank_correlation(d, rank, np.random.default_rng(d))
    problem = OrthantProblem(ROUNDINGS[rounding](cov), lower=-1.5)
    assert np.linalg.matrix_rank(problem.cov, 1e-10) == rank
    assert 0 < problem.repair_distance < 1e-5
    unrounded = SMCEstimator(random_state=1).estimate(cov, lower=-1.5)
    assert_agrees(ESTIMATOR.estimate(problem), unrounded.log_prob, 0.02, unrounded.std_error)


@pytest.mark.parametrize("spread", [0, 1, 6])
@pytest.mark.parametrize("seed", range(5))
def test_two_decimals_are_refused_in_any_units(spread, seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-spread, spread, 12)
    with pytest.raises(ValueError, match="repair=True"):
        OrthantProblem(low_rank_correlation(12, 3, rng).round(2) * np.outer(units, units))


def test_a_limit_within_the_rounding_of_a_variance_warns():
    x = np.linspace(0, 1, 4)
    mean, cov = posterior(RBF(1), x, x, 19, alpha=1e-15)
    OrthantProblem(cov, lower=-1, mean=mean)
    with pytest.warns(UserWarning, match="largely rounding"):
        OrthantProblem(cov, lower=mean, mean=mean)


def test_a_valid_matrix_is_left_alone():
    cov = low_rank_correlation(9, 4, np.random.default_rng(0))
    problem = OrthantProblem(cov, repair=True)
    assert (problem.cov == cov).all() and problem.repair_distance == 0


def test_repair_gives_highams_nearest_matrix_in_the_callers_units():
    units = np.outer([1e-3, 1, 50], [1e-3, 1, 50])
    with pytest.warns(UserWarning, match="moved by up to 0.239"):
        problem = OrthantProblem(BROKEN * units, repair=True)
    published = [[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]]
    np.testing.assert_allclose(problem.cov / units, published, atol=1e-4)
    assert (np.diag(problem.cov) == np.diag(units)).all()
    assert problem.repair_distance == pytest.approx(1 - 0.7607, abs=1e-4)


def test_repair_matches_alternating_projections_on_a_batch():
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 10, 10))
    given = np.where(np.eye(10), 1, noise + noise.transpose(0, 2, 1))
    given[1] = np.eye(10)
    with pytest.warns(UserWarning, match="2 of 3 matrices"):
        problem = OrthantProblem(given, repair=True)
    nearest, correction = given.copy(), 0
    for _ in range(300):
        values, vectors = np.linalg.eigh(nearest - correction)
        positive = vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)
        nearest, correction = np.where(np.eye(10), 1, positive), positive - nearest + correction
    np.testing.assert_allclose(problem.cov, nearest, atol=1e-7)
    assert (problem.repair_distance > 0).tolist() == [True, False, True]


def test_every_entry_point_takes_repair():
    truth = 1 / 8 + np.arcsin([0.7607, 0.7607, 0.1573]).sum() / (4 * np.pi)
    with pytest.warns(UserWarning, match="repair=True took the nearest"):
        constrained = OrthantProblem.from_constraints(np.eye(3), BROKEN, 0, repair=True)
        found = [
            orthantsk.cdf(0, cov=BROKEN, repair=True, random_state=0),
            1 - orthantsk.ccdf(0, cov=BROKEN, repair=True, random_state=0),
            ESTIMATOR.estimate(BROKEN, lower=0, repair=True).prob,
            ESTIMATOR.estimate(constrained).prob,
        ]
        critical = orthantsk.quantile(truth, BROKEN, repair=True, random_state=0)
    np.testing.assert_allclose(found, truth, atol=2e-4)
    assert critical == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("width", [0, 1e-9])
def test_numerical_rank_is_not_taken_for_emptiness_in_draws(width):
    t, cov = smooth_kernel()
    lower, upper = np.full(101, -inf), np.full(101, inf)
    lower[::10] = np.sin(3 * t[::10]) + 0.05
    upper[::10] = lower[::10] + width
    if not width:
        with pytest.raises(ValueError, match="Add jitter"):
            TruncatedMVTSampler(random_state=0).fit(cov, lower=lower, upper=upper).sample()
    sampler = TruncatedMVTSampler(random_state=0)
    draws = sampler.fit(cov + 1e-8 * np.eye(101), lower=lower, upper=upper).sample(5)
    assert np.abs(draws - np.sin(3 * t) - 0.05).max() < 5e-3


def test_numerical_rank_is_not_taken_for_emptiness_in_estimates():
    cov, odd = smooth_kernel()[1], np.arange(101) % 2 == 1
    zigzag = OrthantProblem(cov, np.where(odd, 0, -inf), np.where(odd, inf, 0))
    with pytest.warns(ConvergenceWarning, match="jitter"):
        assert ESTIMATOR.estimate(zigzag).std_error == inf
    with pytest.raises(ValueError, match="jitter"):
        TruncatedMVTSampler(random_state=0).fit(zigzag).sample()


def test_a_plain_contradiction_is_empty_even_under_a_smooth_kernel():
    rows = np.vstack([np.eye(101)[::5], -np.eye(101)[50]])
    problem = OrthantProblem.from_constraints(rows, smooth_kernel()[1], lower=0.1)
    result = ESTIMATOR.estimate(problem)
    assert result.prob == 0 and result.reliable
