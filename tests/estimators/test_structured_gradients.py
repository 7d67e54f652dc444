"""Derivatives in the arguments of a chain, factors, a sparse precision and a kernel."""

import pickle
import warnings
from functools import partial

import numpy as np
import pytest
from scipy import sparse, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from orthantsk import AutoEstimator, OrthantProblem, QuadratureEstimator, SMCEstimator
from orthantsk._engine import tuning
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse

EXACT = QuadratureEstimator()
LAWS = {"normal": {}, "student": {"df": 2.5}, "tiny df": {"df": 0.3}}


def markov(rng, d):
    own = {"coef": rng.uniform(-0.8, 0.9, d), "scale": np.exp(rng.normal(0, 0.3, d))}
    return OrthantProblem.from_markov, own


def factors(rng, d, rank=1):
    own = {"loadings": rng.normal(0, 0.6, (d, rank)), "noise": np.exp(rng.normal(0, 0.3, d))}
    return OrthantProblem.from_factors, own


def tridiagonal(rng, d):
    links = rng.uniform(-0.9, 0.9, d - 1)
    matrix = sparse.diags_array([links, 2 + rng.random(d), links], offsets=[-1, 0, 1]).tocsr()
    order = rng.permutation(d)
    return OrthantProblem.from_precision, {"precision": matrix[order][:, order].tocsr()}


def lattice(side, nugget=0.5):
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line) + nugget * sparse.eye_array(side**2))


def box(rng, kind, d):
    z = rng.normal(size=d)
    lower, upper = {
        "two-sided": (0.3 * z - 1, 0.3 * z + 1.5),
        "tail": (5 + z, np.inf),
        "narrow": (z, z + 10 ** rng.uniform(-8, 0, d)),
        "likely": (-np.inf, 3 + 0.2 * z),
        "near one": (-14 - np.abs(z), 12 + np.abs(z)),
    }[kind]
    free = np.arange(d) % 5 == 3
    return {"lower": np.where(free, -np.inf, lower), "upper": np.where(free, np.inf, upper)}


def direction(rng, value):
    if not sparse.issparse(value):
        return rng.normal(size=np.shape(value))
    change = value.copy()
    change.data = rng.normal(size=value.nnz)
    return change + change.T


