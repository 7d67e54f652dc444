"""Each task asks an estimator about a case, and returns its worst miss in standard errors.

The errors are those of the estimator and of the plain simulation together. A task returns None if
the case does not suit it.
"""

import numpy as np
from scipy import stats

from sweep.judges import count_miss, mean_miss

_N_SAMPLES = 1000
_LEVELS = np.array([0.1, 0.5, 0.9])
_ROUNDING = 1e-9  # relative, in a draw's constraints


def _asked(case, in_batch):
    return case.twice() if in_batch else case.problem


def value(case, estimator, in_batch):
    found = estimator.estimate(_asked(case, in_batch))
    log_prob, std_error = np.ravel(found.log_prob)[0], np.ravel(found.std_error)[0]
    return count_miss(len(case.scales), case.n_draws, log_prob, std_error)


def complement(case, estimator, in_batch):
    found = estimator.estimate_complement(_asked(case, in_batch))
    log_prob, std_error = np.ravel(found.log_prob)[0], np.ravel(found.std_error)[0]
    return count_miss(case.n_draws - len(case.scales), case.n_draws, log_prob, std_error)


def gradient(case, estimator, in_batch):
    """Along the root's columns, where the scores stay small however singular the matrix is."""
    root, size, miss = case.root, np.abs(case.root), 0.0
    is_regular = np.linalg.cond(root @ root.T) <= 1e12
    if case.problem.cov is None and not is_regular:
        return None
    names = ["mean", "cov"] if is_regular else ["mean"]
    wrt = None if case.problem.cov is None else names
    found = estimator.gradient(_asked(case, in_batch), wrt=wrt)
    if is_regular:
        grad_cov = 2 * np.einsum("ik,...ij,jk->...k", root, found.cov, root)
        grad_cov_error = 2 * np.einsum("ik,...ij,jk->...k", size, found.cov_std_error, size)
        miss = mean_miss(case.normals**2 - 1, grad_cov, grad_cov_error)
    if "mixing" in case.keywords or case.tail_index < 1:  # the next score may be heavy-tailed
        return miss
    scores = case.normals / case.scales
    return max(miss, mean_miss(scores, found.mean @ root, found.mean_std_error @ size))


def moments(case, sampler, in_batch):
    """Those orders for which the simulation's own error can be trusted."""
    limits = case.keywords["lower"], case.keywords["upper"]
    bounded = case.constraints is None and np.isfinite(limits).all()
    index = np.inf if bounded else case.tail_index
    if index < 5 or (case.scales**2).sum() ** 2 < 100 * (case.scales**4).sum():
        return None
    sampler.fit(_asked(case, in_batch))
    miss = mean_miss(case.hits, sampler.mean_, sampler.mean_std_error_)
    if index < 10 or (case.scales**4).sum() ** 2 < 1000 * (case.scales**8).sum():
        return miss
    squares = (case.hits - case.hits.mean(axis=1, keepdims=True)) ** 2
    found = sampler.covariance_, sampler.covariance_std_error_
    return max(miss, mean_miss(squares, *(x.diagonal(axis1=-2, axis2=-1) for x in found)))


def _leaves_the_box(case, draws):
    matrix = np.eye(len(draws)) if case.constraints is None else case.constraints
    values, rounding = matrix @ draws, _ROUNDING * np.abs(matrix) @ np.abs(draws)
    lower, upper = case.keywords["lower"][:, None], case.keywords["upper"][:, None]
    return not ((lower - rounding <= values) & (values <= upper + rounding)).all()


def draws(case, sampler, in_batch):
    """By the shares of draws below the hits' quantiles, in each coordinate and in length."""
    found = sampler.fit(_asked(case, in_batch)).sample(_N_SAMPLES)
    found = (found[:, 0] if in_batch else found).T
    if _leaves_the_box(case, found):
        return np.inf
    mean = case.keywords["mean"][:, None]
    found, hits = (np.vstack([x, np.abs(x - mean).sum(axis=0)]) for x in (found, case.hits))
    quantiles = np.quantile(hits, _LEVELS, axis=1)[:, :, None]
    shares, expected = ((x <= quantiles).mean(axis=2) for x in (found, hits))
    # The arcsine of a share's root has the same variance at every level.
    gaps = 2 * np.abs(np.arcsin(np.sqrt(shares)) - np.arcsin(np.sqrt(expected)))
    return float(gaps.max() / np.sqrt(1 / _N_SAMPLES + 1 / hits.shape[1]))


def _given(case, seen):
    """The log density of the first hit's `seen` values, and plain draws of the rest given them.

    The law is that of the standard normals on a plane, so no covariance is ever inverted.
    """
    df, mean, k = case.keywords.get("df"), case.keywords["mean"], np.count_nonzero(seen)
    left, sizes, right = np.linalg.svd(case.root[seen])
    whitened = left.T @ (case.hits[seen, 0] - mean[seen]) / sizes
    law = stats.multivariate_t(shape=np.eye(k), df=df or np.inf)
    rng = np.random.default_rng(k)
    free = (case.root @ right[k:].T) @ rng.standard_normal((len(right) - k, case.n_draws))
    if df:
        free *= np.sqrt((df + whitened @ whitened) / rng.chisquare(df + k, case.n_draws))
    centre = mean + case.root @ right[:k].T @ whitened
    return law.logpdf(whitened) - np.log(sizes).sum(), centre[:, None] + free


def censored(case, estimator, in_batch):
    """Some coordinates of the first hit are observed, and the others keep their limits."""
    size = len(case.root)
    if case.constraints is not None or "mixing" in case.keywords or not len(case.scales):
        return None
    rng = np.random.default_rng(len(case.scales))
    seen = rng.permutation(size) < rng.integers(1, size)
    if np.count_nonzero(seen) >= case.root.shape[1] or np.linalg.cond(case.root[seen]) > 1e6:
        return None
    lower, upper = (np.where(seen, case.hits[:, 0], case.keywords[x]) for x in ("lower", "upper"))
    density, values = _given(case, seen)
    inside = ((lower[:, None] < values) & (values < upper[:, None]))[~seen].all(axis=0)
    limits = {"lower": lower, "upper": upper}
    if in_batch:  # beside a row that observes nothing
        limits = {name: [x, case.keywords[name]] for name, x in limits.items()}
    found = estimator.estimate_censored(case.build(**case.keywords | limits))
    log_prob, std_error = np.ravel(found.log_prob)[0] - density, np.ravel(found.std_error)[0]
    # The judge's own density is rounded too, which may leave a certain event's log above 0.
    return count_miss(inside.sum(), case.n_draws, -abs(log_prob), std_error + 1e-8)


TASKS = {f.__name__: f for f in (value, complement, gradient, moments, draws, censored)}
