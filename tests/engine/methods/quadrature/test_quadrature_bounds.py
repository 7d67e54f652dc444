"""A quadrature's bound covers the rounding of its inputs, and far regions keep their log P."""

import warnings

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import equicorrelation
from scipy import linalg, special, stats
from sklearn.exceptions import ConvergenceWarning

import orthantsk
from orthantsk import OrthantProblem, QuadratureEstimator, TruncatedMVTSampler
from orthantsk._kernels import small
from orthantsk._kernels.chain import Chain
from orthantsk._kernels.one_factor import OneFactor

inf = np.inf
QUADRATURE = QuadratureEstimator()
LOADINGS = np.array([1.375, 0.625, 1.125, 0.875])  # so few bits that the matrices below are exact


def quietly(problem, complement=False):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return (QUADRATURE.estimate_complement if complement else QUADRATURE.estimate)(problem)


def pinched(d, noise):
    """Limits that need the factor both above and below 0.7, and their log P in 30 digits."""
    loadings, sides = LOADINGS[:d], np.array([1, -1, 1, -1])[:d]
    limits = 0.7 * loadings + sides * np.sqrt(noise)
    with mp.workdps(30):
        sd = mp.sqrt(noise)

        def density(z):
            factor = 0.7 + sd * z
            walls = zip(loadings.tolist(), limits.tolist(), sides.tolist())
            return mp.npdf(factor) * mp.fprod(
                mp.ncdf(s * (a * factor - c) / sd) for a, c, s in walls
            )

        truth = float(mp.log(sd * mp.quad(density, [-12, 0, 12], method="gauss-legendre")))
    return np.where(sides > 0, limits, -inf), np.where(sides < 0, limits, inf), truth


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("noise", [2.0**-26, 2.0**-42])
def test_limits_that_pinch_coordinates_with_little_noise(d, noise):
    (lower, upper, truth), loadings = pinched(d, noise), LOADINGS[:d]
    dense = quietly(OrthantProblem(np.outer(loadings, loadings) + noise * np.eye(d), lower, upper))
    assert abs(dense.log_prob - truth) <= dense.std_error < 1e-13 / noise
    stated = QUADRATURE.estimate(OrthantProblem.from_factors(loadings, noise, lower, upper))
    assert abs(stated.log_prob - truth) <= stated.std_error < 1e-13 / noise**0.5


def test_the_functions_keep_such_a_quadrature_and_warn():
    lower, upper, truth = pinched(4, 2.0**-42)
    cov = np.outer(LOADINGS, LOADINGS) + 2.0**-42 * np.eye(4)
    with pytest.warns(ConvergenceWarning, match="nearly singular"):
        found = orthantsk.logcdf(upper, cov=cov, lower_limit=lower)
    assert found == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_little_noise_costs_no_digits_where_nothing_pinches(d):
    loadings, ends = LOADINGS[:d], np.array([0.2, 0.5, 0.9, 1.4])[:d]
    cov = np.outer(loadings, loadings) + 2.0**-42 * np.eye(d)
    found = QUADRATURE.estimate(cov, upper=ends * loadings)
    assert abs(found.log_prob - special.log_ndtr(0.2)) <= found.std_error < 1e-10


@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize("power", [30, 42])
def test_orthants_of_nearly_equal_coordinates(df, power):
    """Whatever the scale, two coordinates differ in sign with the chance of their angle."""
    noise = 2.0**-power
    cov = np.outer(LOADINGS[:2], LOADINGS[:2]) + np.diag([0, noise])
    angle = np.arctan(noise**0.5 / LOADINGS[1]) / (2 * np.pi)
    for upper, lower, complement, truth in (
        ([0, inf], [-inf, 0], False, angle),
        (0, -inf, False, 0.5 - angle),
        (0, -inf, True, 0.5 + angle),
    ):
        found = quietly(OrthantProblem(cov, lower, upper, df=df), complement)
        assert abs(found.log_prob - np.log(truth)) <= found.std_error < 1e-14 / truth**2 + 1e-7


@pytest.mark.parametrize("d", [2, 3])
def test_a_short_chain_keeps_noise_that_its_matrix_would_lose(d):
    lower, upper = [0, -inf, -inf][:d], [inf, 0, 5][:d]
    found = QUADRATURE.estimate(OrthantProblem.from_markov(1, [1, 1e-9, 1e-9][:d], lower, upper))
    assert abs(found.log_prob - np.log(1e-9 / (2 * np.pi))) <= found.std_error < 1e-5


