"""Kernels, sparse precisions and factors: against exact answers, and against dense matrices."""

import exact
import numpy as np
import pandas as pd
import pytest
from oracles import assert_agrees, assert_mean, assert_same_moments, reject
from scipy import linalg, sparse, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel

import orthantsk.problem
from orthantsk import (
    GHKEstimator,
    OrthantProblem,
    ParticleFilterEstimator,
    QuadratureEstimator,
    SMCEstimator,
    TruncatedMVTSampler,
)
from orthantsk._input import process
from orthantsk._runtime import memory

POINTS = np.random.default_rng(0).random((300, 2))
KERNEL = Matern(0.15) + WhiteKernel(0.02)
estimator = SMCEstimator(random_state=0)
# These tests are of the engine, so they take a kernel's approximation as the truth.
pytestmark = pytest.mark.filterwarnings("ignore:With n_neighbors")


@pytest.fixture
def always_sparse(monkeypatch):
    """Small problems would otherwise become matrices."""
    monkeypatch.setattr(orthantsk.problem, "_SMALL_FIELD", 0)
    monkeypatch.setattr(process, "_EXACT_GIVEN_DATA", 0)


def cov_of(problem):
    """For a kernel, that of the approximation."""
    return problem._event().gaussian.matrices("")[0]


def as_dense(problem):
    return OrthantProblem(cov_of(problem), problem.lower, problem.upper, problem.mean, problem.df)


def lattice(side, ridge, n_axes=2):
    line = total = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    for _ in range(n_axes - 1):
        total = sparse.kronsum(total, line)
    order = np.random.default_rng(1).permutation(side**n_axes)
    return sparse.csr_array(total + ridge * sparse.eye(side**n_axes))[order][:, order]


def draws_of(problem, n, **options):
    return TruncatedMVTSampler(random_state=0, **options).fit(problem).sample(n)


@pytest.mark.parametrize(
    ("limits", "df"), [((0, np.inf), None), ((-1.5, 2), None), ((-2, 2), 4), ((-4.5, 5), None)]
)
def test_an_exponential_kernel_on_a_line_is_a_chain(instruction_set, limits, df):
    times, rho = np.random.default_rng(0).permutation(300), 0.9
    kernel = Matern(-1 / np.log(rho), nu=0.5)
    problem = OrthantProblem.from_kernel(kernel, times, *limits, df=df, n_neighbors=8)
    assert_agrees(estimator.estimate(problem), exact.ar1(300, rho, *limits, df).log_prob, 0.03)


@pytest.mark.parametrize(("limit", "df"), [(0.5, None), (7, None), (30, 5)])
def test_replicates_with_a_nugget_share_their_place(limit, df):
    points = np.repeat(np.indices((5, 6)).reshape(2, -1).T, 10, axis=0)
    problem = OrthantProblem.from_kernel(0.8 * RBF(0.05), points, upper=limit, df=df, nugget=0.2)
    truth = exact.blocks([exact.Factor(np.full(10, 0.8**0.5), -np.inf, limit, 30)], df)
    if limit < 1:
        assert_agrees(estimator.estimate(problem), truth.log_prob, 0.03)
    else:
        assert_agrees(estimator.estimate_complement(problem), truth.log_complement, 0.01)


def test_equal_points_without_a_nugget_are_one_variable():
    twice, mean = np.vstack([POINTS, POINTS]), np.repeat([0, 0.5], 300)
    lower, upper = np.repeat([[-2, -9], [3, 2.5]], 300, axis=1)
    problem = OrthantProblem.from_kernel(Matern(0.1), twice, lower, upper, mean)
    once = OrthantProblem.from_kernel(Matern(0.1), POINTS, -2, 2)
    assert estimator.estimate(problem).log_prob == pytest.approx(estimator.estimate(once).log_prob)
    draws = draws_of(problem, 5)
    np.testing.assert_allclose(draws[:, 300:], draws[:, :300] + 0.5, atol=1e-12)
    apart = OrthantProblem.from_kernel(Matern(0.1), twice, lower, upper, 20 * mean)
    assert estimator.estimate(apart).prob == 0


