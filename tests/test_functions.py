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
