"""The choice of method for each independent block of a problem."""

import numpy as np

from orthantsk._engine import streams, tuning
from orthantsk._engine.methods.sequential.gaussians import for_pass
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.structure import independent_blocks
from orthantsk._engine.sampling.field import FieldSampler
from orthantsk._engine.sampling.rejection import RejectionSampler
from orthantsk._engine.sampling.smc import SMCSampler
from orthantsk._engine.settings import Settings
from orthantsk._typing import Array, Poll

METHODS = ("auto", "exact", "smc", "gibbs", "hmc")

_BUNDLE = 64  # independent coordinates that share one sampler; set by hand


def _sampler(
    box: Box, method: str, settings: Settings, key: int, poll: Poll
) -> RejectionSampler | SMCSampler:
    if method in ("auto", "exact"):
        exact = RejectionSampler(box, key, poll)
        if method == "exact" or exact.acceptance >= tuning.LEAST_ACCEPTANCE:
            return exact
    kind = FieldSampler if box.gaussian.is_field else SMCSampler
    return kind(box, "smc" if method == "auto" else method, settings, key, poll)


class BoxSampler:
    """Draws from one problem, in the units of its box, with a sampler for each block."""

    def __init__(self, box: Box, method: str, settings: Settings, key: int, poll: Poll) -> None:
        self.size = box.size
        self.members: list[Array] = []
        for blocks in independent_blocks(box, np.arange(box.size)):
            bundles = np.array_split(blocks[:, 0], len(blocks) // _BUNDLE + 1)
            self.members += bundles if blocks.shape[1] == 1 else list(blocks)
        self.unit = None
        is_chain = not box.gaussian.has_matrices and not box.gaussian.is_field
        if len(self.members) > 1:
            boxes = [box.marginals(members[None]) for members in self.members]
        elif method == "hmc" or is_chain:  # a chain draws in linear time
            boxes = [box]
        else:
            suited, self.unit = for_pass(box, settings, alone=True)
            boxes = [suited]
        self.samplers = [
            _sampler(one, method, settings, streams.subkey(key, index), poll)
            for index, one in enumerate(boxes)
        ]

    @property
    def method(self) -> str:
        return next((s.method for s in self.samplers if s.method != "exact"), "exact")

    @property
    def acceptance(self) -> float | None:
        """The lowest predicted acceptance rate among the blocks, if all are drawn exactly."""
        rates = [s.acceptance for s in self.samplers if s.acceptance is not None]
        return min(rates) if self.method == "exact" else None

    @property
    def collapsed(self) -> bool:
        return any(s.collapsed for s in self.samplers)

    def check(self, n: int) -> None:
        """Refuse n draws if they would take too long."""
        for sampler in self.samplers:
            sampler.check(n)

    def draw(self, n: int, key: int, poll: Poll) -> tuple[Array, bool]:
        """An array (n, d), and whether the particles behind it collapsed."""
        out, collapsed = np.empty((n, self.size)), self.collapsed
        if len(self.samplers) == 1:
            collapsed |= self.samplers[0].draw(out, key, poll)
            if self.unit is not None:
                out *= self.unit
            return out, collapsed
        for index, (members, sampler) in enumerate(zip(self.members, self.samplers)):
            block = np.empty((n, len(members)))
            collapsed |= sampler.draw(block, streams.subkey(key, index), poll)
            out[:, members] = block
        return out, collapsed
