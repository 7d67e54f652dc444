"""Each of a simulated gradient's routes, against exact derivatives or the plainest route."""

from unittest import mock

import numpy as np
import pytest
from exact_gradients import NAMES, factor_covariance, factor_gradient
from oracles import random_covariance
from scipy import stats

from orthantsk import AutoEstimator, OrthantProblem, SMCEstimator
from orthantsk._engine import streams
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.sequential.gradient import routes
from orthantsk._engine.methods.sequential.gradient.errors import (
    derivatives_along,
    quick_derivatives,
)
from orthantsk._engine.methods.sequential.gradient.pathwise import Differentiator, freeze
from orthantsk._engine.methods.simulation import face_routes
from orthantsk._engine.methods.simulation.face_moments import moment_derivatives
from orthantsk._engine.methods.simulation.faces import face_derivatives
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import table_of
from orthantsk._engine.settings import Settings
from orthantsk._runtime.workers import numerics

inf = np.inf


def job_of(problem, **options):
    settings = Settings(**options)
    keys = streams.spawn(0, range(settings.n_repeats))
    return Job(
        box=standardise(problem._event()).box, settings=settings, keys=keys, poll=lambda: None
    )


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize(
    ("d", "n_particles", "n_repeats"), [(4, 1024, 4), (9, 1100, 2), (30, 37, 20), (150, 64, 4)]
)
def test_one_run_in_singles_gives_what_one_in_doubles_does(
    instruction_set, d, n_particles, n_repeats, df
):
    rng = np.random.default_rng(d)
    lower = rng.normal(-2, 1, d)
    upper = np.where(np.arange(d) % 3, inf, lower + 4)
    problem = OrthantProblem(random_covariance(d, rng) + np.eye(d), lower, upper, df=df)
    job = job_of(problem, n_particles=n_particles, n_repeats=n_repeats)
    with numerics():
        ready = Differentiator(job.box, freeze(job.box, job.settings, job.poll), job.poll)
        answers, plain = derivatives_along(ready, job.settings, job.keys, job.poll)
        quick_answers, quick = quick_derivatives(ready, job.settings, job.keys, True, job.poll)
    assert abs(quick_answers.log_prob - answers.log_prob) <= quick_answers.bias_bound
    assert (np.abs(quick.value - plain.value) <= quick.bias_bound).all()
    assert np.abs(quick.deviations - plain.deviations).max() <= 0.01 * plain.error().max()


@pytest.mark.parametrize("by_edges", [False, True])
@pytest.mark.parametrize(
    ("lower", "upper", "law"),
    [
        (-inf, np.r_[np.linspace(1.5, 3, 11), inf], {}),
        (-2.5, 2.5, {}),
        (np.linspace(-2, -4, 12), 2.5, {"df": 3}),
        (-6, 6, {"df": 1}),
        (-inf, 3, {"mixing": stats.lognorm(0.3)}),
    ],
)
def test_the_faces_are_within_their_errors(instruction_set, lower, upper, law, by_edges):
    loading = np.linspace(-0.5, 0.9, 12)
    truth = factor_gradient(loading, lower, upper, **law)
    job = job_of(OrthantProblem(factor_covariance(loading), lower, upper, **law))
    answers = Answers.exact(np.array([truth["log_prob"]]), np.zeros(1), 10)
    arguments = job, answers, np.linalg.cholesky(job.box.cov), 2560
    with numerics():
        if by_edges:
            found = face_derivatives(*arguments, edge_effort=8)
        else:
            found = moment_derivatives(*arguments, is_regular=True)
    table = table_of(-truth["mean"], truth["lower"], truth["upper"], truth["cov"])
    error, size = found.error()[0], np.abs(table).max()
    assert (np.abs(found.value[0] - table) <= 7 * error + 1e-9 * size).all()
    assert error.max() < 0.04 * size


def test_the_rows_of_a_batch_take_their_own_routes():
    loading = np.linspace(0.6, 0.95, 20)
    upper = np.array([[-1.0], [2.2], [2.6], [2.6], [6]])
    lower = np.array([[-inf], [-inf], [-2.6], [-3], [-inf]])
    estimator, cov = SMCEstimator(random_state=0), factor_covariance(loading)
    found = estimator.gradient(cov, lower=lower, upper=upper)
    for row in range(len(upper)):
        truth = factor_gradient(loading, lower[row], upper[row])
        alone = estimator.gradient(cov, lower=lower[[row]], upper=upper[[row]])
        for name in NAMES:
            value, error = found.derivatives[name][row], found.std_errors[name][row]
            assert (np.abs(value - truth[name]) <= 7 * error + 1e-12).all()
            assert (np.abs(value - alone.derivatives[name][0]) <= 0.01 * error).all()


@pytest.mark.parametrize(("d", "upper"), [(3, 1), (25, 0), (25, 3), (25, 6)])
def test_leaving_out_the_covariance_changes_no_other_derivative(d, upper):
    problem = OrthantProblem(random_covariance(d, np.random.default_rng(0)) + 0.5, upper=upper)
    estimator = AutoEstimator(random_state=0)
    whole, some = estimator.gradient(problem), estimator.gradient(problem, wrt="upper")
    assert some.log_prob == whole.log_prob and list(some.derivatives) == ["upper"]
    np.testing.assert_allclose(some.upper, whole.upper, rtol=1e-9)


@pytest.mark.parametrize("d", [30, 100])
def test_a_likely_box_takes_one_cheap_route(d, monkeypatch):
    """Near P = 0.85, the reverse pass and then every edge would cost dozens of values."""
    loading = np.linspace(0.2, 0.7, d)
    upper = stats.norm.isf(0.23 / d)
    spies = []
    for module, name in [
        (face_routes, "face_derivatives"),
        (face_routes, "moment_derivatives"),
        (routes, "quick_derivatives"),
    ]:
        spies.append(mock.Mock(wraps=getattr(module, name)))
        monkeypatch.setattr(module, name, spies[-1])
    found = SMCEstimator(random_state=0).gradient(factor_covariance(loading), upper=upper)
    edges, moments, paths = (spy.call_count for spy in spies)
    assert edges == 0 and moments + paths == 1
    truth = factor_gradient(loading, -inf, upper)
    assert 0.8 < np.exp(truth["log_prob"]) < 0.9 and found.reliable
    for name in NAMES:
        assert (np.abs(found.derivatives[name] - truth[name]) <= 7 * found.std_errors[name]).all()
        assert found.std_errors[name].max() <= 0.05 * np.abs(truth[name]).max()