def slope(function, step=1e-4):
    """At 0, by a central difference of the fourth order."""
    near, far = (function(k * step) - function(-k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def assert_matches_differences(make, arguments, names, rng, estimator=EXACT):
    found = estimator.gradient(make(**arguments), wrt=names)
    assert found.reliable
    for name in names:
        change, value = direction(rng, arguments[name]), found.derivatives[name]

        def log_prob(step, name=name, change=change):
            moved = arguments | {name: arguments[name] + step * change}
            return estimator.estimate(make(**moved)).log_prob

        size, error = ((abs(x) * abs(change)).sum() for x in (value, found.std_errors[name]))
        assert abs((value * change).sum() - slope(log_prob)) <= error + 1e-7 * size
        assert error <= 1e-3 * size


def flat(value):
    return value.data if sparse.issparse(value) else np.ravel(value)


def assert_calibrated(found, right, ceiling):
    """The errors have nine degrees of freedom, so a few of many misses are several errors large."""
    for name, value in found.derivatives.items():
        truth, error = flat(right.derivatives[name]), flat(found.std_errors[name])
        miss, both = flat(value) - truth, np.hypot(error, flat(right.std_errors[name]))
        assert (np.abs(miss) <= 8 * both).all(), name
        assert np.mean(np.abs(miss) > 3.5 * both) <= 0.03, name
        assert name == "df" or np.median(error) <= ceiling * np.abs(truth).max(), name


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kind", ["two-sided", "tail", "narrow", "near one"])
@pytest.mark.parametrize("model", [markov, factors, tridiagonal])
def test_exact_derivatives_match_differences(model, kind, law):
    rng = np.random.default_rng(len(kind) + len(law))
    make, own = model(rng, 6)
    arguments = own | LAWS[law] | box(rng, kind, 6) | {"mean": rng.normal(0, 0.1, 6)}
    names = [*own, *LAWS[law], "mean"] + ["lower" if kind == "tail" else "upper"] * (
        kind != "narrow"
    )
    assert_matches_differences(make, arguments, names, rng)


@pytest.mark.parametrize("kind", ["two-sided", "near one"])
@pytest.mark.parametrize(("rank", "d"), [(2, 150), (3, 8)])
def test_several_factors_match_differences(rank, d, kind):
    rng = np.random.default_rng(0)
    make, own = factors(rng, d, rank)
    assert_matches_differences(make, own | box(rng, kind, d), [*own, "upper"], rng)


@pytest.mark.parametrize("model", [markov, factors])
def test_a_mixing_law_matches_differences(model):
    rng = np.random.default_rng(0)
    make, own = model(rng, 4)
    arguments = own | box(rng, "two-sided", 4) | {"mixing": stats.lognorm(0.3)}
    assert_matches_differences(make, arguments, list(own), rng)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("model", [markov, factors, tridiagonal])
def test_the_smallest_problems_match_differences(model, d):
    rng = np.random.default_rng(d)
    make, own = model(rng, d)
    names = [name for name in own if (name, d) != ("coef", 1)]
    assert_matches_differences(make, own | box(rng, "two-sided", d) | {"df": 4.0}, names, rng)


@pytest.mark.parametrize("model", [markov, factors, tridiagonal])
def test_a_noncentral_student_matches_differences(model):
    rng = np.random.default_rng(0)
    make, own = model(rng, 3)
    arguments = own | box(rng, "two-sided", 3) | {"df": 4.0, "noncentrality": [0.5, 0, -1]}
    assert_matches_differences(make, arguments, [*own, "df"], rng)


def test_a_small_precision_of_any_pattern_matches_differences():
    rng = np.random.default_rng(0)
    arguments = {"precision": lattice(3), "upper": rng.normal(1, 0.3, 9)}
    assert_matches_differences(OrthantProblem.from_precision, arguments, list(arguments), rng)


def test_a_small_kernel_matches_differences():
    rng = np.random.default_rng(0)
    kernel, points = ConstantKernel(2) * RBF([0.3, 0.5]) + WhiteKernel(0.1), rng.random((6, 2))

    def make(theta, **others):
        return OrthantProblem.from_kernel(kernel.clone_with_theta(theta), points, **others)

    arguments = {"theta": kernel.theta, "nugget": rng.uniform(0.1, 0.2, 6), "upper": np.ones(6)}
    assert_matches_differences(make, arguments, list(arguments), rng)


@pytest.mark.parametrize(
    ("kind", "law"),
    [("two-sided", "normal"), ("tail", "normal"), ("narrow", "student"), ("likely", "normal"),
     ("near one", "normal"), ("near one", "student")],
)  # fmt: skip
@pytest.mark.parametrize("model", [markov, factors, tridiagonal])
def test_simulated_derivatives_are_within_their_errors(model, kind, law):
    rng, d = np.random.default_rng(1), tuning.LARGEST_THROUGH_MATRIX + 1
    make, own = model(rng, d)
    problem = make(**own, **box(rng, kind, d), **LAWS[law])
    names = [*own, *LAWS[law], "mean", "upper" if kind != "tail" else "lower"]
    found = SMCEstimator(random_state=0).gradient(problem, wrt=names)
    assert_calibrated(found, EXACT.gradient(problem, wrt=names), ceiling=0.15)


@pytest.mark.parametrize(
    ("side", "limits"), [(12, {"lower": 0}), (15, {"lower": 0}), (15, {"upper": 2.2})]
)
def test_a_lattice_with_stored_zeros_agrees_with_its_dense_precision(side, limits):
    entries = lattice(side).tocoo()
    rows, columns = np.append(entries.row, [0, 140, 5]), np.append(entries.col, [140, 0, 77])
    precision = sparse.csr_array((np.append(entries.data, [0, 0, 0]), (rows, columns)))
    precision.sort_indices()
    estimator = AutoEstimator(random_state=0)
    found = estimator.gradient(OrthantProblem.from_precision(precision, **limits), wrt="precision")
    dense = OrthantProblem.from_precision(precision.toarray(), **limits)
    right = estimator.gradient(dense, wrt="precision")
    value = found.derivatives["precision"]
    assert np.array_equal(value.indices, precision.indices) and value[0, 140] == value[140, 0] != 0
    for table in (right.derivatives, right.std_errors):
        table["precision"] = table["precision"][value.tocoo().coords]
    assert_calibrated(found, right, ceiling=0.05)


@pytest.mark.filterwarnings("ignore:.*(approximation|gradient is unreliable)")
@pytest.mark.parametrize(("nugget", "level"), [(0.0, 0.5), (0.002, -1.0), (0.3, 0.5), (0.3, 6.0)])
def test_vecchias_derivatives_match_differences_of_its_own_law(nugget, level):
    """With three limited points, the approximation's covariance gives an exact probability."""
    rng = np.random.default_rng(0)
    points = rng.random((220, 2))
    kernel = ConstantKernel(1.5) * Matern(0.3) + WhiteKernel(nugget / 2 + 1e-4)
    limited = np.argsort(np.linalg.norm(points - 0.5, axis=1))[[0, 3, 9]]
    upper = np.where(np.isin(np.arange(220), limited), level, np.inf)

    def make(theta=0.0, extra=0.0):
        moved = kernel.clone_with_theta(kernel.theta + theta)
        own = {"upper": upper, "nugget": nugget / 2 + 1e-4 + extra, "n_neighbors": 10}
        return OrthantProblem.from_kernel(moved, points, **own)

    def log_prob(**changes):
        cov = make(**changes)._event().gaussian.matrices("")[0][np.ix_(limited, limited)]
        return EXACT.estimate(cov, upper=level).log_prob

    found = AutoEstimator(random_state=0).gradient(make(), wrt=["theta", "nugget"])
    right = [slope(lambda x, one=one: log_prob(theta=x * one), 1e-5) for one in np.eye(3)]
    error = found.std_errors["theta"]
    assert (np.abs(found.derivatives["theta"] - right) < 4 * error).all()
    assert error.max() < 0.15 * np.abs(right).max()
    right = slope(lambda x: log_prob(extra=x * np.eye(220)[limited[0]]), 1e-6)
    value, error = (x["nugget"][limited[0]] for x in (found.derivatives, found.std_errors))
    assert abs(value - right) < 4 * error


@pytest.mark.parametrize("limits", [{"lower": 0}, {"lower": -1, "upper": 1}, {"upper": 4}])
def test_an_exponential_kernel_on_a_line_has_the_derivatives_of_its_chain(limits):
    """Vecchia's approximation is exact there, and enough limits bind for the particles to renew."""
    d, length = 400, 10.0
    coef = np.exp(-1 / length)
    scale = np.append(1, np.full(d - 1, np.sqrt(1 - coef**2)))
    chain = EXACT.gradient(OrthantProblem.from_markov(coef, scale, **limits), wrt=["coef", "scale"])
    in_coef, in_scale = chain.derivatives.values()
    at_unit_variance = in_coef.sum() - in_scale[1:].sum() * coef / scale[1]
    right = np.array([in_scale @ scale / 2, at_unit_variance * coef / length])

    kernel = ConstantKernel() * Matern(length, nu=0.5)
    problem = OrthantProblem.from_kernel(kernel, np.arange(d), n_neighbors=10, **limits)
    found = AutoEstimator(random_state=0).gradient(problem, wrt="theta")
    error = found.std_errors["theta"]
    assert (np.abs(found.derivatives["theta"] - right) < 4 * error).all()
    assert error.max() < 0.05 * np.abs(right).max()


def test_a_chain_that_is_singular_as_a_matrix_keeps_to_its_graph():
    problem = OrthantProblem.from_markov(30, np.ones(6), lower=-1, upper=1)
    found = SMCEstimator(random_state=0).gradient(problem, wrt=["coef", "scale"])
    assert_calibrated(found, EXACT.gradient(problem, wrt=["coef", "scale"]), ceiling=0.15)


def scattered(rng, d):
    kernel, points = ConstantKernel() * Matern(0.2) + WhiteKernel(0.2), rng.random((d, 2))

    def make(theta, **others):
        return OrthantProblem.from_kernel(kernel.clone_with_theta(theta), points, **others)

    return make, {"theta": kernel.theta, "nugget": np.full(d, 0.1)}


def grid(rng, d):
    return OrthantProblem.from_precision, {"precision": lattice(round(d**0.5))}


@pytest.mark.filterwarnings("ignore:.*approximation")
@pytest.mark.parametrize("is_frozen", [False, True])
@pytest.mark.parametrize(
    ("model", "d", "law"),
    [(markov, 49, {}), (markov, 49, {"df": 4.0}), (partial(factors, rank=5), 49, {}),
     (grid, 49, {"df": 4.0}), (scattered, 20, {}), (scattered, 205, {})],
)  # fmt: skip
def test_under_a_smooth_value_the_derivatives_are_its_own(model, d, law, is_frozen):
    rng = np.random.default_rng(0)
    make, own = model(rng, d)
    arguments = own | law | {"upper": rng.normal(1, 0.3, (2, d))}
    estimator = AutoEstimator(random_state=0, n_particles=128, smooth=not is_frozen)
    estimator = estimator.freeze(make(**arguments)) if is_frozen else estimator
    found = estimator.gradient(make(**arguments), wrt=[*own, *law])
    for name, values in found.derivatives.items():
        change = direction(rng, arguments[name])
        ahead, behind = (
            estimator.estimate(make(**arguments | {name: arguments[name] + x * change})).log_prob
            for x in (1e-6, -1e-6)
        )
        slopes = [(value * change).sum() for value in values]
        assert slopes == pytest.approx((ahead - behind) / 2e-6, rel=1e-5, abs=1e-6)


def test_equal_points_share_their_limits():
    points, kernel = np.array([0, 0.4, 0.4, 0.4, 1]), Matern(0.5)
    names = ["theta", "upper", "mean"]
    problem = OrthantProblem.from_kernel(kernel, points, upper=[1, 0.5, 0.5, 2, 1])
    found = EXACT.gradient(problem, wrt=names)
    distinct = OrthantProblem.from_kernel(kernel, points[[0, 1, 4]], upper=[1, 0.5, 1])
    right = EXACT.gradient(distinct, wrt=names)
    assert found.derivatives["theta"] == pytest.approx(right.derivatives["theta"])
    assert found.upper == pytest.approx(right.upper[[0, 1, 1, 1, 2]] * [1, 0.5, 0.5, 0, 1])
    assert found.mean == pytest.approx(-found.upper)
    with pytest.raises(ValueError, match="no derivative in nugget"):
        EXACT.gradient(problem, wrt="nugget")


@pytest.mark.parametrize("estimator", [EXACT, SMCEstimator(random_state=0, n_particles=256)])
@pytest.mark.parametrize("model", [markov, factors, tridiagonal])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_batch_is_its_problems_one_by_one(model, estimator):
    rng, d = np.random.default_rng(0), tuning.LARGEST_THROUGH_MATRIX + 1
    make, own = model(rng, d)
    upper, df = rng.normal(1, 0.3, (2, 1, d)), np.array([np.inf, 40])
    upper[1] = np.inf
    names = [*own, "upper", "df"]
    found = estimator.gradient(make(**own, upper=upper, df=df), wrt=names)
    single = estimator.gradient(make(**own, upper=upper[0, 0], df=40), wrt=names)
    for name in names:
        values = found.derivatives[name]
        assert values.shape == (2, 2) + (name != "precision") * np.shape(single.derivatives[name])
        assert flat(values[0, 1]) == pytest.approx(flat(single.derivatives[name]))
        assert not flat(values[1, 0]).any() and not flat(found.std_errors[name][1, 0]).any()
    assert found.derivatives["df"][0, 0] == 0


def test_each_derivative_has_the_shape_of_its_argument():
    vector = OrthantProblem.from_factors([0.5] * 5, 1, upper=1)
    found = EXACT.gradient(vector, wrt=["loadings", "noise"])
    assert [x.shape for x in found.derivatives.values()] == [(5,), (5,)] and found.mean is None
    chain = EXACT.gradient(OrthantProblem.from_markov(0.5, np.ones(5), upper=1), wrt="coef")
    assert chain.derivatives["coef"].shape == (5,) and chain.derivatives["coef"][0] == 0


def test_workers_change_nothing():
    problem = OrthantProblem.from_precision(lattice(8), lower=0)
    first, second = (
        AutoEstimator(random_state=0, n_jobs=n).gradient(problem, wrt="mean").mean for n in (1, 2)
    )
    assert np.array_equal(first, second)


@pytest.mark.filterwarnings("ignore:.*(Vecchia|gradient is unreliable)")
@pytest.mark.parametrize("case", ["chain of 500", "chain of 5,000", "kernel at 1,500 points"])
def test_a_large_gradient_forms_no_matrix(case, monkeypatch):
    monkeypatch.setattr(Sparse, "matrices", None)
    if "chain" in case:
        d = 500 if case == "chain of 500" else 5000
        problem, names = OrthantProblem.from_markov(0.7, np.ones(d), lower=0), ["coef", "scale"]
    else:
        points = np.random.default_rng(0).random((d := 1500, 2))
        problem = OrthantProblem.from_kernel(Matern(0.1), points, upper=2.5, nugget=0.1)
        names = ["theta", "nugget"]
    found = AutoEstimator(random_state=0, n_particles=256).gradient(problem, wrt=[*names, "mean"])
    assert found.mean.shape == (d,) and all(np.isfinite(x).all() for x in found.std_errors.values())


def test_few_draws_on_many_walls_come_with_a_warning():
    problem = OrthantProblem.from_markov(0.99, np.ones(2000), upper=45)
    with pytest.warns(ConvergenceWarning, match="gradient is unreliable"):
        found = SMCEstimator(random_state=0, n_particles=64).gradient(problem, wrt="upper")
    assert not found.reliable


class OwnKernel(RBF):
    def __call__(self, X, Y=None):
        return super().__call__(X, Y)


def test_a_kernel_without_derivatives_is_refused():
    points = np.linspace(0, 1, 210)
    plain = OrthantProblem.from_kernel(lambda x, y: RBF(0.3)(x, y), points[::50], upper=1)
    own = OrthantProblem.from_kernel(OwnKernel(0.3), points, upper=1, nugget=0.1)
    stored, estimator = pickle.loads(pickle.dumps(own)), AutoEstimator(n_particles=32)
    for problem, name in ((plain, "theta"), (stored, "theta"), (stored, "nugget")):
        with pytest.raises(ValueError, match=f"in {name} needs a scikit-learn kernel"):
            estimator.gradient(problem, wrt=name)
    with pytest.raises(ValueError, match="eval_gradient"):
        estimator.gradient(own, wrt="theta")
    with warnings.catch_warnings(action="error"):
        assert EXACT.gradient(plain, wrt="nugget").derivatives["nugget"].shape == (5,)


@pytest.mark.parametrize("model", [markov, factors, tridiagonal])
def test_equal_limits_have_no_derivative(model):
    make, own = model(np.random.default_rng(0), 50)
    with pytest.raises(ValueError, match="probability 0"):
        AutoEstimator().gradient(make(**own, lower=0, upper=np.arange(50.0)), wrt=list(own))


def test_the_quadrature_estimator_does_not_simulate():
    with pytest.raises(ValueError, match="QuadratureEstimator needs"):
        EXACT.gradient(OrthantProblem.from_precision(lattice(8), lower=0), wrt="precision")
