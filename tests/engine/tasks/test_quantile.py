from itertools import combinations

import exact
import numpy as np
import pytest
from exact_gradients import factor_covariance
from oracles import equicorrelation
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

import orthantsk


@pytest.mark.parametrize("groups", range(3, 11))
def test_quantile_gives_the_studentized_range(groups):
    pairs = np.array([a - b for a, b in combinations(np.eye(groups), 2)])
    df = [12, None][groups % 2]
    found = orthantsk.quantile(0.95, pairs @ pairs.T, df=df, tail="both", random_state=0)
    truth = stats.studentized_range.ppf(0.95, groups, df or np.inf)
    # About four errors: over 30 seeds they are up to 1.3e-4 for five groups, and 5.6e-4 beyond.
    assert found == pytest.approx(truth, abs=5e-4 if groups < 6 else 2e-3)


@pytest.mark.parametrize(("alternative", "tail"), [("two-sided", "both"), ("greater", "lower")])
def test_quantile_gives_dunnetts_values(alternative, tail):
    rng, sizes = np.random.default_rng(0), np.array([6, 9, 12])
    control, samples = rng.standard_normal(10), [rng.standard_normal(n) for n in sizes]
    test = stats.dunnett(*samples, control=control, alternative=alternative, random_state=0)
    difference = samples[0].mean() - control.mean()
    expected = (difference - test.confidence_interval().low[0]) * test.statistic[0] / difference
    share = np.sqrt(sizes / (sizes + 10))
    corr = np.outer(share, share) + np.diag(1 - share**2)
    # SciPy's own search stops at about this error.
    assert orthantsk.quantile(0.95, corr, df=33, tail=tail, random_state=0) == pytest.approx(
        expected, abs=5e-3
    )


@pytest.mark.parametrize("p", [1e-6, 0.3, 0.999])
@pytest.mark.parametrize("d", [1, 2, 5])
def test_quantile_of_independent_coordinates(p, d):
    cov, each = 9 * np.eye(d), p ** (1 / d)
    assert orthantsk.quantile(p, cov) == pytest.approx(3 * stats.norm.ppf(each), abs=3e-4)
    assert orthantsk.quantile(p, cov, tail="upper") == pytest.approx(
        3 * stats.norm.isf(each), abs=3e-4
    )
    assert orthantsk.quantile(p, cov, tail="both") == pytest.approx(
        3 * stats.halfnorm.ppf(each), rel=1e-3
    )


def test_one_seed_gives_one_quantile():
    assert (
        len({orthantsk.quantile(0.9, equicorrelation(4), random_state=1, n_jobs=n) for n in (1, 2)})
        == 1
    )


@pytest.mark.parametrize("arguments", [{"p": 1}, {"p": np.nan}, {"tail": "two"}, {"tol": 0}])
def test_bad_quantile_arguments(arguments):
    with pytest.raises(ValueError, match=f"^{next(iter(arguments))} must"):
        orthantsk.quantile(**{"p": 0.9, "cov": np.eye(2)} | arguments)


@pytest.mark.parametrize("seed", range(3))
def test_quantile_at_a_small_alpha(seed):
    student = orthantsk.quantile(
        1 - 1e-5, equicorrelation(4), df=111, tail="both", random_state=seed
    )
    assert student == pytest.approx(4.96256, rel=2e-4)
    normal = orthantsk.quantile(1 - 1e-6, equicorrelation(10, 0.9), random_state=seed)
    assert normal == pytest.approx(5.09347, rel=2e-4)


@pytest.mark.parametrize("alpha", [0.5, 1e-3, 1e-12])
@pytest.mark.parametrize(("df", "tail"), [(None, "both"), (1, "lower"), (7, "upper")])
def test_quantile_with_means_and_unequal_variances(alpha, df, tail):
    loading, sd = np.array([0.95, 0.9, -0.5, 0.99, 0.3]), np.array([2, 2.1, 1.9, 2, 1])
    mean = np.array([0.4, 0, -0.3, 0.5, 2])
    corr = factor_covariance(loading)
    found = orthantsk.quantile(
        1 - alpha, corr * np.outer(sd, sd), mean=mean, df=df, tail=tail, random_state=0
    )

    def excess(c):
        lower, upper = {"lower": (-np.inf, c), "upper": (c, np.inf), "both": (-c, c)}[tail]
        answer = exact.one_factor(loading, (lower - mean) / sd, (upper - mean) / sd, df)
        return answer.log_complement - np.log1p(-(1 - alpha))

    assert excess(found * 0.999) * excess(found * 1.001) < 0


@pytest.mark.parametrize(("tail", "sign"), [("lower", 1), ("upper", -1)])
def test_a_quantile_that_gives_up_is_conservative(tail, sign, monkeypatch):
    monkeypatch.setattr("orthantsk._engine.tasks.quantile._PATIENT_WORK", 0)
    truth = optimize.brentq(
        lambda c: exact.equicorrelated(20, 0.9, upper=c).log_complement - np.log(0.05), 1, 4
    )
    cov = equicorrelation(20, 0.9)
    cov[0, 1] = cov[1, 0] = 0.9 + 1e-9  # one factor would be solved exactly
    with pytest.warns(ConvergenceWarning, match="conservative bound"):
        found = orthantsk.quantile(0.95, cov, tail=tail, tol=1e-9, random_state=0)
    assert truth < sign * found < truth + 0.01


def test_a_quantile_out_of_range_is_bonferronis_bound():
    with pytest.warns(ConvergenceWarning, match="Bonferroni"):
        assert orthantsk.quantile(1 - 1e-3, equicorrelation(500), df=0.012) == np.inf
