"""The estimates and contrasts of a simultaneous test, from a fitted model or from arrays."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from orthantsk._input import arrays, matrices, parameters
from orthantsk._input.labels import Labels, labels_of, plain
from orthantsk._runtime import memory
from orthantsk._runtime.caller import warn
from orthantsk._typing import Array

# Formulas name a level's effect "dose[T.high]" beside a reference, and "dose[high]" without one.
_LEVEL = re.compile(r"(?P<term>[^\[\]]+)\[(?P<relative>T\.)?(?P<level>[^\[\],]+)\](?P<rest>.*)")


class Estimates(NamedTuple):
    values: Array
    cov: Array
    """It may be infinite where a model could not determine it."""
    names: list[Any] | None
    df: float | None
    alternatives: list[str]
    """Of a choice model, whose coefficients leave out the base."""


def _of_a_model(fit: Any) -> tuple[Any, Any, float | None] | None:
    """The parameters, their covariance and the degrees of freedom, unless `fit` is a vector."""
    if hasattr(fit, "cov_params"):
        df = getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", None)
        return fit.params, fit.cov_params(), df if getattr(fit, "use_t", False) else None
    if hasattr(fit, "params_covariance_"):
        return fit.params_, fit.params_covariance_, None
    if hasattr(fit, "fit"):
        raise ValueError(
            f"This {type(fit).__name__} has no estimates with a covariance. Fit a probit or a "
            "statsmodels model and pass the result, or pass a vector and its cov."
        )
    return None


def read_estimates(fit: Any, cov: Any) -> Estimates:
    """A `cov` that is given replaces the model's."""
    model = _of_a_model(fit)
    if model is None and cov is None:
        raise ValueError("A vector of estimates needs cov: a matrix, or their variances.")
    given, own_cov, df = model or (fit, None, None)
    values, cov = arrays.numbers("fit", given), own_cov if cov is None else cov
    if values.ndim != 1 or not len(values):
        raise ValueError(f"fit must have one vector of estimates, but its shape is {values.shape}.")
    labels = Labels(getattr(fit, "param_names_", None), "fit")
    if labels.names is None:
        labels.name_by_values("fit", given)
    if np.ndim(cov) < 2:
        cov = np.diag(arrays.single_vector("cov", labels.align("cov", cov), len(values)))
    cov = arrays.converted("cov", labels.square_in_order("cov", cov))
    if cov.shape != (len(values),) * 2:
        raise ValueError(f"cov has the shape {cov.shape}, but there are {len(values)} estimates.")
    options = getattr(fit, "items_", getattr(fit, "classes_", []))
    return Estimates(values, cov, labels.names, df, [str(x) for x in options if np.ndim(x) == 0])


class Contrasts(NamedTuple):
    matrix: sparse.csr_array
    names: list[str]


def _terms(estimates: Estimates) -> dict[str, dict[str, int | None]]:
    """The position of each level of each factor. A reference level has none, and the effect 0."""
    terms: dict[str, dict[str, int | None]] = defaultdict(dict)
    for position, name in enumerate(estimates.names or []):
        if match := _LEVEL.fullmatch(str(name)):
            levels = terms[match["term"] + match["rest"]]
            if match["relative"]:
                levels.setdefault("reference", None)
            levels[match["level"]] = position
    for term, levels in terms.items():
        base = [name for name in estimates.alternatives if name not in levels]
        if len(base) == 1 and len(levels) + 1 == len(estimates.alternatives):
            terms[term] = {name: levels.get(name) for name in estimates.alternatives}
    return {term: levels for term, levels in terms.items() if len(levels) > 1}


def _groups(estimates: Estimates, term: str | None) -> tuple[list[str], list[int | None]]:
    """The names and positions of the groups to compare."""
    terms = _terms(estimates)
    if term is None and not terms:
        names = estimates.names or range(len(estimates.values))
        return [str(name) for name in names], list(range(len(estimates.values)))
    coded = [name for name, levels in terms.items() if "reference" in levels] or list(terms)
    matching = coded if term is None else [x for x in terms if term in (x, x.partition("[")[0])]
    if len(matching) != 1:
        parameters.refuse("term", term, f"one of the model's factors, {list(terms)}")
    if any(matching[0] in other for other in terms if ":" in other and other != matching[0]):
        warn(
            f"{matching[0]} takes part in an interaction, so its levels are compared where the "
            "other variables are 0 or at their reference. For anything else, pass contrasts.",
        )
    return list(terms[matching[0]]), list(terms[matching[0]].values())


