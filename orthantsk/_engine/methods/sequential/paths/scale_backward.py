"""Backward sampling for a scale mixture.

The latest values of X and the scale r make a Markov state. So a path keeps its future values of
X, and picks a new past together with that past's r. The future's log density is quadratic in r,
and its two coefficients are carried along, so the time stays linear.

The paths are held as y = (centred value + constant mean) / r, which is X less a fixed shift.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from orthantsk._engine.methods.sequential.paths.backward import BACKWARD_STEPS, Generation, History
from orthantsk._engine.methods.sequential.paths.interface import Paths
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.simulation.scale_proposal import TabledScale
from orthantsk._typing import Array, Poll

# A band of scales holds at least this many effective particles, or the Metropolis steps would pick
# each of them too often. It was set by hand.
_LEAST_PASTS = 32


def _segment_sums(plan: Plan, history: History, y: Array, start: int, end: int) -> Array:
    """What y[start:end] adds to the future's coefficients (2, m) of r and of its square.

    The normals of its seam depend on the past too, so they wait for the next segment.
    """
    rows, constant = slice(start, end), plan.mean[0, 0]
    tau, beta, mean = plan.tau[0, rows], plan.beta[0, :, rows], constant[rows]
    linear = beta[1] @ mean - (tau * mean + beta[0]) @ y[rows]
    square = tau @ y[rows] ** 2 / 2 - beta[1] @ y[rows]
    first, stop = history.graph.seam(start).stop, history.graph.seam(end).stop
    if first < stop:
        innovations = history.innovations[first:stop, start:stop]
        noise = innovations @ y[start:stop]
        linear += innovations @ constant[start:stop] @ noise
        square -= np.square(noise).sum(axis=0) / 2
    return np.stack([linear, square])


def _backward_law(
    proposal: TabledScale,
    plan: Plan,
    history: History,
    generation: Generation,
    y: Array,
    sums: Array,
) -> Callable[[Array, Array], Array]:
    """The log weight that each path's future gives to a past particle's X under a scale r."""
    start = generation.n_steps
    window, seam = history.graph.window(start), history.graph.seam(start)
    past, ahead = history.seam_noise(start)
    constant = plan.mean[0, 0, :, None]
    from_past = past @ ((generation.window + constant[window]) / generation.scale)
    from_future, origin = ahead @ y[seam], past @ constant[window] + ahead @ constant[seam]

    def log_weight(pasts: Array, r: Array) -> Array:
        noise, t = r * (from_past[:, pasts] + from_future) - origin, np.log(r)
        value = r * (sums[0] + r * sums[1]) - np.square(noise).sum(axis=0) / 2
        value += (len(y) - start) * t
        # The pasts' weights already include the look-ahead.
        return value - proposal.ahead_at(0, start, t)

    return log_weight


def _nearby_pasts(
    generation: Generation, scale: Array, n_future: int, rng: np.random.Generator
) -> Array:
    """Candidates (steps, paths), drawn by weight from the band of scales that holds each path's.

    A future of n values fixes log r to about 1 / sqrt(2 n), so other pasts would not fit.
    """
    order = np.argsort(generation.scale)
    order = order[generation.weights[order] > 0]
    scales, weights = generation.scale[order], generation.weights[order]
    below = np.append(0, weights.cumsum())
    t = np.log(scales)
    spread = np.sqrt(weights @ (t - weights @ t) ** 2)
    wanted, affordable = 2 * spread * np.sqrt(n_future), 1 / (weights @ weights) / _LEAST_PASTS
    n_bands = int(max(min(wanted, affordable), 1))
    # The edges shift at random, so that a path can cross them at the next resampling.
    levels = below[-1] * (np.arange(1, n_bands) + rng.uniform(-0.5, 0.5)) / n_bands
    edges = np.unique(scales[np.searchsorted(below, levels) - 1])
    edges = edges[edges > scales[0]]
    bounds = below[np.r_[0, np.searchsorted(scales, edges), len(scales)]]
    band = np.searchsorted(edges, scale, side="right")
    points = rng.uniform(bounds[band], bounds[band + 1], (BACKWARD_STEPS, len(scale)))
    return order[np.searchsorted(below[1:-1], points, side="right")]


def _to_values(segment: Array, constant: Array, chosen: Array, scale: Array) -> None:
    """Replace centred values (nodes, m) by the y of the chosen particles."""
    values = segment.take(chosen, axis=1)
    values += constant
    np.divide(values, scale[chosen], out=segment)


def trace_back_with_scale(
    proposal: TabledScale, paths: Paths, history: History, rng: np.random.Generator, poll: Poll
) -> None:
    """Rearrange a run's state and scales into whole paths, in place."""
    plan, scale, state = paths.plan, paths.scale, paths.state[:, : len(paths.scale)]
    n, end, constant = len(scale), len(state), plan.mean[0, 0, :, None]
    chosen, drawn_under, sums = np.arange(n), scale.copy(), np.zeros((2, n))
    # Under a tiny r the sums overflow. Such a path refuses every candidate, and keeps its past.
    with np.errstate(over="ignore", invalid="ignore"):
        for generation in reversed(history.generations):
            poll()
            start = generation.n_steps
            _to_values(state[start:end], constant[start:end], chosen, drawn_under)
            state[start - len(generation.window) : start] = generation.window
            sums += _segment_sums(plan, history, state, start, end)
            chosen, end, drawn_under = generation.ancestors[chosen], start, generation.scale

            log_weight = _backward_law(proposal, plan, history, generation, state, sums)
            current = log_weight(chosen, scale)
            for trial in _nearby_pasts(generation, scale, len(state) - start, rng):
                value = log_weight(trial, generation.scale[trial])
                accepted = value > current - rng.standard_exponential(n)
                chosen[accepted], current[accepted] = trial[accepted], value[accepted]
                scale[accepted] = generation.scale[chosen[accepted]]
        _to_values(state[:end], constant[:end], chosen, drawn_under)
    state *= scale
    state -= constant
