"""The choice of method for each independent block of a problem."""

import numpy as np

from ..._typing import Array, Poll
from .. import streams
from ..box import Box
from ..gaussians import Banded
from ..settings import Settings
from ..structure import as_markov, independent_blocks
from .particles import Particles
from .rejection import Rejection

METHODS = ("auto", "exact", "smc", "gibbs", "hmc")

_AFFORDABLE = 0.1  # below this acceptance rate, SMC gives more effective draws a second
_BUNDLE = 64  # independent coordinates that share one sampler


def _sampler(
    box: Box, method: str, settings: Settings, key: int, poll: Poll
) -> Rejection | Particles:
    if method in ("auto", "exact"):
        exact = Rejection(box, key, poll)
        if method == "exact" or exact.acceptance >= _AFFORDABLE:
            return exact
    return Particles(box, "smc" if method == "auto" else method, settings, key, poll)


class Source:
    """Draws from one problem, in the units of its box."""

    def __init__(self, box: Box, method: str, settings: Settings, key: int, poll: Poll) -> None:
        self.size = box.size
        self.members = [np.arange(box.size)]
        if not isinstance(box.gaussian, Banded):
            self.members = []
            for blocks in independent_blocks(box, np.arange(box.size)):
                bundles = np.array_split(blocks[:, 0], len(blocks) // _BUNDLE + 1)
                self.members += bundles if blocks.shape[1] == 1 else list(blocks)
        self.unit = None
        if len(self.members) == 1 and method != "hmc":
            box, self.unit = as_markov(box, settings)
        self.samplers = [
            _sampler(
                box if len(self.members) == 1 else box.blocks(members[None]),
                method, settings, streams.subkey(key, index), poll,
            )
            for index, members in enumerate(self.members)
        ]  # fmt: skip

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
        return any(isinstance(s, Particles) and s.collapsed for s in self.samplers)

    def check(self, n: int) -> None:
        for sampler in self.samplers:
            if isinstance(sampler, Rejection):
                sampler.check(n)

    def draw(self, n: int, key: int, poll: Poll) -> Array:
        out = np.empty((n, self.size))
        if len(self.samplers) == 1:
            self.samplers[0].draw(out, key, poll)
            return out if self.unit is None else np.multiply(out, self.unit, out=out)
        for index, (members, sampler) in enumerate(zip(self.members, self.samplers)):
            block = np.empty((n, len(members)))
            sampler.draw(block, streams.subkey(key, index), poll)
            out[:, members] = block
        return out