def _between_groups(estimates: Estimates, kind: str, term: str | None, control: Any) -> Contrasts:
    names, positions = _groups(estimates, term)
    size = len(names)
    if size < 2:
        raise ValueError(f'"{kind}" compares groups, and there is only one.')
    memory.require(40 * size**2 * (kind == "tukey"), f"All pairs of {size} groups", "Use fewer.")
    earlier, later = np.triu_indices(size if kind == "tukey" else 0, 1)
    if kind == "dunnett":
        label = names[0] if control is None else str(plain(control))
        base = names.index(parameters.choice("control", label, names))
        earlier, later = np.full(size - 1, base), np.delete(np.arange(size), base)
    width = len(estimates.values)  # a reference level gets one more column, which is then dropped
    units = sparse.eye_array(width + 1, width, format="csr")
    units = units[[width if position is None else position for position in positions]]
    labels = [f"{names[j]} - {names[i]}" for i, j in zip(earlier.tolist(), later.tolist())]
    return Contrasts(units[later] - units[earlier], labels)


def _from_table(estimates: Estimates, table: Any) -> Contrasts:
    """A labelled table may leave out the estimates that it does not use."""
    columns, size = labels_of(table), len(estimates.values)
    matrix = np.atleast_2d(arrays.numbers("contrasts", table))
    if columns is not None and estimates.names is not None and columns != list(range(size)):
        unknown = [name for name in columns if name not in estimates.names]
        if unknown or len(set(columns)) < len(columns):
            raise ValueError(
                f"contrasts has the columns {unknown or 'twice'}, but the estimates are "
                f"{estimates.names}. Relabel it, or pass a plain array to match by position."
            )
        matrix = matrix @ np.eye(size)[[estimates.names.index(name) for name in columns]]
    if matrix.ndim != 2 or matrix.shape[1] != size or not len(matrix):
        raise ValueError(
            f"contrasts must have a row for each hypothesis and {size} columns, one for each "
            f"estimate; its shape is {matrix.shape}."
        )
    is_frame = hasattr(table, "iloc") and table.ndim == 2
    names = [str(name) for name in (table.index if is_frame else range(len(matrix)))]
    return Contrasts(sparse.csr_array(matrix), names)


def read_contrasts(
    estimates: Estimates, contrasts: Any, term: str | None, control: Any
) -> Contrasts:
    is_named = isinstance(contrasts, str)
    if control is not None and not (is_named and contrasts.lower() == "dunnett"):
        raise ValueError('control is only for contrasts="dunnett".')
    if is_named:
        kind = parameters.choice("contrasts", contrasts.lower(), ("dunnett", "tukey"))
        return _between_groups(estimates, kind, term, control)
    if term is not None:
        raise ValueError('term is only for contrasts="dunnett" or "tukey".')
    if contrasts is not None:
        return _from_table(estimates, contrasts)
    size = len(estimates.values)
    names = [str(name) for name in estimates.names or range(size)]
    return Contrasts(sparse.eye_array(size, format="csr"), names)


def used_part(estimates: Estimates, contrasts: Contrasts) -> tuple[sparse.csr_array, Array]:
    """The contrasts and the checked covariance, without the estimates that none of them uses."""
    used = np.unique(contrasts.matrix.indices)
    if (is_empty := np.diff(contrasts.matrix.indptr) == 0).any():
        raise ValueError(f"The contrast {contrasts.names[is_empty.argmax()]!r} is all zeros.")
    cov = estimates.cov[np.ix_(used, used)]
    if (is_unknown := ~np.isfinite(np.diag(cov))).any():
        name = (estimates.names or range(len(estimates.cov)))[used[is_unknown.argmax()]]
        raise ValueError(
            f"The variance of the estimate {name!r} is not finite, so no contrast can use it."
        )
    return contrasts.matrix[:, used], matrices.accept("cov", cov, False).cov
