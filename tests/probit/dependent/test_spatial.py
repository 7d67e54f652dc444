"""The spatial probit, against dense algebra."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.special import ndtr
from sklearn.exceptions import ConvergenceWarning

from orthantsk import AutoEstimator, MultivariateProbit, SpatialProbit

KINDS = pytest.mark.parametrize("kind", ["lag", "error"])


def nearest(n, k=4, seed=0):
    """Asymmetric weights whose rows sum to 1, except that the first three units have none."""
    points = np.random.default_rng(seed).random((n, 2))
    weights = np.zeros((n, n))
    np.put_along_axis(weights, cKDTree(points).query(points, k + 1)[1][:, 1:], 1 / k, axis=1)
    weights[:3] = 0
    return weights


def law(kind, weights, X, params):
    """The utilities' mean and covariance."""
    spread = np.linalg.inv(np.eye(len(X)) - params[-1] * weights)
    own = params[0] + X @ params[1:-1]
    return spread @ own if kind == "lag" else own, spread @ spread.T


def simulated(kind, weights, rho=0.6, seed=0):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.standard_normal(len(weights)), rng.integers(2, size=len(weights))]
    return X, 1 * (
        rng.multivariate_normal(*law(kind, weights, X, np.array([0.2, 1, -0.5, rho]))) > 0
    )


def dense(kind, weights, X, y, params):
    mean, cov = law(kind, weights, X, params)
    ends = {"lower": np.where(y == 1, 0, -np.inf), "upper": np.where(y == 0, 0, np.inf)}
    return AutoEstimator(n_particles=2048, random_state=1).estimate(cov, mean=mean, **ends)


@KINDS
def test_the_fit_is_the_maximum_of_the_dense_boxes_probability(kind):
    weights = nearest(150)
    X, y = simulated(kind, weights)
    y = np.where(np.arange(150) % 10, y, np.nan)
    model = SpatialProbit(kind, random_state=0).fit(X, y, neighbors=sparse.csr_matrix(weights))
    top = dense(kind, weights, X, y, model.params_)
    error = np.hypot(top.std_error, model.log_likelihood_error_)
    assert abs(model.log_likelihood_ - top.log_prob) < 4 * error < 0.05
    assert model.log_likelihood(X, y) == pytest.approx([model.log_likelihood_])
    for axis in np.linalg.cholesky(model.params_covariance_).T / 2:
        ahead, behind = (
            dense(kind, weights, X, y, model.params_ + x).log_prob for x in (axis, -axis)
        )
        assert abs(ahead - behind) < 0.15  # which is the distance from the top in standard errors
        assert 2 * top.log_prob - ahead - behind == pytest.approx(1 / 4, rel=0.15)


@KINDS
def test_predictions_and_impacts(kind):
    weights = nearest(120)
    X, y = simulated(kind, weights)
    model = pickle.loads(pickle.dumps(SpatialProbit(kind, random_state=0).fit(X, y, weights)))

    def chances(X, params=model.params_):
        mean, cov = law(kind, weights, X, params)
        return ndtr(mean / np.sqrt(np.diag(cov)))

    def impacts(before, after, params=model.params_):
        units = np.eye(120, dtype=bool)[:, :, None]
        own = [
            chances(np.where(x, after, X), params) - chances(np.where(x, before, X), params)
            for x in units
        ]
        direct, total = (
            np.trace(own) / 120,
            np.mean(chances(after, params) - chances(before, params)),
        )
        return np.array([direct, total - direct, total])

    np.testing.assert_allclose(model.predict_proba(X)[:, 1], chances(X), atol=1e-12)
    found, step = model.impacts(discrete=True), np.array([5e-5, 0])
    assert found.names[:3] == ["x0[direct]", "x0[indirect]", "x0[total]"]
    ends = [np.c_[X[:, 0], np.full(120, level)] for level in (0, 1)]
    expected = np.r_[impacts(X - step, X + step) / 1e-4, impacts(*ends)]
    np.testing.assert_allclose(found.estimate, expected, atol=1e-7)
    axes = np.linalg.cholesky(model.params_covariance_).T
    changes = [impacts(*ends, model.params_ + 1e-3 * axis) - expected[3:] for axis in axes]
    np.testing.assert_allclose(
        found.std_error[3:], 1e3 * np.linalg.norm(changes, axis=0), 0.01, 1e-9
    )