def test_narrow_intervals_on_a_chain_with_little_noise():
    """Their chance is their volume times the density of the steps."""
    variance, width = 2.0**-34, 2.0**-45
    steps = 2.0**-17 * np.array([3, -2, 4, 1])
    lower = 0.5 + np.r_[0, steps.cumsum()]
    times = 3 + variance * np.arange(5)
    energy = ((0.5 + width / 2) ** 2 / 3 + (steps**2).sum() / variance) / 2
    truth = 5 * np.log(width / np.sqrt(2 * np.pi)) - np.log(3 * variance**4) / 2 - energy
    found = quietly(OrthantProblem(np.minimum.outer(times, times), lower, lower + width))
    assert abs(found.log_prob - truth) <= found.std_error < 0.1


def far_problem(kind, d, rng, limits):
    """A problem of this kind with unit variances, and its matrix."""
    link = rng.uniform(0.1, 0.99, d) * rng.choice([-1, 1], d)
    if kind == "chain":
        cov = linalg.toeplitz(link[0] ** np.arange(d))
        scale = np.r_[1, np.full(d - 1, np.sqrt(1 - link[0] ** 2))]
        return OrthantProblem.from_markov(link[0], scale, *limits), cov
    cov = np.outer(link, link) + np.diag(1 - link**2)
    if kind == "factors":
        return OrthantProblem.from_factors(link, 1 - link**2, *limits), cov
    return OrthantProblem(cov, *limits), cov


@pytest.mark.parametrize("kind", ["dense", "factors", "chain"])
@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from([15, 58, 80, 120, 140, 152]))
def test_remote_boxes_have_the_energy_of_their_nearest_point(kind, seed, d, power):
    rng, far = np.random.default_rng(seed), 10.0**power
    point = rng.normal(size=d)
    cov = far_problem(kind, d, np.random.default_rng(seed), ())[1]
    pull = np.linalg.solve(cov, point)  # limits on these sides make it the nearest point
    other = point + np.sign(pull) * rng.choice([1e-9, 1, inf], d)
    limits = far * np.sort([point, other], axis=0)
    found = QUADRATURE.estimate(far_problem(kind, d, np.random.default_rng(seed), limits)[0])
    assert found.log_prob == pytest.approx(-(point @ pull) / 2 * far * far, rel=1e-10)
    around = far_problem(kind, d, rng, (-far * np.abs(point), far))[0]
    nearest = far * min(np.abs(point).min(), 1)
    assert QUADRATURE.estimate_complement(around).log_prob == pytest.approx(-(nearest**2) / 2)


def test_a_remote_limit_beside_ordinary_ones():
    lower, upper = [1e100, -1, 0, -inf], [inf, 1, 1e-250, inf]
    found = orthantsk.logcdf(upper, cov=equicorrelation(4), lower_limit=lower)
    assert found == pytest.approx(-0.75e200, rel=1e-12)  # its variance given two others is 2/3


@pytest.mark.parametrize("task", ["inside", "complement", "derivatives"])
def test_one_long_factor_integral_stops_at_the_first_poll_that_raises(task):
    shape, calls = (1, 1000 if task == "derivatives" else 100_000), []
    limits = np.full(shape, -5.0), np.full(shape, inf), np.full(shape, inf)

    def poll():
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt

    kernel = OneFactor(limits, np.full(shape, 0.6), np.full(shape, 0.8), poll)
    with pytest.raises(KeyboardInterrupt):
        if task == "derivatives":
            kernel.derivatives(np.zeros(1, np.intp), np.ones(1), np.zeros(1), np.zeros(1, np.uint8))
        else:
            kernel.log_probs(np.ones((1, 1)), task == "complement", np.zeros(1))
    assert len(calls) == 2


@pytest.mark.parametrize("unit", [1e-150, 1e-100, 1e150])
@pytest.mark.parametrize("d", [1, 3, 5])
def test_units_do_not_matter(d, unit):
    for problem in (
        OrthantProblem.from_factors(np.full(d, unit), unit**2, lower=0),
        OrthantProblem(unit**2 * equicorrelation(d), lower=0),
    ):
        assert QUADRATURE.estimate(problem).prob == pytest.approx(1 / (d + 1))
    walk = OrthantProblem.from_markov(1, np.full(d, unit), lower=0)
    assert QUADRATURE.estimate(walk).prob == pytest.approx(special.comb(2 * d, d) / 4**d)


