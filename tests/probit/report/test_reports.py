"""Standard errors, intervals, tests and marginal effects, against their formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from test_models import AR1, COEF, DIFFERENCES, PRICES, features

from orthantsk import MultinomialProbit, MultivariateProbit, OrderedProbit, ThurstonianRanking

CLUSTERS = np.arange(600) % 40


def survey():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"age": rng.standard_normal(600).round(), "urban": CLUSTERS % 2})
    noise = rng.standard_normal(600) + rng.standard_normal(40)[CLUSTERS]
    y = pd.Series(np.where(X["age"] + X["urban"] + noise > 0, "yes", "no"), name="union")
    return X, y, rng.uniform(0.2, 3, 600)


@pytest.mark.parametrize(
    ("cov_type", "clusters"), [("auto", CLUSTERS), ("survey", None), ("survey", CLUSTERS)]
)
def test_clustered_and_survey_errors_match_the_sandwich(cov_type, clusters):
    X, y, weights = survey()
    model = MultivariateProbit(cov_type=cov_type).fit(X, y, 1000 * weights, clusters=clusters)
    signed = np.where(y == "yes", 1, -1)[:, None] * np.column_stack([np.ones(600), X])
    index = signed @ model.params_
    ratio = stats.norm.pdf(index) / stats.norm.cdf(index)
    bread = np.linalg.inv(signed.T * (weights * ratio * (ratio + index)) @ signed)
    scores = pd.DataFrame(signed * (weights * ratio)[:, None])
    totals = scores.to_numpy() if clusters is None else scores.groupby(clusters).sum().to_numpy()
    meat = totals.T @ totals * len(totals) / (len(totals) - 1)
    np.testing.assert_allclose(model.params_covariance_, bread @ meat @ bread, rtol=2e-3)
    with pytest.raises(ValueError, match="Use wald_test"):
        model.lr_test(model)


@pytest.mark.parametrize("options", [{}, {"clusters": np.arange(3000) % 40}])
def test_scores_summed_in_waves_give_the_same_errors(options, monkeypatch):
    X = features(3000)
    y = MultivariateProbit.from_params(COEF, 0, AR1).sample(X, 0)[:, :2]
    model = MultivariateProbit(cov_type="auto" if options else "opg")
    monkeypatch.setattr("orthantsk._engine.chunking._CHUNK_NUMBERS", 2**12)  # several tasks
    at_once = model.fit(X, y, **options).std_errors_
    monkeypatch.setattr("orthantsk.probit._fit.likelihood._MOST_SCORES", 1)
    np.testing.assert_array_equal(model.fit(X, y, **options).std_errors_, at_once)


def test_the_summary_names_the_event_and_has_an_html_form():
    X, y, _ = survey()
    summary = MultivariateProbit().fit(X.rename(columns={"age": "age<40"}), y).summary(level=0.9)
    assert summary.names[1] == "age<40[y0]" and "union = 'yes'" in str(summary)
    assert "<th>age&lt;40[y0]</th>" in summary._repr_html_()
    table = summary.to_frame(intervals=True)
    ends = stats.norm.interval(0.9, summary.estimate, summary.std_error)
    np.testing.assert_allclose(table[["lower", "upper"]].T, ends)


def test_intervals_stay_in_range():
    y = [[0, 0], [1, 1]] * 5 + [[0, 1], [1, 0]]
    model = MultivariateProbit().fit(None, y)
    lower, upper = model.conf_int()[-1]
    assert model.params_[-1] + 1.96 * model.std_errors_[-1] > 1 > upper > model.params_[-1] > lower


def test_wald_and_likelihood_ratio_tests():
    X = features(1500)
    y = MultivariateProbit.from_params(COEF * [1, 0.1], 0, AR1).sample(X, 0)
    full, small = MultivariateProbit().fit(X, y), MultivariateProbit().fit(X[:, :1], y)
    wald, ratio = full.wald_test("x1"), small.lr_test(full)
    assert wald.df == ratio.df == 3 and wald.statistic == pytest.approx(ratio.statistic, rel=0.01)
    assert ratio.p_value == pytest.approx(stats.chi2.sf(ratio.statistic, 3))
    (a, b), cov = full.params_[3:5], full.params_covariance_[3:5, 3:5]
    expected = (a - b - 0.7) ** 2 / (cov.trace() - 2 * cov[0, 1])
    for given in ({"x0[y0]": 1, "x0[y1]": -1}, np.eye(12)[3] - np.eye(12)[4]):
        assert full.wald_test(given, 0.7).statistic == pytest.approx(expected)
    for given, message in [
        ("x9", "not a parameter"),
        (["x1", "x1[y0]"], "redundant"),
        ([], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            full.wald_test(given)
    with pytest.raises(ValueError, match="different outcomes"):
        full.lr_test(MultivariateProbit().fit(X[1:, :1], y[1:]))
    with pytest.raises(ValueError, match="not nested"):
        full.lr_test(full)


def ordered(p):
    return OrderedProbit.from_params([p[:3]], p[3:5], random=[0], random_covariance=p[5])


def binary(p):
    return MultivariateProbit.from_params(
        [p[1:4]], p[0], random=["intercept"], random_covariance=p[4]
    )


def choice(p):
    covariance = [[2, p[3]], p[3:5]]
    options = {"shared": PRICES, "random": ["price"], "random_covariance": p[5]}
    return MultinomialProbit.from_params(
        None, [0, *p[1:3]], covariance, shared_coef=p[:1], **options
    )


@pytest.mark.parametrize(
    ("known", "truth"),
    [
        (ordered, [0.8, -0.4, 0.5, -0.5, 0.7, 0.6]),
        (binary, [0.2, 0.8, -0.4, 0.5, 0.7]),
        (choice, [-1, 0.5, -0.3, *DIFFERENCES[1], 0.5]),
    ],
)
@pytest.mark.parametrize("discrete", [False, True])
def test_marginal_effects_follow_the_delta_method(known, truth, discrete):
    X, groups, weights = features(800, 3), np.arange(800) // 8, np.arange(10)
    X[:, 2] = X[:, 2] > 0
    model = known(truth).set_params(random_state=0)
    model.fit(X, model.sample(X, 0, groups), groups=groups)

    def effects(params):
        def mean(rows):
            proba = known(params).predict_proba(rows)
            return np.average(proba[0][:, 1:] if known is binary else proba, 0, weights)

        found = [(mean(X[:10] + h) - mean(X[:10] - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
        if discrete:
            found[2] = mean(X[:10] * [1, 1, 0] + [0, 0, 1]) - mean(X[:10] * [1, 1, 0])
        return np.ravel(found)

    summary, at = model.marginal_effects_summary(X[:10], weights, discrete=discrete), model.params_
    np.testing.assert_allclose(summary.estimate, effects(at), atol=1e-6)
    table = np.reshape(model.marginal_effects(X[:10], weights, discrete=discrete), (-1, 3))
    np.testing.assert_array_equal(table.T.ravel(), summary.estimate)
    slopes = np.array([effects(at + h) - summary.estimate for h in 1e-3 * np.eye(len(at))]) / 1e-3
    errors = np.sqrt(np.diag(slopes.T @ model.params_covariance_ @ slopes))
    np.testing.assert_allclose(summary.std_error, errors, rtol=0.01)


def test_marginal_effects_of_two_ranked_items_are_those_of_a_binary_probit():
    X = features(300)
    y = MultivariateProbit.from_params(COEF[:1]).sample(X, 0).ravel()
    binary = MultivariateProbit().fit(X, y).marginal_effects_summary(X)
    ranked = ThurstonianRanking().fit(X, np.c_[y, 1 - y]).marginal_effects_summary(X)
    assert ranked.names[1] == "x0[1 first]"
    np.testing.assert_allclose(ranked.estimate[1::2], binary.estimate, atol=5e-4)
    np.testing.assert_allclose(ranked.std_error[1::2], binary.std_error, rtol=0.02)


def test_a_singular_covariance_is_marked():
    X = features(200)
    y = MultivariateProbit.from_params(COEF, 0, AR1).sample(X, 0)
    with pytest.warns(ConvergenceWarning, match="unavailable"):
        model = MultivariateProbit().fit(X, y[:, [0, 0]])
    assert "n/a" in str(model.summary()).splitlines()[8]
    assert model.conf_int()[-1].tolist() == [-1, 1]
    # Two copies tell no more than one.
    alone = MultivariateProbit().fit(X, y[:, 0]).std_errors_
    assert (model.std_errors_[:-1:2] > 0.85 * alone).all()
    with pytest.raises(ValueError, match="no standard error"):
        model.wald_test("corr")


def test_choices_with_a_singular_covariance_have_no_standard_errors():
    """Their coefficients are in units of the errors."""
    X, shared = np.random.default_rng(0).standard_normal((300, 3)), {"price": [0, 1, 2]}
    errors = np.random.default_rng(7).standard_normal((300, 1)) * [0, 1, -1]
    with pytest.warns(ConvergenceWarning, match="unavailable"):
        model = MultinomialProbit(shared=shared).fit(X, (errors - X).argmax(axis=1))
    assert np.isinf(model.std_errors_).all() and np.isfinite(model.params_).all()
    assert np.isinf(model.marginal_effects_summary(X).std_error).all()


@pytest.mark.parametrize("far", [1e4, 1e9, 1e15, 1e100])
@pytest.mark.parametrize("model", [MultivariateProbit(), OrderedProbit(), MultinomialProbit()])
def test_a_far_point_is_not_separation(far, model):
    model.fit(np.c_[[0, 1, 2, 3, 4, 5, far]], [0, 0, 1, 0, 1, 1, 1])
    scale = 2**0.5 if isinstance(model, MultinomialProbit) else 1
    assert model.coef_[-1, 0] / scale == pytest.approx(0.7598, abs=2e-3)
    assert np.isfinite(model.std_errors_).all()


def test_skewed_columns_are_neither_separated_nor_collinear():
    X = features(300)
    y = X.sum(axis=1) + np.random.default_rng(1).standard_normal(300) > 0
    plain = MultivariateProbit().fit(X, y)
    for n_far in (1, 500):
        far = np.vstack([X, np.full((n_far, 2), 1e5 if n_far > 1 else 1e9)])
        model = MultivariateProbit().fit(far, np.append(y, [True] * n_far))
        np.testing.assert_allclose(model.std_errors_, plain.std_errors_, rtol=1e-3)
        np.testing.assert_allclose(model.params_, plain.params_, atol=1e-3)


def test_a_constant_position_of_unbalanced_clusters():
    X, options = features(150, 5), {"shared": {"x": list(range(5))}, "fit_intercept": "shared"}
    y = MultivariateProbit.from_params(None, -0.5, shared_coef=[1], **options).sample(X, 0)
    y = y.astype(float)
    y[3:, 4], y[:3, 4], X[3:, 4] = np.nan, 0, np.nan
    wide = MultivariateProbit(correlation="exchangeable", random_state=0, **options).fit(X, y)
    seen = ~np.isnan(y)
    long = MultivariateProbit().fit(X[seen][:, None], y[seen])
    np.testing.assert_allclose(wide.params_[:2], long.params_[::-1], atol=0.02)
    assert wide.classes_[4].tolist() == [0, 1]


def test_a_search_that_runs_into_a_singular_covariance_still_ends():
    X = np.random.RandomState(0).uniform(size=(40, 10))
    with pytest.warns((UserWarning, ConvergenceWarning)):
        model = MultinomialProbit(random_state=0).fit(X, (4 * X[:, 0]).astype(int))
    assert np.linalg.eigvalsh(model.covariance_)[0] > 1e-9 and np.isinf(model.std_errors_).any()
