"""Gradients of one problem or a batch, in the caller's terms."""

from functools import partial
from typing import NamedTuple

import numpy as np

from orthantsk._engine import select, streams
from orthantsk._engine.chunking import chunks
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.model.box import Box, SingularError
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import COV, LOWER, SHIFT, UPPER, length, n_parts, noise
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.block_gradient import differentiate_box
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll


class Differentiated(NamedTuple):
    """Arrays with a row for each problem."""

    derivatives: dict[str, Array]
    """Those of `Gradient` and their errors, by the names of its fields."""
    answers: Answers
    noise: Array
    """The noise of each problem's derivatives, as `results/derivatives.py` defines it."""


def _in_callers_terms(tables: Array, unit: Array, mapping: Array | None) -> dict[str, Array]:
    """From tables (problems, any, 3 + d, d) in the deviations `unit` (problems, d)."""
    unit = unit[:, None]
    shift, cov = tables[:, :, SHIFT] / unit, tables[:, :, COV] / unit[:, :, None]
    cov /= unit[:, :, :, None]
    if mapping is not None:
        cov, shift = mapping.T @ cov @ mapping, shift @ mapping
    lower, upper = tables[:, :, LOWER] / unit, tables[:, :, UPPER] / unit
    return {"mean": -shift, "cov": cov, "lower": lower, "upper": upper}


def _rows(
    problem_rows: tuple[Box, Array],
    mapping: Array | None,
    single: bool,
    settings: Settings,
    key: int,
    poll: Poll,
) -> tuple[Answers, Array, dict[str, Array]]:
    """Some problems' estimates, their derivatives' noise, and the derivatives with their errors."""
    box, unit = problem_rows
    if single:
        answers, derivatives = differentiate_box(box, settings, key, poll)
    else:
        keys = np.tile(streams.spawn(key, range(settings.n_repeats)), (len(box), 1))
        answers, derivatives = select.gradient(
            Job(box=box, settings=settings, keys=keys, poll=poll)
        )
    error = derivatives.error()
    if n_parts(settings) == 1:  # one point says nothing about its own error
        error[answers.n_points > 0] = np.inf
    values = _in_callers_terms(derivatives.value[:, None], unit, mapping)
    errors = _in_callers_terms(error[:, None], unit, None)
    if mapping is not None:  # the errors of the constraints' derivatives are not independent
        deviations = _in_callers_terms(derivatives.deviations, unit, mapping)
        bias_bound = _in_callers_terms(derivatives.bias_bound[:, None], unit, np.abs(mapping))
        for name in ("mean", "cov"):
            errors[name] = np.hypot(length(deviations[name], axis=1)[:, None], bias_bound[name])
            errors[name][np.isinf(error).any(axis=(1, 2))] = np.inf
    fields = {name: x[:, 0] for name, x in values.items()}
    fields |= {f"{name}_std_error": np.abs(x[:, 0]) for name, x in errors.items()}
    return answers, noise(derivatives.value, error), fields


def _smooth_rows(event: Event, rows: range) -> tuple[Box, Array]:
    standard = standardise(event, rows, widened=False)
    if standard.null.any():
        raise ValueError(
            f"lower and upper leave problem {rows[int(standard.null.argmax())]} with probability "
            "0, where log P has no derivative."
        )
    if not standard.unit.all():
        raise SingularError
    return standard.box, standard.unit


def gradient_of(event: Event, settings: Settings, key: int, workers: Workers) -> Differentiated:
    """For each problem of the batch, flattened."""
    n, size, mapping = event.n_problems, event.n_limits, event.constraints
    memory.require(
        (4 * n + 4 * n_parts(settings) + 16) * max(size, event.dim) ** 2,
        f"The gradient in cov for {n} problem(s) in {size} dimensions",
        "Pass the batch in parts.",
    )
    event, single = event.dense("The gradient"), not event.batch_shape
    spans = chunks(n, size * max(size, event.dim), settings, event.law)
    tasks = (
        partial(_rows, _smooth_rows(event, rows), mapping, single, settings, key) for rows in spans
    )
    try:
        parts, noises, found = zip(*workers.map(tasks, len(spans), "Gradient"))
    except SingularError:
        raise ValueError(
            "cov is singular, or the constraints are linearly dependent, so log P has no "
            "derivative in cov. Add a small multiple of the identity, or drop dependent rows."
        ) from None
    answers, noisiness = Answers.stack(list(parts)), np.concatenate(noises)
    arrays = {name: np.concatenate([part[name] for part in found]) for name in found[0]}
    if any(np.isnan(arrays[name]).any() for name in ("mean", "cov", "lower", "upper")):
        raise ValueError("The gradient overflows: lower or upper is too far in the tail.")
    for array in arrays.values():
        array[np.isnan(array)] = np.inf  # an error that overflowed
    return Differentiated(derivatives=arrays, answers=answers, noise=noisiness)
