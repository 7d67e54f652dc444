"""Draws and weighted particles in the caller's coordinates."""

import warnings
from functools import partial

import numpy as np
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning

from .. import _memory
from .._engine import streams
from .._engine.feasibility import EMPTY
from .._engine.planning import plan_for
from .._engine.sampling.cloud import grow
from .._engine.sampling.source import Source
from .._engine.settings import Settings
from .._parallel import Workers
from .._typing import Array
from ..problem import OrthantProblem
from ._evaluate import require_memory
from ._standardise import Standardised, standardise, without_redundant_pins

_TASK_DRAWS = 2**15


class Frame:
    """A single problem's box, with the way back to the caller's coordinates."""

    def __init__(self, problem: OrthantProblem, dense: str = "") -> None:
        self.problem = problem
        self.standard: Standardised = without_redundant_pins(
            standardise(problem, with_values=True, dense=dense)
        )

    def restore(self, values: Array) -> Array:
        """Convert the box's values, in place where possible."""
        problem, own = self.problem, slice(-self.problem.dim, None)
        values = np.ascontiguousarray(values[:, own])
        values *= self.standard.unit[0, own]
        if problem.mean.any():
            values += problem.mean
        if problem.constraints is None:  # rounding may leave a value just outside
            for limit, clip in ((problem.lower, np.maximum), (problem.upper, np.minimum)):
                if np.isfinite(limit).any():
                    clip(values, limit, out=values)
        return values


class Drawer:
    def __init__(
        self, problem: OrthantProblem, method: str, settings: Settings, key: int, workers: Workers
    ) -> None:
        self.frame = Frame(problem, 'method="hmc"' if method == "hmc" else "")
        if self.frame.standard.impossible[0]:
            raise ValueError(EMPTY)
        require_memory(problem, settings, workers)
        self.source = Source(self.frame.standard.box, method, settings, key, workers.poll)

    def draw(self, n: int, key: int, workers: Workers) -> Array:
        source = self.source
        _memory.require(
            n * source.size * (2 if n > _TASK_DRAWS else 1),
            f"n_samples={n} in {source.size} dimensions",
            "Call sample several times for fewer draws; each call gives fresh ones.",
        )
        source.check(n)
        if source.collapsed:
            warnings.warn(
                "The particles collapsed, so the draws may not follow the truncated law. Use "
                'tilt="auto" or increase n_particles.',
                ConvergenceWarning,
                stacklevel=3,
            )
        starts = range(0, n, _TASK_DRAWS)
        tasks = (
            partial(source.draw, min(_TASK_DRAWS, n - start), streams.subkey(key, start))
            for start in starts
        )
        parts = workers.map(tasks, len(starts), "Draws")
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if not np.isfinite(values).all():
            raise ValueError("The draws overflow: the limits are too remote, or df is too small.")
        return self.frame.restore(values)


def weighted_particles(
    problem: OrthantProblem, settings: Settings, key: int, workers: Workers
) -> tuple[Array, Array]:
    """The particles of all repeats, and weights that sum to 1."""
    frame = Frame(problem)
    box, n = frame.standard.box, settings.n_particles
    _memory.require(
        3 * n * settings.n_repeats * box.size,
        f"particles_ for {n * settings.n_repeats} particles in {box.size} dimensions",
        "Use fewer particles, or call sample.",
    )
    if frame.standard.impossible[0]:
        raise ValueError(EMPTY)
    plan = plan_for(box, settings, workers.poll)
    keys = streams.spawn(key, range(settings.n_repeats))[0]
    found = [grow(plan, settings, int(one), n, workers.poll) for one in keys]
    log_means = np.array([runs.log_mean[0, 0] for _, _, runs in found])
    if log_means.max() == -np.inf:
        raise ValueError("No particle reached the region: it is empty, or needs more n_particles.")
    weights = np.concatenate([w * share for (_, w, _), share in zip(found, softmax(log_means))])
    return frame.restore(np.vstack([cloud.values() for cloud, _, _ in found])), weights
