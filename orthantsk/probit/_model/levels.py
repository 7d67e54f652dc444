"""The specification of binary and ordered outcomes, from their estimators' parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

from orthantsk._input import parameters
from orthantsk._runtime.caller import warn
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.labels import shared_columns
from orthantsk.probit._data.levels import Levels, LevelTable
from orthantsk.probit._data.training import TrainingData
from orthantsk.probit._model.covariances import Autoregressive, Exchangeable, Serial, Unstructured
from orthantsk.probit._model.crossed_terms import specify_crossed
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.factors import factor_block
from orthantsk.probit._model.random_effects import effects_block, random_terms
from orthantsk.probit._model.specification import Specification
from orthantsk.probit._model.structure import Block

_CORRELATIONS: dict[str, Callable[[list[str]], Block]] = {
    "unstructured": Unstructured,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
}


class LevelParameters(Protocol):
    """The constructor's parameters that `specify_levels` reads."""

    correlation: str
    n_factors: int
    shrinkage: float
    random: Any
    random_covariance: str
    serial: str | None
    df: float | None


def level_design(labels: list[Any], columns: Columns, shared: Any, fit_intercept: Any) -> Design:
    """Without thresholds."""
    common = shared_columns(shared, labels, columns, is_choice=False, in_doubt=False)
    return Design.build(list(map(str, labels)), columns, common, fit_intercept)


def _error_block(outcomes: list[str], correlation: Any, n_factors: Any) -> Block:
    kind = parameters.choice("correlation", correlation, (*_CORRELATIONS, "factor"))
    if kind == "factor":
        return factor_block(outcomes, parameters.count("n_factors", n_factors))
    return _CORRELATIONS[kind if len(outcomes) > 1 else "unstructured"](outcomes)


def specify_levels(
    params: LevelParameters,
    data: TrainingData,
    table: LevelTable,
    levels: Levels,
    design: Design,
    note: str,
) -> Specification:
    codes = levels.encode("y", table.values, table.missing)
    rows = levels.sample(data.X, codes, design.columns)
    if isinstance(params.random, Mapping):
        return specify_crossed(params, data, rows, design, note)
    if data.relatedness is not None:
        raise ValueError(
            'relatedness names a grouping, so random must too, as in {"animal": ["intercept"]}.'
        )
    effects = random_terms(params.random, design, params.df)
    is_serial = parameters.choice("serial", params.serial, ("ar1", None)) is not None
    if data.groups is not None and params.random is None and not is_serial:
        warn(
            'groups is ignored, since random is None. Set random=["intercept"] for an effect of '
            "each group, or pass clusters= for clustered standard errors."
        )
        data = replace(data, groups=None, time=None)
    sample = data.sample(rows, is_serial)
    blocks = [_error_block(design.outcomes, params.correlation, params.n_factors)]
    if effects.names:
        blocks.append(effects_block(effects, sample, params.random_covariance))
    if is_serial:
        blocks.append(Serial(sample))
    shrinkage = parameters.number("shrinkage", params.shrinkage, 0, 1e300, "a non-negative number")
    return Specification(
        sample=sample,
        group_labels=data.group_labels(rows, is_serial),
        design=design,
        blocks=blocks,
        effects=effects,
        cov_type=data.cov_type,
        note=note,
        shrinkage=shrinkage,
    )
