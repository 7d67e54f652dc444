"""The derivatives of one problem, from those of its independent blocks."""

from __future__ import annotations

from functools import partial

import numpy as np

from orthantsk._engine import streams, tuning
from orthantsk._engine.chunking import chunks
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.structure import independent_blocks
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import (
    COV,
    SHIFT,
    Derivatives,
    length,
    n_parts,
)
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.singular_gradient import Request, differentiate_stack
from orthantsk._typing import Array, Poll


def _link_blocks(derivatives: Derivatives, labels: Array) -> None:
    """Fill in the derivatives in the covariances between the blocks of one normal problem.

    Each is half the second derivative of P in two shifts, which is then a product.
    """
    between = (labels[:, None] != labels) / 2
    shift = derivatives.value[0, SHIFT]
    derivatives.value[0, COV] += between * np.outer(shift, shift)
    for tables in (derivatives.bias_bound, derivatives.deviations[0]):
        factor = np.abs(shift) if tables is derivatives.bias_bound else shift
        for table in tables:
            change = np.outer(table[SHIFT], factor)
            table[COV] += between * (change + change.T)
    # Where both derivatives are 0 within their errors, only the product of the errors remains.
    error = np.hypot(
        length(derivatives.deviations[0, :, SHIFT], axis=0), derivatives.bias_bound[0, SHIFT]
    )
    derivatives.bias_bound[0, COV] += between * np.outer(error, error)


def _by_blocks(
    box: Box, settings: Settings, key: int, poll: Poll, request: Request | None
) -> tuple[Answers, Derivatives]:
    """The answer and the derivatives of one problem, from its independent blocks.

    With tilt=None it is split only if every block is then small enough to be exact, and a smooth
    value is never split. `request` is that of `differentiate_stack`.
    """
    repeats = range(settings.n_repeats)
    differentiate = partial(differentiate_stack, settings=settings, poll=poll, request=request)
    groups = independent_blocks(box, np.flatnonzero(~box.free[0]))
    largest = max((members.shape[1] for members in groups), default=0)
    is_traced = settings.tilt is None and largest > tuning.largest_small(settings)
    if largest in (0, box.size) or is_traced or settings.smooth:
        return differentiate(box, streams.spawn(key, repeats), np.arange(box.size)[None])
    parts, derivatives = [], Derivatives.zeros(1, n_parts(settings), box.size)
    labels = np.full(box.size, -1)
    for group in groups:
        for span in chunks(len(group), group.shape[1] ** 2, settings, box.law):
            members = group[span]
            labels[members] = members[:, :1]
            own = streams.spawn(key, streams.Branch.BLOCKS + members[:, 0].astype(np.int64))[0]
            keys = streams.spawn(own, repeats)
            answers, found = differentiate(box.marginals(members), keys, members)
            derivatives.embed(np.zeros(len(members), dtype=np.intp), members, found)
            parts.append(answers)
    if request is None or request.with_cov:
        _link_blocks(derivatives, labels)
    return Answers.stack(parts).all(), derivatives


def differentiate_rows(
    box: Box, single: bool, settings: Settings, key: int, poll: Poll, request: Request | None = None
) -> tuple[Answers, Derivatives]:
    """For a `single` problem, or rows of a batch, which share their points and are not split."""
    if single:
        return _by_blocks(box, settings, key, poll, request)
    keys = np.tile(streams.spawn(key, range(settings.n_repeats)), (len(box), 1))
    return differentiate_stack(box, keys, np.indices(box.lower.shape)[1], settings, poll, request)
