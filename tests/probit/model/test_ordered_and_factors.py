from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning
from test_models import AR1, COEF, assert_recovers, features

from orthantsk import MultivariateProbit, OrderedProbit

CUTS = [[-0.5, 0.8], [0.2], [-1, 0, 1]]
LEVELS = ["poor", "fair", "good"]


def ratings(n=300):
    X = features(n)
    return X, OrderedProbit.from_params(COEF[:1], CUTS[0]).sample(X, 0)


@pytest.mark.parametrize("df", [None, 5])
def test_one_outcome_maximises_the_obvious_likelihood(df):
    (X, y), law = ratings(), stats.t(df) if df else stats.norm

    def loss(b):
        cuts = np.r_[-np.inf, b[2:], np.inf] - (X @ b[:2])[:, None]
        proba = np.diff(law.cdf(cuts))[np.arange(len(y)), y]
        return 1.5 * b[:2] @ b[:2] - np.log(np.maximum(proba, 1e-300)).sum()

    model = OrderedProbit(alpha=3, df=df, random_state=0).fit(X, y)
    np.testing.assert_allclose(model.params_, optimize.minimize(loss, [0, 0, -1, 1]).x, atol=1e-3)
    proba = model.predict_proba(X)[np.arange(len(y)), y]
    np.testing.assert_allclose(np.log(proba), model.log_likelihood(X, y), atol=1e-9)


def test_several_outcomes_are_recovered_despite_missing_ones():
    X, corr = features(700), 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    coef, cuts = np.vstack([COEF, [0.2, 0]]), [*CUTS, [0, 0.5]]
    y = OrderedProbit.from_params(coef, cuts, corr).sample(X, 0).astype(float)
    y[np.random.default_rng(1).random(y.shape) < 0.15] = np.nan
    model = OrderedProbit(correlation="ar1", cov_type="opg", random_state=0).fit(X, y)
    assert_recovers(model, [*coef.T.ravel(), *np.concatenate(cuts), 0.6])
    assert "threshold[y2, 1|2]" in model.param_names_


def test_shared_thresholds_may_skip_a_level():
    X, options = features(400), {"shared": {"x": [0, 1]}, "fit_intercept": "shared"}
    X[:, 1] -= 6
    y = OrderedProbit.from_params(None, [-5, -0.5, 0.8], shared_coef=[1], **options).sample(X, 0)
    assert y[:, 0].min() == 1 and y[:, 1].max() == 1
    assert_recovers(OrderedProbit(**options).fit(X, y), [1, -5, -0.5, 0.8, 0], 0.5)


def test_two_levels_are_a_binary_probit():
    X = features(300)
    y = MultivariateProbit.from_params(COEF, 0.3, AR1).sample(X, 0)
    ordered, binary = OrderedProbit().fit(X, y), MultivariateProbit().fit(X, y)
    np.testing.assert_allclose(np.ravel(ordered.thresholds_), -binary.intercept_, atol=1e-3)
    np.testing.assert_allclose(ordered.correlation_, binary.correlation_, atol=1e-3)


def test_patterns_margins_and_conditionals_agree():
    model, X = OrderedProbit.from_params(COEF, CUTS, AR1), features(2)
    patterns = product(range(3), range(2), range(4))
    joint = np.reshape([model.pattern_proba(X, pattern) for pattern in patterns], (3, 2, 4, 2))
    law = stats.multivariate_normal(COEF @ X[0], AR1, seed=0)
    assert joint[1, 0, 2, 0] == pytest.approx(
        law.cdf([0.8, 0.2, 1], lower_limit=[-0.5, -9, 0]), abs=2e-5
    )
    np.testing.assert_allclose(joint.sum(axis=(0, 1)).T, model.predict_proba(X)[2])
    given = model.conditional_proba(X, [1, None, None])
    np.testing.assert_allclose(given[2], (joint[1].sum(axis=0) / joint[1].sum(axis=(0, 1))).T)
    assert given[0].tolist() == [[0, 1, 0]] * 2
    assert model.predict_proba([[-25, 0]])[0][0, 2] == pytest.approx(
        stats.norm.sf(20.8), rel=1e-9, abs=0
    )


@pytest.mark.parametrize(
    "labelled",
    [
        lambda y: pd.Categorical.from_codes(y, LEVELS, ordered=True),
        lambda y: pd.Series(
            pd.Categorical.from_codes(2 * y, ["z", "-", "y", "+", "x"], ordered=True)
        ),
        lambda y: pd.cut(pd.Series(y), [-11, 0, 1, 10]),
        lambda y: pl.Series(np.array(LEVELS)[y], dtype=pl.Enum(LEVELS)),
        lambda y: pd.array(10 * y - 3, dtype="Int64"),
        lambda y: y / 2 + 1,
    ],
)
def test_levels_of_any_ordered_kind(labelled):
    X, y = ratings()
    model, plain = (
        OrderedProbit(class_order="levels").fit(X, labelled(y)),
        OrderedProbit().fit(X, y),
    )
    np.testing.assert_allclose(model.params_, plain.params_)
    assert model.score(X, labelled(y)) == plain.score(X, y)
    np.testing.assert_array_equal(model.predict(X), model.classes_[plain.predict(X)])


