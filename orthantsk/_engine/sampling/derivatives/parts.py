"""What both kinds of draws share: the walls, and the pooling of independent runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from orthantsk._engine.methods import walls
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.results.derivatives import length, n_parts
from orthantsk._engine.results.graph_derivatives import GraphDerivatives, Kinds
from orthantsk._engine.settings import Settings
from orthantsk._kernels.scores import Sweeps
from orthantsk._typing import Array, Poll

Each = Callable[[Callable[..., Any], Array], list[Any]]
"""Calls a run on each of some keys and on a poll, in any workers it likes."""

_FEWEST_RUNS = 8  # the spread of fewer says too little about the error
_FEWEST_DRAWS = 16  # in a run
_ROUNDING = 1e-8  # relative: far in a tail, a density is the ratio of two tiny numbers
_LEVEL_STEP = 3e-3  # in the log of a mixture's level
_N_SIGNINGS = 8  # the walls' errors are independent, so they are added up with random signs


def process_of(box: Box) -> Autoregression:
    return cast(Sparse, box.gaussian).process


def runs_of(settings: Settings, share: float) -> tuple[int, int]:
    """The number of runs, and of draws in each, that make up this `share` of the points."""
    n_runs = max(n_parts(settings), _FEWEST_RUNS)
    n_draws = share * settings.n_particles * settings.n_repeats / n_runs
    return n_runs, max(int(n_draws), _FEWEST_DRAWS)


def conditional_deviations(process: Autoregression) -> Array:
    """Of each node (d,) of one problem whose noises are 1, given all the others."""
    return (1 + np.bincount(process.graph.parents, process.coef[0] ** 2, process.size)) ** -0.5


class Levels(NamedTuple):
    """Some walls' distances from a centre, in deviations, and their log marginal densities."""

    distance: Array
    log_density: Array

    @classmethod
    def of(cls, law: ScaleLaw, signed: Array, poll: Poll) -> Levels:
        """A mixture may need an integral for each distinct distance, so those are rounded."""
        distance = np.abs(signed)
        if law.is_mixture:
            distance = np.exp(np.round(np.log(distance) / _LEVEL_STEP) * _LEVEL_STEP)
        return cls(distance, walls.log_face_density(law, distance, poll))


def unseen(box: Box, at_walls: Array, sd: Array, passed_on: Array) -> Array:
    """A bias bound (entries,), from one (2, d) for the faces of a problem with these deviations.

    A wall's force reaches the nodes before it, each of which takes the share `passed_on` (d,).
    """
    limits, process = walls.limits_of(box)[0], process_of(box)
    graph, children = process.graph, process.graph.children()
    levels = np.where(at_walls > 0, np.maximum(np.abs(limits) / sd, 1), 0)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (box.size, _N_SIGNINGS))
    forces = signs * (at_walls * levels).sum(axis=0)[:, None]
    Sweeps(graph, process.coef[0] * passed_on[children]).backwards(forces)
    force = passed_on * length(forces, axis=1) / np.sqrt(_N_SIGNINGS)
    return Kinds(
        shift=at_walls.sum(axis=0),
        lower=at_walls[0],
        upper=at_walls[1],
        log_noise=force,
        df=np.zeros(1),
        coef=force[children] * sd[graph.parents],
    ).joined()


def pooled(vectors: Array, shares: Array, change: Array, bias_bound: Array) -> GraphDerivatives:
    """The weighted mean of the runs' `vectors` (runs, entries).

    Other weights would be about as right. They differ by `change` (runs,), which adds to the error.
    """
    value = shares @ vectors
    bias_bound = bias_bound + _ROUNDING * np.abs(value)
    deviations = np.vstack([vectors, change @ vectors])
    deviations[:-1] -= value
    deviations[:-1] *= (shares / np.sqrt(1 - shares @ shares))[:, None]
    return GraphDerivatives(
        value=value[None], deviations=deviations[None], bias_bound=bias_bound[None]
    )
