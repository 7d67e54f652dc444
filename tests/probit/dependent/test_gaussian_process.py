"""The Gaussian-process classifier, against orthant probabilities by quadrature."""

import pickle

import numpy as np
import pytest
from dependent_cases import awkward
from scipy import optimize
from scipy.special import ndtr
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, DotProduct, ExpSineSquared, Matern, WhiteKernel
from sklearn.metrics import log_loss
from sklearn.preprocessing import scale

from orthantsk import AutoEstimator, GaussianProcessProbit, logcdf


def wavy(n, seed=0, n_features=1):
    rng = np.random.default_rng(seed)
    X = rng.random((n, n_features))
    return X, 1 * (2 * np.sin(8 * X).sum(axis=1) + rng.standard_normal(n) > 0)


def orthant(kernel, X, y):
    signs = 2 * y - 1
    return (kernel(X) + np.eye(len(y))) * np.outer(signs, signs)


def fixed(kernel, **options):
    return GaussianProcessProbit(kernel, optimizer=None, random_state=0, **options)


@pytest.mark.parametrize(
    "kernel", [25 * RBF(0.3), 4 * Matern(0.2) + WhiteKernel(0.5), 9 * DotProduct(0.5)]
)
def test_likelihood_and_predictions_are_orthant_probabilities(kernel):
    (X, y), new = wavy(7), np.array([[0.1], [0.5], [0.95], [3]])
    model = pickle.loads(pickle.dumps(fixed(kernel).fit(X, y)))
    marginal = logcdf(0, cov=orthant(kernel, X, y))
    assert model.log_marginal_likelihood_value_ == pytest.approx(marginal, abs=1e-6)
    joint = [logcdf(0, cov=orthant(kernel, np.vstack([X, x]), np.append(y, 1))) for x in new]
    expected = np.exp(np.array(joint) - marginal)
    np.testing.assert_allclose(model.predict_proba(new)[:, 1], expected, atol=0.003)
    draws = model.sample_latent(new, 20_000, 0)
    assert np.abs(ndtr(draws).mean(axis=0) - expected).max() < 4 * 0.5 / 20_000**0.5
    mean, variance = model.latent_mean_and_variance(new)
    assert (np.abs(draws.mean(axis=0) - mean) < 4 * np.sqrt(variance / 20_000)).all()
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.05)


def test_draws_are_joint():
    model = fixed(4 * RBF(0.3)).fit(*wavy(30))
    near, far = np.corrcoef(model.sample_latent([[5], [5.3], [9]], 5000, 0).T)[0, 1:]
    assert (near, far) == pytest.approx((np.exp(-0.5), 0), abs=4 / 5000**0.5)


def test_the_kernel_maximises_the_exact_likelihood():
    X, y = wavy(80)
    model = GaussianProcessProbit(1 * RBF(1), random_state=0).fit(X, y)

    def dense(theta):
        cov = orthant(model.kernel_.clone_with_theta(theta), X, y)
        return AutoEstimator(n_particles=4096, random_state=1).estimate(cov, upper=0).log_prob

    top = dense(model.kernel_.theta)
    assert abs(model.log_likelihood_ - top) < 4 * model.log_likelihood_error_ < 0.05
    for axis in np.linalg.cholesky(model.params_covariance_).T / 2:
        ahead, behind = dense(model.params_ + axis), dense(model.params_ - axis)
        assert abs(ahead - behind) < 0.15  # which is the distance from the top in standard errors
        assert 2 * top - ahead - behind == pytest.approx(1 / 4, rel=0.2)
    value, gradient = model.log_marginal_likelihood([0, -1], eval_gradient=True)
    slopes = [
        (dense(np.array([0, -1]) + x) - dense(np.array([0, -1]) - x)) / 0.1 for x in np.eye(2) / 20
    ]
    assert value == pytest.approx(dense(np.array([0, -1])), abs=0.02)
    np.testing.assert_allclose(gradient, slopes, rtol=0.03)
    assert model.summary().names == ["log(k1__constant_value)", "log(k2__length_scale)"]


