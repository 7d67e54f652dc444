from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from oracles import assert_mean, equicorrelation
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from orthantsk import MultinomialProbit, MultivariateProbit, ThurstonianRanking

COEF = np.array([[0.8, -0.3], [0.0, 0.5], [-0.6, 0.2]])
AR1 = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
PRICES = {"price": [0, 1, 2]}
DIFFERENCES = np.array([[2, 0.5], [0.5, 1.5]])


def features(n, p=2):
    return np.random.default_rng(0).standard_normal((n, p))


def assert_recovers(model, truth, largest_error=0.35):
    """Jointly, so that standard errors that are too small fail as well."""
    gap = model.params_ - truth
    assert gap @ np.linalg.solve(model.params_covariance_, gap) < stats.chi2.isf(1e-3, len(gap))
    assert model.std_errors_.max() < largest_error


@pytest.mark.parametrize(
    ("kind", "corr", "free"),
    [
        ("unstructured", AR1, [0.6, 0.36, 0.6]),
        ("ar1", AR1, [0.6]),
        ("exchangeable", equicorrelation(3, -0.3), [-0.3]),
    ],
)
@pytest.mark.parametrize("df", [None, 4])
def test_multivariate_recovers_its_parameters_despite_missing_outcomes(kind, corr, free, df):
    X = features(1200)
    y = MultivariateProbit.from_params(COEF, [0.3, 0, -0.5], corr, df=df).sample(X, 0).astype(float)
    y[np.random.default_rng(1).random(y.shape) < 0.15] = np.nan
    model = MultivariateProbit(correlation=kind, df=df, cov_type="opg", random_state=0).fit(X, y)
    assert_recovers(model, [0.3, 0, -0.5, *COEF.T.ravel(), *free])


def test_one_outcome_is_a_penalised_binary_probit():
    X, weights = features(200), np.arange(200) % 3
    y = X[:, 0] + np.random.default_rng(1).standard_normal(200) > 0.4

    def loss(b):
        return 5 * b[1:] @ b[1:] / 2 - weights @ stats.norm.logcdf((2 * y - 1) * (b[0] + X @ b[1:]))

    model = MultivariateProbit(alpha=5).fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(model.params_, optimize.minimize(loss, np.zeros(3)).x, atol=1e-4)
    assert model.predict(X).dtype == bool and model.predict_proba(X).shape == (200, 2)


def test_kinds_of_standard_error_agree_on_a_true_model():
    X = features(3000)
    y = MultivariateProbit.from_params(COEF[:2], 0, AR1[:2, :2]).sample(X, 0)
    errors = [
        MultivariateProbit(cov_type=c, random_state=0).fit(X, y).std_errors_
        for c in ("hessian", "opg", "sandwich")
    ]
    np.testing.assert_allclose(errors[1:], [errors[0]] * 2, rtol=0.08)


def test_pattern_and_conditional_probabilities():
    model, X = MultivariateProbit.from_params(COEF, 0.2, AR1, random_state=0), features(3)
    joint = np.array([model.pattern_proba(X, p) for p in product([0, 1], repeat=3)]).reshape(
        2, 2, 2, 3
    )
    expected = stats.multivariate_normal(cov=AR1, seed=0).cdf(X @ COEF.T + 0.2)
    np.testing.assert_allclose(joint[1, 1, 1], expected, atol=1e-4)
    np.testing.assert_allclose(joint.sum(axis=(0, 2)).T, model.predict_proba(X)[1], atol=2e-4)
    np.testing.assert_allclose(
        model.pattern_proba(X, [1, None, 0]), joint[1, :, 0].sum(axis=0), atol=1e-4
    )
    given = model.conditional_proba(X, [1, np.nan, 0])
    np.testing.assert_allclose(given[:, 1], joint[1, 1, 0] / joint[1, :, 0].sum(axis=0), atol=1e-3)
    assert (given[:, 0] == 1).all() and (given[:, 2] == 0).all()


@pytest.mark.parametrize("df", [None, 5])
def test_marginal_effects_are_derivatives_of_the_probabilities(df):
    X, step = features(20), np.array([1e-2, 0])
    for model, proba in [
        (MultivariateProbit.from_params(COEF, 0.2, AR1, df=df), lambda p: np.array(p)[:, :, 1].T),
        (MultinomialProbit.from_params(COEF, 0, DIFFERENCES, df=df, random_state=0), np.array),
    ]:
        change = proba(model.predict_proba(X + step)) - proba(model.predict_proba(X - step))
        np.testing.assert_allclose(
            model.marginal_effects(X)[:, 0], change.mean(axis=0) / 0.02, atol=1e-4
        )


