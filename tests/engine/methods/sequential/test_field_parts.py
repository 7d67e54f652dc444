"""The parts of a field's graph, factorisation and pass, against slow versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

from orthantsk import OrthantProblem
from orthantsk._engine.methods.sequential.planning.choice import plan_for
from orthantsk._engine.methods.sequential.planning.pilot import Reading
from orthantsk._engine.methods.sequential.planning.scale.fit import _Curves
from orthantsk._engine.model.gaussians.sparse.cholesky import Analysis
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.gaussians.sparse.stored import from_arrays
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.sampling.grow import grow
from orthantsk._engine.settings import Settings
from orthantsk._input.kernels import Kernel
from orthantsk._input.metric import isotropic
from orthantsk._input.neighbors import coarse_to_fine, nearest_earlier, region_by_region
from orthantsk._input.variables import Variables
from orthantsk._input.vecchia import regressions
from orthantsk._runtime.workers import numerics

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 70), st.integers(1, 4), st.integers(1, 9), st.booleans())
def test_order_and_neighbours(seed, d, n_features, n_neighbors, some_first):
    rng = np.random.default_rng(seed)
    points, first = rng.random((d, n_features)), rng.random(d) < 0.4 * some_first
    order, gaps = coarse_to_fine(points, first)
    assert sorted(order) == list(range(d)) and first[order[: first.sum()]].all()
    distance, pattern = (
        cdist(points[order], points[order]),
        nearest_earlier(points[order], n_neighbors),
    )
    for k in range(1, d):
        end = first.sum() if k < first.sum() else d
        assert gaps[k] == pytest.approx(distance[k:end, :k].min(axis=1).max())
        assert set(pattern[[k]].indices) == set(distance[k, :k].argsort()[:n_neighbors])
    local = region_by_region(points[order], pattern)
    assert sorted(local) == list(range(d)) and not sparse.triu(pattern[local][:, local]).nnz


@given(seeds, st.integers(1, 40), st.integers(1, 3), st.sampled_from([0, 1e-3, 0.3]), st.booleans())
def test_with_every_neighbour_it_is_exact(seed, d, n_features, white, some_first):
    rng = np.random.default_rng(seed)
    points = rng.random((d, n_features))[rng.integers(d, size=d)]  # many are equal
    kernel, nugget = 3 * Matern(0.4, nu=0.5), white * rng.integers(0, 3, d)
    kernel = kernel + WhiteKernel(0.1) if seed % 3 == 0 else kernel
    variables, variable = Variables.at(Kernel(kernel), points, nugget)
    first = rng.random(len(variables)) < 0.3 * some_first
    graph = regressions(variables, 50, first, all_latent=seed % 2 == 0).graph()
    cov = Sparse(from_arrays(graph)).matrices("")[0][np.ix_(variable, variable)]
    np.testing.assert_allclose(cov, kernel(points) + np.diag(nugget), atol=1e-6)
    assert graph["starts"].dtype == graph["coordinates"].dtype == np.intp


@given(seeds, st.integers(1, 60), st.sampled_from([0, 0.03, 0.1, 0.6]), st.booleans())
def test_any_precision_becomes_a_closed_graph(seed, d, density, has_hub):
    rng = np.random.default_rng(seed)
    links = rng.standard_normal((d, d)) * (rng.random((d, d)) < density)
    links[d // 2] += has_hub
    precision = links + links.T
    precision += np.diag(np.abs(precision).sum(axis=1) + 0.1)
    gaussian = from_arrays(Analysis.of(sparse.csr_array(precision)).factorise())
    np.testing.assert_allclose(
        Sparse(gaussian).matrices("")[0], np.linalg.inv(precision), atol=1e-10
    )
    variances = gaussian.marginal_variances()[0, gaussian.graph.coordinates]
    np.testing.assert_allclose(variances, np.diag(np.linalg.inv(precision)))


def test_a_hub_goes_first_and_brings_no_fill_in():
    d = 3000
    precision = sparse.lil_array(sparse.eye(d))
    precision[7, :] = precision[:, 7] = 0.01
    precision[7, 7] = 1
    analysis = Analysis.of(sparse.csr_array(precision))
    assert analysis.order[0] == 7 and analysis.counts.sum() == d - 1


@pytest.mark.parametrize("moved", [False, True])
def test_no_slot_is_reused_while_its_node_is_needed(moved):
    points = np.random.default_rng(0).random((400, 2))
    problem = OrthantProblem.from_kernel(Matern(0.02), points, n_neighbors=6, nugget=0.5)
    graph = from_arrays(problem._graph).graph
    slots, family = graph.slots(moved), np.eye(graph.size)
    family[graph.children(), graph.parents] = 1
    for cut in range(1, graph.size, 7):
        needed = np.flatnonzero(family[cut:, :cut].any(axis=0))
        if moved:
            needed = np.flatnonzero((family[:cut].T @ family[:cut])[needed].any(axis=0))
        assert len(set(slots[needed])) == len(needed)
    assert slots.max() < 0.7 * graph.size


@pytest.mark.parametrize("lengths", [(1e5, 0.1, 3), (2e5, 2e5, 2e5)])
def test_distance_follows_the_kernel(lengths):
    points = np.random.default_rng(0).random((500, 3)) * [1e6, 1, 5]
    weights = np.ptp(isotropic(Kernel(RBF(lengths)), points), axis=0) / np.ptp(points, axis=0)
    np.testing.assert_allclose(weights / weights[0], lengths[0] / np.array(lengths), rtol=0.05)


@pytest.mark.parametrize("threshold", [0, 0.9])
def test_the_misfit_is_that_of_the_whole_paths(instruction_set, threshold):
    """Also after resamplings and moves, which update it in parts."""
    points = np.random.default_rng(0).random((250, 2))
    problem = OrthantProblem.from_kernel(Matern(0.2), points, lower=0, nugget=0.05)
    settings = Settings(ess_threshold=threshold, move="gibbs", n_moves=1)
    with numerics():
        plan = plan_for(standardise(problem._event()).box, settings, lambda: None)
        paths, _, runs = grow(plan, settings, 0, 150, lambda: None)
    assert bool(runs.renewals) == bool(threshold)
    x, factor = paths.state[:, :150], plan.factor
    own, prior = (np.square(one.innovations() @ x) for one in (factor.gaussian, factor.prior))
    expected = (own - prior - plan.tau.T * x**2).sum(axis=0) / 2
    assert expected.std() > 1e-3
    np.testing.assert_allclose(paths.field.misfit, expected, atol=1e-8)


def test_a_failed_reading_of_the_scale_gets_the_others_line():
    scale = np.arange(1.0, 6)[None]
    reading = Reading(
        log_scale=np.log(scale),
        log_prob=np.array([[-900, -8, -700, -4, -3.0]]),
        noise=np.array([[np.inf, 0, np.inf, 0, 0]]),
        to_come=scale[:, :, None],
    )
    mended = _Curves.of(reading, 32, size=100)
    np.testing.assert_allclose(mended.log_prob, [[-10, -8, -5, -4, -3]])
    np.testing.assert_array_equal(mended.to_come[0, :, 0], [2, 2, 2, 4, 5])
