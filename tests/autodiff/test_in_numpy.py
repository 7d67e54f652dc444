"""The part of the wrappers that needs neither JAX nor PyTorch."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from exact_gradients import NAMES, factor_covariance, factor_gradient
from scipy import linalg, stats

import orthantsk
from orthantsk import _autodiff

NO_TENSORS = _autodiff.Library(np, type("Tensor", (), {}), np.asarray, np.iscomplexobj)
PAIR = np.array([[2.0, 0.6], [0.6, 1.0]])
LOADING = np.array([0.8, -0.5, 0.6, 0.3, 0.7])
UPPER = np.array([0.5, 1.0, -0.3, 2.0, 0.1])
ROOT = np.random.default_rng(0).standard_normal((5, 8))
GENERAL = ROOT @ ROOT.T / 8  # it has no structure


def prepared(x, mean=None, cov=1.0, lower_limit=None, **static):
    arguments = {"cov": cov, "lower": lower_limit, "upper": x, "mean": mean}
    return _autodiff.prepare(NO_TENSORS, _autodiff.LogCdf, arguments, static)


def value(*arguments, **keywords):
    function, given = prepared(*arguments, **keywords)
    return function.value(given)


def everything(*arguments, **keywords):
    function, given = prepared(*arguments, **keywords)
    log_prob, derivatives = function.value_and_gradient(given, NAMES)
    return {"log_prob": log_prob} | derivatives


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout


def test_a_noncentrality_is_a_constant():
    found, law = everything(2.0, df=7, noncentrality=1.5), stats.nct(7, 1.5)
    assert found["log_prob"] == pytest.approx(law.logcdf(2), abs=1e-9)
    assert found["upper"].item() == pytest.approx(law.pdf(2) / law.cdf(2), abs=1e-8)


def test_import_loads_neither_library_and_a_missing_one_names_its_extra():
    printed = run(
        "import sys, orthantsk._autodiff\n"
        "print({'jax', 'torch'} & set(sys.modules))\n"
        "for name in ('jax', 'torch'):\n"
        "    sys.modules[name] = None\n"
        "    try:\n"
        "        __import__(f'orthantsk.{name}')\n"
        "    except ImportError as error:\n"
        "        print(error)\n"
    )
    loaded, for_jax, for_torch = printed.splitlines()
    assert loaded == "set()" and '".[jax]"' in for_jax and '".[torch]"' in for_torch


@pytest.mark.parametrize(
    "arguments",
    [
        {"x": 0.3},
        {"x": [0.3, 1, -2], "lower_limit": [-3], "cov": None},
        {"x": [[0.3, 1], [2, 0]], "mean": [0.5], "cov": [[2]], "lower_limit": [-1, -2]},
        {"x": [[0.3], [1]], "cov": 4},
        {"x": 1, "mean": [[0, 1, 2], [1, 1, 1]], "cov": 2},
        {"x": [0, 1], "cov": [2, 3], "df": 4},
        {"x": np.ones((3, 1, 2)), "cov": [PAIR, 2 * PAIR], "lower_limit": -1},
        {"x": np.inf, "cov": PAIR},
        {"x": [0, 1], "cov": np.ones((2, 2))},
        {"x": [0, 1], "cov": stats.multivariate_t([1, 2], PAIR, df=3)},
        {"x": pd.Series({"b": 1, "a": 0}), "cov": pd.Series({"a": 2, "b": 3})},
        {"x": pd.Series({"b": 1, "a": 0}), "cov": pd.DataFrame(PAIR, [*"ab"], [*"ab"])},
        {"x": UPPER, "cov": GENERAL, "n_particles": 64, "random_state": 3},
    ],
)
def test_the_conventions_are_those_of_logcdf(arguments):
    found, expected = value(**arguments), orthantsk.logcdf(**arguments)
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_repair_is_passed_on():
    with pytest.warns(UserWarning, match="repair=True"):
        assert value(0, cov=[[1, 1.2], [1.2, 1]], repair=True) == pytest.approx(np.log(0.5))


@pytest.mark.parametrize("df", [None, 4])
def test_a_factor_has_exact_derivatives(df):
    lower = np.array([-1, -np.inf, -2, -np.inf, -np.inf])
    found = everything(UPPER, cov=factor_covariance(LOADING), lower_limit=lower, df=df)
    for name, exact in factor_gradient(LOADING, lower, UPPER, df).items():
        np.testing.assert_allclose(found[name], exact, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("smooth", [True, False])
def test_interleaved_blocks_stay_exact_in_a_batch(smooth):
    loadings, order = (LOADING[:3], LOADING[1:]), np.array([3, 0, 6, 1, 4, 5, 2])
    cov = linalg.block_diag(*map(factor_covariance, loadings))[np.ix_(order, order)]
    found = everything([[0.5] * 7, [1] * 7], cov=cov, smooth=smooth)
    first, second = (factor_gradient(loading, -np.inf, 1.0) for loading in loadings)
    across = np.outer(first["mean"], second["mean"]) / 2
    exact = np.block([[first["cov"], across], [across.T, second["cov"]]])
    assert found["log_prob"][1] == pytest.approx(first["log_prob"] + second["log_prob"], abs=1e-9)
    np.testing.assert_allclose(found["cov"][1], exact[np.ix_(order, order)], atol=1e-7)


def test_simulated_derivatives_are_within_their_errors():
    options = {"tilt": None, "random_state": 1}  # without a tilt, a factor takes no quadrature
    cov = factor_covariance(LOADING)
    found, exact = everything(UPPER, cov=cov, **options), factor_gradient(LOADING, -np.inf, UPPER)
    errors = orthantsk.SMCEstimator(**options).gradient(cov, upper=UPPER)
    assert 0 < abs(found["log_prob"] - exact["log_prob"]) < min(5 * errors.std_error, 1e-3)
    for name in NAMES:
        allowed = np.minimum(5 * getattr(errors, f"{name}_std_error"), 1e-2)
        assert (np.abs(found[name] - exact[name]) <= allowed).all(), name


@pytest.mark.usefixtures("without_faces")
def test_simulated_blocks_have_their_own_points():
    covs = GENERAL, linalg.block_diag(GENERAL, GENERAL)
    one, two = (value(1, cov=cov, smooth=False) for cov in covs)
    assert 0 < abs(two - 2 * one) < 1e-3


@pytest.mark.parametrize("smooth", [True, False])
def test_a_row_is_the_same_in_any_company(smooth):
    covs = [GENERAL, GENERAL, GENERAL, GENERAL, factor_covariance(LOADING), np.eye(5)]
    limits = np.tile(UPPER, (6, 1))
    limits[1] += 4  # near P = 1
    limits[2, 0], limits[3, 0] = np.inf, -np.inf
    together = everything(limits, cov=covs, smooth=smooth)
    assert (together["log_prob"] == value(limits, cov=covs, smooth=smooth)).all()
    for row, (x, cov) in enumerate(zip(limits, covs)):
        for name, alone in everything(x, cov=cov, smooth=smooth).items():
            assert (together[name][row] == alone).all(), (row, name)
    assert together["log_prob"][3] == -np.inf and not any(together[x][3].any() for x in NAMES)


@pytest.mark.usefixtures("without_faces")
def test_seeds():
    seeds = [None, 0, np.int64(1), np.random.SeedSequence(2)]
    first, again = ([value(UPPER, cov=GENERAL, random_state=s).item() for s in seeds] for _ in "ab")
    assert first == again and first[0] == first[1] and len(set(first)) == 3


def test_without_tilt_ordering_or_resampling_the_derivatives_are_the_values_own():
    options = {"tilt": None, "reorder": False, "ess_threshold": 0, "n_particles": 64}
    steps = 1e-2 * np.eye(5)
    above, below = (value(UPPER + step, cov=GENERAL, **options) for step in (steps, -steps))
    found = everything(UPPER, cov=GENERAL, **options)["upper"]
    np.testing.assert_allclose(found, (above - below) / 2e-2, atol=1e-4)


def test_slight_asymmetry_is_averaged():
    skew = np.array([[0, 1e-4], [-1e-4, 0]])
    assert value([0, 1], cov=PAIR + skew) == pytest.approx(value([0, 1], cov=PAIR), abs=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov": np.linalg.cholesky(PAIR)}, "not symmetric"),
        ({"cov": 1e-8 * np.array([[1, 0.5], [0.51, 1]])}, "not symmetric"),
        ({"cov": [[1, 2], [2, 1]]}, "not positive semidefinite"),
        ({"cov": [1, -1]}, "negative"),
        ({"cov": np.ones((2, 2))}, "singular"),
        ({"cov": np.ones((3, 2))}, "square"),
        ({"mean": [0, 0, 0]}, "mean has length 3"),
        ({"mean": [0, np.nan]}, r"mean\[1\] is NaN"),
        ({"mean": np.zeros((3, 2)), "x": np.zeros((4, 2))}, "do not broadcast"),
        ({"lower_limit": 2}, "is above"),
        ({"df": -1}, "df"),
        ({"n_particles": 0}, "n_particles"),
        ({"random_state": np.random.default_rng(0)}, "same value"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        everything(**{"x": [0, 1], "cov": PAIR} | arguments)


def test_a_last_axis_of_one_and_a_df_for_each_row():
    cov, limits, dfs = linalg.block_diag(PAIR, PAIR), np.array([0.3, 1.0, -0.5]), [3, np.inf, 9]
    found = everything(limits[:, None], [0.1], cov, df=dfs)
    for row, (limit, df) in enumerate(zip(limits, dfs)):
        for name, alone in everything([limit] * 4, 0.1, cov, df=df).items():
            np.testing.assert_allclose(found[name][row], alone, rtol=1e-12)


@pytest.mark.parametrize("smooth", [True, False])
def test_each_invalid_row_gives_nan_and_spares_the_others(smooth):
    skewed = PAIR + np.array([[0, 0.1], [0, 0]])
    covs = [PAIR, [[1, 2], [2, 1]], [[1, 1.01], [1.01, 1]], skewed, -PAIR, np.nan * PAIR]
    x, mean = np.ones((10, 2)), np.zeros((10, 2))
    x[6, 0], x[7, 1], mean[8, 0], x[9, 0] = np.nan, -9, np.inf, -5
    covs = np.array(covs + [PAIR] * 4)
    found = everything(x, mean, covs, lower_limit=-5, invalid="nan", smooth=smooth)
    for name, alone in everything([1, 1], cov=PAIR, lower_limit=-5).items():
        assert (found[name][0] == alone).all() and np.isnan(found[name][1:9]).all(), name
        assert (found[name][9] == (-np.inf if name == "log_prob" else 0)).all()
    assert np.isnan(value(x, cov=[[1, 2], [2, 1]], invalid="nan")).all()


def test_a_derivative_that_does_not_exist_is_nan_beside_its_value():
    found = everything([0, 1], cov=np.ones((2, 2)), invalid="nan")
    assert found["log_prob"] == pytest.approx(np.log(0.5)) and np.isnan(found["cov"]).all()


@pytest.mark.parametrize(
    "wrong", [{"mean": [0, 0, 0]}, {"n_particles": 0}, {"df": -1}, {"invalid": "skip"}]
)
def test_a_wrong_shape_or_option_always_raises(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        value([0, 1], cov=PAIR, **{"invalid": "nan"} | wrong)


@pytest.mark.parametrize("smooth", [True, False])
def test_an_empty_batch(smooth):
    found = everything(np.zeros((3, 0, 2)), cov=PAIR, smooth=smooth)
    assert found["log_prob"].shape == (3, 0) and found["cov"].shape == (3, 0, 2, 2)


def test_the_default_is_smooth_unless_there_is_an_rtol():
    cov = factor_covariance(np.linspace(-0.5, 0.8, 16)) + 0.1
    slope = everything(1.0, cov=cov, n_particles=32)["upper"].sum()
    here, near = (value(x, cov=cov, n_particles=32) for x in (1.0, 1 + 1e-8))
    assert (near - here) / 1e-8 == pytest.approx(slope, rel=1e-5)
    assert not prepared(1.0, cov=cov, rtol=0.01)[0].smooth


@pytest.mark.parametrize("df", [None, 5])
def test_a_censored_likelihood(df):
    lower = np.array([[0.3, -1], [0.3, -np.inf], [0.3, 2]])
    upper = np.array([[0.3, -1], [0.3, np.inf], [0.3, 1]])
    static = {"df": df, "invalid": "nan"}
    arguments = {"cov": PAIR, "lower": lower, "upper": upper, "mean": None}
    function, given = _autodiff.prepare(NO_TENSORS, _autodiff.CensoredLogPdf, arguments, static)
    log_prob, derivatives = function.value_and_gradient(given, NAMES)
    pair, first = (stats.multivariate_t(shape=x, df=df or np.inf) for x in (PAIR, PAIR[0, 0]))
    np.testing.assert_allclose(log_prob, [pair.logpdf([0.3, -1]), first.logpdf(0.3), np.nan])
    slope = (first.logpdf(0.3 + 1e-6) - first.logpdf(0.3 - 1e-6)) / 2e-6
    assert derivatives["lower"][1, 0] + derivatives["upper"][1, 0] == pytest.approx(slope)


@pytest.mark.parametrize("smooth", [False, True])
def test_winners_and_maxima_with_an_invalid_row(smooth):
    mean, static = np.array([[0.4, 0], [np.nan, 0]]), {"invalid": "nan", "smooth": smooth}
    apart = np.sqrt(PAIR.trace() - 2 * PAIR[0, 1])
    wins, density = stats.norm.cdf(0.4 / apart), stats.norm.pdf(0.4 / apart) / apart
    signs, arguments = np.array([[1, -1], [-1, 1]]), {"cov": PAIR, "mean": mean}

    function, given = _autodiff.prepare(NO_TENSORS, _autodiff.ArgmaxProba, arguments, static)
    shares, derivatives = function.value_and_gradient(given, ("mean", "cov"))
    np.testing.assert_allclose(shares, [[wins, 1 - wins], [np.nan] * 2])
    np.testing.assert_allclose(derivatives["mean"], [density * signs, np.nan * signs])
    np.testing.assert_allclose(derivatives["cov"][0, 0], -0.2 * density / apart**2 * signs)

    arguments |= {"floor": -np.inf}
    function, given = _autodiff.prepare(NO_TENSORS, _autodiff.ExpectedMaximum, arguments, static)
    largest, derivatives = function.value_and_gradient(given, ("cov", "floor"))
    np.testing.assert_allclose(largest, [0.4 * wins + apart**2 * density, np.nan])
    np.testing.assert_allclose(derivatives["cov"][0], density / 2 * signs)
    np.testing.assert_array_equal(derivatives["floor"], [0, np.nan])
