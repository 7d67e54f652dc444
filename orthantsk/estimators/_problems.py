"""The problems that an estimator's `X` or a function's arguments stand for, and their keys."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orthantsk._engine import streams
from orthantsk._engine.streams import Branch
from orthantsk._input import arrays
from orthantsk._input.labels import LabelledMatrix, labels_of
from orthantsk._input.scipy_objects import unpack
from orthantsk.problem import OrthantProblem

Problems = OrthantProblem | list[OrthantProblem]

KEYWORDS = ("lower", "upper", "mean", "df", "mixing", "repair", "noncentrality")


def problems_in(X: Any, keywords: dict[str, Any]) -> Problems:
    given = {name: value for name, value in keywords.items() if value is not None}
    if unknown := set(given) - set(KEYWORDS):
        raise TypeError(f"Unexpected keyword argument {min(unknown)!r}.")
    items = list(X.flat) if isinstance(X, np.ndarray) and X.dtype == object else X
    if hasattr(X, "iloc") and X.ndim == 1:
        items = list(X)
    is_list = isinstance(items, list | tuple) and any(isinstance(x, OrthantProblem) for x in items)
    if not is_list and not isinstance(X, OrthantProblem):
        return OrthantProblem(X, **given)
    if given:
        raise ValueError(f"{min(given)} cannot be passed beside a problem, which has its own.")
    if is_list and not all(isinstance(item, OrthantProblem) for item in items):
        raise ValueError("X mixes problems with other objects; make each an OrthantProblem.")
    return list(items) if is_list else X


def keys_for(n_problems: int, key: int) -> list[int]:
    """Copies of one problem in a list get independent runs."""
    return [key, *(streams.subkey(key, Branch.LIST + i) for i in range(1, n_problems))]


def keyed(problems: Problems, key: int) -> list[tuple[OrthantProblem, int]]:
    each = problems if isinstance(problems, list) else [problems]
    return list(zip(each, keys_for(len(each), key)))


def problem_of(
    x: ArrayLike,
    mean: ArrayLike | None,
    cov: Any,
    lower: ArrayLike,
    df: ArrayLike | None,
    repair: bool,
    noncentrality: ArrayLike | None,
) -> OrthantProblem:
    """From arguments in SciPy's manner."""
    cov, mean, df = unpack(1.0 if cov is None else cov, mean, df)
    shape = cov.shape if isinstance(cov, np.ndarray) else np.shape(cov)
    if len(shape) >= 2:
        size = shape[-1]
    else:
        size = arrays.common_length([shape, np.shape(mean), np.shape(noncentrality)])  # type: ignore[arg-type]
        names, cov = labels_of(cov), np.diag(arrays.single_vector("cov", cov, size))
        if names is not None and len(names) == size:
            cov = LabelledMatrix(values=cov, names=names)
    limits = {"upper": x, "lower": lower}
    for name, value in limits.items():
        if size == 1 and np.ndim(value) and np.shape(value)[-1] != 1:
            limits[name] = arrays.numbers(name, value, finite=False)[..., None]
    mean = 0.0 if mean is None else mean
    return OrthantProblem(
        cov, mean=mean, df=df, repair=repair, noncentrality=noncentrality, **limits
    )
