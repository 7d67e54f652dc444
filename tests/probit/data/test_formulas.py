"""Formulas and factors in X, the marginal effects that follow a variable, and ratios."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.model_selection import cross_val_score

from orthantsk import MultinomialProbit, MultivariateProbit, OrderedProbit, ThurstonianRanking

FORMULA = "age + I(age**2) + C(region) + age:male + np.log(income)"


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 1500
    found = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "region": rng.choice(["south", "east", "north"], n),
            "male": rng.integers(2, size=n),
            "income": rng.lognormal(3, 1, n),
        }
    )
    utility = 1 - (found["age"] - 45) ** 2 / 400 + (found["region"] == "north") - found["male"] / 2
    return found.assign(z=utility + rng.standard_normal(n)).eval("y = 1 * (z > 0)")


def chance(model, table, **changed):
    return model.predict_proba(table.assign(**changed))[:, 1]


def test_a_formula_gives_the_fit_of_statsmodels(table):
    model = MultivariateProbit(formula=FORMULA).fit(table, table["y"])
    peer = smf.probit(f"y ~ {FORMULA}", table).fit(disp=False)
    assert model.log_likelihood_ == pytest.approx(peer.llf, abs=1e-4)
    ours = dict(zip(model.column_names_, model.coef_[0]))
    assert ours == pytest.approx(dict(peer.params.drop("Intercept")), abs=1e-4)
    assert model.wald_test("C(region)").df == 2


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.table])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_and_categories_become_dummies(table, kind, dtype):
    X = kind(table[["age", "region"]].astype({"region": dtype}))
    model = MultivariateProbit().fit(X, table["y"])
    by_hand = pd.get_dummies(table[["age", "region"]], drop_first=True)
    plain = MultivariateProbit().fit(by_hand, table["y"])
    assert model.column_names_.tolist() == ["age", "region[T.north]", "region[T.south]"]
    assert model.feature_names_in_.tolist() == ["age", "region"]
    np.testing.assert_allclose(model.predict_proba(X[:2]), plain.predict_proba(by_hand[:2]))


def test_the_first_category_is_the_base_and_unused_ones_are_dropped(table):
    region = pd.Categorical(table["region"], ["west", "south", "north", "east"])
    model = OrderedProbit().fit(pd.DataFrame({"region": region}), table["y"])
    assert model.column_names_.tolist() == ["region[T.north]", "region[T.east]"]


def test_categories_that_are_numbers_stay_numbers_without_a_formula(table):
    X = pd.DataFrame({"decade": pd.Categorical(table["age"] // 20)})
    with pytest.warns(UserWarning, match="gets one coefficient"):
        assert MultivariateProbit().fit(X, table["y"]).coef_.shape == (1, 1)
    assert MultivariateProbit(formula="decade").fit(X, table["y"]).coef_.shape == (1, 3)


@pytest.mark.parametrize(
    "formula",
    [FORMULA, "bs(age, df=5) + region * scale(income)", "poly(age, 2) + C(age > 40) + C(male)"],
)
def test_a_stored_model_predicts_one_row_as_it_does_all(table, formula):
    model = MultivariateProbit(formula=formula).fit(table, table["y"])
    stored = pickle.dumps(model)
    assert b"formulaic" not in stored and b"pandas" not in stored
    row = table[7:8].drop(columns="y").iloc[:, ::-1]
    assert chance(pickle.loads(stored), row) == pytest.approx(chance(model, table)[7])


def test_marginal_effects_follow_the_variable(table):
    model = MultivariateProbit(formula=FORMULA).fit(table, table["y"])
    found = model.marginal_effects_summary(table, discrete=True).to_frame()["estimate"]
    age, income = table["age"], table["income"]
    expected = {
        "age[y]": (chance(model, table, age=age + 1e-4) - chance(model, table, age=age - 1e-4))
        / 2e-4,
        "region[T.north][y]": chance(model, table, region="north")
        - chance(model, table, region="east"),
        "region[T.south][y]": chance(model, table, region="south")
        - chance(model, table, region="east"),
        "male[y]": chance(model, table, male=1) - chance(model, table, male=0),
        "income[y]": (chance(model, table, income=income + 1e-6) - chance(model, table)) / 1e-6,
    }
    assert dict(found) == pytest.approx({name: x.mean() for name, x in expected.items()}, rel=1e-4)


def test_a_jump_and_a_splines_ends_leave_the_slope_alone(table):
    model = MultivariateProbit(formula="bs(age, df=4) + I(age > 40)").fit(table, table["y"])
    step = np.where(table["age"] > 40, -1e-5, 1e-5) * np.where(table["age"] == 40, -1, 1)
    slopes = (chance(model, table, age=table["age"] + step) - chance(model, table)) / step
    assert model.marginal_effects(table)[0, 0] == pytest.approx(slopes.mean(), rel=1e-3)


def test_choices_keep_their_shared_columns_beside_a_formula(table):
    prices = np.random.default_rng(1).standard_normal((len(table), 2))
    X, shared = table.assign(bus=prices[:, 0], car=prices[:, 1]), {"price": {0: "bus", 1: "car"}}
    y = 1 * (table["z"] + X["bus"] - X["car"] > 0)
    model = MultinomialProbit(formula="age + I(age**2)", shared=shared).fit(X, y)
    assert abs(model.shared_coef_[0] + 2**0.5) < 0.4
    slopes = (chance(model, X, age=X["age"] + 1e-5) - chance(model, X)) / 1e-5
    assert model.marginal_effects(X)[1, 0] == pytest.approx(slopes.mean(), rel=1e-3)
    orders = np.column_stack([y, 1 - y])
    ranking = ThurstonianRanking(formula="age + I(age**2)", shared=shared).fit(X, orders)
    assert ranking.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-3)


def test_in_cross_validation(table):
    X = table.assign(day=pd.Timestamp("2020-01-01"), name=table.index.astype(str) + "!")
    assert cross_val_score(OrderedProbit(formula=FORMULA), X, table["y"], cv=2).mean() > 0.7


@pytest.mark.parametrize(
    ("formula", "changed", "message"),
    [
        ("y ~ age", {}, "only the right-hand side"),
        ("age + height", {}, "height"),
        ("age +* male", {}, "cannot be evaluated"),
        ("region - 1", {}, "fit_intercept=False"),
        ("np.log(age - 20)", {}, r"in the column 'np.log\(age - 20\)'"),
        ("region", {"region": [None, "a", "b"] * 500}, "missing value in the column 'region'"),
        ("age", {"age": pd.Timestamp("2020")}, "'age' of X holds dates"),
        (None, {"age": [*map(str, range(1499)), "n/a"]}, "'n/a', among numbers"),
        (None, {"age": [f"no. {k}" for k in range(1500)]}, "like an identifier"),
        (3, {}, "formula must be"),
    ],
)
def test_bad_tables(table, formula, changed, message):
    with pytest.raises(ValueError, match=message):
        MultivariateProbit(formula=formula).fit(table.assign(**changed), table["y"])


@pytest.mark.parametrize("formula", [None, "age + region"])
def test_bad_tables_to_predict(table, formula):
    X = table[["age", "region"]]
    model = MultivariateProbit(formula=formula).fit(X, table["y"])
    with pytest.raises(ValueError, match="level 'west', which the fit did not see"):
        model.predict(X.assign(region="west"))
    with pytest.raises(ValueError, match="region"):
        model.predict(X[["age"]])
    with pytest.raises(ValueError, match="'age' of X must hold numbers"):
        model.predict(X.assign(age="old"))


def test_a_ratios_interval_ends_where_the_test_begins_to_reject(table):
    model = MultivariateProbit(formula="male + region + income").fit(table, table["y"])
    found = model.ratios("region", "male", level=0.9)
    assert found.names == ["region[T.north][y0] / male[y0]", "region[T.south][y0] / male[y0]"]
    for end in (found.lower[0], found.upper[0]):
        test = model.wald_test({"region[T.north]": 1, "male": -end})
        assert test.p_value == pytest.approx(0.1)
    draws = stats.multivariate_normal(model.params_, model.params_covariance_ / 1e4).rvs(40_000, 0)
    assert 100 * (draws[:, 2] / draws[:, 1]).std() == pytest.approx(found.std_error[0], rel=0.015)
    assert model.ratios("male", "income", level=0.999).upper[0] == np.inf
    with pytest.raises(ValueError, match="one parameter"):
        model.ratios("male", "region")