def test_bad_levels_are_named():
    X, y = ratings()
    words = pd.Series(np.array(LEVELS)[y], name="health")
    for unordered in (words, words.astype("category"), words.to_frame().assign(other=y)):
        with pytest.raises(ValueError, match=r"health holds strings.*ordered=True"):
            OrderedProbit().fit(X, unordered)
    with pytest.raises(ValueError, match="y1 is constant"):
        OrderedProbit().fit(X, np.column_stack([y, 0 * y]))
    with pytest.raises(ValueError, match="continuous"):
        OrderedProbit().fit(X, X[:, 0])
    with pytest.raises(ValueError, match=r"label 7, which is not in \[0, 1, 2\]"):
        OrderedProbit().fit(X, y).log_likelihood(X[:1], [7])
    with pytest.raises(ValueError, match="thresholds must be increasing"):
        OrderedProbit.from_params(thresholds=[1, 0])
    with pytest.warns(ConvergenceWarning, match=r"separation: x2\[y0\]"):
        OrderedProbit().fit(np.column_stack([X, (y == 2) & (X[:, 1] > 1)]), y)


# Outcome 2 is explained best, and outcome 4 has the most left.
LOADINGS = np.array(
    [[0.6, 0.1], [-0.5, 0.3], [0.85, 0], [0.4, -0.5], [0.1, 0.7], [0.3, 0.5], [0, 0.5]]
)


def test_loadings_are_recovered_in_their_stated_rotation():
    turned = LOADINGS @ [[0.6, 0.8], [0.8, -0.6]]
    y = OrderedProbit.from_params(thresholds=[-0.6, 0.6], loadings=turned).sample(2500, 0)
    model = OrderedProbit(correlation="factor", n_factors=2, fit_intercept="shared").fit(None, y)
    assert_recovers(model, [-0.6, 0.6, *np.delete(LOADINGS.ravel(), 5)])
    assert model.loadings_[2, 1] == 0 and "loading[y2, 1]" not in model.param_names_
    product = model.loadings_ @ model.loadings_.T
    np.testing.assert_allclose(model.correlation_, product + np.diag(1 - np.diag(product)))


@pytest.mark.parametrize("n_factors", [1, 2, 4])
def test_the_factor_likelihood_is_that_of_its_correlation(n_factors):
    rng = np.random.default_rng(0)
    coef, loadings = rng.normal(size=(8, 2)), rng.uniform(-0.45, 0.45, (8, n_factors))
    model, X = (
        OrderedProbit.from_params(coef, [-1, 0.5], loadings=loadings, random_state=0),
        features(6),
    )
    dense = OrderedProbit.from_params(coef, [-1, 0.5], model.correlation_, random_state=0)
    y = np.where(rng.random((6, 8)) < 0.1, np.nan, model.sample(X, 0))
    np.testing.assert_allclose(model.log_likelihood(X, y), dense.log_likelihood(X, y), atol=2e-3)


def test_how_many_factors_there_can_be():
    y = MultivariateProbit.from_params(loadings=[0.8, -0.7, 0.6, 0.5]).sample(500, 0)
    with pytest.raises(ValueError, match=r"n_factors=2 .* 4 outcomes .* at most 1"):
        MultivariateProbit(correlation="factor", n_factors=2).fit(None, y)
    for size in (2, 3):  # one factor is then no restriction
        kinds = "factor", "unstructured"
        factor, free = (MultivariateProbit(correlation=k).fit(None, y[:, :size]) for k in kinds)
        assert factor.loadings_[:2].prod() == pytest.approx(free.correlation_[0, 1], abs=2e-3)


def test_a_loading_of_one_has_no_standard_error():
    y = MultivariateProbit.from_params(loadings=[0.7, 0.6, 0.6, 0.5]).sample(400, 0)
    y = np.column_stack([y, y.sum(axis=1) > 2])
    with pytest.warns(ConvergenceWarning, match="standard errors are unavailable"):
        model = MultivariateProbit(correlation="factor").fit(None, y)
    assert np.isinf(model.std_errors_).tolist() == [False] * 9 + [True]


def test_shrinkage_maximises_the_penalised_likelihood():
    y = [[0, 0], [1, 1]] * 14 + [[0, 1], [1, 0]] * 2

    def loss(rho):
        same = 1 / 4 + np.arcsin(rho) / (2 * np.pi)
        return -28 * np.log(same) - 4 * np.log(0.5 - same) - 5 * np.log(1 - rho**2)

    best = optimize.minimize_scalar(loss, bounds=(0, 0.99)).x
    model = MultivariateProbit(shrinkage=10, tol=1e-8).fit(None, y)
    assert model.correlation_[0, 1] == pytest.approx(best, abs=1e-4)
    assert model.log_likelihood_ == pytest.approx(-loss(best) - 5 * np.log(1 - best**2), abs=2e-3)
    copies = MultivariateProbit(shrinkage=1).fit(None, np.array(y)[:, [0, 0, 1]])
    assert np.isfinite(copies.std_errors_).all() and copies.correlation_[0, 1] < 0.999


@pytest.mark.parametrize(("n_rows", "size"), [(600, 100), (290, 90)])
def test_standard_errors_when_the_parameters_are_nearly_as_many_as_the_rows(n_rows, size):
    """An intercept is hardly better known than from its own outcome's mean."""
    y = MultivariateProbit.from_params(loadings=np.full(size, 0.5)).sample(n_rows, 0)
    model = MultivariateProbit(correlation="factor").fit(None, y)
    binomial = 0.5 / stats.norm.pdf(0) / np.sqrt(n_rows)
    assert np.median(model.std_errors_[:size]) == pytest.approx(binomial, rel=0.06)
    assert model.cov_type_ == "hessian" and model.n_iter_ < 25
