"""The selector: what it chooses, what it says of that, and how a method joins it."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import equicorrelation, random_covariance
from scipy import linalg, optimize, stats

import orthantsk
from orthantsk import (
    AutoEstimator,
    GHKEstimator,
    MultivariateProbit,
    OrthantProblem,
    QuadratureEstimator,
    SMCEstimator,
    TruncatedMVTSampler,
)
from orthantsk._engine import select
from orthantsk._engine.methods.interface import Method, offers
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import Derivatives, table_of
from orthantsk._engine.settings import AUTO, PROPAGATION, QUADRATURE, SIMULATION

inf = np.inf
DENSE = random_covariance(18, np.random.default_rng(0))
SD = np.sqrt(np.diag(DENSE))
PROBLEMS = {
    "trivial": OrthantProblem(DENSE),
    "small": OrthantProblem(DENSE, upper=[0, 1, inf, inf, 0] + [inf] * 13),
    "factors": OrthantProblem(equicorrelation(6), upper=0),
    "chain": OrthantProblem.from_markov(0.5, np.ones(6), upper=0),
    "faces": OrthantProblem(DENSE, upper=[0] * 6 + [inf] * 12),
    "union": OrthantProblem(DENSE, upper=4 * SD),
    "sequential": OrthantProblem(DENSE, upper=0),
}


class Toy(Method):
    """Uncorrelated normal coordinates."""

    name, reason = "toy", "The coordinates are independent."

    def __init__(self):
        self.calls = []

    def applies(self, job):
        off_diagonal = job.box.cov * (1 - np.eye(job.box.size))
        return ~off_diagonal.any(axis=(1, 2)) & (not job.box.law.is_mixture)

    def log_prob(self, job):
        self.calls.append("log_prob")
        log_prob = np.log(stats.norm.cdf(job.box.upper) - stats.norm.cdf(job.box.lower)).sum(axis=1)
        return Answers.exact(log_prob, np.zeros(len(job)), job.settings.n_repeats)

    def gradient(self, job):
        self.calls.append("gradient")
        limits = np.clip([job.box.lower, job.box.upper], -40, 40)
        lower, upper = stats.norm.pdf(limits) / np.diff(stats.norm.cdf(limits), axis=0)
        shift, diagonal = upper - lower, np.arange(job.box.size)
        cov = shift[:, :, None] * shift[:, None] / 2
        cov[:, diagonal, diagonal] = (limits[0] * lower - limits[1] * upper) / 2
        table = table_of(shift, -lower, upper, cov)
        return self.log_prob(job), Derivatives.exact(table, np.zeros_like(table))


@pytest.fixture
def toy(monkeypatch):
    toy = Toy()
    monkeypatch.setattr(select, "METHODS", (select.Line(toy, {AUTO}), *select.METHODS))
    return toy


def test_a_new_method_answers_cdf(toy):
    x, variances = np.linspace(-1, 1, 5), np.arange(1.0, 6)
    assert orthantsk.cdf(x, cov=variances) == pytest.approx(
        stats.norm.cdf(x / variances**0.5).prod()
    )
    assert toy.calls


def test_a_new_method_answers_its_rows_of_a_batch(toy):
    found = AutoEstimator().estimate([np.eye(4), equicorrelation(4), np.eye(4)], upper=0)
    assert found.method.tolist() == ["toy", "factors", "toy"] and found.reason[0] == Toy.reason
    np.testing.assert_allclose(found.prob, [1 / 16, 1 / 5, 1 / 16])


def test_a_new_method_serves_a_probit_fit(toy):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(300)
    signs = np.sign(0.3 + x + rng.standard_normal(300))
    model = MultivariateProbit().fit(x[:, None], signs > 0)
    best = optimize.minimize(lambda b: -stats.norm.logcdf(signs * (b[0] + b[1] * x)).sum(), [0, 0])
    assert toy.calls.count("gradient") > 2
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)


def test_what_a_method_cannot_do_falls_to_the_next(toy):
    batch = OrthantProblem([np.eye(4)] * 2, upper=9)
    found = AutoEstimator().estimate_complement(batch)
    np.testing.assert_allclose(found.prob, 4 * stats.norm.sf(9))
    np.testing.assert_allclose(TruncatedMVTSampler().fit(batch).mean_, 0, atol=1e-12)
    assert found.method.tolist() == ["factors"] * 2
    assert SMCEstimator().estimate(np.eye(1), upper=0).method == "small" and not toy.calls


def test_a_method_that_gives_up_hands_its_rows_on(toy, monkeypatch):
    monkeypatch.setattr(Toy, "gives_up", lambda self, answers: answers.log_prob < -3)
    found = AutoEstimator().estimate(np.eye(4), upper=[[0], [-1], [1]])
    assert found.method.tolist() == ["toy", "factors", "toy"]
    assert found.reason[1].startswith("The toy method could not resolve it. The coordinates are")
    np.testing.assert_allclose(found.prob, stats.norm.cdf([0, -1, 1]) ** 4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_method_is_reached_and_named(name):
    (method,) = (line.method for line in select.METHODS if line.method.name == name)
    estimator = AutoEstimator(random_state=0)
    for found in (
        estimator.estimate(PROBLEMS[name]),
        estimator.estimate_complement(PROBLEMS[name]),
    ):
        assert found.method == name and found.reason.endswith(method.reason)
        assert (found.n_points == 0) == method.is_exact
    if name != "trivial":  # a gradient takes the same method, so it is exact where the value is
        assert (estimator.gradient(PROBLEMS[name]).std_error < 1e-8) == method.is_exact


def test_a_list_has_a_method_for_each_problem():
    found = AutoEstimator(random_state=0).estimate(list(PROBLEMS.values()))
    names = [line.method.name for line in select.METHODS if line.method.name != "ep"]
    assert found.method.tolist() == list(PROBLEMS) == names
    assert found[2].method == "factors" and found[2].reason == found.reason[2]


def test_the_rows_of_a_batch_take_their_own_methods():
    names = ["union", "small", "sequential", "faces", "trivial", "union"]
    upper = [PROBLEMS[name].upper for name in names] + [np.full(18, -inf)]
    found = AutoEstimator(random_state=0).estimate(DENSE, upper=upper)
    assert found.method.tolist() == [*names, "trivial"]
    alone = AutoEstimator(random_state=0).estimate([PROBLEMS[name] for name in names])
    error = np.hypot(found.std_error[:-1], alone.std_error)
    assert (np.abs(found.log_prob[:-1] - alone.log_prob) <= 5 * error).all()


def test_the_reason_says_why_nothing_exact_was_taken():
    def reason(estimator, problem):
        return estimator.set_params(random_state=0).estimate(problem).reason

    assert reason(AutoEstimator(), PROBLEMS["sequential"]).startswith("No exact method applies")
    assert reason(GHKEstimator(), PROBLEMS["factors"]).startswith("This estimator simulates")
    assert reason(AutoEstimator(tilt=None), PROBLEMS["chain"]).startswith(
        "This estimator simulates"
    )
    smooth = OrthantProblem.from_markov(1, [1] + [1e-3] * 9, upper=0)
    assert reason(AutoEstimator(), smooth).startswith("The chain method would cost more")
    assert QuadratureEstimator().estimate(smooth).method == "chain"


def test_blocks_and_noncentral_problems_say_which_part_they_describe():
    cov = linalg.block_diag(np.eye(2) + 1, DENSE)
    found = AutoEstimator(random_state=0).estimate(cov, upper=0)
    assert found.method == "sequential" and found.reason.startswith("Of 2 independent blocks")
    found = AutoEstimator().estimate(np.eye(2) + 1, upper=0, df=5, noncentrality=1)
    assert found.method == "small" and "over the scale" in found.reason


@given(st.integers(0, 10**6), st.integers(1, 14), st.sampled_from([-3, 0, 3]))
def test_the_functions_return_what_the_estimator_does(seed, d, level):
    rng = np.random.default_rng(seed)
    cov, x, mean = random_covariance(d, rng), level + rng.standard_normal(d), rng.standard_normal(d)
    lower = np.where(rng.random(d) < 0.3, x - 8 * rng.random(d), -inf)
    problem, estimator = OrthantProblem(cov, lower, x, mean), AutoEstimator(random_state=0)
    given = {"mean": mean, "cov": cov, "lower_limit": lower, "random_state": 0}
    assert orthantsk.logcdf(x, **given) == estimator.estimate(problem).log_prob
    assert orthantsk.logccdf(x, **given) == estimator.estimate_complement(problem).log_prob


def gives(name, task):
    lines = *select.METHODS, *select.SMOOTH_METHODS
    return any(offers(line.method, task) for line in lines if line.method.name == name)


def test_the_manual_has_the_same_table():
    text = (Path(__file__).parents[2] / "docs/estimators.md").read_text(encoding="utf-8")
    estimators = {AUTO: "Auto", QUADRATURE: "Quadrature", SIMULATION: "Monte Carlo"}
    estimators[PROPAGATION] = "EP"
    tasks = {"log_prob": "values", "complement": "complements", "gradient": "gradients"}
    tasks |= {"moments": "moments", "likelihood": "fits"}
    expected = [
        (
            method.name,
            "Yes" if method.is_exact and method.name != "ep" else "No",
            ", ".join(name for policy, name in estimators.items() if policy in policies),
            ", ".join(name for task, name in tasks.items() if gives(method.name, task)),
        )
        for method, policies, _ in select.METHODS
    ]
    assert (
        re.findall(r'^\| `"(\w+)"` \| .* \| (.*) \| (.*) \| (.*) \|$', text, re.MULTILINE)
        == expected
    )


def test_a_stated_structure_keeps_noise_that_its_matrix_would_lose():
    # Two coordinates differ by their noise alone, whose deviation is sqrt(2e-18).
    problem = OrthantProblem.from_factors(np.ones(2), 1e-18, [0, -inf], [inf, 0])
    found = AutoEstimator().estimate(problem)
    assert found.method == "factors"
    assert found.prob == pytest.approx(np.sqrt(2e-18) / (2 * np.pi), rel=1e-4)
