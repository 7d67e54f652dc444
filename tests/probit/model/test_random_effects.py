"""Random effects, against sums over a grid of them and against direct simulation."""

import numpy as np
import pandas as pd
import pytest
from oracles import assert_mean
from scipy import stats
from test_models import DIFFERENCES, PRICES, assert_recovers, features

from orthantsk import MultinomialProbit, MultivariateProbit, OrderedProbit, QuadratureEstimator

EFFECTS = np.array([[1.0, -0.3], [-0.3, 0.5]])
CUTS = np.array([-np.inf, -0.5, 0.7, np.inf])


def unbalanced(n_groups, longest=12):
    rng = np.random.default_rng(3)
    return rng.permutation(np.repeat(np.arange(n_groups), rng.integers(1, longest + 1, n_groups)))


def ordered():
    options = {"random": ["intercept", 0], "random_covariance": EFFECTS}
    return OrderedProbit.from_params([[0.8, -0.4]], CUTS[1:-1], **options)


def choices(**options):
    return MultinomialProbit.from_params(
        None, [0, 0.5, -0.3], DIFFERENCES, shared_coef=[-1], shared=PRICES, random=["price"],
        random_covariance=0.6, random_state=0, **options,
    )  # fmt: skip


def on_a_grid(X, y):
    """Effects (k, 2), and the chance of each together with the rows."""
    line = np.linspace(-7, 7, 141)
    z = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    effects = z @ np.linalg.cholesky(EFFECTS).T
    means = X @ [0.8, -0.4] + effects[:, :1] + effects[:, 1:] * X[:, 0]
    rows = stats.norm.cdf(CUTS[y + 1] - means) - stats.norm.cdf(CUTS[y] - means)
    return effects, rows.prod(axis=1) * stats.norm.pdf(z).prod(axis=1) * 0.1**2


def test_likelihoods_posteriors_and_forecasts_match_a_grid():
    model, groups = ordered(), unbalanced(5)
    X, new = features(len(groups)), np.array([[1.5, -1.0]])
    y = model.sample(X, 0, groups)
    values, (means, stds) = (
        model.log_likelihood(X, y, groups),
        model.posterior_effects(X, y, groups, True),
    )
    forecasts = model.predict_proba(new.repeat(6, axis=0), range(6), history=(X, y, groups))
    for group in range(5):
        own = groups == group
        effects, joint = on_a_grid(X[own], y[own])
        assert values[group] == pytest.approx(np.log(joint.sum()), abs=1e-5)
        mean = np.average(effects, axis=0, weights=joint)
        std = np.sqrt(np.average((effects - mean) ** 2, axis=0, weights=joint))
        np.testing.assert_allclose([means[group], stds[group]], [mean, std], atol=1e-4)
        longer = [on_a_grid(np.vstack([X[own], new]), np.append(y[own], k))[1] for k in range(3)]
        np.testing.assert_allclose(
            forecasts[group], np.sum(longer, axis=1) / joint.sum(), atol=1e-5
        )
    stranger = [on_a_grid(new, np.array([k]))[1].sum() for k in range(3)]
    np.testing.assert_allclose([forecasts[5], model.predict_proba(new)[0]], [stranger] * 2)
    assert model.log_likelihood(new, [1]) == pytest.approx(np.log(stranger[1]))


@pytest.mark.parametrize("ar_coef", [None, 0.6])
def test_mixed_choices_match_a_direct_simulation(ar_coef):
    model, X, y = choices(ar_coef=ar_coef), features(4, 3), np.array([1, 1, 2])
    rng, n, rho = np.random.default_rng(0), 400_000, ar_coef or 0
    slope, error = rng.normal(0, 0.6**0.5, n), rng.multivariate_normal([0, 0], DIFFERENCES, n)
    chosen = []
    for row in X:
        utility = [0, 0.5, -0.3] + (slope[:, None] - 1) * row + np.pad(error, ((0, 0), (1, 0)))
        chosen.append(utility.argmax(axis=1))
        error = rho * error + rng.multivariate_normal([0, 0], (1 - rho**2) * DIFFERENCES, n)
    hit, history = (np.transpose(chosen[:3]) == y).all(axis=1), (X[:3], y, ["a"] * 3)
    assert_mean(hit, np.exp(model.log_likelihood(*history)))
    mean, std = model.posterior_effects(*history, return_std=True)
    assert_mean(slope[hit], mean.item())
    assert_mean((slope[hit] - mean.item()) ** 2, std.item() ** 2)
    for j, proba in enumerate(model.predict_proba(X[3:], ["a"], history)[0]):
        assert_mean(chosen[3][hit] == j, proba)
        assert_mean(chosen[3] == j, model.predict_proba(X[3:])[0, j])


def test_ordered_effects_are_recovered():
    groups = unbalanced(300)
    X = features(len(groups))
    y = ordered().sample(X, 0, groups)
    model = OrderedProbit(random=["intercept", 0]).fit(X, y, groups=groups)
    assert_recovers(model, [0.8, -0.4, -0.5, 0.7, 1, -0.3, 0.5])
    np.testing.assert_allclose(model.random_effects_, model.posterior_effects(X, y, groups))
    np.testing.assert_allclose(
        model.predict_proba(X[:9], groups[:9]),
        model.predict_proba(X[:9], groups[:9], (X, y, groups)),
    )
    model.set_params(random_covariance="diagonal").fit(X, y, groups=groups)
    assert model.random_covariance_[0, 1] == 0 and len(model.params_) == 6


