import numpy as np
import pytest
from oracles import random_covariance
from scipy import stats

from orthantsk._kernels import dense
from orthantsk._kernels.ordering import explaining_orders, order_matrices, order_roots
from orthantsk._kernels.solver import cavity_variances


def slow_gibson(cov, lower, upper):
    cov, mean, left, order = cov.copy(), np.zeros(len(cov)), list(range(len(cov))), []
    while left:
        sd = np.sqrt(np.diag(cov)[left])
        a, b = (lower - mean)[left] / sd, (upper - mean)[left] / sd
        mass = stats.norm.sf(a) - stats.norm.sf(b)
        best = mass.argmin()
        order.append(left.pop(best))
        column = cov[order[-1]] / sd[best]
        mean += column * (stats.norm.pdf(a[best]) - stats.norm.pdf(b[best])) / mass[best]
        cov -= np.outer(column, column)
    return order


def limits(d, rng):
    lower = rng.normal(-1, 1, (1, d))
    upper = np.where(rng.random(d) < 0.5, lower + 2, np.inf)
    return lower, upper, upper - lower


@pytest.mark.parametrize("d", [1, 2, 9, 150])
def test_ordering_matches_a_slow_one(instruction_set, d):
    rng = np.random.default_rng(d)
    cov, box = random_covariance(d, rng) + np.eye(d), limits(d, rng)
    expected, preset = slow_gibson(cov, box[0][0], box[1][0]), rng.permutation(d)[None]
    order, factor, regular = order_matrices(cov[None], box, preset, np.array([True]), lambda: None)
    assert regular[0] and order[0].tolist() == expected
    np.testing.assert_allclose(
        factor[0], np.linalg.cholesky(cov[expected][:, expected]), atol=1e-12
    )


def test_singular_factor_is_a_staircase():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((12, 5))
    root[7] = -2 * root[2]
    order, factor, starts = order_roots(
        root[None].copy(), limits(12, rng), np.arange(12)[None], np.array([True]), None
    )
    np.testing.assert_allclose(
        factor[0] @ factor[0].T, (root @ root.T)[order[0]][:, order[0]], atol=1e-12
    )
    for step in range(5):
        assert factor[0, starts[0, step], step] > 0
        assert not factor[0, : starts[0, step], step].any()


@pytest.mark.parametrize("d", [1, 6, 25, 140])
def test_dense_sites_match_matrix_inverses(d):
    rng = np.random.default_rng(d)
    cov, tau = random_covariance(d, rng), 10 ** rng.uniform(-3, 3, d)
    posterior = np.linalg.inv(np.linalg.inv(cov) + np.diag(tau))
    cavity = cavity_variances(dense.DenseConditioner(cov[None]), tau[None])[0]
    np.testing.assert_allclose(1 / cavity + tau, 1 / np.diag(posterior), rtol=1e-7)
    factor = dense.tilt_factors(np.linalg.cholesky(cov)[None], tau[None], True)[0]
    expected = np.linalg.cholesky(posterior)
    np.testing.assert_allclose(factor, expected, atol=1e-9)


def slow_explaining_order(cov, tau):
    cov, left, order = np.linalg.inv(np.linalg.inv(cov) + np.diag(tau)), list(range(len(cov))), []
    while left:
        scores = (tau @ cov**2)[left] / np.diag(cov)[left]
        if np.count_nonzero(scores > scores.max() / 1.006) > 1:
            break  # a near tie, which the kernel settles by position
        order.append(left.pop(scores.argmax()))
        cov = cov - np.outer(cov[order[-1]], cov[order[-1]]) / cov[order[-1], order[-1]]
    return order


def test_explaining_order_matches_a_slow_one(instruction_set):
    rng, d = np.random.default_rng(0), 9
    cov, tau = random_covariance(d, rng) + np.eye(d), rng.exponential(size=d)
    singular = np.ones((d, d)) + np.diag(np.arange(d) > 1)
    prior = dense.DenseConditioner(np.array([cov, singular]))
    order, found = explaining_orders(prior, np.array([tau, tau]), np.ones((2, d)))
    expected = slow_explaining_order(cov, tau)
    assert found.tolist() == [True, False]
    assert len(expected) > 4 and order[0, : len(expected)].tolist() == expected
