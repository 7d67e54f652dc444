"""Serial correlation in binary and ordered panels, and the `time` of any panel's rows."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import stats
from sklearn.model_selection import GroupKFold, cross_val_score

from orthantsk import MultinomialProbit, MultivariateProbit, OrderedProbit, logcdf
from orthantsk.metrics import log_likelihood_scorer

SERIAL = {"serial": "ar1", "random": ["intercept"]}


def panel(n_groups, n_rows, n_periods, seed=0):
    """One column, the groups, and times that skip some periods."""
    rng = np.random.default_rng(seed)
    time = np.argsort(rng.random((n_groups, n_periods)))[:, :n_rows].ravel() + 1990
    return rng.standard_normal((len(time), 1)), np.arange(n_groups).repeat(n_rows), time


def dense_log_likelihood(lower, upper, groups, time, variance, ar_coef):
    total = 0
    for rows in (groups == group for group in np.unique(groups)):
        cov = variance + ar_coef ** np.abs(time[rows, None] - time[rows])
        total += logcdf(upper[rows], cov=cov, lower_limit=lower[rows])
    return total


@pytest.mark.parametrize(
    ("kind", "cuts"), [(MultivariateProbit, [0]), (OrderedProbit, [-0.5, 0.6])]
)
def test_the_maximum_is_the_dense_boxes_probability(kind, cuts):
    X, groups, time = panel(250, 4, 7)
    truth = OrderedProbit.from_params([[1.0]], cuts, random_covariance=0.5, ar_coef=-0.6, **SERIAL)
    y = truth.sample(X, 0, groups, time)
    model = kind(**SERIAL, random_state=0).fit(X, y, groups=groups, time=time)
    edges = np.r_[-np.inf, getattr(model, "thresholds_", 0), np.inf]
    lower, upper = (edges[y + k] - X @ model.coef_[0] - model.intercept_ for k in (0, 1))
    variance = model.random_covariance_[0, 0]
    dense = dense_log_likelihood(lower, upper, groups, time, variance, model.ar_coef_)
    assert model.log_likelihood_ == pytest.approx(dense, abs=1e-3)
    assert model.log_likelihood(X, y, groups, time).sum() == pytest.approx(dense, abs=1e-3)
    assert abs(model.ar_coef_ + 0.6) < 3 * model.std_errors_[-1] < 0.3
    for step in (-0.01, 0.01):
        assert (
            dense_log_likelihood(lower, upper, groups, time, variance, model.ar_coef_ + step)
            < dense
        )


def test_several_outcomes_are_correlated_across_rows_and_time():
    corr = np.array([[1, 0.5], [0.5, 1]])
    model = MultivariateProbit.from_params(None, [0.2, -0.3], corr, ar_coef=0.7)
    found = model.log_likelihood(None, [[1, 1], [1, 1]], groups=[0, 0], time=[8, 5])
    cov = np.kron([[1, 0.7**3], [0.7**3, 1]], corr)
    assert found == pytest.approx(logcdf([0.2, -0.3] * 2, cov=cov), abs=1e-6)


def test_shuffled_choices_give_the_fit_of_the_sorted_ones():
    groups, time, shared = np.arange(2500).repeat(4), np.tile(np.arange(4), 2500), {"price": [0, 1]}
    X = np.random.default_rng(0).standard_normal((10_000, 2))
    known = {"shared_coef": [-1], "effect_covariance": [[0.5]], "ar_coef": 0.65}
    y = MultinomialProbit.from_params(shared=shared, **known).sample(X, 0, groups)
    model, order = MultinomialProbit(shared=shared, random_state=0), np.argsort(X[:, 0])
    in_order = model.fit(X, y, groups=groups).params_
    model.fit(X[order], y[order], groups=groups[order], time=time[order])
    np.testing.assert_allclose(model.params_, in_order, atol=1e-6)
    assert abs(model.ar_coef_ - 0.65) < 3 * model.std_errors_[-1] < 0.4


def test_a_gap_is_a_row_without_an_outcome():
    X, groups, time = np.zeros((1500, 0)), np.arange(300).repeat(5), np.tile(np.arange(5), 300)
    y = MultivariateProbit.from_params(ar_coef=0.6).sample(X, 0, groups)[:, 0].astype(float)
    seen, model = np.random.default_rng(1).random(1500) < 0.7, MultivariateProbit(serial="ar1")
    blank = model.fit(None, np.where(seen, y, np.nan), groups=groups).params_
    months = pd.Series(pd.period_range("2020-11", periods=5, freq="M")[time[seen]])
    np.testing.assert_allclose(
        model.fit(None, y[seen], None, groups[seen], time=months).params_, blank, atol=2e-3
    )


@pytest.mark.parametrize("unit", [2, 365])
def test_times_that_are_never_adjacent(unit):
    X, groups, time = panel(200, 3, 4)
    y = MultivariateProbit.from_params([[1.0]], ar_coef=0.6).sample(X, 0, groups, time)
    fits = [
        MultivariateProbit(serial="ar1").fit(X, y, groups=groups, time=k * time) for k in (1, unit)
    ]
    assert fits[1].ar_coef_ ** unit == pytest.approx(fits[0].ar_coef_, abs=2e-3)


@pytest.mark.parametrize(("time", "lag"), [(None, 1), ([14], 4), ([8], 2)])
def test_a_forecast_fades_with_the_lag(time, lag):
    model, history = MultivariateProbit.from_params(ar_coef=0.8), (None, [[1]], ["a"], [10])
    found = model.predict_proba(None, ["a"], history, time)[0][0, 1]
    assert found == pytest.approx(0.5 + np.arcsin(0.8**lag) / np.pi, abs=1e-9)


def test_draws_have_the_correlation_of_their_lag():
    groups, time = np.arange(20_000).repeat(2), np.tile([3, 0], 20_000)
    y = MultivariateProbit.from_params(ar_coef=0.8).sample(None, 0, groups, time)
    expected = 0.5 + np.arcsin(0.8**3) / np.pi
    assert stats.binomtest(int((y[::2] == y[1::2]).sum()), 20_000, expected).pvalue > 1e-4


def test_time_is_routed_to_the_fit_and_the_scorer():
    X, groups, time = panel(150, 3, 5)
    y = MultivariateProbit.from_params([[1.0]], ar_coef=0.9).sample(X, 0, groups, time)
    options = {"cv": GroupKFold(2), "scoring": log_likelihood_scorer}
    with sklearn.config_context(enable_metadata_routing=True):
        right, wrong = (
            cross_val_score(MultivariateProbit(serial="ar1"), X, y, params=params, **options).mean()
            for params in (
                {"groups": groups, "time": time},
                {"groups": groups, "time": np.arange(450)},
            )
        )
    assert right > wrong


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [0, 1, 2, 2]}, "time 2 is repeated in the group 'b'"),
        ({"time": [0, 1, 2]}, "one value for each of 4 rows"),
        ({"time": [0, 1, 2, 2.5]}, "whole periods"),
        ({"time": [0, 1, 2, None]}, "missing in row 3"),
        ({"time": pd.date_range("2020", periods=4)}, "dates or durations"),
        ({"time": np.arange(4) * 10**9}, "longer unit"),
        ({"groups": None}, "whose rows are whose"),
        ({"groups": range(4)}, "single row"),
    ],
)
def test_bad_times(arguments, message):
    with pytest.raises(ValueError, match=message):
        MultivariateProbit(serial="ar1").fit(
            None, [0, 1, 1, 0], **{"groups": list("aabb")} | arguments
        )


def test_a_model_that_was_fitted_with_time_needs_it_again():
    X, groups, time = panel(100, 3, 5)
    y = MultivariateProbit.from_params([[1.0]], ar_coef=0.5).sample(X, 0, groups, time)
    model = MultivariateProbit(serial="ar1").fit(X, y, groups=groups, time=time)
    with pytest.raises(ValueError, match="fitted with time"):
        model.log_likelihood(X, y, groups)
    with pytest.raises(ValueError, match="in its history"):
        model.predict_proba(X, groups, time=time)
