"""Partly observed chains, precisions, factors and kernels, and the conditional problem."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from exact.censored import conditional_law, random_limits
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.gaussian_process.kernels import Matern

from orthantsk import AutoEstimator, OrthantProblem, SMCEstimator
from orthantsk._input import process

INF = np.inf
AUTO = AutoEstimator(random_state=0)
FEW_CENSORED = (0.8, 0.04, 0.04, 0.04, 0.08)


def chain(rng, d):
    coef, scale = rng.uniform(-1.1, 1.1, d), rng.uniform(0.3, 2, d)
    root = np.linalg.inv((np.eye(d) - np.diag(coef[1:], -1)) / scale[:, None])
    return root @ root.T, OrthantProblem.from_markov, {"coef": coef, "scale": scale}


def factors(rng, d):
    loadings, noise = rng.normal(size=(d, 2)), rng.uniform(0.3, 2, d)
    arguments = {"loadings": loadings, "noise": noise}
    return loadings @ loadings.T + np.diag(noise), OrthantProblem.from_factors, arguments


def with_links(links):
    matrix = links + links.T
    matrix += np.diag(np.abs(matrix).sum(axis=1) + 0.3)
    arguments = {"precision": sparse.csr_array(matrix)}
    return np.linalg.inv(matrix), OrthantProblem.from_precision, arguments


def band(rng, d):
    return with_links(np.triu(np.tril(rng.normal(size=(d, d)), -1), -2))


def shuffled_band(rng, d):
    order = rng.permutation(d)
    return with_links(np.diag(rng.normal(size=d - 1), -1)[np.ix_(order, order)])


def field(rng, d):
    links = np.tril(rng.normal(size=(d, d)) * (rng.random((d, d)) < 3 / d), -1)
    links[1:, 0] = 0.2
    return with_links(links)


def kernel(rng, d):
    points, function = rng.random((d, 2)), 1.5 * Matern(0.3)
    nugget = rng.uniform(0.05, 0.1, d)
    build = partial(OrthantProblem.from_kernel, points=points)
    return function(points) + np.diag(nugget), build, {"kernel": function, "nugget": nugget}


STRUCTURES = [chain, factors, band, shuffled_band, field, kernel]


def random_case(structure, d, shape=(), shares=FEW_CENSORED, seed=0):
    rng = np.random.default_rng(seed)
    cov, build, arguments = structure(rng, d)
    mean = rng.normal(size=(*shape, d))
    values = mean + rng.normal(size=(*shape, d)) @ np.linalg.cholesky(cov).T
    lower, upper = random_limits(rng, values, shares)
    return cov, build, arguments, {"lower": lower, "upper": upper, "mean": mean}


def assert_agree(first, second, largest_error=0.01):
    error = np.hypot(first.std_error, second.std_error)
    assert (np.abs(first.log_prob - second.log_prob) <= 5 * error + 1e-10).all()
    assert (error < largest_error).all()


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(("d", "shape", "df"), [(2, (9,), 3), (30, (2, 3), None), (120, (), 4)])
def test_the_likelihood_is_that_of_the_matrix(structure, d, shape, df):
    cov, build, arguments, box = random_case(structure, d, shape)
    if shape:
        box["lower"][0], box["upper"][0] = -INF, np.where(np.arange(d) < 2, 1, INF)
        box["lower"][-1] = box["upper"][-1] = box["mean"][-1] + 0.1
    found = AUTO.estimate_censored(build(**arguments, **box, df=df))
    assert_agree(found, AUTO.estimate_censored(cov, df=df, **box))


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_row_ignores_the_others(structure):
    _, build, arguments, box = random_case(structure, 30, (12,))
    some = {name: x[::4] for name, x in box.items()}
    found, again = (AUTO.estimate_censored(build(**arguments, **x)) for x in (box, some))
    assert_allclose(found.log_prob[::4], again.log_prob, rtol=1e-12)


def covariance_of(problem):
    return problem._without_law().gaussian.matrices("A test")


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize("n_rows", [0, 2])
def test_the_conditional_problem_has_the_conditional_law(structure, df, n_rows):
    cov, build, arguments, box = random_case(structure, 30, shares=(0.5, 0.2, 0.1, 0.1, 0.1))
    means = box.pop("mean") + np.arange(max(n_rows, 1))[:, None]
    whole = build(**arguments, **box, mean=means if n_rows else means[0], df=df)
    rest = pickle.loads(pickle.dumps(whole.conditional()))
    assert rest.batch_shape == whole.batch_shape and rest.conditional() is rest
    assert (rest.cov is None) == (structure is not kernel and not (df and n_rows))
    for row, mean in enumerate(means):
        wanted = conditional_law(cov, **box, mean=mean, df=df)[1]
        assert_allclose(covariance_of(rest)[row if df else 0], wanted["cov"], atol=1e-9)
        assert_allclose(np.atleast_2d(rest.mean)[row], wanted["mean"], atol=1e-9)
        assert_array_equal([rest.lower, rest.upper], [wanted["lower"], wanted["upper"]])
        assert rest.df == wanted["df"]


def test_the_conditional_problem_keeps_labels_and_refuses_what_it_cannot_hold():
    cov = pd.DataFrame(np.eye(3) + 1, list("abc"), list("abc"))
    rest = OrthantProblem([cov.to_numpy()] * 2, [0, 1, 0], 1, df=[2, INF]).conditional()
    assert rest.cov.shape == (2, 2, 2) and rest.df.tolist() == [3, INF]
    assert OrthantProblem(cov, [0, 1, 0], 1).conditional()._labels == ["a", "c"]
    with pytest.raises(ValueError, match=r"problem\[1\] differ"):
        OrthantProblem(cov, [[0, 1, 0], [1, 0, 0]], 1).conditional()
    with pytest.raises(ValueError, match="no problem is left"):
        OrthantProblem(cov, 1, 1).conditional()


def test_a_long_random_walk_with_gaps_and_unequal_noise():
    rng = np.random.default_rng(0)
    scale = 10 ** rng.uniform(-6, 0, 100_000)
    walk, seen = np.cumsum(scale * rng.normal(size=len(scale))), rng.random(len(scale)) < 0.999
    problem = OrthantProblem.from_markov(1, scale, *np.where(seen, walk, [[-INF], [INF]]))
    starts = np.append(0, np.flatnonzero(seen)[:-1] + 1)
    steps, variances = np.diff(walk[seen], prepend=0), np.add.reduceat(scale**2, starts)
    found = AUTO.estimate_censored(problem)
    wanted = stats.norm.logpdf(steps, scale=np.sqrt(variances)).sum()
    assert abs(found.log_prob - wanted) <= found.std_error < 1e-3


def test_a_function_serves_as_a_kernel_until_it_changes_or_is_lost():
    length = [0.5]
    points, limits = np.array([0, 0.3, 1]), {"lower": [0.2, -INF, 1], "upper": [0.2, 0, 1]}
    problem = OrthantProblem.from_kernel(
        lambda x, y: np.exp(-abs(x - y.T) / length[0]), points, **limits
    )
    wanted = AUTO.estimate_censored(np.exp(-2 * abs(points[:, None] - points)), **limits)
    assert AUTO.estimate_censored(problem).log_prob == pytest.approx(wanted.log_prob)
    with pytest.raises(ValueError, match="needs the kernel"):
        AUTO.estimate_censored(pickle.loads(pickle.dumps(problem)))
    length[0] = 1
    with pytest.raises(ValueError, match="other covariances"):
        AUTO.estimate_censored(problem)


@pytest.mark.filterwarnings("ignore:With n_neighbors")
@pytest.mark.parametrize("df", [None, 5])
def test_beyond_the_exact_range_the_error_covers_the_approximation(df, monkeypatch):
    monkeypatch.setattr(process, "_EXACT_GIVEN_DATA", 100)
    cov, build, arguments, box = random_case(kernel, 400)
    exact = AUTO.estimate_censored(cov, **box, df=df)
    problem = build(**arguments, **box, df=df, n_neighbors=8)
    with pytest.warns(UserWarning, match="standard error includes"):
        found = AUTO.estimate_censored(problem)
    assert abs(found.log_prob - exact.log_prob) < found.std_error < 10


@pytest.mark.filterwarnings("ignore:With n_neighbors")
@pytest.mark.parametrize("df", [None, 5])
def test_a_large_kernel_gives_its_approximate_posterior(df, monkeypatch):
    monkeypatch.setattr(process, "_EXACT_GIVEN_DATA", 100)
    cov, build, arguments, box = random_case(kernel, 300)
    rest = build(**arguments, **box, df=df).conditional()
    wanted = conditional_law(cov, **box, df=df)[1]
    assert "n_neighbors=30" in repr(rest)
    assert_allclose(rest.mean, wanted["mean"], atol=1e-9)
    assert_allclose(covariance_of(rest)[0], wanted["cov"], atol=0.01 * wanted["cov"].max())


def moved(arguments, directions, step):
    result = dict(arguments)
    for name, direction in directions.items():
        if name == "theta":
            function = arguments["kernel"]
            result["kernel"] = function.clone_with_theta(function.theta + step * direction)
        else:
            result[name] = arguments[name] + step * direction
    return result


def directions_of(arguments, rng):
    """One for each argument, and one for the two limits together."""
    for name, value in arguments.items():
        if name == "kernel":
            yield {"theta": rng.normal(size=value.n_dims)}
        elif name == "precision":
            change = value.copy()
            change.data = rng.normal(size=value.nnz)
            yield {name: change + change.T}
        elif name == "lower":
            low, high = rng.normal(size=(2, *value.shape))
            yield {"lower": low, "upper": np.where(value == arguments["upper"], low, high)}
        elif name != "upper":
            yield {name: rng.normal(size=np.shape(value))}


def along(table, directions, n_rows, size=lambda x: x):
    """(n_rows,): the sum of each problem's derivatives times the directions."""
    total = np.zeros(n_rows)
    for name, direction in directions.items():
        if name == "precision":
            total += [(x * size(direction)).sum() for x in np.ravel([table[name]])]
        else:
            total += np.reshape(table[name] * size(direction), (n_rows, -1)).sum(axis=1)
    return total


