"""A fit is unchanged by what the model cannot see."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import clone

from orthantsk import MultinomialProbit, MultivariateProbit, OrderedProbit, ThurstonianRanking

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
quick = settings(max_examples=4, deadline=None, derandomize=True)

RNG = np.random.default_rng(0)
X, GROUPS = RNG.standard_normal((150, 2)), np.arange(150) // 5
UTILITY = X @ RNG.normal(0, 0.5, (2, 4)) + RNG.standard_normal((150, 4))
UTILITY += RNG.standard_normal((30, 1))[GROUPS]
LEVELS = np.digitize(UTILITY, [-0.7, 0.7])
CASES = {
    "binary": (MultivariateProbit(), UTILITY[:, :2] > 0, {}),
    "ordered": (OrderedProbit(), LEVELS[:, :2], {"clusters": GROUPS}),
    "factor": (OrderedProbit(correlation="factor"), LEVELS, {}),
    "effects": (OrderedProbit(random=["intercept"]), LEVELS[:, 0], {"groups": GROUPS}),
    "choice": (MultinomialProbit(covariance="independent"), UTILITY[:, :3].argmax(axis=1), {}),
    "ranking": (ThurstonianRanking(y_format="ranks"), LEVELS[:, :3], {}),
}


def refit(name, X, y, **labels):
    return clone(CASES[name][0]).set_params(random_state=0).fit(X, y, **labels)


@cache
def original(name):
    return refit(name, X, CASES[name][1], **CASES[name][2])


def assert_same(model, expected):
    np.testing.assert_allclose(model.params_, expected.params_, atol=1e-9)
    np.testing.assert_allclose(model.std_errors_, expected.std_errors_, rtol=1e-9)
    assert model.bic_ == pytest.approx(expected.bic_) and model.n_units_ == expected.n_units_


@pytest.mark.parametrize("name", CASES)
@quick
@given(
    powers=st.tuples(st.integers(-12, 12), st.integers(-12, 12)),
    shifts=st.tuples(st.sampled_from([1e9, -1e6, 0]), st.sampled_from([90, -2000, 1e5])),
)
def test_rescaling_and_shifting_columns(name, powers, shifts):
    scales, (_, y, labels), expected = 10.0 ** np.array(powers), CASES[name], original(name)
    moved = (X + shifts) * scales
    model = refit(name, moved, y, **labels)
    units = [{"x0": scales[0], "x1": scales[1]}.get(x[:2], 1) for x in model.param_names_]
    kept = [not x.startswith(("intercept", "threshold")) for x in model.param_names_]
    # The search stops within a hundredth of a standard error.
    assert (
        np.abs((model.params_ * units - expected.params_) / expected.std_errors_)[kept].max() < 0.03
    )
    np.testing.assert_allclose((model.std_errors_ * units)[kept], expected.std_errors_[kept], 0.01)
    np.testing.assert_allclose(
        model.log_likelihood(moved, y), expected.log_likelihood(X, y), atol=0.02
    )


@pytest.mark.parametrize(
    ("name", "constant", "slope", "sign"),
    [
        ("binary", "intercept[y1]", "x0[y1]", -1),
        ("ordered", "threshold[y1, 1|2]", "x0[y1]", 1),
        ("choice", "intercept[1]", "x0[1]", -1),
    ],
)
def test_a_constant_takes_up_the_shift(name, constant, slope, sign):
    _, y, labels = CASES[name]
    model = refit(name, X + np.array([500, 0]), y, **labels)
    expected = original(name).wald_test({constant: 1, slope: 500 * sign}).statistic
    assert model.wald_test(constant).statistic == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("name", CASES)
@quick
@given(seed=st.integers(0, 2**31))
def test_the_order_of_the_rows(name, seed):
    rows, (_, y, labels) = np.random.default_rng(seed).permutation(150), CASES[name]
    model = refit(name, X[rows], y[rows], **{key: x[rows] for key, x in labels.items()})
    assert_same(model, original(name))


@pytest.mark.parametrize("name", [name for name in CASES if name != "choice"])
@quick
@given(places=st.lists(st.integers(0, 150), min_size=1, max_size=40))
def test_blank_rows(name, places):
    _, y, labels = CASES[name]
    padded = np.insert(X, places, 7, axis=0), np.insert(1.0 * y, places, np.nan, axis=0)
    # Some join a group, and others form groups of their own.
    labels = {key: np.insert(x, places, np.array(places) - 9) for key, x in labels.items()}
    model = refit(name, *padded, **labels)
    assert_same(model, original(name))
    assert model.score(*padded) == pytest.approx(model.score(X, y))
    if "groups" in labels:
        np.testing.assert_array_equal(model.groups_, np.arange(30))