def test_the_breast_cancer_reference():
    X, y = load_breast_cancer(return_X_y=True)
    model = fixed(16 * RBF(30**0.5)).fit(scale(X), y)
    assert abs(model.log_likelihood_ + 65.2328) < 4 * model.log_likelihood_error_ < 0.08


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_three_classes_are_each_fitted_against_the_rest():
    X, y = load_iris(return_X_y=True)
    model = GaussianProcessProbit(1 * RBF(1), random_state=0, n_jobs=2).fit(X[::2], y[::2])
    each = [
        GaussianProcessProbit(1 * RBF(1), random_state=0).fit(X[::2], y[::2] == k) for k in range(3)
    ]
    chances = np.column_stack([one.predict_proba(X)[:, 1] for one in each])
    np.testing.assert_allclose(model.predict_proba(X), chances / chances.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(model.kernel_.theta, np.ravel([one.kernel_.theta for one in each]))
    assert model.log_marginal_likelihood(model.kernel_.theta) == pytest.approx(
        model.log_likelihood_
    )
    assert model.sample_latent(X[:4], 2).shape == (2, 4, 3)
    peer = GaussianProcessClassifier(1 * RBF(1)).fit(X[::2], y[::2])
    assert log_loss(y[1::2], model.predict_proba(X[1::2])) < log_loss(
        y[1::2], peer.predict_proba(X[1::2])
    )


def test_vecchias_approximation_agrees_with_the_matrix():
    (X, y), new = wavy(900, n_features=2), np.random.default_rng(1).random((50, 2))
    dense, sparse = (
        GaussianProcessProbit(2 * Matern(0.3), n_neighbors=m, random_state=0).fit(X, y)
        for m in (None, 30)
    )
    assert (
        abs(sparse.log_likelihood_ - dense.log_likelihood_) < 3 * sparse.log_likelihood_error_ < 3
    )
    assert (np.abs(sparse.params_ - dense.params_) < 0.3 * dense.std_errors_).all()
    np.testing.assert_allclose(sparse.std_errors_, dense.std_errors_, rtol=0.3)
    np.testing.assert_allclose(sparse.predict_proba(new), dense.predict_proba(new), atol=0.03)


def test_restarts_and_a_callable_optimizer_reach_the_same_maximum():
    def without_gradient(objective, start, bounds):
        found = optimize.minimize(objective, start, (False,), "COBYLA", bounds=bounds, tol=0.01)
        return found.x, found.fun

    X, y = wavy(60)
    best = GaussianProcessProbit(1 * RBF(0.2), random_state=0).fit(X, y).log_likelihood_
    bounds = (1e-3, 10)
    for options, length in (
        ({"optimizer": without_gradient}, 0.5),
        ({"n_restarts_optimizer": 4}, 1.1e-3),
    ):
        model = GaussianProcessProbit(1 * RBF(length, bounds), random_state=0, **options)
        assert model.fit(X, y).log_likelihood_ == pytest.approx(best, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*ended at a bound")
def test_the_search_does_not_stop_beside_a_plateau():
    """One run of L-BFGS-B stops 1.5 below the maximum here, which a grid of dense boxes found."""
    assert awkward(3134)[1].fit().log_likelihood_ == pytest.approx(-91.65, abs=0.1)


def test_a_remote_class_keeps_its_digits():
    X = np.linspace(-1, 1, 40)[:, None]
    model = fixed(DotProduct(0.1)).fit(np.tile(X, (5, 1)), np.tile(X[:, 0] > 0, 5))
    far = model.predict_log_proba([[3.0], [-3.0]])
    assert -200 < far[0, 0] < -20 and far[0, 0] == pytest.approx(far[1, 1], rel=0.1)


def test_a_start_on_a_plateau_is_reported():
    X, y = wavy(60)
    with pytest.warns(ConvergenceWarning, match="flat in all the kernel's parameters"):
        GaussianProcessProbit(1 * RBF(1), random_state=0).fit(1e8 * X, y)


def test_a_parameter_at_its_bound_is_reported():
    with pytest.warns(ConvergenceWarning, match=r"log\(k2__length_scale\) ended at a bound"):
        model = GaussianProcessProbit(1 * RBF(0.01, (0.001, 0.02)), random_state=0).fit(*wavy(60))
    assert np.isfinite(model.std_errors_).tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "rbf"}, "kernel must be"),
        ({"kernel": 100 * ExpSineSquared(0.3, 0.2)}, "not positive semi"),
        ({"kernel": 100 * ExpSineSquared(0.3, 0.2), "optimizer": None}, "not positive semi"),
        ({"kernel": RBF([1, 1, 1])}, "same number of dimensions"),
        ({"optimizer": "adam"}, "optimizer must be"),
        ({"multi_class": "one_vs_one"}, "multi_class must be"),
        ({"n_restarts_optimizer": -1}, "n_restarts_optimizer must be"),
        ({"n_neighbors": 0}, "n_neighbors must be"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        GaussianProcessProbit(**options).fit(*wavy(60, n_features=2))
