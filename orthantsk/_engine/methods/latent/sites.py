"""A normal that fits each posterior of the latents, by expectation propagation.

The sites are kept while an optimiser moves, and follow their limits. So the normal stays on the
posterior, and is a smooth function of the event.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orthantsk._engine.methods.latent.algebra import (
    cholesky,
    flat,
    half_triangle,
    inverse,
    product,
    times,
)
from orthantsk._engine.methods.latent.boxes import LatentBoxes
from orthantsk._engine.stacks import flip
from orthantsk._kernels.latent_sites import propagate
from orthantsk._typing import Array, Poll


@dataclass(frozen=True, kw_only=True)
class Sites:
    """With y = loadings u - anchor, a block's chance is about exp(y'pull - y'Py / 2)."""

    precision: Array
    """P: (n, b, m, m). The others are (n, b, m)."""
    pull: Array
    tilt: Array
    """The mean of each standardised error's proposal, which leans towards the later limits."""


class Normal(NamedTuple):
    """u = mean + root z, with shapes (n, q) and (n, q, q). `root` is upper triangular."""

    mean: Array
    root: Array


def _anchor(boxes: LatentBoxes) -> tuple[Array, Array]:
    """The mean of each coordinate's finite limits, and the upper one's share in it."""
    has_lower, has_upper = boxes.lower > -np.inf, boxes.upper < np.inf
    count = np.where(has_lower & has_upper, 2, 1)
    total = np.where(has_lower, boxes.lower, 0) + np.where(has_upper, boxes.upper, 0)
    return total / count, has_upper / count


def fit_sites(boxes: LatentBoxes, poll: Poll) -> Sites:
    """Each event stops by itself, so that its sites do not depend on the others in the stack."""
    factor = cholesky(boxes.cov)
    arrays = boxes.loadings, boxes.cov, boxes.lower, boxes.upper, boxes.upper - boxes.lower
    loadings, cov, lower, upper, width = map(np.ascontiguousarray, arrays)
    precision, pull, slope = propagate(loadings, cov, lower, upper, width, poll)
    return Sites(
        precision=precision,
        pull=pull - times(precision, _anchor(boxes)[0]),
        tilt=times(flip(np.tril(factor, -1)), slope),
    )


def normal_of(boxes: LatentBoxes, sites: Sites) -> Normal:
    pull = sites.pull + times(sites.precision, _anchor(boxes)[0])
    across = flip(flat(boxes.loadings))
    total = np.eye(boxes.n_latents) + across @ flat(product(sites.precision, boxes.loadings))
    root = flip(inverse(cholesky(total)))
    return Normal(times(root, times(flip(root), times(across, flat(pull)))), root)


def through_normal(
    boxes: LatentBoxes, sites: Sites, normal: Normal, grad_mean: Array, grad_root: Array
) -> tuple[Array, Array, Array]:
    """The derivatives in the shift, the upper limits and the loadings that pass through `normal`.

    `grad_mean` (n, q) is the derivative in its mean, and `grad_root` is root' times that in
    its root.
    """
    (anchor, upper_share), root = _anchor(boxes), normal.root
    grad_sum = times(root, times(flip(root), grad_mean))
    grad_total = -root @ half_triangle(flip(grad_root)) @ flip(root)
    grad_total -= grad_sum[:, :, None] * normal.mean[:, None]
    pull = sites.pull + times(sites.precision, anchor)
    grad_loadings = flat(product(sites.precision, boxes.loadings)) @ (grad_total + flip(grad_total))
    grad_loadings += flat(pull)[:, :, None] * grad_sum[:, None]
    grad_anchor = times(
        sites.precision, times(flat(boxes.loadings), grad_sum).reshape(anchor.shape)
    )
    return grad_anchor, grad_anchor * upper_share, grad_loadings.reshape(boxes.loadings.shape)
