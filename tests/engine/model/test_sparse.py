"""The sparse Gaussian on graphs of every shape, against its dense matrix and exact answers."""

from dataclasses import replace

import exact
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_same_moments, reject
from scipy import stats

from orthantsk import OrthantProblem
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.gaussians.sparse.graph import Graph
from orthantsk._engine.model.gaussians.sparse.stored import from_band
from orthantsk._engine.sampling.weighted import weighted_particles
from orthantsk._engine.settings import DEFAULT_SMC
from orthantsk._engine.tasks.draws import EventSampler
from orthantsk._engine.tasks.estimate import evaluate
from orthantsk._runtime.workers import Workers, numerics


def from_links(links, noise, coordinates=None):
    """x = links @ x + noise * normal, on the closure of the graph of `links`."""
    pattern = links != 0
    for k in reversed(range(len(links))):
        parents = np.flatnonzero(pattern[k])
        pattern[np.ix_(parents, parents)] |= np.tri(len(parents), k=-1, dtype=bool)
    graph = Graph(
        starts=np.append(0, pattern.sum(axis=1)).cumsum(dtype=np.intp),
        parents=np.nonzero(pattern)[1].astype(np.int32),
        coordinates=coordinates,
    )
    root = np.linalg.inv(np.eye(len(links)) - links) * noise
    return Autoregression(graph=graph, coef=links[pattern][None], noise=noise[None]), root @ root.T


def random_links(rng, d, density):
    return np.tril(rng.normal(0, 0.6, (d, d)) * (rng.random((d, d)) < density), -1)


def event_on(gaussian, problem):
    return replace(problem._event(), gaussian=Sparse(gaussian))


@given(st.integers(0, 10**6), st.integers(1, 14), st.sampled_from([0, 0.1, 0.3, 1]))
def test_its_algebra_matches_the_dense_matrix(seed, d, density):
    rng = np.random.default_rng(seed)
    gaussian, cov = from_links(random_links(rng, d, density), rng.uniform(0.5, 2, d))
    tau, x = rng.exponential(size=d), rng.standard_normal(d)
    posterior, tilted = np.linalg.inv(np.linalg.inv(cov) + np.diag(tau)), gaussian.tilted(tau[None])
    np.testing.assert_allclose(Sparse(gaussian).matrices("")[0], cov, atol=1e-10)
    np.testing.assert_allclose(tilted.marginal_variances()[0], np.diag(posterior))
    np.testing.assert_allclose(tilted.times(x[None])[0], posterior @ x, atol=1e-10)
    whitening = gaussian.innovations().toarray()
    np.testing.assert_allclose(whitening @ cov @ whitening.T, np.eye(d), atol=1e-8)
    cut = (d + 1) // 2
    rows = gaussian.precision_rows(0, np.arange(cut), cut).toarray()
    np.testing.assert_allclose(rows[:, :cut], np.linalg.inv(cov[:cut, :cut]), atol=1e-7)


@pytest.mark.parametrize("reach", [1, 3, 11])
def test_a_band_is_one_case(reach):
    rng, d = np.random.default_rng(reach), 9
    links, noise = np.triu(random_links(rng, d, 1), -reach), rng.uniform(0.5, 2, d)
    band = [[*np.pad(links[k], (reach, 0))[k : k + reach], noise[k]] for k in range(d)]
    gaussian = from_band(np.array(band))
    np.testing.assert_allclose(Sparse(gaussian).matrices("")[0], from_links(links, noise)[1])
    assert gaussian.graph.slots().max() + 1 == min(reach, d - 1)


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize(("limit", "complement"), [(-0.5, False), (8.0, True)])
def test_a_latent_factor(instruction_set, df, limit, complement):
    loading, links = np.linspace(-0.5, 0.9, 40), np.zeros((41, 41))
    links[1:, 0] = loading
    gaussian, cov = from_links(links, np.r_[1, np.sqrt(1 - loading**2)], np.arange(1, 41))
    assert gaussian.graph.slots().max() == 1
    event = event_on(gaussian, OrthantProblem(cov[1:, 1:], upper=limit, df=df))
    with numerics():
        found = evaluate(event, replace(DEFAULT_SMC, complement=complement), 0, Workers())[0]
    truth = exact.one_factor(loading, upper=limit, df=df)
    truth = truth.log_complement if complement else truth.log_prob
    assert abs(found.log_prob[0] - truth) < 4.8 * found.std_error[0] < 0.03


@pytest.mark.parametrize("df", [None, 5])
def test_draws_and_density_on_a_graph_with_latent_nodes(df):
    rng, shown = np.random.default_rng(2), np.array([8, 2, 3, 5, 6, 9])
    gaussian, cov = from_links(random_links(rng, 10, 0.25), rng.uniform(0.5, 1, 10), shown)
    problem = OrthantProblem(cov[np.ix_(shown, shown)], -0.5, mean=np.linspace(0, 0.3, 6), df=df)
    event, others = event_on(gaussian, problem), reject(problem, 300_000, rng)
    # Resampling at every step, so that the paths are traced back through each.
    settings = replace(DEFAULT_SMC, tilt=None, ess_threshold=1.0)
    with numerics():
        draws = EventSampler(event, "smc", settings, 0, Workers().poll).draw(5000, 1, Workers())
        particles, weights = weighted_particles(event, settings, 0, Workers())
    assert_same_moments(draws, others, inflation=2)
    assert_same_moments(particles[rng.choice(len(weights), 2000, p=weights)], others, inflation=2)

    distance, log_volume, rank = Sparse(gaussian).distances(draws[:3])
    log_density = -distance / 2 - log_volume - rank * np.log(2 * np.pi) / 2
    np.testing.assert_allclose(
        log_density, stats.multivariate_normal.logpdf(draws[:3], cov=problem.cov)
    )
