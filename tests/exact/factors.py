"""One-factor models and independent blocks of them: one integral over each factor."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from .answer import largest_finite, solve
from .logs import LOG_HALF, complement, log_density, log_interval


class Factor(NamedTuple):
    """`copies` independent blocks of X = loading F + sqrt(1 - loading²) noise."""

    loading: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    copies: int = 1


def equicorrelated(d, rho, lower=-np.inf, upper=np.inf, df=None):
    return one_factor(np.full(d, np.sqrt(rho)), lower, upper, df)


def one_factor(loading, lower=-np.inf, upper=np.inf, df=None, rough=False):
    """Unit variances, and correlations loading[i] loading[j]. Identical coordinates are free."""
    return blocks([Factor(loading, lower, upper)], df, rough)


def blocks(factors, df=None, rough=False):
    """A list of `Factor`, independent but for a Student's scale."""
    kinds = [_distinct(factor) for factor in factors]

    def normal(r, level):
        # Two levels can end on the same panels, so level 2 must meet the least error of `solve`.
        tolerance = max(10.0 ** (-1 - 5 * level), 1e-11)
        return sum(
            factor.copies * _block(loading, r * lower, r * upper, counts, tolerance)
            for factor, (loading, lower, upper, counts) in zip(factors, kinds)
        )

    return solve(normal, largest_finite(*(kind[1:3] for kind in kinds)), df, rough)


def rotated(factors, rng):
    """Loadings, noise variances and limits for `blocks`. A rotation hides that they are blocks."""
    tables = [np.column_stack(np.broadcast_arrays(*factor[:3])) for factor in factors]
    link, lower, upper = np.vstack(tables).T
    axes = stats.ortho_group.rvs(len(factors), random_state=rng)
    loadings = link[:, None] * axes.repeat([len(table) for table in tables], axis=0)
    return loadings, (1 - link) * (1 + link), lower, upper


def _distinct(factor):
    table = np.column_stack(np.broadcast_arrays(factor.loading, factor.lower, factor.upper))
    rows, counts = np.unique(table, axis=0, return_counts=True)
    return (*rows.T, counts)


def _block(loading, lower, upper, counts, tolerance):
    noise = np.sqrt((1 - loading) * (1 + loading))

    def inside(f):
        return log_interval(lower, upper, f[..., None] * loading, noise) @ counts

    def outside(f):
        return complement(inside(f))

    # By Šidák's inequality, or nearly so, P is large if the product of the margins is.
    margins = log_interval(lower, upper)
    if margins @ counts == 0 or margins.min() < -1e6:
        return margins @ counts
    if margins @ counts < LOG_HALF:
        log_prob = _log_mean(inside, 40.0, tolerance)
        if -1e6 < log_prob < -750:
            return _log_mean(inside, np.sqrt(100 - 2 * log_prob), tolerance)
        if log_prob < LOG_HALF:
            return log_prob
    # Each far wall adds a narrow bump, which could fall between the nodes of a wide panel.
    return float(complement(_log_mean(outside, 40.0, tolerance, n_panels=24)))


def _clenshaw_curtis(order):
    """On [0, 1]. The ends are nodes, so no cliff can hide between two panels."""
    angles, degrees = np.linspace(0, np.pi, order + 1), np.arange(order + 1)
    moments = np.zeros(order + 1)
    moments[::2] = 1 / (1 - degrees[::2] ** 2)
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(degrees, angles)), moments)


NODES, WEIGHTS = _clenshaw_curtis(32)
COARSE_WEIGHTS = _clenshaw_curtis(16)[1]


def _log_mean(log_function, reach, tolerance, n_panels=8):
    """Over a standard normal, splitting each panel on which two nested rules disagree."""
    starts, width = np.linspace(-reach, reach, n_panels, endpoint=False), 2 * reach / n_panels
    log_settled = -np.inf
    while len(starts):
        f = starts[:, None] + width * NODES
        logs = log_function(f) + log_density(f) + np.log(width)
        top = max(logs.max(), log_settled)
        if top == -np.inf:
            break
        values = np.exp(logs - top)
        fine, coarse = values @ WEIGHTS, values[:, ::2] @ COARSE_WEIGHTS
        total = fine.sum() + np.exp(log_settled - top)
        allowed = max(tolerance, 1e-14 * abs(top)) * total
        split = (np.abs(fine - coarse) > allowed) & (width > 1e-7)
        log_settled = np.logaddexp(log_settled, top + np.log(fine[~split].sum()))
        width /= 3
        starts = (starts[split, None] + width * np.arange(3)).ravel()
    return float(log_settled)
