"""Any three normal coordinates, by a product rule over two of them around the likeliest point."""

import numpy as np
from scipy import special

from .logs import log_density, log_interval

NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)


def _rule(low, high, n_panels):
    edges = np.linspace(low, high, n_panels + 1)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (NODES + 1)).ravel(), np.log(half * WEIGHTS).ravel()


def trivariate(corr, lower, upper):
    """log P, to about 1e-13 of its size if no eigenvalue of `corr` is below 0.03."""
    root = np.linalg.cholesky(corr)

    def log_integrand(x, y):
        z = (y - root[1, 0] * x) / root[1, 1]
        third = log_interval(lower[2], upper[2], root[2, 0] * x + root[2, 1] * z, root[2, 2])
        return log_density(x) + log_density(z) - np.log(root[1, 1]) + third

    ends = np.clip([lower[:2], upper[:2]], -150, 150).T
    for _ in range(4):  # closes in on where the integrand is within e^-45 of its peak
        x, y = (np.linspace(*own, 81) for own in ends)
        values = log_integrand(x[:, None], y)
        kept = np.nonzero(values > values.max() - 45)
        ends = [(g[max(k.min() - 2, 0)], g[min(k.max() + 2, 80)]) for g, k in zip((x, y), kept)]
    (x, x_weights), (y, y_weights) = (_rule(*own, 14) for own in ends)
    return special.logsumexp(log_integrand(x[:, None], y) + x_weights[:, None] + y_weights)
