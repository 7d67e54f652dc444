"""The expectation propagation of dependent models, and its sparse factorisation."""

import exact
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from orthantsk._engine.methods.propagation.dense import DensePrior
from orthantsk._engine.methods.propagation.sites import propagate
from orthantsk._engine.methods.propagation.sparse import Precision, SparsePattern, SparsePrior
from orthantsk._engine.model.box import SingularError


def random_precision(rng, size, density):
    root = rng.standard_normal((size, size)) * (rng.random((size, size)) < density)
    return root @ root.T + np.eye(size)


def sparse_prior(precision, members, loadings, noise=1.0):
    links = sparse.coo_array(precision)
    factored = Precision(SparsePattern(members, links), links.data)
    return SparsePrior(precision=factored, loadings=loadings, noise=noise)


def random_limits(rng, size):
    cuts = np.array([-np.inf, -0.5, 0.4, np.inf])
    level = rng.integers(3, size=size)
    return cuts[level], cuts[level + 1]


@given(st.integers(0, 2**32), st.integers(1, 90), st.sampled_from([0, 0.01, 0.04, 0.5]))
def test_the_factor_agrees_with_dense_algebra(seed, size, density):
    rng = np.random.default_rng(seed)
    matrix, vector = random_precision(rng, size, density), rng.standard_normal(size)
    found = sparse_prior(matrix, rng.integers(size, size=(5, 1)), np.ones((5, 1))).precision
    inverse = np.linalg.inv(matrix)
    assert found.cholesky.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    np.testing.assert_allclose(found.cholesky.solve(vector), inverse @ vector, atol=1e-10)
    np.testing.assert_allclose(found.covariances(), inverse[matrix != 0], atol=1e-10)


@given(st.integers(0, 2**32))
def test_the_sites_match_under_a_vast_and_nearly_constant_kernel(seed):
    rng = np.random.default_rng(seed)
    points, is_above = rng.random(100), rng.random(100) < 0.5
    cov = 10 ** rng.uniform(3, 5) * np.exp(
        -np.square(points[:, None] - points) / 10 ** rng.uniform(-1, 2)
    )
    ends = np.where(is_above, 0, -np.inf), np.where(is_above, np.inf, 0)
    assert propagate(DensePrior(cov), *ends, None, 1e-4).converged


def test_an_indefinite_precision_is_refused():
    with pytest.raises(SingularError):
        sparse_prior(np.array([[1.0, 2], [2, 1]]), np.array([[0]]), np.ones((1, 1)))


def test_one_common_factor_against_its_integral():
    rng = np.random.default_rng(0)
    loadings, (lower, upper) = rng.normal(0, 1, 40), random_limits(rng, 40)
    unit = np.hypot(loadings, 1)
    truth = exact.one_factor(loadings / unit, lower / unit, upper / unit).log_prob
    for prior in (
        DensePrior(np.outer(loadings, loadings)),
        sparse_prior(np.eye(1), np.zeros((40, 1), int), loadings[:, None]),
    ):
        found = propagate(prior, lower, upper, None, 1e-8)
        assert found.converged and found.log_prob == pytest.approx(truth, abs=1e-3)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_the_sparse_derivatives_are_those_of_its_value(noise):
    rng = np.random.default_rng(1)
    matrix, (lower, upper) = random_precision(rng, 30, 0.05), random_limits(rng, 14)
    members, loadings = rng.permutation(30)[:28].reshape(14, 2), rng.normal(0, 2, (14, 2))
    bend = (matrix != 0) * random_precision(rng, 30, 0.5) / 20
    turn, shift, widen = rng.normal(size=(14, 2)), rng.normal(size=14), rng.normal(size=14)

    def at(t):
        prior = sparse_prior(matrix + t * bend, members, loadings + t * turn, noise)
        return propagate(prior, lower - t * shift, upper + t * (widen - shift), None, 1e-10)

    found = at(0)
    slope = found.posterior.grad_precision() @ bend[matrix != 0] + found.grad_upper @ widen
    slope += np.vdot(found.posterior.grad_loadings(), turn) + found.grad_mean @ shift
    assert slope == pytest.approx((at(1e-5).log_prob - at(-1e-5).log_prob) / 2e-5, abs=1e-6)


@pytest.mark.parametrize("amplitude", [1e-6, 1, 1e5])
def test_the_dense_derivative_is_that_of_its_value(amplitude):
    points = np.linspace(0, 1, 60)
    cov = amplitude * np.exp(-np.square(points[:, None] - points) / 0.1)
    lower, upper = np.where(points > 0.4, 0, -np.inf), np.where(points > 0.4, np.inf, 0)
    below, found, above = (
        propagate(DensePrior(cov * np.exp(t)), lower, upper, None, 1e-6) for t in (-0.01, 0, 0.01)
    )
    difference = (above.log_prob - below.log_prob) / 0.02
    assert found.converged
    assert np.vdot(found.posterior.grad_cov(), cov) == pytest.approx(difference, 1e-3, 1e-5)
