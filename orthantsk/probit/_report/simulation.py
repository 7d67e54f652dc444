"""Random utilities under a known model."""

from collections.abc import Iterator

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.periods import lags_between
from orthantsk.probit._data.sample import members
from orthantsk.probit._data.size import require_unit
from orthantsk.probit._model.model import Model


def _alike(groups: Array, time: Array | None) -> Iterator[tuple[Array, Array]]:
    """The rows (n, t) of some groups that have the same lags, and those lags (1, t, t)."""
    for _, rows in members(groups, time=time):
        if time is None:
            yield rows, lags_between(np.arange(rows.shape[1])[None])
            continue
        patterns, kinds = np.unique(time[rows] - time[rows[:, :1]], axis=0, return_inverse=True)
        for kind, pattern in enumerate(patterns):
            yield rows[kinds.ravel() == kind], lags_between(pattern[None])


def simulate(
    model: Model, X: Array, groups: Array | None, time: Array | None, rng: np.random.Generator
) -> Array:
    """Utilities (n, J). Without `groups`, each row is a group of its own."""
    utilities, rows_alone = model.means(X), np.arange(len(X))
    groups = rows_alone if groups is None else groups
    has_random_coefficients = "random_covariance" in model.parts
    if has_random_coefficients:
        effects = rng.standard_normal((groups.max() + 1, model.n_effects)) @ model.effect_root().T
        utilities += np.einsum("njq,nq->nj", model.effect_design(X), effects[groups])
    units = rows_alone if has_random_coefficients and not model.is_serial else groups
    require_unit(np.bincount(units).max(), model.n_outcomes)
    for rows, lags in _alike(units, time):
        (n, n_periods), cov = rows.shape, model.errors_over(lags)[0]
        if model.n_effects and not has_random_coefficients:
            # They are intercepts, which share the errors' scale.
            design = np.tile(model.effect_columns >= 0, (n_periods, 1))
            cov = cov + design @ model.effects() @ design.T
        errors = rng.multivariate_normal(np.zeros(len(cov)), cov, n, method="eigh")
        if model.df is not None:
            errors /= np.sqrt(np.maximum(rng.chisquare(model.df, (n, 1)), 1e-300) / model.df)
        utilities[rows] += errors.reshape(n, n_periods, -1)
    return utilities
