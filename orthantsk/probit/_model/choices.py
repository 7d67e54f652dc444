"""The specification of choices and rankings, in which only differences between utilities count."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

from orthantsk._input import parameters
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.labels import position_of, shared_columns
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._data.training import TrainingData
from orthantsk.probit._model.covariances import Differences, Serial
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.random_effects import effects_block, panel_terms, random_terms
from orthantsk.probit._model.specification import Specification


class DifferenceParameters(Protocol):
    """The constructor's parameters that choices and rankings have in common."""

    base: Any
    scale_by: Any
    covariance: str
    shared: Any
    fit_intercept: bool | str


class ChoiceParameters(DifferenceParameters, Protocol):
    """Those that `specify_choices` reads."""

    random: Any
    random_covariance: str
    serial: str | None
    df: float | None


def difference_design(
    params: DifferenceParameters,
    labels: list[Any],
    columns: Columns,
    in_doubt: bool = False,
    reserved: Sequence[int] = (),
) -> Design:
    """`in_doubt` is as in `shared_columns`, and `reserved` as in `Design.build`."""
    if len(labels) < 2:
        raise ValueError(f"y is constant: it has only one class, {labels}, and needs two or more.")
    base = 0 if params.base is None else position_of("base", params.base, labels)
    shared = shared_columns(params.shared, labels, columns, is_choice=True, in_doubt=in_doubt)
    outcomes = list(map(str, labels))
    return Design.build(outcomes, columns, shared, params.fit_intercept, base, reserved)


def _error_block(params: DifferenceParameters, labels: list[Any], design: Design) -> Differences:
    kind = parameters.choice("covariance", params.covariance, ("unstructured", "independent"))
    fixed = 0
    if params.scale_by is not None:
        position_of("scale_by", params.scale_by, labels)  # an unknown label's error lists them all
        others = [label for j, label in enumerate(labels) if j != design.base]
        fixed = position_of("scale_by", params.scale_by, others)
    return Differences(design.others, fixed, free=kind == "unstructured")


def specify_differences(
    params: DifferenceParameters,
    data: TrainingData,
    rows: Sample,
    labels: list[Any],
    design: Design,
    is_serial: bool = False,
) -> Specification:
    """Without random effects, which is all that rankings need."""
    sample = data.sample(rows, is_serial)
    errors = _error_block(params, labels, design)
    note = (
        f"Utilities are differences from {design.outcomes[design.base or 0]}; that of "
        f"{design.others[errors.fixed]} has an error of variance 2."
    )
    return Specification(
        sample=sample,
        group_labels=data.group_labels(rows, is_serial),
        design=design,
        blocks=[errors],
        effects=random_terms(None, design),
        cov_type=data.cov_type,
        note=note,
    )


def specify_choices(
    params: ChoiceParameters, data: TrainingData, rows: Sample, labels: list[Any], design: Design
) -> Specification:
    """With the random effects and the serial correlation of choices that come in groups."""
    effects = random_terms(params.random, design, params.df)
    if data.groups is not None and params.random is None:
        effects = panel_terms(design)
    serial = parameters.choice("serial", params.serial, ("auto", "ar1", None))
    is_serial = serial == "ar1" or (serial == "auto" and effects.is_panel)
    plain = specify_differences(params, data, rows, labels, design, is_serial)
    blocks = list(plain.blocks)
    if effects.names:
        blocks.append(effects_block(effects, plain.sample, params.random_covariance))
    if is_serial:
        blocks.append(Serial(plain.sample))
    return replace(plain, blocks=blocks, effects=effects)
