"""Two and three factors: the values, their error as a true bound, and giving up."""

import exact
import numpy as np
import pytest
from exact.logs import complement, log_density, log_interval
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import AutoEstimator, OrthantProblem, QuadratureEstimator, SMCEstimator
from orthantsk._kernels.several_factors import SeveralFactors

inf = np.inf
QUADRATURE, AUTO = QuadratureEstimator(), AutoEstimator(random_state=0)


def random_model(rng, d, q):
    """Loadings, noise, and limits of every kind."""
    loadings, noise = rng.normal(0, 0.5, (d, q)), rng.uniform(0.5, 1.5, d)
    lower, kind = rng.normal(-1, 0.7, d), np.arange(d) % 4
    upper = np.where(kind % 3 == 0, inf, lower + rng.uniform(0.5, 4, d))
    return loadings, noise, np.where(kind < 2, -inf, lower), upper


def by_a_product_rule(loadings, noise, lower, upper):
    """log P and the log of its complement, on a plain Gauss-Legendre grid."""
    q = loadings.shape[1]
    line, weights = np.polynomial.legendre.leggauss({2: 240, 3: 72}[q])
    line, log_weights = 8.5 * line, np.log(8.5 * weights) + log_density(8.5 * line)
    grid = np.indices([len(line)] * q).reshape(q, -1).T
    with np.errstate(all="ignore"):
        inside = log_interval(lower, upper, line[grid] @ loadings.T, np.sqrt(noise)).sum(axis=1)
        terms = np.stack([inside, complement(inside)]) + log_weights[grid].sum(axis=1)
    return special.logsumexp(terms, axis=1)


def rotated(blocks, rng, **law):
    return OrthantProblem.from_factors(*exact.rotated(blocks, rng), **law)


def assert_bounded(found, truth, slack, ceiling):
    assert found.method == "factors" and found.reliable and found.n_points == 0
    assert abs(found.log_prob - truth) <= found.std_error + slack
    assert found.std_error < ceiling


def assert_both_bounded(problem, truth, ceiling):
    ceiling *= max(-truth.log_prob / 100, 1)
    assert_bounded(QUADRATURE.estimate(problem), truth.log_prob, 2 * truth.log_prob_error, ceiling)
    if truth.log_complement > -600:
        found = QUADRATURE.estimate_complement(problem)
        assert_bounded(found, truth.log_complement, 2 * truth.log_complement_error, 10 * ceiling)


@pytest.mark.parametrize(("d", "q"), [(4, 2), (10, 2), (25, 2), (4, 3), (7, 3)])
@pytest.mark.parametrize("slack", [0, 3])
def test_against_a_product_rule(d, q, slack):
    loadings, noise, lower, upper = random_model(np.random.default_rng(d), d, q)
    model = loadings, noise, lower - slack, upper + slack
    problem, truths = OrthantProblem.from_factors(*model), by_a_product_rule(*model)
    assert_bounded(AUTO.estimate(problem), truths[0], 1e-12, 1e-10)
    assert_bounded(QUADRATURE.estimate_complement(problem), truths[1], 1e-12, 1e-9)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_rotated_blocks_with_any_limits(instruction_set, seed):
    rng, blocks = np.random.default_rng(seed), []
    q, reach, is_likely = rng.choice([2, 2, 3]), rng.choice([0.5, 2, 8]), rng.random() < 0.3
    for d in rng.integers(2, 7, q):
        link = np.sqrt(1 - np.exp(rng.uniform(-9 / q, 0, d))) * rng.choice([-1, 1], d)
        start, width = rng.normal(0, reach, d), np.exp(rng.uniform(rng.choice([-12, -1]), 2, d))
        if is_likely:
            start, width = -2 - np.abs(start), 4.5 + 2 * np.abs(start)
        sides = rng.integers(0, 3, d)
        limits = np.where(sides == 0, -inf, start), np.where(sides == 1, inf, start + width)
        blocks.append(exact.Factor(link, *limits))
    problem, truth = rotated(blocks, rng), exact.blocks(blocks)
    found = QUADRATURE.estimate(problem)
    assert_bounded(found, truth.log_prob, 2 * truth.log_prob_error, 1e-7 * (1 - truth.log_prob))


HARD = {
    "many equal coordinates": [exact.Factor(np.full(1500, 0.7), upper=2.5)] * 2,
    "many narrow ones": [exact.Factor(np.full(500, 0.6), 0.3, 0.3 + 1e-9)] * 3,
    "faint noise": [exact.Factor(np.full(4, 0.9995), [-1, 0, -inf, -2], [1, 2, 0.5, inf])] * 2,
    "a far tail": [exact.Factor(np.full(5, 0.8), lower=60), exact.Factor([0.3, -0.5], upper=-9)],
    "pinched": [exact.Factor([0.99, 0.99], [1, -inf], [inf, -1])] * 3,
    "a small complement": [exact.Factor(np.full(20, 0.9), -7, 6.5)] * 2,
    "a tiny complement": [exact.Factor(np.full(3, 0.97), upper=27)] * 2,
    "walls that fail alone": [exact.Factor([0.5, -0.4, 0.2], -30, 30.1)] * 3,
    "an idle factor": [exact.Factor(np.full(5, 0.8), upper=0), exact.Factor([0.0, 0.0], -1, 1)],
    "a sharp wall far away": [exact.Factor([0.5, 0.6, 1 - 1e-14], upper=[0, 1, 20])] * 2,
}


@pytest.mark.parametrize("name", HARD)
def test_hard_cases(name):
    assert_both_bounded(
        rotated(HARD[name], np.random.default_rng(0)), exact.blocks(HARD[name]), 1e-7
    )