@pytest.mark.parametrize("ar_coef", [None, 0.5])
def test_mixed_choices_are_recovered(ar_coef):
    groups = unbalanced(350, 6)
    X = features(len(groups), 3)
    model = MultinomialProbit(
        shared=PRICES, random=["price"], serial="ar1" if ar_coef else "auto", random_state=0
    )
    model.fit(X, choices(ar_coef=ar_coef).sample(X, 0, groups), groups=groups)
    assert_recovers(model, [-1, 0.5, -0.3, 0.5, 1.5, 0.6, ar_coef][: 6 + bool(ar_coef)], 0.5)


def test_two_outcomes_have_an_intercept_each():
    groups, options = unbalanced(250), {"random": ["intercept"], "random_state": 0}
    truth = MultivariateProbit.from_params(
        None, [0.3, -0.2], [[1, 0.4], [0.4, 1]], random_covariance=EFFECTS, **options
    )
    model = MultivariateProbit(**options).fit(None, truth.sample(None, 0, groups), groups=groups)
    assert model.random_names_ == ["intercept[y0]", "intercept[y1]"]
    assert_recovers(model, [0.3, -0.2, 0.4, 1, -0.3, 0.5])


@pytest.mark.filterwarnings("ignore:The rows look shuffled")
def test_the_order_of_the_rows_counts_only_under_serial_correlation():
    groups = unbalanced(60, 5)
    X, order = features(len(groups), 3), np.random.default_rng(0).permutation(len(groups))
    y = choices().sample(X, 0, groups)
    options = {"shared": PRICES, "covariance": "independent", "random_state": 0}
    for extra in ({"random": ["price"]}, {"serial": None}, {"random": ["price"], "serial": "ar1"}):
        model = MultinomialProbit(**options, **extra)
        first = model.fit(X, y, groups=groups).params_
        second = model.fit(X[order], y[order], groups=groups[order]).params_
        assert np.array_equal(first, second) == (extra.get("serial") != "ar1")


def test_a_weight_counts_copies_of_a_group_and_units_do_not_matter():
    groups = unbalanced(40)
    X = features(len(groups))
    y, model = ordered().sample(X, 0, groups), OrderedProbit(random=["intercept", 0], tol=1e-8)
    weights = groups % 3
    copies = np.repeat(np.arange(len(y)), weights)
    labels = 2 * groups[copies] + np.append(0, copies[1:] == copies[:-1])
    weighted = model.fit(X, y, weights, groups).log_likelihood_
    assert model.groups_.tolist() == [g for g in range(40) if g % 3]
    model.fit(X[copies] * [1e4, 1] + [2e7, 0], y[copies], groups=labels)
    assert model.log_likelihood_ == pytest.approx(weighted, abs=1e-4)


def test_a_variance_of_zero_has_the_standard_error_of_its_information():
    """With no effect and P = 1/2, each pair of a group's rows gives (2 / pi)^2 of information."""
    y = np.random.default_rng(4).random((400, 6)) < 0.5
    y[:30] = [0, 1] * 3
    for cov_type in ("hessian", "opg", "sandwich"):
        model = MultivariateProbit(random=["intercept"], cov_type=cov_type)
        model.fit(None, y.ravel(), groups=np.arange(y.size) // 6)
        assert model.params_[1] < 1e-4 and "singular" in str(model.summary())
        assert model.std_errors_[1] == pytest.approx(np.pi / 2 / np.sqrt(400 * 15), rel=0.2)


GROUPS = np.arange(40) // 4


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({}, {"groups": None}, "groups="),
        ({}, {"groups": np.arange(40)}, "single row"),
        ({}, {"groups": np.zeros(40)}, "single label"),
        ({}, {"groups": [None] + ["a"] * 39}, "missing labels"),
        ({}, {"sample_weight": np.arange(40) > 4}, "unlike in 1"),
        ({}, {"clusters": np.arange(40) // 10}, "clusters .* unlike in 2"),
        ({"random": ["height"]}, {}, "'height', which is not a column"),
        ({"random": ["age", "age"]}, {}, "'age' twice"),
        ({"random": []}, {}, "random must be"),
        ({"random": ["age", "twice"]}, {}, r"\['age', 'twice'\] have collinear"),
        ({"random": ["age"], "shared": {"s": ["age"]}}, {}, "give its name there"),
        ({"random_covariance": "full"}, {}, "random_covariance must be"),
        ({"df": 4}, {}, "normal errors"),
    ],
)
def test_bad_input(options, given, message):
    X = pd.DataFrame({"age": features(40)[:, 0]}).eval("twice = 2 * age")
    model = MultivariateProbit(**{"random": ["intercept"]} | options)
    with pytest.raises(ValueError, match=message):
        model.fit(X, np.arange(40) % 2, **{"groups": GROUPS} | given)


@pytest.mark.usefixtures("without_faces")
def test_what_cannot_be_done_is_said():
    X = features(40, 3)
    y = choices().sample(X, 0, GROUPS)
    with pytest.raises(ValueError, match="remembers no groups"):
        choices().predict_proba(X, GROUPS)
    with pytest.raises(ValueError, match="history's are like"):
        choices().predict_proba(X, GROUPS.astype(str), (X, y, GROUPS))
    with pytest.raises(ValueError, match="QuadratureEstimator needs"):
        choices(estimator=QuadratureEstimator()).log_likelihood(X, y, GROUPS)
    with pytest.warns(UserWarning, match="groups is ignored"):
        model = OrderedProbit().fit(X[:, :1], y, groups=GROUPS)
    with pytest.raises(ValueError, match="no normal random effects"):
        model.posterior_effects(X[:, :1], y, GROUPS)
