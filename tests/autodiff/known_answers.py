"""Problems for both wrappers, with answers that owe nothing to the library."""

import numpy as np
from _data import six_cities
from exact_gradients import factor_covariance, factor_gradient
from scipy import optimize, stats

_LOADING = np.array([0.8, -0.5, 0.6, 0.3])
_MEAN = np.array([0.1, -0.2, 0.3, 0.0])
_LOWER, _UPPER = np.array([-1, -np.inf, -2, -0.5]), np.array([0.5, 1, -0.3, np.inf])
BOX = {"x": _UPPER, "mean": _MEAN, "cov": factor_covariance(_LOADING), "lower_limit": _LOWER}


def box_answer(df=None):
    """log P of `BOX`, and its derivatives by the names of the arguments."""
    exact = factor_gradient(_LOADING, _LOWER - _MEAN, _UPPER - _MEAN, df)
    return exact["log_prob"], dict(zip(BOX, map(exact.get, ("upper", "mean", "cov", "lower"))))


def independent_answer(x, variance):
    """The derivatives of the sum of log Phi(x / sd) in each x, and in the one variance."""
    z = x / np.sqrt(variance)
    ratio = stats.norm.pdf(z) / stats.norm.cdf(z)
    return ratio / np.sqrt(variance), -(ratio * z).sum() / (2 * variance)


def wheeze():
    """The distinct children of Six Cities: designs (n, 4, 4), the outcomes' signs, and counts."""
    X, y, shared = six_cities()
    columns = [np.ones(y.shape), *(X[names] for names in shared.values()), 2 * y - 1]
    table, counts = np.unique(np.stack(columns, axis=-1), axis=0, return_counts=True)
    return table[..., :4], table[..., 4], counts.astype(float)


def assert_fits_wheeze(loss_and_gradient):
    """The parameters are four coefficients and six correlations. The maximum is by quadrature."""
    # Within these bounds every matrix is positive definite.
    start, bounds = [0] * 4 + [0.5] * 6, [(None, None)] * 4 + [(0.45, 0.7)] * 6
    found = optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds, tol=1e-7)
    exact = [-1.1218, -0.0782, 0.1586, 0.0373, 0.5847, 0.5236, 0.5794, 0.6873, 0.5585, 0.6308]
    assert abs(found.fun - 794.7379) < 0.02
    np.testing.assert_allclose(found.x, exact, atol=2e-3)


# The correlation matrix is the identity plus PAIRS @ correlations.
PAIRS = np.zeros((4, 4, 6))
PAIRS[*np.triu_indices(4, 1), range(6)] = 1
PAIRS += PAIRS.transpose(1, 0, 2)
