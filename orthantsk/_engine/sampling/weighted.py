"""A weighted sample of one problem's truncated law, from the runs of its estimate."""

import numpy as np
from scipy.special import softmax

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.planning.choice import plan_for
from orthantsk._engine.methods.sequential.planning.feasibility import EMPTY
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.frame import Frame
from orthantsk._engine.sampling.grow import grow
from orthantsk._engine.settings import Settings
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array


def weighted_particles(
    event: Event, settings: Settings, key: int, workers: Workers
) -> tuple[Array, Array]:
    """The particles of all repeats as rows, and weights that sum to 1."""
    frame = Frame(event)
    box, n = frame.standard.box, settings.n_particles
    memory.require(
        3 * n * settings.n_repeats * box.size,
        f"particles_ for {n * settings.n_repeats} particles in {box.size} dimensions",
        "Use fewer particles, or call sample.",
    )
    if frame.standard.impossible[0]:
        raise ValueError(EMPTY)
    plan = plan_for(box, settings, workers.poll)
    keys = streams.spawn(key, range(settings.n_repeats))[0]
    found = [grow(plan, settings, int(one), n, workers.poll) for one in keys]
    log_means = np.array([run.runs.log_mean[0, 0] for run in found])
    if log_means.max() == -np.inf:
        raise ValueError("No particle reached the region: it is empty, or needs more n_particles.")
    weights = np.concatenate([run.weights * share for run, share in zip(found, softmax(log_means))])
    values = np.vstack([run.paths.values() for run in found])
    # Particles without weight may lie outside the box.
    values[weights == 0] = values[weights.argmax()]
    return frame.restore(values, streams.subkey(key, streams.Branch.NARROW)), weights
