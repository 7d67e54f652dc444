import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from test_models import AR1, COEF, PRICES, features, panel

from orthantsk import (
    GaussianProcessProbit,
    MultinomialProbit,
    MultivariateProbit,
    OrderedProbit,
    SMCEstimator,
    SpatialProbit,
    ThurstonianRanking,
)
from orthantsk.metrics import log_likelihood_scorer

# These fit random labels in many kinds of container, and look at no estimate. The search is
# wasted on them, and slow, since such data do not determine a covariance.
CHECKS_OF_CONTAINERS = {
    "check_dtype_object",
    "check_estimator_sparse_array",
    "check_estimator_sparse_matrix",
}


def expected_failures(model):
    if isinstance(model, MultivariateProbit) and sklearn.__version__.startswith("1.6."):
        reason = "scikit-learn 1.6 makes different binary labels for the two fits it compares"
        return {f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")}
    if isinstance(model, ThurstonianRanking):
        reason = "an X without columns is valid: it lets a splitter count plain rankings"
        shape = "it takes sparse X, but these expect predict to give one column, and not a ranking"
        return {
            "check_estimators_empty_data_messages": reason,
            "check_estimator_sparse_array": shape,
            "check_estimator_sparse_matrix": shape,
        }
    if isinstance(model, OrderedProbit):
        return {"check_classifiers_classes": "its labels are strings without an order"}
    return {}


# The checks' data are tiny and mostly separable, which the models rightly warn about.
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [
        MultivariateProbit(),
        MultinomialProbit(),
        ThurstonianRanking(),
        OrderedProbit(),
        MultivariateProbit(correlation="factor"),
        SpatialProbit(),
        GaussianProcessProbit(),
    ],
    expected_failed_checks=expected_failures,
)
def test_estimator_checks(estimator, check):
    if getattr(check, "func", check).__name__ in CHECKS_OF_CONTAINERS and hasattr(
        estimator, "max_iter"
    ):
        estimator = sklearn.clone(estimator).set_params(max_iter=1)
    check(estimator)


@pytest.mark.parametrize("size", [2, 3])
def test_multivariate_in_cross_validation(size):
    X = features(300)
    y = MultivariateProbit.from_params(COEF[:size], 0, AR1[:size, :size]).sample(X, 0)
    pipeline = make_pipeline(StandardScaler(), MultivariateProbit(random_state=0))
    assert cross_val_score(pipeline, X, y, cv=2).mean() > 0.5**size
    assert cross_val_score(pipeline, X, y, cv=2, scoring="roc_auc").mean() > 0.6
    assert np.shape(cross_val_predict(pipeline, X, y, cv=2, method="predict_proba")) == (
        size,
        300,
        2,
    )
    search = GridSearchCV(
        pipeline, {"multivariateprobit__alpha": [1e4, 0]}, scoring=log_likelihood_scorer, cv=2
    )
    assert search.fit(X, y).best_params_ == {"multivariateprobit__alpha": 0}
    assert log_likelihood_scorer(search, X, y) == pytest.approx(
        search.best_estimator_[-1].log_likelihood_ / 300, abs=1e-4
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # on one point
@pytest.mark.parametrize("estimator", [None, SMCEstimator(n_particles=64)])
def test_search_over_the_inner_estimator(estimator):
    X, shared = np.random.default_rng(0).standard_normal((120, 4)), {"price": [0, 1, 2, 3]}
    y = MultinomialProbit.from_params(shared_coef=[-1.0], shared=shared).sample(X, 0)
    model = MultinomialProbit(shared=shared, covariance="independent", estimator=estimator)
    grid = {"estimator__n_particles": [1, 256], "estimator__n_repeats": [1], "random_state": [0]}

    def closeness(model, X, y):
        """How near the predictions are to those of the same fit on many points."""
        precise = copy.deepcopy(model).set_params(estimator=SMCEstimator())
        return -np.abs(model.predict_proba(X) - precise.predict_proba(X)).max()

    search = GridSearchCV(model, grid, cv=2, scoring=closeness).fit(X, y)
    few, many = search.cv_results_["mean_test_score"]
    assert search.best_estimator_.estimator.n_particles == 256 and few < 10 * many < 0
    np.testing.assert_allclose(
        cross_val_predict(model, X, y, cv=2, method="predict_proba").sum(axis=1), 1
    )


def test_panels_in_group_k_fold():
    _, X, y, groups = panel(160)
    model = MultinomialProbit(shared=PRICES, covariance="independent", random_state=0)
    shared = {"cv": GroupKFold(2), "params": {"groups": groups}}
    by_row = cross_val_score(model, X, y, groups=groups, scoring=log_likelihood_scorer, **shared)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(with_std=False), model)
        by_person = cross_val_score(pipeline, X, y, scoring=log_likelihood_scorer, **shared)
        assert cross_val_score(pipeline, X, y, **shared).min() > 1 / 3
    # Knowing that rows belong together explains the choices better.
    assert by_row.mean() * len(X) < by_person.mean() * 160 < by_row.mean() * len(X) / 2


