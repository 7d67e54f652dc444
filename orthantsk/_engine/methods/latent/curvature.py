"""The second derivatives of log P, for blocks of one coordinate, by Louis's identity.

They are the posterior mean of the second derivatives given the latents, plus the posterior
covariance of the first. A block's inputs are, in this order: a shift of both its limits, its q
loadings, its upper limit and its variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from orthantsk._engine.chunking import spans_of
from orthantsk._engine.methods.latent.boxes import LatentBoxes
from orthantsk._engine.methods.latent.integral import LatentPlan, posterior_nodes
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import flip, take_rows
from orthantsk._kernels.normal import truncate
from orthantsk._typing import Array, Poll

_NUMBERS = 2**16  # blocks times nodes at one time, so that they stay in cache
_FAR = 1e10  # stands for an infinite limit, so that its powers times its density of 0 are not NaN


class Curvature(NamedTuple):
    """The derivatives for some `rows` of a stack, with b blocks of k inputs each, on N nodes.

    The second derivatives are `within` on the diagonal blocks, plus `spread` times its transpose.
    """

    rows: Array
    gradient: Array
    """(n, b, k)"""
    within: Array
    """(n, b, k, k)"""
    spread: Array
    """(n, b, k, N)"""


def _mass_derivatives(lower: Array, upper: Array) -> tuple[list[Array], list[Array]]:
    """The first four derivatives of a standard normal's mass, as shares of it.

    They come in a shift of both limits, and in the upper limit alone.
    """
    log_mass = truncate(lower.ravel(), upper.ravel(), (upper - lower).ravel()).reshape(lower.shape)
    sides = []
    for limit in (lower, upper):
        x = np.clip(limit, -_FAR, _FAR)
        density = np.exp(-x * x / 2 - log_mass) / np.sqrt(2 * np.pi)
        second = -x * density
        third = -x * second - density  # Hermite's recurrence
        sides.append([density, second, third, -x * third - 2 * second])
    return [high - low for low, high in zip(*sides)], sides[1]


def _on_nodes(boxes: LatentBoxes, nodes: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The arrays of a `Curvature`, for `nodes` (n, q, N) with `weights` (n, N) that sum to 1."""
    n, n_blocks, _, q = boxes.loadings.shape
    deviation, centre = np.sqrt(boxes.cov[..., 0]), boxes.loadings[:, :, 0] @ nodes
    both, top = _mass_derivatives(
        (boxes.lower - centre) / deviation, (boxes.upper - centre) / deviation
    )
    # A variance acts as half a second derivative in the shift, and a loading as a shift by -u.
    shift, upper, variance = both[0], top[0], both[1] / 2
    levers = np.concatenate([np.ones_like(nodes[:, :1]), -nodes], axis=1)
    weighted = flip(levers * weights[:, None])
    pairs = (weighted[..., None] * flip(levers)[:, :, None]).reshape(n, nodes.shape[2], -1)

    def mean(values: Array) -> Array:
        return (values @ weights[:, :, None])[..., 0]

    within, moves = np.zeros((n, n_blocks, q + 3, q + 3)), slice(q + 1)
    within[..., moves, moves] = ((both[1] - shift**2) @ pairs).reshape(n, n_blocks, q + 1, q + 1)
    within[..., -2, moves] = (top[1] - shift * upper) @ weighted
    within[..., -1, moves] = (both[2] / 2 - shift * variance) @ weighted
    within[..., -2, -2] = mean(top[1] - upper**2)
    within[..., -1, -2] = mean(top[2] / 2 - upper * variance)
    within[..., -1, -1] = mean(both[3] / 4 - variance**2)
    within = np.tril(within) + flip(np.tril(within, -1))

    derivatives = np.concatenate(
        [shift[:, :, None] * levers[:, None], upper[:, :, None], variance[:, :, None]], axis=2
    )
    gradient = np.einsum("nbki,ni->nbk", derivatives, weights)
    units = deviation ** np.append(np.ones(q + 2), 2)
    derivatives -= gradient[..., None]
    derivatives *= np.sqrt(weights)[:, None, None]
    derivatives /= units[..., None]
    return gradient / units, within / units[..., None] / units[..., None, :], derivatives


def curvatures(
    boxes: LatentBoxes, plan: LatentPlan, settings: Settings, key: int, units: Array, poll: Poll
) -> Iterator[Curvature]:
    """Yields a stack's curvatures, on the nodes that `integrate` takes in its first repeat."""
    for rows, nodes, weights in posterior_nodes(boxes, plan, settings, key, units):
        step = max(_NUMBERS // (boxes.lower.shape[1] * nodes.shape[2]), 1)
        for some in spans_of(len(rows), step):
            poll()
            found = _on_nodes(take_rows(boxes, rows[some]), nodes[some], weights[some])
            yield Curvature(rows[some], *found)