def test_impacts_follow_the_variables_of_a_formula():
    weights = nearest(200)
    X, y = simulated("lag", weights)
    table = pd.DataFrame({"age": X[:, 0], "town": np.where(X[:, 1], "b", "a")})
    model = SpatialProbit(formula="age + I(age**2) + town").fit(table, y, weights)
    found = model.impacts().to_frame()["estimate"]

    def share(**changed):
        return model.predict_proba(table.assign(**changed))[:, 1].mean()

    assert found["age[total]"] == pytest.approx(
        (share(age=X[:, 0] + 1e-6) - share()) / 1e-6, rel=1e-4
    )
    assert found["town[T.b][total]"] == pytest.approx(share(town="b") - share(town="a"))


@KINDS
def test_draws_have_the_models_law(kind):
    block, X, params = nearest(8, 2), np.linspace(-1, 1, 8)[:, None], np.array([0.2, 1, -0.7])
    model = SpatialProbit.from_params([1], 0.2, -0.7, kind=kind)
    y = model.sample(np.tile(X, (5000, 1)), 0, sparse.kron(sparse.eye(5000), block)).reshape(-1, 8)
    mean, cov = law(kind, block, X, params)
    assert np.abs(y.mean(axis=0) - ndtr(mean / np.sqrt(np.diag(cov)))).max() < 4 * 0.5 / 5000**0.5


@pytest.mark.parametrize("n", [150, 300])  # the radius comes from all eigenvalues, or from one
def test_rho_stays_in_the_range_of_unscaled_weights(n):
    weights = 1.0 * (nearest(n) + nearest(n).T > 0)
    largest = 1 / np.linalg.eigvalsh(weights)[-1]
    X, y = simulated("lag", weights, rho=0.95 * largest)
    model = SpatialProbit(random_state=0).fit(X, y, weights)
    low, high = model.conf_int(0.9999)[-1]
    assert 0 < low < 0.95 * largest < high < largest
    with pytest.raises(ValueError, match="allow a size of at most"):
        model.predict(X, 3 * weights)


def test_regions_that_separate_the_outcomes_are_reported():
    weights = np.kron(np.eye(20), 1 - np.eye(5)) / 4
    with pytest.warns(ConvergenceWarning, match="barely determine rho"):
        model = SpatialProbit("error", random_state=0).fit(None, np.arange(100) // 5 % 2, weights)
    assert 0.9 < model.rho_ < 1 and np.isinf(model.std_errors_[-1])


def test_outcomes_that_the_neighbours_columns_separate_are_reported():
    weights, X = nearest(60), np.random.default_rng(0).standard_normal((60, 1))
    y = law("lag", weights, X, np.array([0, 1, 0.8]))[0] > 0
    with pytest.warns(ConvergenceWarning) as caught:
        assert np.isinf(SpatialProbit(random_state=0).fit(X, y, weights).std_errors_).all()
    assert any("Perfect separation" in str(one.message) for one in caught)


def test_a_graph_is_read_in_its_own_order():
    weights = nearest(60)
    X, y = simulated("lag", weights)
    graph = SimpleNamespace(sparse=sparse.csr_array(weights), unique_ids=range(60))
    by_graph, by_matrix = (SpatialProbit(random_state=0).fit(X, y, x) for x in (graph, weights))
    assert by_graph.rho_ == by_matrix.rho_
    with pytest.raises(ValueError, match="different orders"):
        SpatialProbit().fit(pd.DataFrame(X)[::-1], y[::-1], graph)


def test_without_neighbors_it_is_an_ordinary_probit():
    X, y = simulated("lag", nearest(80))
    with pytest.warns(UserWarning, match="no neighbors"):
        model = SpatialProbit().fit(X, y)
    plain = MultivariateProbit().fit(X, y)
    assert model.rho_ == 0 and model.log_likelihood_ == pytest.approx(plain.log_likelihood_)
    np.testing.assert_allclose(model.std_errors_, plain.std_errors_, rtol=0.01)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (nearest(39), "does not match the 40 rows"),
        (sparse.csr_array(np.ones((40, 41))), "does not match the 40 rows"),
        (nearest(40) + np.eye(40), "its own neighbour"),
        (sparse.csr_array((40, 40)), "no unit has a neighbour"),
        (sparse.csr_array(np.where(nearest(40), np.nan, 0)), "NaN"),
        ("rook", "neighbors"),
    ],
)
def test_bad_neighbors(weights, message):
    with pytest.raises(ValueError, match=message):
        SpatialProbit().fit(*simulated("lag", nearest(40)), weights)


def test_other_units_need_their_own_neighbors():
    X, y = simulated("lag", nearest(40))
    with pytest.raises(ValueError, match="pass neighbors"):
        SpatialProbit().fit(X, y, nearest(40)).predict(X[:5])
