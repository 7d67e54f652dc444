"""What runs leave behind, and how they add up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orthantsk._engine.stacks import replace
from orthantsk._typing import Array

BLOCK = 2**13  # particles that never interact go to the pass in blocks of this many


class Renewal(NamedTuple):
    """One resampling, after `step` steps, and the moves that followed it."""

    repeat: int
    step: int
    acceptance: float
    n_moves: int


@dataclass(frozen=True, kw_only=True)
class Runs:
    """Summaries (n, repeats) of runs with `n_points` each."""

    n_points: int
    log_mean: Array
    squares: Array
    """The sum of the squared normalised weights: the largest at any resampling or at the end."""
    concentration: Array
    """That sum at the end, after adding up the weights of particles with one first ancestor."""
    trace: Array | None = None
    """For the first problem and block, the effective share of particles (repeats, steps)."""
    renewals: tuple[Renewal, ...] = ()

    def take(self, rows: Array) -> Runs:
        """Some problems, without the diagnostics."""
        return Runs(
            n_points=self.n_points,
            log_mean=self.log_mean[rows],
            squares=self.squares[rows],
            concentration=self.concentration[rows],
        )

    def patched(self, rows: Array, others: Runs) -> Runs:
        """These runs, with those of some problems overwritten in place."""
        self.log_mean[rows], self.squares[rows] = others.log_mean, others.squares
        self.concentration[rows] = others.concentration
        return replace(self, trace=others.trace, renewals=others.renewals) if 0 in rows else self

    def extended(self, more: Runs) -> Runs:
        """The same repeats with more points in each."""
        n_points = self.n_points + more.n_points
        parts = [runs.log_mean + np.log(runs.n_points / n_points) for runs in (self, more)]
        log_mean = np.logaddexp(*parts)
        alive = log_mean > -np.inf
        own, other = (np.exp(2 * (part - np.where(alive, log_mean, 0))) for part in parts)
        return replace(
            self,
            n_points=n_points,
            log_mean=log_mean,
            squares=own * self.squares + other * more.squares + ~alive,
            concentration=own * self.concentration + other * more.concentration + ~alive,
        )

    def beside(self, more: Runs) -> Runs:
        """More repeats of the same size."""
        done, trace = self.log_mean.shape[1], None
        if self.trace is not None and more.trace is not None:
            trace = np.vstack([self.trace, more.trace])
        later = tuple(one._replace(repeat=one.repeat + done) for one in more.renewals)
        return Runs(
            n_points=self.n_points,
            log_mean=np.hstack([self.log_mean, more.log_mean]),
            squares=np.hstack([self.squares, more.squares]),
            concentration=np.hstack([self.concentration, more.concentration]),
            trace=trace,
            renewals=self.renewals + later,
        )
