from itertools import combinations

import numpy as np
import pytest
from oracles import equicorrelation
from scipy import stats

import orthantsk


def test_cdf_takes_scipys_arguments():
    x, mean, cov = np.array([[0.3, 1, -1], [2, 0, 1]]), [0.1, 0.2, -1], 2 * equicorrelation(3)
    expected = stats.multivariate_normal(mean, cov, seed=0).cdf(x, lower_limit=np.full(3, -2))
    np.testing.assert_allclose(
        orthantsk.cdf(x, mean, cov, lower_limit=-2, random_state=0), expected, atol=5e-5
    )
    np.testing.assert_allclose(orthantsk.cdf([0, 1, 2], 1, 4), stats.norm.cdf([0, 1, 2], 1, 2))
    assert orthantsk.cdf([0, 2], [0, 0], 4) == pytest.approx(0.5 * stats.norm.cdf(1))
    assert orthantsk.logcdf([-50, -50], cov=[1, 4]) == pytest.approx(
        stats.norm.logcdf([-50, -25]).sum()
    )


@pytest.mark.parametrize("groups", range(3, 11))
def test_quantile_gives_the_studentized_range(groups):
    pairs = np.array([a - b for a, b in combinations(np.eye(groups), 2)])
    df = [12, None][groups % 2]
    found = orthantsk.quantile(0.95, pairs @ pairs.T, df=df, tail="both", random_state=0)
    assert found == pytest.approx(stats.studentized_range.ppf(0.95, groups, df or np.inf), abs=5e-4)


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