@pytest.mark.parametrize(
    "method",
    [
        GHKEstimator(tilt="ep"),
        ParticleFilterEstimator(tilt="ep", ess_threshold=1),
        SMCEstimator(tilt="ep", ess_threshold=1, n_moves=2),
    ],
    ids=lambda method: type(method).__name__,
)
def test_the_weights_make_up_for_an_incomplete_tilt(always_sparse, method):
    """With three neighbours most links are left out, and every run must still be unbiased."""
    problem = OrthantProblem.from_kernel(
        Matern(1.0), POINTS[:14], 0, 1.2, n_neighbors=3, nugget=0.03
    )
    truth = estimator.estimate(as_dense(problem))
    result = method.set_params(random_state=0, n_particles=2048, n_repeats=12).estimate(problem)
    assert_agrees(result, truth.log_prob, 0.006, truth.std_error)


@pytest.mark.parametrize("df", [None, 5])
def test_complements_allow_for_the_variances_of_the_approximation(always_sparse, df):
    limit = 12 if df else 5
    problem = OrthantProblem.from_kernel(RBF(0.3), POINTS[:60], upper=limit, df=df, n_neighbors=2)
    assert np.abs(np.diag(cov_of(problem)) - 1).max() > 0.1
    truth = estimator.estimate_complement(as_dense(problem))
    assert_agrees(estimator.estimate_complement(problem), truth.log_prob, 0.03, truth.std_error)


def test_a_complement_too_remote_for_the_approximation_is_flagged():
    with pytest.warns(ConvergenceWarning):
        estimator.estimate_complement(OrthantProblem.from_kernel(KERNEL, POINTS, upper=1e4))


def test_a_very_smooth_kernel_without_a_nugget():
    """Nearly every point is determined by its neighbours."""
    problem = OrthantProblem.from_kernel(RBF(0.3), POINTS, -1, 1)
    truth = estimator.estimate(RBF(0.3)(POINTS), lower=-1, upper=1)
    result = estimator.estimate(problem)
    assert result.std_error < 0.02 and abs(result.log_prob - truth.log_prob) < 0.08


def test_moves_keep_a_wide_field_from_collapsing():
    points = np.indices((32, 32)).reshape(2, -1).T
    problem = OrthantProblem.from_kernel(Matern(3.0), points, 1, nugget=0.01)
    truth = estimator.estimate(as_dense(problem))
    result = SMCEstimator(n_particles=512, ess_threshold=0.8, random_state=0).estimate(problem)
    assert_agrees(result, truth.log_prob, 0.1, truth.std_error)
    assert all(moves.any() for moves in result.n_moves)


def test_a_field_out_of_reach_is_flagged():
    points = np.indices((50, 50)).reshape(2, -1).T
    problem = OrthantProblem.from_kernel(Matern(3.0), points, 1)
    with pytest.warns(ConvergenceWarning):
        ParticleFilterEstimator(n_particles=64, random_state=0).estimate(problem)
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        draws_of(OrthantProblem.from_kernel(Matern(12.0), points, 1), 2, tilt=None, n_particles=32)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_rows_follow_their_ancestors_through_many_resamplings():
    """More than a `Field` keeps apart. Wrong ancestors would make the paths rough."""
    times, rho = np.arange(300), 0.98
    kernel = Matern(-1 / np.log(rho), nu=0.5)
    problem = OrthantProblem.from_kernel(kernel, times, -2.5, n_neighbors=6)
    options = {"n_particles": 256, "n_repeats": 8, "ess_threshold": 1, "resampling": "multinomial"}
    fitted = ParticleFilterEstimator(**options, random_state=0)
    paths = fitted.fit(problem).particles_
    steps = (paths[:, 1:] - rho * paths[:, :-1]) / np.sqrt(1 - rho**2)
    assert paths.min() >= -2.5 and np.abs(steps).max() < 6
    assert_mean(np.square(steps).reshape(8, -1).mean(axis=1), 1)


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("limits", [(-0.5, np.inf), (-1.5, 1.5), (-np.inf, 20)])
def test_a_shuffled_lattice_agrees_with_its_inverse(always_sparse, limits, df):
    precision = lattice(7, 0.1, n_axes=3)
    problem = OrthantProblem.from_precision(precision, *limits, df=df)
    assert problem._event().gaussian.is_field
    method = estimator.estimate_complement if limits[1] == 20 else estimator.estimate
    truth = method(OrthantProblem(np.linalg.inv(precision.toarray()), *limits, df=df))
    assert_agrees(method(problem), truth.log_prob, 0.02, truth.std_error)


