"""A formula's columns, by formulaic. What it learns in the fit is kept as plain data."""

from __future__ import annotations

import re
from copy import deepcopy
from typing import Any

import numpy as np

from orthantsk._input import parameters
from orthantsk._typing import Array

_INTERCEPT = "Intercept"


def _formulaic() -> Any:
    try:
        import formulaic
    except ImportError:
        raise ImportError(
            'formula needs formulaic. Install it, or orthantsk with the extra "formula".'
        ) from None
    return formulaic


def mentions(formula: Any, name: str) -> bool:
    if not isinstance(formula, str):
        parameters.refuse("formula", formula, 'None, or a string such as "age + C(region)"')
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?!\w|\s*\(|=[^=])", formula))


def makes_a_factor(formula: str, name: str) -> bool:
    """Whether it has C(name)."""
    return bool(re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula))


def evaluated(
    formula: str, values: dict[str, Array], levels: dict[str, list], n_rows: int, learnt: Any
) -> tuple[Array, list[str], dict[str, Any]]:
    """The columns without the constant, their names, and what the transforms have learnt.

    `values` has codes for the variables that have `levels`. `learnt` is None in a fit.
    """
    formulaic = _formulaic()
    import pandas as pd
    from formulaic.parser.types import Factor

    table = pd.DataFrame(values, index=range(n_rows))
    for name in levels.keys() & values.keys():
        table[name] = pd.Categorical.from_codes(values[name], levels[name])
    learnt = deepcopy(learnt) or {"transforms": {}, "categories": {}}
    encoders = {
        term: (Factor.Kind.CATEGORICAL, {"categories": categories})
        for term, categories in learnt["categories"].items()
    }
    try:
        if not isinstance(parsed := formulaic.Formula(formula), formulaic.SimpleFormula):
            raise ValueError("formula is only the right-hand side. Pass the outcome as y.")
        state = {"transform_state": learnt["transforms"], "encoder_state": encoders}
        spec = formulaic.ModelSpec(parsed, output="numpy", na_action="ignore", **state)
        with np.errstate(all="ignore"):  # what is not finite is refused later, by its name
            matrix = spec.get_model_matrix(table, context={})
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"formula cannot be evaluated. It can use the columns of X, np and formulaic's "
            f"transforms. {error}"
        ) from None
    spec = matrix.model_spec
    states = spec.encoder_state.items()
    learnt = {
        "transforms": spec.transform_state,
        "categories": {term: x["categories"] for term, (_, x) in states if "categories" in x},
        "has_intercept": _INTERCEPT in spec.column_names,
    }
    kept = [k for k, name in enumerate(spec.column_names) if name != _INTERCEPT]
    columns = np.asarray(matrix, dtype=float).reshape(n_rows, -1)[:, kept]
    return columns, [spec.column_names[k] for k in kept], learnt
