"""A smooth value's own derivatives in its limits, where the pass cannot be run backwards."""

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.chunking import chunks
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.results.derivatives import LOWER, SHIFT, UPPER, Derivatives
from orthantsk._engine.stacks import replace, take_rows
from orthantsk._typing import Array

_STEP = 1e-7  # deviations: the root of the rounding of a smooth value
_MOST_LIMITED = 100  # coordinates: each costs a value or two, so more would take many seconds


def _log_probs(job: Job, shift: Array, upper: Array) -> Array:
    """For copies of one problem, in which both limits and the upper one move by (k, d)."""
    box, found = job.box, []
    for span in chunks(len(shift), box.size**2, job.settings, box.law):
        copies = np.zeros(len(span), dtype=np.intp)
        moved = replace(
            take_rows(box, copies),
            lower=box.lower + shift[span],
            upper=box.upper + shift[span] + upper[span],
            width=box.width + upper[span],
        )
        settings = job.settings.for_rows(copies)
        some = Job(box=moved, settings=settings, keys=job.keys[copies], poll=job.poll)
        found.append(select.estimate(some).log_prob)
    return np.concatenate(found)


def take_differences(job: Job, log_prob: Array, found: Derivatives) -> None:
    """Replace one problem's derivatives in its limits. Their errors grow by the change."""
    box = job.box
    if box.n_limited[0] > _MOST_LIMITED:
        return
    limited, two_sided = ~box.free[0], box.width[0] < np.inf
    steps, n_shifts = np.diag(_STEP * np.minimum(box.width[0], 1)), box.n_limited[0]
    moves = np.vstack([steps[limited], steps[two_sided]])
    is_shift = (np.arange(len(moves)) < n_shifts)[:, None]
    slopes = (_log_probs(job, moves * is_shift, moves * ~is_shift) - log_prob) / moves.sum(axis=1)

    table = np.zeros((3, box.size))
    table[SHIFT, limited] = slopes[:n_shifts]
    table[UPPER] = table[SHIFT] * (box.lower[0] == -np.inf)
    table[UPPER, two_sided] = slopes[n_shifts:]
    table[LOWER] = table[SHIFT] - table[UPPER]
    found.bias_bound[0, :3] += np.abs(table - found.value[0, :3])
    found.value[0, :3] = table
