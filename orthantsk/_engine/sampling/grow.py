"""Whole weighted particles from one run of the sequential loop."""

from typing import NamedTuple

import numpy as np

from orthantsk._engine.methods.sequential.ghk import new_watcher, run_block
from orthantsk._engine.methods.sequential.paths.interface import Paths
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._kernels.resampling import normalise
from orthantsk._typing import Array, Poll

_MAX_STATE = 2**25  # numbers held by one run


def largest_run(box: Box, wanted: int) -> int:
    """The most whole particles that a run may have. A field needs more, to resample among."""
    return max(min(wanted, _MAX_STATE // box.size), 256 if box.gaussian.is_field else 64)


class Grown(NamedTuple):
    """The particles of one run, and its summary."""

    paths: Paths
    weights: Array
    """(m,). They sum to 1, or are all 0."""
    runs: Runs


def grow(plan: Plan, settings: Settings, key: int, m: int, poll: Poll) -> Grown:
    """One run on a single problem that keeps its m particles."""
    watcher = new_watcher(plan, settings, m, poll, whole=True)
    runs = run_block(watcher, np.array([[key]], dtype=np.uint64), 0)
    if runs.renewals:
        watcher.paths.finish(watcher.rng, poll)
    return Grown(paths=watcher.paths, weights=normalise(watcher.particles.log_weight)[0], runs=runs)
