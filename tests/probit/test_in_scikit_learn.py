import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from test_models import AR1, COEF, PRICES, features, panel

from orthantsk import MultinomialProbit, MultivariateProbit, SMCEstimator
from orthantsk.metrics import log_likelihood_scorer


def expected_failures(model):
    if isinstance(model, MultivariateProbit) and sklearn.__version__.startswith("1.6."):
        reason = "scikit-learn 1.6 makes different binary labels for the two fits it compares"
        return {"check_sample_weight_equivalence_on_dense_data": reason}
    return {}


# The checks' data are tiny and mostly separable, which the models rightly warn about.
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [MultivariateProbit(), MultinomialProbit()], expected_failed_checks=expected_failures
)
def test_estimator_checks(estimator, check):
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


@pytest.mark.parametrize("estimator", [None, SMCEstimator(n_particles=64)])
def test_search_over_the_inner_estimator(estimator):
    _, X, y, _ = panel(60)
    model = MultinomialProbit(shared=PRICES, covariance="independent", estimator=estimator)
    search = GridSearchCV(
        model, {"estimator__ess_threshold": [0.2, 0.9]}, cv=2, scoring="neg_log_loss"
    )
    assert search.fit(X, y).best_estimator_.estimator.ess_threshold in (0.2, 0.9)
    assert search.best_score_ > -np.log(3)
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