def test_labels_of_any_kind():
    X = pd.DataFrame(features(300), columns=["age", "dose"])
    codes = MultivariateProbit.from_params(COEF, 0, AR1).sample(X.to_numpy(), 0)
    y = pd.DataFrame(
        {"a": np.array(["no", "yes"])[codes[:, 0]], "b": codes[:, 1] == 1, "c": 7 * codes[:, 2]}
    )
    y.loc[0, "a"], coded = None, codes.astype(float)
    coded[0, 0] = np.nan
    model, plain = (MultivariateProbit(random_state=0).fit(X, labels) for labels in (y, coded))
    np.testing.assert_allclose(model.params_, plain.params_)
    assert [c.tolist() for c in model.classes_] == [["no", "yes"], [False, True], [0, 7]]
    assert model.score(X, y[["c", "a", "b"]]) == plain.score(X, coded)
    assert set(model.predict(X)[:, 0]) == {"no", "yes"} and "dose[b]" in str(model.summary())


def panel(n_people, df=None):
    groups = np.repeat(np.arange(n_people), 3 + np.arange(n_people) % 4)
    truth = MultinomialProbit.from_params(
        None, [0, 0.5, -0.3], DIFFERENCES, shared_coef=[-1], shared=PRICES, ar_coef=0.5,
        effect_covariance=[[1, 0.3], [0.3, 0.6]], df=df, random_state=0,
    )  # fmt: skip
    X = features(len(groups), 3)
    return truth, X, truth.sample(X, 0, groups), groups


def test_panel_recovers_its_parameters():
    _, X, y, groups = panel(900)
    model = MultinomialProbit(shared=PRICES, random_state=0).fit(X, y, groups=groups)
    assert_recovers(model, [-1, 0.5, -0.3, 0.5, 1.5, 1, 0.3, 0.6, 0.5])
    values = model.log_likelihood(X, y, groups)
    assert values.shape == (900,) and values.sum() == pytest.approx(model.log_likelihood_, abs=0.5)


@pytest.mark.parametrize("df", [None, 3])
def test_panel_likelihood_matches_a_direct_simulation(df):
    truth, X, y, _ = panel(1, df)
    rng, n = np.random.default_rng(0), 400_000
    effect = rng.multivariate_normal([0, 0], truth.effect_covariance_, n)
    error, hit = rng.multivariate_normal([0, 0], DIFFERENCES, n), np.ones(n, dtype=bool)
    scale = np.sqrt(df / rng.chisquare(df, (n, 1))) if df else 1
    for row, chosen in zip(X, y):
        utility = [0, 0.5, -0.3] - row + np.pad(scale * (effect + error), ((0, 0), (1, 0)))
        hit &= utility.argmax(axis=1) == chosen
        error = 0.5 * error + rng.multivariate_normal([0, 0], 0.75 * DIFFERENCES, n)
    assert_mean(hit, np.exp(truth.log_likelihood(X, y, [0, 0, 0])))


@pytest.mark.parametrize("n_periods", [10, 15])
def test_the_papers_panel_is_evaluated(n_periods):
    effect = stats.wishart.rvs(11, np.eye(9) / 9, random_state=0)
    X, groups, values = features(n_periods, 10), np.zeros(n_periods), []
    for seed in range(4):
        model = MultinomialProbit.from_params(
            shared_coef=[1], shared={"x": list(range(10))}, effect_covariance=effect, ar_coef=0.6,
            random_state=seed,
        )  # fmt: skip
        values.append(model.log_likelihood(X, model.sample(X, 0, groups), groups).item())
    assert -n_periods * np.log(10) < values[0] < 0 and np.std(values) < 0.01


@pytest.mark.parametrize("k", [2, 4])
def test_ranking_recovers_its_parameters(k):
    X, coef, means = features(600, 1), [[0], [0.5], [-0.5], [1]], [0, 0.4, -0.8, 0.2]
    y = ThurstonianRanking.from_params(coef, means, items=list("abcd")).sample(X, 0)[:, :k]
    assert_recovers(ThurstonianRanking(random_state=0).fit(X, y), [0.4, -0.8, 0.2, 0.5, -0.5, 1])


def test_ranking_with_correlated_errors_and_no_covariates():
    truth = ThurstonianRanking.from_params(None, [0, 0.5, -0.3], DIFFERENCES, y_format="ranks")
    model = ThurstonianRanking(y_format="ranks", covariance="unstructured", random_state=0)
    assert_recovers(model.fit(None, truth.sample(3000, 0)), [0.5, -0.3, 0.5, 1.5])


