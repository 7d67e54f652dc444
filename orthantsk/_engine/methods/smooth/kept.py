"""A plan that was frozen for one box, and is kept for others near it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential import ghk
from orthantsk._engine.methods.sequential.gradient.pathwise import (
    REMOTE,
    Differentiator,
    Frozen,
)
from orthantsk._engine.methods.sequential.pooling import pool
from orthantsk._engine.methods.smooth.following import fixed_order
from orthantsk._engine.methods.smooth.scale import smooth_proposal
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll

# A problem has moved too far once its weights' effective share is this fraction of what it was. On
# random moves, the intervals' coverage falls below 95% from about here on.
_WORN = 0.2
_PILOT_POINTS = 2048


@dataclass(frozen=True, kw_only=True)
class Snapshot(Frozen):
    effective_share: Array
    """(n,): of the weights, on the problems that it was frozen for."""

    @classmethod
    def of(cls, box: Box, frozen: Frozen, poll: Poll) -> Snapshot:
        plan, settings = Differentiator(box, frozen, poll).plan, Settings(tilt=None, n_repeats=1)
        keys = np.full((len(box), 1), streams.PILOT_KEY, dtype=np.uint64)
        pilot = pool(plan, ghk.run(plan, settings, keys, range(_PILOT_POINTS), poll))
        return cls(**vars(frozen), effective_share=pilot.effective_size / pilot.n_points)


def without_sites(box: Box, reorder: bool) -> Snapshot:
    """Choices that need nothing of the box but its shape."""
    n, size = box.lower.shape
    return Snapshot(
        order=fixed_order(box, reorder),
        unit=np.ones((n, size)),
        tau=np.zeros((n, size)),
        nu=np.zeros((n, 2, size)),
        anchors=np.zeros((n, 2, size)),
        tilt=np.full(n, "none", "U7"),
        scale=smooth_proposal(box.law, np.zeros(n)),
        effective_share=np.zeros(n),
    )


def _still_anchored(frozen: Frozen, box: Box) -> Frozen:
    """Without the sites that follow a limit which this box lacks."""
    limits = np.stack([np.take_along_axis(x, frozen.order, 1) for x in box.limits[:2]], axis=1)
    kept = ~((frozen.anchors > 0) & ~(np.abs(limits) < REMOTE)).any(axis=1, keepdims=True)
    return replace(
        frozen, tau=frozen.tau * kept[:, 0], nu=frozen.nu * kept, anchors=frozen.anchors * kept
    )


class Kept(Differentiator):
    """For boxes with unit variances, so that the sites keep their place as the variances change."""

    def __init__(self, box: Box, snapshot: Snapshot, poll: Poll) -> None:
        super().__init__(box, _still_anchored(snapshot, box), poll)
        self.least_share = _WORN * snapshot.effective_share

    def judged(self, answers: Answers) -> Answers:
        answers.verdict[answers.effective_size < self.least_share * answers.n_points] = (
            Verdict.MOVED
        )
        return answers