def test_factors_of_ordered_outcomes_are_chosen_by_a_search():
    loadings = [[0.8, 0]] * 3 + [[0, 0.8]] * 3
    X = features(400)[:, :1]
    y = OrderedProbit.from_params(np.ones((6, 1)), [-0.5, 0.5], loadings=loadings).sample(X, 0)
    pipeline = make_pipeline(StandardScaler(), OrderedProbit(correlation="factor"))
    proba = cross_val_predict(pipeline, X, y, cv=2, method="predict_proba")
    assert np.shape(proba) == (6, 400, 3) and (np.argmax(proba, axis=2) == y.T).mean() > 0.5
    gaps = np.where(np.random.default_rng(1).random(y.shape) < 0.1, np.nan, y)
    grid = {"orderedprobit__n_factors": [1, 2]}
    search = GridSearchCV(pipeline, grid, scoring=log_likelihood_scorer, cv=KFold(2), refit=False)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # a loading of 1
        assert search.fit(X, gaps).best_params_ == {"orderedprobit__n_factors": 2}


@pytest.mark.parametrize("kind", [MultivariateProbit, OrderedProbit])
def test_random_effects_are_chosen_by_a_search(kind):
    X, groups = features(600)[:, :1], np.arange(600) // 10
    effects = {"random": ["intercept", 0], "random_covariance": np.eye(2)}
    y = MultivariateProbit.from_params([[1.0]], **effects).sample(X, 0, groups).ravel()
    pipeline = Pipeline([("scale", StandardScaler()), ("probit", kind(random=["intercept"]))])
    grid, folds = {"probit__random": [["intercept"], ["intercept", 0]]}, GroupKFold(2)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, grid, scoring=log_likelihood_scorer, cv=folds)
        assert search.fit(X, y, groups=groups).best_params_ == {"probit__random": ["intercept", 0]}
        proba = cross_val_predict(
            pipeline, X, y, cv=folds, params={"groups": groups}, method="predict_proba"
        )
    assert np.corrcoef(proba[:, 1], X[:, 0])[0, 1] > 0.8
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        cross_val_predict(pipeline, X, y, groups=groups, cv=folds)


def test_labels_that_cross_val_predict_has_encoded():
    labels = np.array(["bus", "car", "tram"])
    X = pd.DataFrame(np.random.default_rng(0).standard_normal((200, 3)), columns=list("abc"))
    codes = MultinomialProbit.from_params(shared_coef=[-1], shared=PRICES).sample(X.to_numpy(), 0)

    def proba(y, **options):
        model = MultinomialProbit(covariance="independent", **options)
        return cross_val_predict(model, X, y, cv=2, method="predict_proba")

    by_label = {"price": {"tram": "c", "bus": "a", "car": "b"}}
    with pytest.warns(UserWarning, match="right within cross_val_predict"):
        found = proba(labels[codes], shared=by_label, base="car")
    np.testing.assert_allclose(found, proba(codes, shared=PRICES), atol=2e-3)
    with pytest.raises(ValueError, match="cross_val_predict replaces the labels"):
        proba(labels[codes], base="car")
    gaps = np.where(np.arange(200)[:, None] % 9, X > 0, np.nan)
    with pytest.raises(ValueError, match="made a class of the missing outcomes"):
        cross_val_predict(MultivariateProbit(), X, gaps, cv=KFold(2), method="predict_proba")


def test_plain_rankings_in_cross_validation():
    y = ThurstonianRanking.from_params(intercept=[0, 1, 2]).sample(90, 0)
    scores = cross_val_score(ThurstonianRanking(random_state=0), np.empty((90, 0)), y, cv=2)
    assert scores.min() > -np.log(6)


def test_the_scorer_takes_weights_in_a_multi_metric_search():
    X = features(200)
    y, weights = MultivariateProbit.from_params(COEF[:2]).sample(X, 0), np.arange(200) % 3
    train, test = np.arange(100), np.arange(100, 200)
    scoring = {"likelihood": log_likelihood_scorer, "accuracy": "accuracy"}
    model = MultivariateProbit(random_state=0)
    search = GridSearchCV(model, {"alpha": [0]}, scoring=scoring, refit=False, cv=[(train, test)])
    found = search.fit(X, y, sample_weight=weights).cv_results_["mean_test_likelihood"][0]
    values = model.fit(X[train], y[train], weights[train]).log_likelihood(X[test], y[test])
    passes_weights = not sklearn.__version__.startswith("1.6.")
    assert found == pytest.approx(np.average(values, weights=weights[test] ** passes_weights))


def test_the_scorer_sees_the_panel_in_a_frozen_estimator():
    truth, X, y, groups = panel(30)
    frozen = FrozenEstimator(make_pipeline(FrozenEstimator(truth)))
    score = log_likelihood_scorer(frozen, X, y, groups=groups)
    assert score == truth.log_likelihood(X, y, groups).mean()


@pytest.mark.parametrize(
    ("model", "columns"),
    [(MultivariateProbit(), 0), (MultinomialProbit(), 0), (ThurstonianRanking(), slice(1))],
)
@pytest.mark.parametrize("fault", ["weights", "parameter", "warning"])
def test_a_failed_fit_leaves_the_model_as_it_was(model, columns, fault):
    X = features(80)
    first = (X + np.random.default_rng(5).standard_normal(X.shape) > 0)[:, columns].astype(int)
    model = sklearn.clone(model).set_params(random_state=0).fit(X, first)
    predicted, state = model.predict(X), dict(vars(model))
    changed = {"parameter": {"cov_type": "none"}, "warning": {"max_iter": 1, "tol": 1e-300}}
    model.set_params(**changed.get(fault, {}))
    with pytest.raises((ValueError, ConvergenceWarning)):
        weights = np.full(80, -1 if fault == "weights" else 1)
        model.fit(X[:, :1], np.where(first, "a", "b"), sample_weight=weights)
    np.testing.assert_array_equal(model.predict(X), predicted)
    assert vars(model).keys() == state.keys() and model.params_ is state["params_"]
