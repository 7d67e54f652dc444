"""Gradients of one problem or a batch, in the caller's terms."""

import math
from functools import partial

import numpy as np

from .. import _memory
from .._engine import streams
from .._engine.box import Box
from .._engine.gradient import Derivatives, SingularError, differentiate, freeze
from .._engine.pooling import Pooled, Verdict, pool
from .._engine.settings import Settings
from .._parallel import Workers
from .._typing import Array, Poll
from ..estimate import Gradient, _plain
from ..problem import OrthantProblem
from ._evaluate import chunks
from ._standardise import law_of, standardise


def _stack(box: Box, settings: Settings, keys: Array, poll: Poll) -> tuple[Pooled, Derivatives]:
    """A stack's estimates and derivatives, from one set of runs."""
    frozen = freeze(box, settings, poll)
    plan, runs, found = differentiate(box, frozen, settings, np.tile(keys, (len(box), 1)), poll)
    return pool(plan, runs), found


def _rows(
    problem_rows: tuple[Box, Array], settings: Settings, keys: Array, poll: Poll
) -> tuple[Pooled, Derivatives]:
    box, unit = problem_rows
    pooled, (cov, shift, upper) = _stack(box, settings, keys, poll)
    cov /= unit[:, :, None] * unit[:, None, :]
    # Exactly zero at an absent limit, whatever the rounding.
    upper = np.where(box.lower == -np.inf, shift, upper) * (box.upper < np.inf)
    return pooled, Derivatives(cov, shift / unit, upper / unit)


def _smooth_rows(problem: OrthantProblem, rows: range) -> tuple[Box, Array]:
    standard = standardise(problem, rows, dense="The gradient")
    if standard.null.any():
        raise ValueError(
            f"lower and upper leave problem {rows[int(standard.null.argmax())]} with probability "
            "0, where log P has no derivative."
        )
    if not standard.unit.all():
        raise SingularError
    return standard.box, standard.unit


def gradient_of(
    problem: OrthantProblem, settings: Settings, key: int, workers: Workers
) -> tuple[Pooled, Gradient]:
    shape, size, mapping = problem.batch_shape, problem.lower.shape[-1], problem.constraints
    _memory.require(
        (2 * math.prod(shape) + 12) * max(size, problem.dim) ** 2,
        f"The gradient in cov for {math.prod(shape)} problem(s) in {size} dimensions",
        "Pass the batch in parts.",
    )
    keys = streams.spawn(key, range(settings.n_repeats))
    spans = chunks(math.prod(shape), size * size, settings, law_of(problem) is not None)
    tasks = (partial(_rows, _smooth_rows(problem, rows), settings, keys) for rows in spans)
    try:
        results = workers.map(tasks, len(spans), "Gradient")
    except SingularError:
        raise ValueError(
            "cov is singular, or the constraints are linearly dependent, so log P has no "
            "derivative in cov. Add a small multiple of the identity, or drop dependent rows."
        ) from None
    pooled = Pooled.stack([part for part, _ in results])
    cov, shift, upper = map(np.concatenate, zip(*(found for _, found in results)))
    if any(np.isnan(x).any() for x in (cov, shift, upper)):
        raise ValueError("The gradient overflows: lower or upper is too far in the tail.")
    mean = -shift
    if mapping is not None:
        cov, mean = mapping.T @ cov @ mapping, mean @ mapping
    arrays = {
        "log_prob": pooled.log_prob,
        "std_error": pooled.std_error,
        "reliable": pooled.verdict == Verdict.SOUND,
        "mean": mean,
        "cov": cov,
        "lower": shift - upper,
        "upper": upper,
    }
    return pooled, Gradient(
        **{k: _plain(x.reshape(shape + x.shape[1:])) for k, x in arrays.items()}
    )