def test_a_variance_that_underflows_is_refused():
    with pytest.raises(ValueError, match="variance underflows"):
        QUADRATURE.estimate(OrthantProblem.from_markov(1, [1e-170] * 2, lower=0))


@pytest.mark.parametrize("remote", [1e140, 1e152])
def test_a_remote_slack_limit_leaves_a_simulated_gradient_alone(remote):
    estimator = orthantsk.SMCEstimator(n_particles=64, random_state=0)
    found, plain = (
        estimator.gradient(equicorrelation(5), lower=x, upper=-1) for x in (-remote, -inf)
    )
    np.testing.assert_allclose(found.cov, plain.cov, rtol=1e-5)


def test_many_small_boxes_and_the_search_for_a_chains_mode_can_be_interrupted():
    def poll():
        raise KeyboardInterrupt

    n = 2000
    limits = np.zeros((n, 3)), np.full((n, 3), inf), np.full((n, 3), inf)
    with pytest.raises(KeyboardInterrupt):
        small.log_probs(limits, np.tile(np.eye(3), (n, 1, 1)), np.ones((n, 1)), False, 0.0, poll)
    ones = np.ones((1, 10**6))
    chain = Chain((ones, inf * ones, inf * ones), 0 * ones, ones, poll)
    with pytest.raises(KeyboardInterrupt):
        chain.log_probs(np.ones((1, 1)), False, 0.0)  # no sweep is affordable


def test_an_interval_whose_width_underflows_in_deviations_keeps_its_volume():
    log_density = np.log(1e-250) - np.log(1e100) - np.log(2 * np.pi) / 2
    for d, given_first in ((1, 1), (2, 1 / 2), (3, 1 / 4 + np.arcsin(1 / 3) / (2 * np.pi))):
        upper = [1e-250, inf, inf][:d]
        found = orthantsk.logcdf([upper], cov=1e200 * equicorrelation(d), lower_limit=0)
        assert found[0] == pytest.approx(log_density + np.log(given_first), abs=1e-10)
    walk = OrthantProblem.from_markov(1, np.full(4, 1e100), lower=0, upper=1e-250)
    assert QUADRATURE.estimate(walk).log_prob == pytest.approx(4 * log_density, abs=1e-8)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_a_short_overlap_feels_the_rounding_of_its_ends(d):
    """It is some twenty times the noise, so only the factor's own chance of it counts."""
    loadings, ends = LOADINGS[:d], np.array([1.3, 1.30002, 2, 3])[:d]
    cov, limits = np.outer(loadings, loadings) + 2.0**-42 * np.eye(d), ends * loadings
    found = QUADRATURE.estimate(cov, lower=[limits[0], *[-inf] * (d - 1)], upper=[inf, *limits[1:]])
    with mp.workdps(30):
        low, high = (mp.ncdf(limits[i] / mp.sqrt(cov[i, i])) for i in (0, 1))
        assert abs(found.log_prob - mp.log(high - low)) <= found.std_error < 1e-8


def test_faint_noise_is_kept_in_a_large_matrix():
    noise, is_odd = 2.0**-42, np.arange(60) % 2
    lower, upper = np.where(is_odd, 0.7, -inf), np.where(is_odd, inf, 0.7 + 6 * noise**0.5)
    z, step = np.linspace(-5, 11, 801, retstep=True)
    inside = (special.ndtr(z) * special.ndtr(6 - z)) ** 30
    truth = np.log(inside.sum() * step * np.sqrt(noise / (2 * np.pi))) - 0.7**2 / 2
    found = quietly(OrthantProblem(1 + noise * np.eye(60), lower, upper))
    assert abs(found.log_prob - truth) <= found.std_error < 0.02


def test_a_chain_whose_walls_are_all_remote_needs_no_grid_out_to_them():
    problem = OrthantProblem.from_markov(0.5, np.ones(6), upper=1e7)
    assert not QuadratureEstimator().gradient(problem).cov.any()
    # Under this law the walls are that remote at some of the scales.
    mixed = OrthantProblem.from_markov(0.5, np.ones(6), -4, 4, mixing=stats.gamma(1.8))
    sampler = TruncatedMVTSampler().fit(mixed)
    assert np.abs(sampler.mean_).max() < 1e-9 and sampler.mean_std_error_.max() < 1e-5