def assert_matches_differences(build, arguments, estimator=AUTO, largest_error=1e-4, n_errors=3):
    everything = list(directions_of(arguments, np.random.default_rng(0)))
    names = [name for directions in everything for name in directions]
    found = estimator.gradient_censored(build(**arguments), wrt=names)
    assert_agree(found, AUTO.estimate_censored(build(**arguments)), largest_error)
    n_rows, step = np.size(found.log_prob), 1e-5
    for directions in everything:
        ends = [build(**moved(arguments, directions, x)) for x in (step, -step)]
        after, before = (AUTO.estimate_censored(x).log_prob for x in ends)
        slope, error = (
            np.ravel(after - before) / (2 * step),
            along(found.std_errors, directions, n_rows, abs),
        )
        miss = np.abs(along(found.derivatives, directions, n_rows) - slope)
        assert (miss <= n_errors * error + 1e-5 * (1 + np.abs(slope))).all(), list(directions)
        assert (error <= largest_error * (1 + np.abs(slope))).all(), list(directions)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(("d", "shape", "df"), [(2, (6,), 3.0), (24, (), None), (12, (5,), 4.0)])
def test_the_gradient_matches_finite_differences(structure, d, shape, df):
    _, build, arguments, box = random_case(structure, d, shape)
    if shape:
        box["lower"][0], box["upper"][0] = -INF, np.where(np.arange(d) < 2, 1, INF)
        box["lower"][-1] = box["upper"][-1] = box["mean"][-1] + 0.1
    # A row that observes nothing may be simulated.
    assert_matches_differences(
        build, arguments | box | ({"df": df} if df else {}), largest_error=0.1
    )


