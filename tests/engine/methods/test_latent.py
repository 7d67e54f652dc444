"""The sum over latent variables, against the dense problem that it stands for."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate as quadrature
from scipy import linalg, special

from orthantsk import SMCEstimator
from orthantsk._engine.tasks.likelihood import LatentBoxes, Settings, integrate, plan_for
from orthantsk._runtime.workers import numerics

SHAPES = [(5, 1, 1), (5, 1, 2), (6, 1, 3), (7, 1, 5), (3, 2, 1), (3, 3, 2)]


def random_boxes(rng, n_blocks, size, n_latents):
    """Two events, with every kind of interval and one coordinate without limits."""
    shape = 2, n_blocks, size
    root = rng.standard_normal((*shape, size + 2))
    cov = root @ root.swapaxes(2, 3) / (size + 2) + 0.3 * np.eye(size)
    lower, kind = rng.normal(-0.5, 1, shape), rng.integers(3, size=shape)
    upper = np.where(kind == 0, np.inf, lower + rng.uniform(0.3, 3, shape))
    lower[kind == 1] = -np.inf
    lower[0, 1, 0], upper[0, 1, 0] = -np.inf, np.inf
    cov[0, 1, 0, 1:] = cov[0, 1, 1:, 0] = 0
    loadings = rng.normal(0.2, 0.6, (*shape, n_latents))
    return LatentBoxes(loadings=loadings, cov=cov, lower=lower, upper=upper)


def terms(boxes, plan=None, n_particles=300, n_repeats=3):
    effort, units = Settings(n_particles=n_particles, n_repeats=n_repeats), np.arange(len(boxes))
    with numerics():
        plan = plan or plan_for(boxes, lambda: None)
        return integrate(boxes, plan, effort, 7, units, lambda: None), plan


@pytest.mark.parametrize("shape", SHAPES)
def test_the_value_is_that_of_the_dense_box(shape):
    boxes = random_boxes(np.random.default_rng(0), *shape)
    found = terms(boxes, n_particles=1024, n_repeats=10)[0]
    loadings = boxes.loadings.reshape(2, -1, shape[2])
    cov = loadings @ loadings.swapaxes(1, 2) + [linalg.block_diag(*own) for own in boxes.cov]
    limits = {"lower": boxes.lower.reshape(2, -1), "upper": boxes.upper.reshape(2, -1)}
    dense = SMCEstimator(n_particles=4096, random_state=0).estimate(cov, **limits)
    error = np.hypot(found.std_error, dense.std_error)
    assert (np.abs(found.log_prob - dense.log_prob) < 5 * error).all() and error.max() < 3e-3


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.sampled_from(SHAPES), st.integers(0, 2**32))
def test_the_slopes_are_exact_under_one_plan(shape, seed):
    rng = np.random.default_rng(seed)
    boxes = random_boxes(rng, *shape)
    found, plan = terms(boxes)
    shift, upper = rng.standard_normal((2, *boxes.lower.shape))
    loadings, cov = rng.standard_normal(boxes.loadings.shape), rng.standard_normal(boxes.cov.shape)
    cov = (cov + cov.swapaxes(2, 3)) * (boxes.cov != 0)

    def moved(step):
        changes = {"lower": shift, "upper": shift + upper, "loadings": loadings, "cov": cov}
        fields = {name: getattr(boxes, name) + step * change for name, change in changes.items()}
        return terms(replace(boxes, **fields), plan)[0].log_prob

    pairs = zip(
        (found.grad_shift, found.grad_upper, found.grad_loadings, found.grad_cov),
        (shift, upper, loadings, cov),
    )
    slope = sum((x * change).reshape(2, -1).sum(axis=1) for x, change in pairs)
    np.testing.assert_allclose((moved(1e-6) - moved(-1e-6)) / 2e-6, slope, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("n_rows", "deviation", "limit"),
    [(3, 0.01, 1), (2000, 1, 0), (30, 8, 0), (4, 25, 60), (9, 1, 40)],
)
def test_a_skewed_or_far_posterior(n_rows, deviation, limit):
    """Every row is above its limit, so the posterior is the prior, cut off by a cliff."""
    ones = np.ones((1, n_rows, 1))
    boxes = LatentBoxes(
        loadings=deviation * ones[..., None],
        cov=ones[..., None],
        lower=limit * ones,
        upper=np.inf * ones,
    )
    u = np.linspace(-12, 50, 200_001)
    log_density = n_rows * special.log_ndtr(deviation * u - limit) - u * u / 2
    density = np.exp(log_density - log_density.max())
    mass, first, second = (quadrature.trapezoid(density * u**k, u) for k in range(3))
    found = terms(boxes)[0]
    log_prob = log_density.max() + np.log(mass / np.sqrt(2 * np.pi))
    assert found.reliable and found.log_prob[0] == pytest.approx(log_prob, abs=1e-5)
    assert found.mean.item() == pytest.approx(first / mass, abs=1e-4)
    assert found.covariance.item() == pytest.approx(second / mass - (first / mass) ** 2, rel=1e-3)
