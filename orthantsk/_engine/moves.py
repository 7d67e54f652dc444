"""Markov kernels that leave a `Polytope` invariant, and the rule for repeating them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from .._kernels.gibbs import Sweeper
from .._kernels.hmc import travel
from .._typing import Array, Poll
from .polytope import Polytope
from .settings import Settings

MOVES = ("gibbs", "hmc", "overrelax", "block")

Chain = Iterator[tuple[Array, float]]
"""Yields the particles after each further move, with the share of proposals it accepted."""

_TARGET_ACCEPTANCE = 0.3


def gibbs(target: Polytope, rng: np.random.Generator, poll: Poll) -> Chain:
    sweeper = Sweeper(target.slopes, target.tau, target.linear)
    while True:
        sweeper.sweep(target.z, target.slack, target.scale, int(rng.integers(2**63)), poll)
        yield target.z, 1.0


def hmc(target: Polytope, rng: np.random.Generator, poll: Poll) -> Chain:
    start, walls, unwhiten = target.whiten()
    offset = np.ascontiguousarray((target.slack - walls @ start).T)
    if not len(walls):  # a wall that nothing reaches
        walls, offset = np.ones((1, len(start))), np.full((len(offset), 1), 1e9)
    position, gram = np.ascontiguousarray(start.T), walls @ walls.T
    max_bounces = 1000 + 50 * len(start)  # narrow intervals would otherwise take for ever
    while True:
        trial, velocity = position.copy(), rng.standard_normal(position.shape)
        duration = rng.uniform(0, np.pi, len(position))
        finished = travel(walls, gram, offset, trial, velocity, duration, max_bounces, poll)
        position = np.where(finished[:, None], trial, position)
        yield target.z + unwhiten @ (position.T - start), float(finished.mean())


class Overrelaxation:
    """Proposes alpha u + sqrt(1 - alpha^2) noise. Without `alpha` it tunes one between moves."""

    def __init__(self, alpha: float | None) -> None:
        self.tuned = alpha is None
        self.step = 0.1 if alpha is None else np.sqrt((1 - alpha) * (1 + alpha))

    def __call__(self, target: Polytope, rng: np.random.Generator, poll: Poll) -> Chain:
        start, walls, unwhiten = target.whiten()
        floor, position = walls @ start - target.slack, start
        while True:
            poll()
            trial = rng.standard_normal(start.shape)
            trial *= self.step
            trial += np.sqrt(1 - self.step**2) * position
            inside = (walls @ trial >= floor).all(axis=0)
            position, acceptance = np.where(inside, trial, position), float(inside.mean())
            if self.tuned:  # for small steps, -log(acceptance) is proportional to the step
                rate = -np.log(np.clip(acceptance, 1e-3, 0.7))
                self.step = min(self.step * -np.log(_TARGET_ACCEPTANCE) / rate, 1.0)
            yield target.z + unwhiten @ (position - start), acceptance


class Mover:
    """Repeats one kind of move: `n_moves` times, or until the distance travelled settles."""

    def __init__(self, settings: Settings, rng: np.random.Generator, poll: Poll) -> None:
        self.rng, self.poll = rng, poll
        self.kernel: Callable[..., Chain] = hmc if settings.move == "hmc" else gibbs
        # Stop once a move adds less than `growth` to the distance, or after `most` moves.
        self.most, self.growth = 20, 0.1
        if settings.move == "overrelax":  # each of these is cheap and short
            self.kernel, self.most, self.growth = Overrelaxation(settings.alpha), 100, 0.02
        if settings.n_moves:
            self.most, self.growth = settings.n_moves, 0.0

    def apply(self, target: Polytope, zeta: Array, once: bool = False) -> tuple[float, int]:
        """Move the last rows of `zeta`. Returns the acceptance rate and the number of moves."""
        if not len(target.z):
            return 0.0, 0
        start = zeta[-len(target.z) :]
        rates, distance = [], 0.0
        for z, acceptance in islice(
            self.kernel(target, self.rng, self.poll), 1 if once else self.most
        ):
            rates.append(acceptance)
            if self.growth:
                before, distance = distance, float(np.abs(z - start).sum())
                if distance - before < self.growth * distance:
                    break
        start[:] = z
        return float(np.mean(rates)), len(rates)