def test_a_stored_zero_of_a_precision_has_its_derivative():
    _, build, arguments, box = random_case(band, 8, shares=(0.5, 0.5, 0, 0, 0))
    full = sparse.csr_array(np.ones((8, 8)))
    full.data = arguments["precision"].toarray().ravel()
    problem = build(full, **box)
    found = AUTO.gradient_censored(problem, wrt="precision").derivatives["precision"]
    cov = np.linalg.inv(full.toarray())
    assert_allclose(found.toarray(), -cov @ AUTO.gradient_censored(problem).cov @ cov, atol=1e-7)


@pytest.mark.parametrize("structure", [chain, factors, shuffled_band])
@pytest.mark.parametrize("estimator", [AUTO, SMCEstimator(random_state=0)])
def test_the_gradient_along_a_graph(structure, estimator):
    _, build, arguments, box = random_case(structure, 100, (2,), (0.5, 0.2, 0.2, 0.05, 0.05))
    box |= {name: np.stack([x[0], np.roll(x[0], 1)]) for name, x in box.items()}
    assert_matches_differences(build, arguments | box, estimator, 1e-4 if estimator is AUTO else 9)


@pytest.mark.filterwarnings("ignore:With n_neighbors", "ignore:Vecchia")
@pytest.mark.parametrize(("most_exact", "largest_error"), [(100, 100), (3000, 1e-4)])
def test_the_gradient_of_a_larger_kernel(most_exact, largest_error, monkeypatch):
    """If it is approximated, the derivatives are those of the approximation."""
    monkeypatch.setattr(process, "_EXACT_GIVEN_DATA", most_exact)
    _, build, arguments, box = random_case(kernel, 130, shares=(0.85, 0.03, 0.02, 0, 0.1))
    build = partial(build, n_neighbors=10)
    assert_matches_differences(
        build, arguments | box | {"df": 4.0}, AUTO, largest_error, n_errors=0
    )


def test_the_error_in_theta_is_of_the_size_of_its_spread():
    _, build, arguments, box = random_case(kernel, 60, shares=(0.6, 0.2, 0.2, 0, 0))
    problem = build(**arguments, **box)
    runs = [SMCEstimator(random_state=i).gradient_censored(problem, wrt="theta") for i in range(8)]
    spread = np.std([run.derivatives["theta"] for run in runs], axis=0, ddof=1)
    assert (spread / 2 < runs[0].std_errors["theta"]).all()
    assert (runs[0].std_errors["theta"] < 20 * spread).all()