def test_ranking_probabilities():
    orders = np.array(list(permutations(range(4))))
    model = ThurstonianRanking.from_params(intercept=[0, 1, -1, 0.5], random_state=0)
    full = np.exp(model.log_likelihood(None, orders))
    assert full.sum() == pytest.approx(1, abs=1e-4)
    top = np.exp(model.log_likelihood(None, [[2, None], [1, 3]]))
    expected = [full[orders[:, 0] == 2].sum(), full[(orders[:, :2] == [1, 3]).all(axis=1)].sum()]
    np.testing.assert_allclose(top, expected, rtol=1e-3)
    ranks = [[np.nan, np.nan, 1, np.nan], [np.nan, 1, np.nan, 2]]
    np.testing.assert_allclose(
        np.exp(model.set_params(y_format="ranks").log_likelihood(None, ranks)), top
    )
    equal = ThurstonianRanking.from_params(intercept=np.zeros(8), random_state=0)
    assert equal.score(None, [range(8)]) == pytest.approx(-np.log(40320), abs=1e-3)


def troubled():
    X = pd.DataFrame(features(200), columns=["age", "dose"])
    return X, MultivariateProbit.from_params(COEF, 0, AR1).sample(X.to_numpy(), 0)


def test_separation_is_named():
    X, y = troubled()
    X["leak"] = y[:, 1] * (np.arange(200) < 40)
    with pytest.warns(ConvergenceWarning, match=r"separation: leak\[y1\]"):
        model = MultivariateProbit(random_state=0).fit(X, y)
    assert np.isfinite(model.params_).all() and np.isinf(model.std_errors_).sum() == 1
    assert MultivariateProbit(alpha=1, random_state=0).fit(X, y).converged_


def test_collinear_columns_are_named():
    X, y = troubled()
    with pytest.warns(UserWarning, match=r"dose\[y0\].*twice\[y0\].*collinear"):
        model = MultivariateProbit(random_state=0).fit(X.assign(twice=2 * X["dose"]), y)
    assert model.log_likelihood_ == pytest.approx(
        MultivariateProbit().fit(X, y).log_likelihood_, abs=0.01
    )


def test_other_troubles_are_named():
    X, y = troubled()
    with pytest.raises(ValueError, match="y3 is constant"):
        MultivariateProbit().fit(X, np.column_stack([y, np.ones(200)]))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        MultivariateProbit(max_iter=1).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="nearly singular"):
        MultivariateProbit(random_state=0).fit(X, y[:, [0, 0]])
    with pytest.warns(ConvergenceWarning, match="barely determine"):
        ThurstonianRanking(covariance="unstructured", random_state=0).fit(
            None, y.sum(axis=1)[:, None]
        )


def test_units_of_the_columns_do_not_matter():
    X, y = troubled()
    plain, scaled = (
        MultivariateProbit(random_state=0).fit(x, y) for x in (X, X * [1e7, 1e-7] + [1e9, 0])
    )
    np.testing.assert_allclose(scaled.coef_ * [1e7, 1e-7], plain.coef_, atol=2e-3)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (MultivariateProbit(shared={"s": [0]}), [[0, 1], [1, 0]], "one column, or None, for each"),
        (MultivariateProbit(shared={"s": ["a", 1]}), [[0, 1], [1, 0]], "not a column of X"),
        (MultivariateProbit(correlation="free"), [0, 1], "correlation must be"),
        (MultivariateProbit(df=0), [0, 1], "df must be"),
        (MultivariateProbit(alpha=np.nan), [0, 1], "alpha must be"),
        (MultivariateProbit(estimator="smc"), [0, 1], "estimator must be"),
        (MultinomialProbit(base="z"), ["a", "b"], "base must be"),
        (MultinomialProbit(fit_intercept="shared"), ["a", "b"], "cancels"),
        (MultinomialProbit(), ["a", None], "missing"),
        (MultinomialProbit(), ["a", "a"], "constant"),
        (ThurstonianRanking(), [[0, 0], [0, 1]], r"y\[0\] lists an item twice"),
        (ThurstonianRanking(), [[0, 1], [None, 1]], r"y\[1\] has a gap"),
    ],
)
def test_bad_input(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(features(2), y)


def test_the_sandwich_matches_its_formula_under_a_wrong_model():
    X = features(400, 1)
    y = X[:, 0] + np.exp(X[:, 0]) * np.random.default_rng(1).standard_normal(400) > 0
    model = MultivariateProbit(cov_type="sandwich", random_state=0).fit(X, y)
    signed = np.where(y, 1, -1)[:, None] * np.column_stack([np.ones(400), X])
    index = signed @ model.params_
    ratio = stats.norm.pdf(index) / stats.norm.cdf(index)
    bread = np.linalg.inv(signed.T * (ratio * (ratio + index)) @ signed)
    sandwich = np.sqrt(np.diag(bread @ (signed.T * ratio**2 @ signed) @ bread))
    assert np.abs(np.sqrt(np.diag(bread)) / sandwich - 1).max() > 0.05
    np.testing.assert_allclose(model.std_errors_, sandwich, rtol=0.005)
