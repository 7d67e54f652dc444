"""Random utilities under a known model."""

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.sample import members
from orthantsk.probit._data.size import require_unit
from orthantsk.probit._model.model import Model


def simulate(model: Model, X: Array, groups: Array | None, rng: np.random.Generator) -> Array:
    """Utilities (n, J). Without `groups`, each row is a group of its own."""
    utilities, rows_alone = model.means(X), np.arange(len(X))
    groups = rows_alone if groups is None else groups
    has_random_coefficients = "random_covariance" in model.parts
    if has_random_coefficients:
        effects = rng.standard_normal((groups.max() + 1, model.n_effects)) @ model.effect_root().T
        utilities += np.einsum("njq,nq->nj", model.effect_design(X), effects[groups])
    for _, rows in members(
        rows_alone if has_random_coefficients and not model.is_serial else groups
    ):
        n, n_periods = rows.shape
        require_unit(n_periods, model.n_outcomes)
        cov = model.errors(n_periods)
        if (
            model.n_effects and not has_random_coefficients
        ):  # intercepts, which share the errors' scale
            design = np.tile(model.effect_columns >= 0, (n_periods, 1))
            cov = cov + design @ model.effects() @ design.T
        errors = rng.multivariate_normal(np.zeros(len(cov)), cov, n, method="eigh")
        if model.df is not None:
            errors /= np.sqrt(np.maximum(rng.chisquare(model.df, (n, 1)), 1e-300) / model.df)
        utilities[rows] += errors.reshape(n, n_periods, -1)
    return utilities
