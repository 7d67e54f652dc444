import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orthantsk._engine.model.intervals import log_mass, quantile
from orthantsk._kernels.normal import match_moments

mp.mp.dps = 80
STARTS = [
    -1e4,
    -45,
    -31,
    -29.9,
    -8,
    -3,
    -1,
    -0.02,
    0,
    0.3,
    1,
    3.9,
    4.1,
    9,
    29.9,
    30.1,
    38,
    300,
    1e6,
]
WIDTHS = [1e-20, 1e-9, 1e-3, 0.004, 0.049, 0.051, 0.4, 2, 11, 70, np.inf]
GRID = [(a, a + w, w) for a in STARTS for w in WIDTHS] + [(-np.inf, b, np.inf) for b in STARTS]
LOW, HIGH, WIDTH = np.array(GRID).T.copy()


def ends(low, high, width):
    """The exact interval: a narrow one is given by its width."""
    return mp.mpf(low), mp.mpf(low) + mp.mpf(width) if width < 0.05 else mp.mpf(high)


def mass(a, b):
    return mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)


def test_log_mass_matches_mpmath(instruction_set):
    exact = [float(mp.log(mass(*ends(*interval)))) for interval in GRID]
    np.testing.assert_allclose(log_mass(LOW, HIGH, WIDTH), exact, rtol=1e-12, atol=1e-70)


@pytest.mark.parametrize("u", [2.0**-53, 1e-9, 0.03, 0.5, 0.8, 1 - 1e-9, 1 - 2.0**-53])
def test_quantile_matches_mpmath(instruction_set, u):
    for interval, x in zip(GRID, quantile(LOW, HIGH, WIDTH, np.array(u))):
        (a, b), x = ends(*interval), mp.mpf(x)
        miss = abs(mass(a, x) - u * mass(a, b)) / mp.npdf(x)
        assert miss <= 1e-12 * max(abs(x), min(interval[2], 1)), interval


def test_central_quantiles_match_mpmath(instruction_set):
    u = np.array([float(mp.ncdf(x)) for x in np.linspace(-4.5, 0.9, 100)])
    exact = [float(mp.sqrt(2) * mp.erfinv(2 * mp.mpf(p) - 1)) for p in u]
    whole = map(np.array, (-np.inf, np.inf, np.inf))
    np.testing.assert_allclose(quantile(*whole, u), exact, rtol=1e-12)


def test_moments_match_mpmath():
    ones = np.ones((1, len(GRID)))
    means, variances = match_moments(LOW[None], HIGH[None], WIDTH[None], 0 * ones, ones)[:, 0]
    with mp.workdps(150):
        for interval, mean, variance in zip(GRID, means, variances):
            a, b = (max(min(x, mp.mpf(1e7)), -1e7) for x in ends(*interval))
            at_a, at_b = mp.npdf(a) / mass(a, b), mp.npdf(b) / mass(a, b)
            assert mean == pytest.approx(float(at_a - at_b), rel=1e-11, abs=1e-13), interval
            exact = 1 + a * at_a - b * at_b - (at_a - at_b) ** 2
            assert variance == pytest.approx(float(exact), rel=1e-7, abs=0), interval


def test_empty_and_whole_intervals(instruction_set):
    low, high = np.array([1.0, 2, -np.inf, 1e200]), np.array([1.0, 1, np.inf, np.inf])
    assert log_mass(low, high, high - low) == pytest.approx(
        [-np.inf, -np.inf, 0, -np.inf], abs=1e-250
    )
    assert np.isfinite(quantile(low, high, high - low, np.array(0.5))).all()


@given(st.floats(-1e3, 1e3), st.floats(1e-12, 1e3))
def test_quantiles_increase_within_the_interval(low, width):
    high = low + width
    x = quantile(*map(np.array, (low, high, high - low)), np.linspace(1e-12, 1 - 1e-12, 50))
    assert low <= x[0] and x[-1] <= high and (np.diff(x) >= 0).all()
