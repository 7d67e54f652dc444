"""The arguments of `from_params`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from orthantsk._input import arrays, parameters
from orthantsk._input.matrices import accept
from orthantsk._typing import Array
from orthantsk.probit._data.labels import columns_in, labels_in
from orthantsk.probit._data.relatedness import UNRELATED
from orthantsk.probit._model.crossed_terms import joined_terms, terms_by_grouping
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.model import Parts, factor_correlation
from orthantsk.probit._model.random_effects import RandomTerms, random_terms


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


def known_outcomes(shared: Any, n_outcomes: int) -> list[Any] | None:
    """The labels of binary or ordered outcomes: those in `shared`, if it names them all."""
    named = labels_in(shared)
    return named if len(named) == n_outcomes else None


def known_alternatives(labels: Any, shared: Any, covariance: Any, *sized: Any) -> Array:
    """The given labels, those in `shared`, or 0, 1, ... for as many as the parameters imply."""
    if labels is not None:
        if len(set(labels)) != len(labels):
            raise ValueError(f"The alternatives' labels must be distinct; got {labels!r}.")
        return np.array(labels)
    size, named = first_length(shared, *sized), labels_in(shared)
    if size is None and covariance is None:
        raise ValueError("Pass coef, intercept or covariance, to count the alternatives.")
    size = len(covariance) + 1 if size is None else size
    return np.array(sorted(named)) if len(named) == size else np.arange(size)


def known_differences(size: int, **matrices: Any) -> Parts:
    """Covariances of the differences between `size` alternatives and their base."""
    parts: Parts = {"covariance": np.eye(size - 1) + 1}
    for name, value in matrices.items():
        if value is not None:
            parts[name] = accept(name, value).cov
            if parts[name].shape != (size - 1, size - 1):
                raise ValueError(
                    f"{name} must be {size - 1} x {size - 1}, for differences from the base."
                )
    return parts


def _known_covariance(terms: RandomTerms, matrix: Any) -> Parts:
    size = len(terms.names)
    if (matrix is None) != (size == 0):
        raise ValueError("Pass both random, to name the effects, and their random_covariance.")
    if matrix is None:
        return {}
    cov = accept("random_covariance", matrix if np.ndim(matrix) else [[matrix]]).cov
    if cov.shape != (size, size):
        raise ValueError(f"random_covariance must be {size} x {size}, for {terms.names}.")
    return {"random_covariance": cov}


def known_effects(random: Any, design: Design, df: Any, given: Any) -> tuple[RandomTerms, Parts]:
    """The random effects and their covariance, if there are any."""
    if not isinstance(random, Mapping) or design.base is not None:
        terms = random_terms(random, design, df)
        return terms, _known_covariance(terms, given)
    each = terms_by_grouping(random, design, df)
    if not isinstance(given, Mapping) or given.keys() != each.keys():
        raise ValueError(f"random_covariance must be a dict with the keys of random, {list(each)}.")
    blocks = (_known_covariance(x, given[name])["random_covariance"] for name, x in each.items())
    terms = joined_terms(each, dict.fromkeys(each, UNRELATED))
    return terms, {"random_covariance": block_diag(*blocks)}


def known_serial(ar_coef: Any) -> Parts:
    if ar_coef is None:
        return {}
    return {"ar_coef": np.array(parameters.number("ar_coef", ar_coef, -1, 1, "between -1 and 1"))}


def known_coefficients(
    design: Design,
    coef: Array,
    intercept: Any,
    shared_coef: Any,
    fit_intercept: Any,
    thresholds: Sequence[Array] = (),
) -> Array:
    """The vector of coefficients, as the design lays it out."""
    shared = [] if shared_coef is None else shared_coef
    coefficients = np.concatenate([np.zeros(design.n_slopes), *thresholds])
    coefficients[: design.n_shared] = arrays.vector("shared_coef", shared, design.n_shared)
    own = np.column_stack([coef, arrays.vector("intercept", intercept, len(coef))])
    own -= 0 if design.base is None else own[design.base].copy()
    slots = design.slots[:, [*design.own_columns, -1]]
    coefficients[slots[slots >= 0]] = own[slots >= 0]
    if (design.matrix(coefficients)[:, -1] != own[:, -1]).any():
        raise ValueError(f"intercept does not agree with fit_intercept={fit_intercept!r}.")
    return coefficients
