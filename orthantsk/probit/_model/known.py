"""The arguments of `from_params`."""

from __future__ import annotations

from typing import Any

import numpy as np

from orthantsk._input import arrays
from orthantsk._input.matrices import accept
from orthantsk._typing import Array
from orthantsk.probit._data.labels import columns_in
from orthantsk.probit._model.model import Parts, factor_correlation


def first_length(shared: Any, *given: Any) -> int | None:
    """The number of outcomes, from the first argument that has an item for each."""
    return next((len(x) for x in (*given, *columns_in(shared)) if np.ndim(x)), None)


def known_coef(coef: Any, n_outcomes: int) -> Array:
    coef = np.zeros((n_outcomes, 0)) if coef is None else arrays.numbers("coef", coef)
    if coef.ndim != 2 or len(coef) != n_outcomes:
        raise ValueError(
            f"coef must have a row for each of {n_outcomes} outcomes, not {coef.shape}."
        )
    return coef


def known_correlation(correlation: Any, loadings: Any, n_outcomes: int) -> Parts:
    """`n_outcomes` counts only if both are None."""
    if loadings is None:
        matrix = accept(
            "correlation", np.eye(n_outcomes) if correlation is None else correlation
        ).cov
        if matrix.ndim != 2 or not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-8):
            raise ValueError("correlation must be one matrix with ones on its diagonal.")
        return {"correlation": matrix}
    if correlation is not None:
        raise ValueError("Pass correlation or loadings, not both.")
    loadings = arrays.numbers("loadings", loadings)
    if loadings.ndim not in (1, 2) or not loadings.size:
        raise ValueError("loadings must have a row for each outcome, and a column for each factor.")
    loadings = loadings.reshape(len(loadings), -1)
    if (too_large := np.square(loadings).sum(axis=1) >= 1).any():
        raise ValueError(f"The squares of loadings[{too_large.argmax()}] must sum to less than 1.")
    return {"correlation": factor_correlation(loadings), "loadings": loadings}


def known_thresholds(thresholds: Any) -> tuple[list[Array], bool]:
    """The increasing runs, and whether they came as a list with one for each outcome."""
    is_list = np.iterable(thresholds) and any(np.ndim(item) for item in thresholds)
    runs = [
        np.atleast_1d(arrays.numbers("thresholds", x))
        for x in (thresholds if is_list else [thresholds])
    ]
    if not all(run.ndim == 1 and run.size and (np.diff(run) > 0).all() for run in runs):
        raise ValueError("thresholds must be increasing, and each outcome needs at least one.")
    return runs, is_list
