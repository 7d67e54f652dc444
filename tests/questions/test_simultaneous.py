"""Adjusted p-values, simultaneous intervals, and the pairs of groups as a box."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from oracles import random_covariance
from scipy import special, stats

from orthantsk import (
    AutoEstimator,
    MultivariateProbit,
    OrthantProblem,
    SMCEstimator,
    ThurstonianRanking,
    simultaneous_test,
)
from orthantsk._engine import tuning
from orthantsk.plotting import plot_intervals

AUTO = AutoEstimator(random_state=0)
N_DRAWS = 200_000


def samples(sizes):
    rng = np.random.default_rng(0)
    return [rng.normal(2 * k / len(sizes), 1, n) for k, n in enumerate(sizes)]


def of_samples(groups, contrasts, **options):
    sizes = np.array([len(x) for x in groups])
    df = sizes.sum() - len(sizes)
    variance = sum(((x - x.mean()) ** 2).sum() for x in groups) / df
    means = [x.mean() for x in groups]
    return simultaneous_test(
        means, contrasts, cov=variance / sizes, df=df, random_state=0, **options
    )


def pairs_of(size):
    first, second = np.triu_indices(size, 1)
    return np.eye(size)[second] - np.eye(size)[first]


def draws_of(cov, df):
    rng = np.random.default_rng(1)
    draws = rng.multivariate_normal(np.zeros(len(cov)), cov, N_DRAWS, method="eigh")
    return draws if df is None else draws / np.sqrt(rng.chisquare(df, (N_DRAWS, 1)) / df)


@pytest.mark.parametrize("size", [2, 3, 5, 10])
def test_tukey_with_equal_groups_is_scipys(size):
    groups, (first, second) = samples([6] * size), np.triu_indices(size, 1)
    found, truth = of_samples(groups, "tukey"), stats.tukey_hsd(*groups)
    np.testing.assert_allclose(found.pvalues, truth.pvalue[second, first], atol=1e-9)
    ends = np.column_stack([x[second, first] for x in truth.confidence_interval(0.9)])
    np.testing.assert_allclose(found.conf_int(0.9), ends, atol=1e-7)
    assert found.pvalue_errors.max() < 1e-8 and (size < 4 or found.method == "range")


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_dunnett_is_scipys(alternative):
    control, *others = groups = samples([12, 5, 8, 6, 9])
    found = of_samples(groups, "dunnett", alternative=alternative)
    truth = stats.dunnett(*others, control=control, alternative=alternative, random_state=0)
    np.testing.assert_allclose(found.statistics, truth.statistic)
    np.testing.assert_allclose(found.pvalues, truth.pvalue, atol=3e-4)  # SciPy simulates
    ends = np.column_stack(truth.confidence_interval())
    np.testing.assert_allclose(found.conf_int(), ends, atol=5e-3)


@pytest.mark.parametrize("size", [8, 300])
def test_independent_statistics_are_sidaks_and_step_down_to_holms(size):
    z = np.linspace(30, 0.01, size)
    plain, found = 2 * special.ndtr(-z), simultaneous_test(z, cov=1)
    np.testing.assert_allclose(found.pvalues, -np.expm1(size * np.log1p(-plain)), rtol=1e-8)
    assert found.critical_value(1 - 1e-12) == pytest.approx(-special.ndtri(5e-13 / size), rel=1e-5)
    found = simultaneous_test(z, cov=1, step_down=True, n_particles=256, random_state=0)
    truth = np.maximum.accumulate(-np.expm1(np.arange(size, 0, -1) * np.log1p(-plain)))
    assert (np.abs(found.pvalues - truth) <= 5 * found.pvalue_errors + 1e-9 * truth).all()
    assert (found.pvalue_errors / truth).max() < 0.03


@pytest.mark.parametrize("step_down", [False, True])
@pytest.mark.parametrize(
    ("alternative", "df"), [("two-sided", None), ("two-sided", 5), ("less", 12)]
)
@pytest.mark.parametrize("kind", ["few", "many", "unequal pairs"])
def test_against_plain_simulation(kind, alternative, df, step_down):
    rng = np.random.default_rng(0)
    cov, matrix = random_covariance(9, rng), np.eye(9)
    if kind == "many":  # with a twin and an opposite
        matrix = np.vstack([matrix, rng.standard_normal((25, 9)), 2 * matrix[:1], -matrix[1:2]])
    if kind == "unequal pairs":
        cov, matrix = np.diag(rng.uniform(0.1, 1, 9)), pairs_of(9)
    estimates = 1.5 * np.linalg.cholesky(cov) @ rng.standard_normal(9)
    found = simultaneous_test(
        estimates,
        matrix,
        cov=cov,
        df=df,
        alternative=alternative,
        step_down=step_down,
        random_state=0,
    )
    evidence = np.abs if alternative == "two-sided" else np.negative
    order = np.argsort(-evidence(found.statistics))
    draws = evidence(matrix[order] / found.std_errors[order, None] @ draws_of(cov, df).T)
    largest = np.maximum.accumulate(draws[::-1])[::-1] if step_down else draws.max(axis=0)
    truth = np.maximum.accumulate((largest > evidence(found.statistics)[order, None]).mean(axis=1))
    errors = np.hypot(np.sqrt((truth * (1 - truth) + 1e-5) / N_DRAWS), found.pvalue_errors[order])
    assert (np.abs(found.pvalues[order] - truth) < 4.5 * errors).all() and errors.max() < 0.003
    assert (np.diff(found.pvalues[order]) >= 0).all()
    assert (draws.max(axis=0) > found.critical_value()).mean() == pytest.approx(0.05, abs=0.0025)


@pytest.mark.parametrize("df", [None, 3, 5000])
def test_simulated_p_values_keep_their_digits_when_tiny(df, monkeypatch):
    estimates, cov = np.geomspace(1, 38, 40), 0.4 * np.eye(40) + 0.6
    truth = simultaneous_test(estimates, cov=cov, df=df)
    monkeypatch.setattr(tuning, "most_statistics_in_a_box", lambda *_: 0)
    found = simultaneous_test(estimates, cov=cov, df=df, random_state=0)
    assert (truth.method, found.method) == ("factors", "largest")
    assert (np.abs(found.pvalues - truth.pvalues) <= 5 * found.pvalue_errors).all()
    assert (found.pvalue_errors <= 0.03 * truth.pvalues).all() and truth.pvalues[-1] < 1e-3


@given(st.integers(0, 10**6), st.sampled_from(["two-sided", "greater", "less"]), st.booleans())
def test_intervals_agree_with_p_values_even_at_their_own_level(seed, alternative, step_down):
    rng = np.random.default_rng(seed)
    given = {"cov": random_covariance(6, rng), "alternative": alternative, "n_particles": 64}
    estimates, matrix = 2 * rng.standard_normal(6), rng.standard_normal((rng.choice([9, 33]), 6))
    single = simultaneous_test(estimates, matrix, random_state=seed, **given)
    test = simultaneous_test(estimates, matrix, random_state=seed, step_down=step_down, **given)
    level = np.clip(1 - np.median(single.pvalues), 0.5, 0.999) + rng.choice([-1e-9, 1e-9])
    lower, upper = test.conf_int(level).T
    assert (((lower > 0) | (upper < 0)) == (single.pvalues <= 1 - level)).all()
    assert (test.pvalues <= single.pvalues).all() and test.pvalues.min() == single.pvalues.min()


@pytest.fixture(scope="module")
def trial():
    groups = samples([7] * 4)
    table = pd.DataFrame({"y": np.concatenate(groups), "dose": np.repeat(list("abcd"), 7)})
    return groups, table.assign(site=list("uv") * 14, age=np.arange(28) % 5)


@pytest.mark.parametrize("formula", ["y ~ C(dose)", "y ~ 0 + dose"])
def test_a_statsmodels_result_in_either_coding(trial, formula):
    groups, table = trial
    fit = smf.ols(formula, table).fit()
    found, truth = simultaneous_test(fit, "tukey"), of_samples(groups, "tukey")
    np.testing.assert_allclose(found.pvalues, truth.pvalues, rtol=1e-8)
    assert (found.df, found.method, found.names[-1]) == (24, "range", "d - c")
    assert simultaneous_test(fit, "dunnett", control="d").names[-1] == "c - d"
    assert simultaneous_test(fit, df=np.inf).df is None


def test_terms_tables_and_null_values(trial):
    fit = smf.ols("y ~ dose + site + age", trial[1]).fit()
    with pytest.raises(ValueError, match=r"term must be one of .*'site', 'dose'|'dose', 'site'"):
        simultaneous_test(fit, "tukey")
    assert simultaneous_test(fit, "dunnett", term="dose").names[0] == "b - reference"
    table = pd.DataFrame({"age": [2.0], "dose[T.b]": [-1]}, index=["mine"])
    found, truth = simultaneous_test(fit, table, value=0.3), fit.t_test("2 * age - dose[T.b] = 0.3")
    np.testing.assert_allclose(
        [found.pvalues[0], found.statistics[0]], [truth.pvalue, truth.tvalue.item()]
    )
    np.testing.assert_allclose(found.conf_int(), truth.conf_int())
    assert found.to_frame().loc["mine", "p_value"] == found.pvalues[0]
    assert "mine" in repr(found) and "<th>mine</th>" in found._repr_html_()
    shuffled = fit.cov_params().iloc[::-1, [2, 0, 1, 5, 4, 3]]
    again = simultaneous_test(fit.params, table, cov=shuffled, df=fit.df_resid, value=0.3)
    assert again.pvalues == pytest.approx(found.pvalues)
    with pytest.warns(UserWarning, match="interaction"):
        simultaneous_test(smf.ols("y ~ dose * age", trial[1]).fit(), "dunnett", term="dose")


def test_probit_models(trial):
    model = MultivariateProbit().fit(trial[1][["age"]], trial[1]["y"] > 0.7)
    found = simultaneous_test(model, [0, 1])
    assert found.pvalues[0] == pytest.approx(model.wald_test("age").p_value) and found.df is None
    rng = np.random.default_rng(0)
    ranks = np.array(list("abc"))[np.argsort(rng.normal([0, 0, 2], 1, (60, 3)))]
    found = simultaneous_test(ThurstonianRanking().fit(None, ranks), "tukey")
    assert found.names == ["b - a", "c - a", "c - b"] and (found.pvalues < 0.01).tolist() == [
        0,
        1,
        1,
    ]


def test_the_plot_shows_each_interval():
    test = simultaneous_test([0, 1, 4], "tukey", cov=0.5)
    ax = plot_intervals(test)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], test.conf_int())
    assert [label.get_text() for label in ax.get_yticklabels()] == test.names


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov": None}, "needs cov"),
        ({"cov": np.eye(2)}, "there are 3 estimates"),
        ({"cov": [1, np.inf, 1]}, r"cov\[1\] is inf"),
        ({"cov": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "cov"),
        ({"fit": [1, np.nan, 2]}, r"fit\[1\] is NaN"),
        ({"fit": MultivariateProbit()}, "no estimates with a covariance"),
        ({"fit": [1], "contrasts": "tukey"}, "only one"),
        ({"contrasts": "scheffe"}, "contrasts must be one of"),
        ({"contrasts": np.eye(2)}, "3 columns"),
        ({"contrasts": [[1, 0, 0], [0, 0, 0]]}, "'1' is all zeros"),
        ({"contrasts": "tukey", "cov": np.ones((3, 3))}, "'1 - 0' has no variance"),
        ({"contrasts": "dunnett", "control": 3}, "control must be one of"),
        ({"contrasts": "tukey", "control": 0}, "only for"),
        ({"fit": pd.Series([1, 2], list("ab")), "contrasts": pd.DataFrame({"z": [1]})}, r"\['z'\]"),
        ({"alternative": "both"}, "alternative must be"),
        ({"df": 0}, "df must be"),
        ({"value": [1, 2]}, "value has length 2"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        simultaneous_test(**{"fit": [1, 2, 3], "cov": 1} | arguments)


@pytest.mark.parametrize(
    ("size", "df", "span"), [(4, np.inf, 3), (12, 2, 30), (100, 200, 6.19933771)]
)
def test_the_range_in_constraints_is_scipys(size, df, span):
    """The rows may be scaled, or be one-sided in both directions."""
    matrix, truth = pairs_of(size), stats.studentized_range.cdf(span, size, df)
    for problem in (
        OrthantProblem.from_constraints(matrix / 2, 4 * np.eye(size) + 1, -span, span, df=df),
        OrthantProblem.from_constraints(
            np.vstack([matrix, -matrix]), np.eye(size), upper=span, df=df
        ),
    ):
        inside, outside = AUTO.estimate(problem), AUTO.estimate_complement(problem)
        assert inside.method == "range" and inside.prob == pytest.approx(truth, abs=1e-10)
        assert outside.prob == pytest.approx(1 - truth, abs=1e-10)


def test_the_tails_of_the_range():
    wide, narrow = (
        OrthantProblem.from_constraints(pairs_of(9), np.eye(9), -x, x) for x in (40, 1e-5)
    )
    bonferroni = np.log(72) + special.log_ndtr(-40 / np.sqrt(2))
    assert AUTO.estimate_complement(wide).log_prob == pytest.approx(bonferroni, abs=1e-9)
    assert AUTO.estimate(narrow).log_prob == pytest.approx(
        np.log(3 * (1e-5 / np.sqrt(2 * np.pi)) ** 8)
    )


@pytest.mark.parametrize(
    ("size", "unequal", "shift", "level", "method"),
    [
        (6, 0, 1, 4.5, "range"),
        (16, 1, 0, 3.8, "largest"),
        (16, 1, 0, 2, "sequential"),
        (16, 1, 0.3, 3, "sequential"),
    ],
)
def test_pairs_against_plain_simulation(size, unequal, shift, level, method):
    rng = np.random.default_rng(0)
    variances, mean, matrix = (
        rng.uniform(0.2, 1, size),
        shift * rng.standard_normal(size),
        pairs_of(size),
    )
    limits = level * np.sqrt(matrix**2 @ variances) ** unequal
    problem = OrthantProblem.from_constraints(
        matrix, np.diag(variances), -limits, limits, mean, df=9
    )
    found = AUTO.estimate(problem)
    share = (
        (np.abs((draws_of(np.diag(variances), 9) + mean) @ matrix.T) < limits).all(axis=1).mean()
    )
    error = np.hypot(np.sqrt(share * (1 - share) / N_DRAWS), found.prob * found.std_error)
    assert abs(found.prob - share) < 4 * error < 0.01 and found.method == method
    assert "pairs" not in SMCEstimator(n_particles=64, random_state=0).estimate(problem).reason


def test_the_power_of_tukeys_test_is_exact():
    shift = np.array([0, 0, 0, 1, 3])
    problem = OrthantProblem.from_constraints(
        pairs_of(5), np.eye(5), -4, 4, df=20, noncentrality=shift
    )
    found, rng = AUTO.estimate(problem), np.random.default_rng(0)
    ranges = np.ptp(rng.normal(shift, 1, (N_DRAWS, 5)), axis=1)
    share = (ranges < 4 * np.sqrt(rng.chisquare(20, N_DRAWS) / 20)).mean()
    assert abs(found.prob - share) < 4.5 * 0.5 / np.sqrt(N_DRAWS) and found.std_error < 1e-7


def test_unequal_groups_never_form_the_matrix_of_pairs():
    variances, matrix = np.linspace(0.2, 1, 90), pairs_of(90)
    limits = 4 * np.sqrt(matrix**2 @ variances)
    tracemalloc.start()
    test = simultaneous_test(
        np.linspace(0, 3, 90), "tukey", cov=variances, n_particles=64, random_state=0
    )
    problem = OrthantProblem.from_constraints(matrix, np.diag(variances), -limits, limits)
    found = AutoEstimator(n_particles=64, random_state=0).estimate(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(matrix) ** 2 / 3 and test.reliable and found.reliable
