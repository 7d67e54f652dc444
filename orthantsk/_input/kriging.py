"""The exact law of a Gaussian process's other variables, given the observed ones."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular, svd

from orthantsk._input.variables import Variables, lower_factor
from orthantsk._runtime import memory
from orthantsk._typing import Array

# With these, conditioning takes at most about 15 s and 1 GB.
_MOST_OBSERVED = 8000
_MOST_ENTRIES = 6 * 10**7  # of a matrix with a row for each variable

_N_CANDIDATES = 2000  # variables among which a basis is sought
_N_SEARCHES = 4
_NEGLIGIBLE = 1e-6  # the variance that a basis may leave out, as a share of the observations' noise
_ROUNDING = 2e-14  # the rounding of a variance, relative to it


class Kriged(NamedTuple):
    """The law of the unobserved variables, for k sets of observed values."""

    others: Variables
    means: Array
    """(k, others)."""
    distances: Array
    """(k,): the Mahalanobis distance of each set of values from 0."""


def _by_cholesky(variables: Variables, observed: Array, values: Array) -> Kriged:
    seen, unseen = np.flatnonzero(observed), np.flatnonzero(~observed)
    memory.require(
        len(seen) * (len(variables) + 2 * len(unseen)),
        f"Conditioning {len(unseen)} points on {len(seen)} observed ones",
        "Use fewer points.",
    )
    root = lower_factor(variables.take(seen).matrix())
    whitened, explained = (
        solve_triangular(root, x.T, lower=True, check_finite=False).T
        for x in (values, variables.between(unseen, seen))
    )
    others = replace(variables.take(unseen), explained=explained)
    return Kriged(others, whitened @ explained.T, np.linalg.norm(whitened, axis=1))


def _loadings(variables: Variables, tolerance: float) -> Array | None:
    """A matrix (n, rank) whose product with its transpose is the smooth covariance, if rank is low.

    A pivoted Cholesky factorisation picks a basis. The variables that it explains worst join it.
    """
    everyone = np.arange(len(variables))
    most = min(_N_CANDIDATES // 2, _MOST_ENTRIES // len(variables))
    candidates = np.random.default_rng(0).permutation(everyone)[:_N_CANDIDATES]
    for _ in range(_N_SEARCHES):
        cov = variables.between(candidates, candidates)
        root, pivots, rank, _ = lapack.dpstrf(cov, tol=tolerance, lower=True)
        if not 0 < rank <= most:
            return None
        basis = candidates[pivots[:rank] - 1]
        cross = variables.between(everyone, basis)
        loadings = solve_triangular(root[:rank, :rank], cross.T, lower=True, overwrite_b=True).T
        left = np.abs(variables.smooth - np.einsum("ik,ik->i", loadings, loadings))
        if left.max() <= 10 * tolerance:
            return loadings
        candidates = np.union1d(basis, np.argsort(-left)[: _N_CANDIDATES - rank])
    return None


def _by_loadings(variables: Variables, observed: Array, values: Array, loadings: Array) -> Kriged:
    """Bayesian linear regression on the loadings."""
    noise = np.sqrt(variables.nugget[observed])
    left, sizes, right = svd(loadings[observed] / noise[:, None], full_matrices=False)
    shrink, scaled = 1 / np.hypot(1, sizes), values / noise
    explained, along = loadings[~observed] @ (right.T * sizes * shrink), scaled @ left
    others = replace(variables.take(np.flatnonzero(~observed)), explained=explained)
    whitened = np.hstack([scaled - along @ left.T, along * shrink])
    return Kriged(others, along * shrink @ explained.T, np.linalg.norm(whitened, axis=1))


def kriged(variables: Variables, observed: Array, values: Array) -> Kriged | None:
    """The law given centred `values` (k, observed), or None if it would cost too much.

    Any number of observations is affordable if the kernel is smooth enough to have a low rank.
    """
    n_observed = np.count_nonzero(observed)
    if n_observed <= _MOST_OBSERVED and n_observed * (len(variables) - n_observed) <= _MOST_ENTRIES:
        return _by_cholesky(variables, observed, values)
    noise, largest = variables.nugget[observed].min(), variables.smooth.max()
    loadings = _loadings(variables, max(_NEGLIGIBLE * noise, _ROUNDING * largest))
    return None if loadings is None else _by_loadings(variables, observed, values, loadings)