def test_a_complement_that_underflows():
    """Even 40 deviations out, these coordinates fail together too often to be summed."""
    link, upper = np.full(3, 0.99), 40.0
    found = QUADRATURE.estimate_complement(
        rotated([exact.Factor(link, upper=upper)] * 2, np.random.default_rng(0))
    )
    f = np.linspace(35, 45, 4001)
    log_fail = special.log_ndtr((0.99 * f - upper) / np.sqrt(1 - 0.99**2))
    fail = np.exp(log_fail)
    terms = log_fail + np.log(3 - 3 * fail + fail**2) + log_density(f)
    assert_bounded(found, special.logsumexp(terms) + np.log(2 * (f[1] - f[0])), 1e-10, 1e-7)


@pytest.mark.parametrize(("q", "df", "upper"), [(2, 1, 0.5), (2, 7, -4), (2, 5, 12), (3, 30, 1)])
def test_the_student(q, df, upper):
    blocks = [exact.Factor([0.7, -0.5, 0.6], [-inf, -inf, upper - 30], upper)] * q
    assert_both_bounded(
        rotated(blocks, np.random.default_rng(0), df=df), exact.blocks(blocks, df), 1e-7
    )


def test_a_mixing_law_that_is_a_student():
    blocks = [exact.Factor([0.7, -0.5, 0.6], upper=0.5)] * 2
    mixing = stats.gengamma(2, -2, scale=2**0.5)  # the root of 4 over a chi-square
    problem = rotated(blocks, np.random.default_rng(0), mixing=mixing)
    assert_both_bounded(problem, exact.blocks(blocks, 4), 1e-7)


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_units_do_not_matter(unit):
    loadings, noise, lower, upper = model = random_model(np.random.default_rng(0), 6, 2)
    scaled = OrthantProblem.from_factors(
        loadings * unit, noise * unit**2, lower * unit, upper * unit
    )
    assert_bounded(AUTO.estimate(scaled), by_a_product_rule(*model)[0], 1e-12, 1e-10)


@pytest.mark.usefixtures("without_faces")
def test_each_row_of_a_batch_is_that_problem_alone():
    loadings, noise = random_model(np.random.default_rng(0), 6, 2)[:2]
    loadings[0], noise[0] = 1, 1e-12
    upper = np.array([0, -3, 5, 1])[:, None] + np.linspace(0, 1, 6)
    upper[:3, 0] = inf
    batch = AUTO.estimate(OrthantProblem.from_factors(loadings, noise, upper=upper))
    assert batch.method.tolist() == ["factors"] * 3 + ["sequential"]
    for row in range(3):
        alone = AUTO.estimate(OrthantProblem.from_factors(loadings, noise, upper=upper[row]))
        assert alone.log_prob == batch.log_prob[row]


@pytest.mark.parametrize(("df", "upper"), [(None, 0.5), (None, 4), (5, 0.5)])
def test_sharp_walls_are_simulated(df, upper):
    blocks = [exact.Factor(np.full(3, 1 - 1e-10), upper=upper)] * 2
    problem = rotated(blocks, np.random.default_rng(0), df=df)
    found = AUTO.estimate(problem)
    assert found.n_points > 0 and found.reason.startswith("The factors method")
    assert abs(found.log_prob - exact.blocks(blocks, df).log_prob) < 5 * found.std_error < 0.01
    with pytest.raises(ValueError, match="QuadratureEstimator needs"):
        QUADRATURE.estimate(problem)


@pytest.mark.usefixtures("without_faces")
def test_a_failure_after_the_forecast_is_passed_on():
    """At the typical scale the sharp wall is too far to count, but not at the small ones."""
    blocks = [exact.Factor([0.5, 0.6, 1 - 1e-12], upper=[0, 1, 30])] * 2
    problem = rotated(blocks, np.random.default_rng(0), df=1)
    found = AUTO.estimate(problem)
    assert found.reason.startswith("The factors method could not resolve it")
    assert abs(found.log_prob - exact.blocks(blocks, 1).log_prob) < 5 * found.std_error < 0.01
    with pytest.warns(ConvergenceWarning, match="could not resolve it"):
        assert QUADRATURE.estimate(problem).std_error == inf


def test_a_tighter_tolerance_affords_more_nodes():
    blocks = [exact.Factor(np.full(40, 0.8), upper=2)] * 3
    problem, truth = rotated(blocks, np.random.default_rng(0)), exact.blocks(blocks)
    assert AUTO.estimate(problem).method == "sequential"
    found = AutoEstimator(rtol=1e-6, random_state=0).estimate(problem)
    assert_bounded(found, truth.log_prob, 2 * truth.log_prob_error, 1e-7)


@pytest.mark.usefixtures("without_faces")
def test_four_factors_and_the_monte_carlo_estimators_simulate():
    rng = np.random.default_rng(0)
    two, four = (OrthantProblem.from_factors(*random_model(rng, 9, q)) for q in (2, 4))
    assert SMCEstimator(random_state=0).estimate(two).method == "sequential"
    assert AUTO.estimate(four).method == "sequential"


def test_a_long_sum_can_be_interrupted():
    def poll():
        raise KeyboardInterrupt

    ones, loadings = np.ones((1, 50)), np.random.default_rng(0).normal(0, 0.5, (1, 50, 3))
    kernel = SeveralFactors((-inf * ones, 2 * ones, inf * ones), loadings, ones / 50, 1e12, 0, poll)
    with pytest.raises(KeyboardInterrupt):
        kernel.log_probs(np.ones((1, 1)), False, np.zeros(1))
