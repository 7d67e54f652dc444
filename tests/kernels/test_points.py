import numpy as np
import pytest
from scipy import stats

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.resampling import SCHEMES, resample
from orthantsk._kernels import dispatch
from orthantsk._kernels.points import coset_keys

KEYS = streams.spawn(7, range(400))[0]


def test_sobol_points_form_a_net(instruction_set):
    points = streams.points(True, 40, 0, 256)
    x, y, z = (points.uniforms(KEYS[:1], k, 256)[0] for k in (0, 1, 37))
    assert len(set((z * 256).astype(int))) == 256
    for bits in range(9):
        assert len(set(zip((x * 2**bits).astype(int), (y * 2 ** (8 - bits)).astype(int)))) == 256


def test_a_linear_scramble_keeps_every_digit_of_a_long_net(instruction_set):
    x = streams.points(True, 40, 0, 2**18).uniforms(KEYS[:1], 37, 2**18)[0]
    assert (np.sort((x * 2**18).astype(int)) == np.arange(2**18)).all()


@pytest.mark.parametrize("pair", [(0, 1), (8, 9)], ids=["nested", "linear"])
@pytest.mark.parametrize("quasi", [True, False])
def test_each_point_is_uniform_and_coordinates_are_independent(instruction_set, quasi, pair):
    points = streams.points(quasi, 10, 0, 9)
    x, y = (points.uniforms(KEYS, k, 9)[:, 5] for k in pair)
    assert stats.kstest(x, "uniform").pvalue > 1e-3
    assert stats.pearsonr(x, y).pvalue > 1e-3


@pytest.mark.parametrize("quasi", [True, False])
@pytest.mark.parametrize("first", [0, 2**16 - 150, 2**18 - 150])
@pytest.mark.parametrize("coordinate", [1, 9])
def test_points_depend_only_on_their_index(instruction_set, quasi, first, coordinate):
    part = streams.points(quasi, 10, first + 77, 223).uniforms(KEYS[:2], coordinate, 223)
    dispatch.select("portable")
    whole = streams.points(quasi, 10, first, 300).uniforms(KEYS[:2], coordinate, 300)
    np.testing.assert_array_equal(part, whole[:, 77:])


def test_scrambling_reaches_the_rate_of_nested_scrambles():
    # Independent jitter in each of n cells gives the mean of x the variance 1 / (12 n^3).
    means = streams.points(True, 1, 0, 256).uniforms(KEYS, 0, 256).mean(axis=1)
    assert means.var() * 12 * 256**3 < 2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased(scheme):
    rng, weights = np.random.default_rng(0), np.array([0, 0.07, 0.43, 0, 0.31, 0.19, 0])
    counts = np.array(
        [np.bincount(resample(weights, 7, scheme, rng), None, 7) for _ in range(3000)]
    )
    assert (counts.sum(axis=1) == 7).all()
    assert (np.abs(counts.mean(axis=0) - 7 * weights) <= 4.5 * counts.std(axis=0) / 3000**0.5).all()
    if scheme in ("systematic", "residual"):
        assert (counts >= np.floor(7 * weights)).all()


def test_unknown_instruction_set_is_refused():
    with pytest.raises(ValueError, match="ORTHANTSK_SIMD"):
        dispatch.select("mmx")


@pytest.mark.parametrize("coordinate", [0, 1, 17, 127])
def test_ten_cosets_fill_one_another_s_gaps(coordinate):
    """Together they are a lattice, so their mean of a smooth function beats their spread."""
    gaps, errors = [], []
    for seed in range(40):
        keys = coset_keys(streams.spawn(seed, range(10)))[0]
        means = np.exp(streams.cosets(0).uniforms(keys, coordinate, 64)).mean(axis=1)
        gaps.append(means.mean() - np.expm1(1))
        errors.append(means.std(ddof=1) / np.sqrt(10))
    assert np.abs(gaps).max() < np.mean(errors) / 3 < 1e-4