def test_a_shuffled_chain_is_found():
    d, rho = 500, 0.8
    steps = sparse.diags(
        [np.r_[np.sqrt(1 - rho**2), np.ones(d - 1)], np.full(d - 1, -rho)], [0, -1]
    )
    order, upper = np.random.default_rng(0).permutation(d), np.repeat([1.0, 3], d // 2)
    precision = sparse.csr_array(steps.T @ steps)[order][:, order] / (1 - rho**2)
    problem = OrthantProblem.from_precision(precision, upper=upper[order])
    truth = exact.ar1(d, rho, upper=upper).log_prob
    assert QuadratureEstimator().estimate(problem).log_prob == pytest.approx(truth, abs=1e-6)
    assert_agrees(estimator.estimate(problem), truth, 0.02)
    paths = draws_of(problem, 200)[:, order.argsort()]
    assert np.corrcoef(paths[:, -2], paths[:, -1])[0, 1] > 0.65 and (paths <= upper).all()


@pytest.mark.parametrize(("limit", "df"), [(1.5, None), (-12, None), (2, 4)])
def test_rotated_factors_match_their_blocks(limit, df):
    loading = np.repeat([0.995, 0.6], 150)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    table = linalg.block_diag(*[loading[:, None]] * 3) @ rotation
    problem = OrthantProblem.from_factors(table, np.tile(1 - loading**2, 3), upper=limit, df=df)
    truth = exact.blocks([exact.Factor(loading, -np.inf, limit, 3)], df)
    assert_agrees(estimator.estimate(problem), truth.log_prob, 0.005)


def test_a_scale_pilot_that_dies_out_is_not_believed():
    """Tighter limits come long after their places were drawn, and can kill every particle."""
    loading, lower, upper = 0.999, np.repeat([-0.68, -0.28], [12, 13]), 0.56
    points = np.repeat(np.indices((4, 4)).reshape(2, -1).T, 25, axis=0)
    problem = OrthantProblem.from_kernel(
        loading**2 * RBF(0.02), points, np.tile(lower, 16), upper, df=1.8, nugget=1 - loading**2
    )
    truth = exact.blocks([exact.Factor(np.full(25, loading), lower, upper, 16)], 1.8)
    assert_agrees(estimator.estimate(problem), truth.log_prob, 0.05)


def small_problems(lower, upper, df):
    loadings = np.random.default_rng(0).normal(0.4, 0.4, (16, 2))
    star = sparse.eye(16, format="lil")
    star[0, 1:] = star[1:, 0] = 0.22
    return {
        "kernel": OrthantProblem.from_kernel(
            Matern(0.8), POINTS[:16], lower, upper, df=df, n_neighbors=11, nugget=0.1
        ),
        "precision": OrthantProblem.from_precision(star, lower, upper, df=df),
        "factors": OrthantProblem.from_factors(loadings, 0.3, lower, upper, df=df),
    }


@pytest.mark.parametrize("kind", ["kernel", "precision", "factors"])
@pytest.mark.parametrize(
    ("df", "method"), [(None, "smc"), (None, "auto"), (5, "smc"), (5, "gibbs")]
)
def test_draws_given_observed_values(always_sparse, kind, df, method):
    """Against rejection from the conditional law, which is again normal or Student."""
    known, values = np.arange(16) % 4 == 1, np.array([0.9, 0.2, 1.4, 0.6])
    lower, upper = np.full(16, -np.inf), np.full(16, 1.2)
    lower[known] = upper[known] = values
    problem = small_problems(lower, upper, df)[kind]
    assert problem._event().gaussian.is_field
    cov = Matern(0.8)(POINTS[:16]) + 0.1 * np.eye(16) if kind == "kernel" else cov_of(problem)
    slopes = np.linalg.solve(cov[known][:, known], cov[known][:, ~known]).T
    rest = cov[~known][:, ~known] - slopes @ cov[known][:, ~known]
    if df:
        rest *= (df + values @ np.linalg.solve(cov[known][:, known], values)) / (df + 4)
    given = OrthantProblem(rest, upper=1.2, mean=slopes @ values, df=df and df + 4)
    draws = draws_of(problem, 6000, method=method, n_moves=8 if method == "gibbs" else "auto")
    assert (draws[:, known] == values).all()
    others = reject(given, 150_000, np.random.default_rng(0))
    assert_same_moments(draws[:, ~known], others, inflation=6 if method == "gibbs" else 2)


@pytest.mark.parametrize("n_moves", ["auto", 1])
def test_sweeps_part_the_draws_of_a_wide_field(n_moves):
    """Few particles leave one ancestor, whose early regions all the draws would share."""
    tile = lattice(6, 0.1)
    problem = OrthantProblem.from_precision(sparse.block_diag([lattice(40, 0.1), tile]), -0.5)
    sampler = TruncatedMVTSampler(tilt=None, n_particles=64, n_moves=n_moves, random_state=0)
    sampler.fit(problem)
    draws = sampler.sample(200)
    alone = draws_of(OrthantProblem(np.linalg.inv(tile.toarray()), -0.5), 5000, method="exact")
    assert_same_moments(draws[:, -36:], alone)
    # Two independent samples' means differ by this variance. With two sweeps it is about threefold.
    gaps = draws.mean(axis=0) - sampler.sample(200).mean(axis=0)
    assert np.mean(gaps**2 / (2 * draws.var(axis=0) / 200)) < 1.4


@pytest.mark.parametrize("kind", ["kernel", "precision"])
def test_the_density_is_that_of_the_matrix(kind):
    problem = OrthantProblem.from_precision(lattice(7, 0.1, n_axes=3))
    if kind == "kernel":
        problem = OrthantProblem.from_kernel(KERNEL + WhiteKernel(0.2), POINTS)
    sampler = TruncatedMVTSampler(random_state=0).fit(problem)
    x = sampler.sample(3)
    expected = stats.multivariate_normal.logpdf(x, cov=cov_of(problem))
    np.testing.assert_allclose(sampler.logpdf(x), expected, rtol=1e-8)


def test_a_batch_of_limits_and_labelled_points():
    names = [f"site {k}" for k in range(300)]
    table, upper = pd.DataFrame(POINTS, names), pd.Series(np.linspace(1.5, 3, 300), names)
    one = estimator.estimate(OrthantProblem.from_kernel(KERNEL, table, upper=upper[::-1]))
    batch = OrthantProblem.from_kernel(KERNEL, POINTS, upper=[upper + 9, upper, upper - 1])
    assert estimator.estimate(batch).log_prob[1] == pytest.approx(one.log_prob, abs=1e-4)


@pytest.mark.parametrize("df", [None, 4])
def test_a_batch_whose_rows_take_different_routes(df):
    upper = np.outer([0.5, 2, 9, np.inf], np.ones(300))
    batch = estimator.estimate_complement(
        OrthantProblem.from_kernel(KERNEL, POINTS, upper=upper, df=df)
    )
    alone = estimator.estimate_complement(
        [OrthantProblem.from_kernel(KERNEL, POINTS, upper=row, df=df) for row in upper[:3]]
    )
    errors = np.hypot(batch.std_error[:3], alone.std_error)
    assert (
        np.abs(batch.log_prob[:3] - alone.log_prob) < 4.8 * errors
    ).all() and errors.max() < 0.02
    assert batch.prob[3] == 0


def test_the_approximation_is_reported():
    good = OrthantProblem.from_kernel(KERNEL, POINTS)
    assert 0 < good.approximation_error <= np.abs(cov_of(good) - KERNEL(POINTS)).max() < 0.02
    with pytest.warns(UserWarning, match="Raise n_neighbors"):
        assert OrthantProblem.from_kernel(KERNEL, POINTS, n_neighbors=2).approximation_error > 0.1


def test_a_kernel_is_asked_only_about_the_points_given():
    cov, indices = KERNEL(POINTS[:40]), np.column_stack([np.arange(40), np.arange(40) % 7])

    def lookup(first, second):
        assert (first == indices[first[:, 0].astype(int)]).all()
        return cov[np.ix_(first[:, 0].astype(int), second[:, 0].astype(int))]

    problem = OrthantProblem.from_kernel(lookup, indices, n_neighbors=39)
    np.testing.assert_allclose(cov_of(problem), cov, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kernel": Matern}, "kernel must be a scikit-learn kernel"),
        ({"kernel": np.eye(300)}, "kernel must be a scikit-learn kernel"),
        ({"kernel": lambda x: x}, "kernel must be a scikit-learn kernel"),
        ({"kernel": lambda x, y: x @ y[0]}, "must return a matrix"),
        ({"kernel": lambda x, y: np.nan * (x @ y.T)}, "NaN"),
        ({"kernel": lambda x, y: x[:, :1] + 0 * y[:, 0] + 1}, "not symmetric"),
        ({"kernel": lambda x, y: -RBF()(x, y)}, "negative variance"),
        ({"kernel": lambda x, y: 1.0 * (RBF()(x, y) > 0.9)}, "not positive definite"),
        ({"kernel": DotProduct(0), "points": np.arange(5)}, r"points\[0\] no variance"),
        ({"points": [[0, np.nan]]}, r"points\[0, 1\] is NaN"),
        ({"points": np.zeros((0, 2))}, "points must be"),
        ({"points": np.zeros((2, 2, 2))}, "points must be"),
        ({"n_neighbors": 0}, "n_neighbors must be a positive integer"),
        ({"nugget": -1}, "nugget.* is negative"),
        ({"nugget": [1, 2]}, "nugget"),
        ({"upper": [1, 2]}, "upper"),
    ],
)
def test_bad_input_to_a_kernel(change, message):
    with pytest.raises(ValueError, match=message):
        OrthantProblem.from_kernel(**{"kernel": KERNEL, "points": POINTS} | change)


@pytest.mark.parametrize("shift", [0, -0.1])
def test_an_intrinsic_or_indefinite_precision_is_refused(shift):
    links = lattice(7, 0.0, n_axes=3)
    precision = links - sparse.diags(links.sum(axis=1) - shift)
    with pytest.raises(ValueError, match="not positive definite"):
        OrthantProblem.from_precision(precision)


def test_requests_too_large_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**8)
    with pytest.raises(MemoryError, match="fill-in"):
        OrthantProblem.from_precision(lattice(24, 0.1, n_axes=3))
    ends = np.random.default_rng(0).integers(20_000, size=(2, 60_000))
    tangle = sparse.coo_array((np.ones(60_000), ends), shape=(20_000, 20_000))
    with pytest.raises(MemoryError, match="fill-in"):
        OrthantProblem.from_precision(tangle + tangle.T + 30 * sparse.eye(20_000))
    with pytest.raises(MemoryError, match="n_neighbors=1000"):
        OrthantProblem.from_kernel(KERNEL, np.arange(2000), n_neighbors=1000)
    with pytest.raises(MemoryError, match="n_particles"):
        SMCEstimator(n_particles=2**17).estimate(OrthantProblem.from_kernel(KERNEL, POINTS, 0))
