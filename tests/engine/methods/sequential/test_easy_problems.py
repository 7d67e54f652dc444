import mpmath as mp
import numpy as np
import pytest
from oracles import assert_agrees, equicorrelation
from scipy import integrate, linalg, special, stats

from orthantsk import GHKEstimator, OrthantProblem, SMCEstimator

inf = np.inf


def rectangle(lower, upper, rho):
    with mp.workdps(30):
        sd = mp.sqrt(1 - mp.mpf(rho) ** 2)

        def density(x):
            a, b = (lower[1] - rho * x) / sd, (upper[1] - rho * x) / sd
            return mp.npdf(x) * (mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a))

        left, right = max(lower[0], -60), min(upper[0], 60)
        marks = [left, right, 0, *(x / rho for x in (lower[1], upper[1]))]
        cuts = {m + s * 4.0**k for m in marks for s in (-1, 0, 1) for k in range(-9, 2)}
        cuts = sorted(c for c in cuts if left <= c <= right)
        top = max(map(density, cuts))
        return float(
            mp.log(top * mp.quad(lambda x: density(x) / top, cuts, method="gauss-legendre"))
        )


@pytest.mark.parametrize("rho", [-0.999999, -0.6, 0.3, 0.99999999])
@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ([-0.5, -0.2], [inf, inf]),
        ([-1, -inf], [2, 1.1]),
        ([12, -13], [inf, 12.5]),
        ([0.3, -1], [0.3 + 1e-9, 1]),
        ([-6, -7], [6.5, 5]),
    ],
)
def test_two_dimensions_are_exact(lower, upper, rho):
    result = SMCEstimator().estimate([[1, rho], [rho, 1]], lower=lower, upper=upper)
    assert result.log_prob == pytest.approx(rectangle(lower, upper, rho), abs=1e-10, rel=1e-13)
    assert result.n_points == 0


@pytest.mark.parametrize("rho", [-0.7, 0.5])
def test_two_dimensions_far_in_the_tail(rho):
    result = GHKEstimator().estimate([[1, rho], [rho, 1]], lower=[25, 20])
    assert result.log_prob == pytest.approx(rectangle([25, 20], [inf, inf], rho), abs=1e-10)


@pytest.mark.parametrize("df", [0.1, 1, 2.5, 60, 1e7])
@pytest.mark.parametrize("x", [-1e5, -20, -1, 4])
def test_one_student_dimension_is_exact(df, x):
    if df > 100 and x < -100:
        x = -30
    result = SMCEstimator().estimate([[4.0]], upper=2 * x, df=df)
    assert result.log_prob == pytest.approx(np.log(special.stdtr(df, x)), abs=1e-10)


@pytest.mark.parametrize("df", [0.5, 3])
def test_two_student_dimensions_are_exact(df):
    def density(x):  # given x, the other coordinate is Student with one more degree of freedom
        scale = np.sqrt((df + x * x) / (df + 1) * 0.64)
        return stats.t.pdf(x, df) * stats.t.sf((9 + 0.6 * x) / scale, df + 1)

    truth = integrate.quad(density, 3, 40, epsabs=0, epsrel=1e-12)[0]
    result = SMCEstimator().estimate([[1, -0.6], [-0.6, 1]], lower=[3, 9], upper=[40, inf], df=df)
    assert result.prob == pytest.approx(truth, rel=1e-10, abs=0)


def test_free_coordinates_drop_out():
    result = SMCEstimator().estimate(equicorrelation(50), lower=[0, 0] + [-inf] * 48)
    assert result.prob == pytest.approx(1 / 3, rel=1e-12)


def test_independent_blocks_factorise():
    sizes = [1, 1, 2, 2, 2, 5, 5, 5, 9]
    cov = linalg.block_diag(*map(equicorrelation, sizes))
    order = np.random.default_rng(0).permutation(len(cov))
    result = SMCEstimator(random_state=0).estimate(cov[order][:, order], lower=0)
    assert_agrees(result, -np.log1p(sizes).sum(), 3e-4)
    assert result.ess.shape == (10, 9)


def all_within(limit, d, rho):
    def density(f):
        centre, sd = np.sqrt(rho) * f, np.sqrt(1 - rho)
        outside = special.ndtr((centre - limit) / sd) + special.ndtr((-limit - centre) / sd)
        return -stats.norm.pdf(f) * np.expm1(d * np.log1p(-min(outside, 1 - 1e-16)))

    return np.log1p(-2 * integrate.quad(density, 0, 10, epsabs=0, points=range(1, 9))[0])


@pytest.mark.parametrize(("limit", "rho"), [(3.5, 0.5), (3, 0.9), (4, 0.1)])
def test_probabilities_near_one_are_as_good_as_by_ghk(limit, rho):
    problem = {"X": equicorrelation(150, rho), "lower": -limit, "upper": limit}
    ours, plain = (
        cls(n_repeats=40, random_state=0).estimate(**problem)
        for cls in (SMCEstimator, GHKEstimator)
    )
    assert_agrees(ours, all_within(limit, 150, rho), 1.3 * plain.std_error)


@pytest.mark.parametrize("limit", [4.5, 5.5, 7])
def test_error_covers_exits_too_rare_to_be_seen(limit):
    problems = [OrthantProblem(equicorrelation(100, 0.9), -limit, limit)] * 10
    low, high = SMCEstimator(random_state=0).estimate(problems).interval()
    truth = all_within(limit, 100, 0.9)
    assert ((low <= truth) & (truth <= high)).sum() >= 7  # fails one time in a thousand


def test_at_five_percent_each_box_takes_the_route_that_suits_it():
    lags = np.linspace(0, 6, 60)
    smooth = linalg.toeplitz((1 + lags + lags**2 / 3) * np.exp(-lags))
    estimator = SMCEstimator(random_state=0)
    band = estimator.estimate(smooth, lower=-2.55, upper=2.55)
    rough = estimator.estimate(equicorrelation(60, 0.2), lower=-3.33, upper=3.33)
    assert 0.94 < band.prob < 0.96 and (band.tilt, rough.tilt) == ("union", "none")
    assert band.std_error < 3e-4
    assert_agrees(rough, all_within(3.33, 60, 0.2), 3e-4)


def test_a_likely_band_around_a_common_factor_keeps_its_sites():
    options, cov = {"n_repeats": 40, "random_state": 0}, equicorrelation(80, 0.85)
    found = SMCEstimator(**options).estimate(cov, lower=-1.4, upper=1.4)
    plain = GHKEstimator(**options).estimate(cov, lower=-1.4, upper=1.4)
    assert found.prob > 0.3
    assert_agrees(found, all_within(1.4, 80, 0.85), plain.std_error / 1.7)
