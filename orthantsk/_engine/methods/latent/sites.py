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
    flip,
    half_triangle,
    inverse,
    product,
    times,
)
from orthantsk._engine.methods.latent.boxes import LatentBoxes
from orthantsk._kernels.normal import match_moments
from orthantsk._typing import Array, Poll

_DAMPING = 0.8  # all the sites move at once, and would overshoot together
_SETTLED = 0.02  # in posterior deviations; a better fit would not lower the error
# A site leaves at least this share of a variance, so that its cavity keeps ten digits.
_LEAST_SHARE = 1e-6
_MOST_SWEEPS = 40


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


def _normal(loadings: Array, precision: Array, pull: Array) -> Normal:
    across = flip(flat(loadings))
    total = np.eye(loadings.shape[3]) + across @ flat(product(precision, loadings))
    root = flip(inverse(cholesky(total)))
    return Normal(times(root, times(flip(root), times(across, flat(pull)))), root)


def fit_sites(boxes: LatentBoxes, poll: Poll) -> Sites:
    """Each event stops by itself, so that its sites do not depend on the others in the stack."""
    loadings, cov, shape = boxes.loadings, boxes.cov, boxes.lower.shape
    factor, identity = cholesky(cov), np.eye(shape[2])
    limits = flat(boxes.lower), flat(boxes.upper), flat(boxes.upper - boxes.lower)
    # The sites on the coordinates themselves are exp(nu w - tau w^2 / 2).
    tau, nu = np.zeros((2, *shape))
    before, moving = np.full((2, *shape), np.inf), np.ones(len(boxes), dtype=bool)
    for sweep in range(_MOST_SWEEPS + 1):
        poll()
        through = inverse(identity + tau[..., None] * cov)
        precision, pull = through * tau[..., None, :], times(through, nu)
        normal = _normal(loadings, precision, pull)
        tilted = flat(product(flip(through), loadings))
        mean = times(tilted, normal.mean).reshape(shape) + times(cov, pull)
        spread = tilted @ normal.root
        variance = np.einsum("ndq,ndq->nd", spread, spread).reshape(shape)
        variance += product(cov, through).diagonal(0, 2, 3)
        # A coordinate's error adds to its variance, and would hide a move of the latents.
        now = np.stack([mean, np.sqrt(variance)])
        reach = np.sqrt(np.einsum("nij,nij->n", normal.root, normal.root) / boxes.n_latents)
        moving &= (np.abs(now - before) / now[1]).max(axis=(0, 2, 3)) > _SETTLED * reach
        if sweep == _MOST_SWEEPS or not moving.any():
            break
        before, cavity = now, 1 / np.maximum(1 / variance - tau, 1e-12 / variance)
        centre = cavity * (mean / variance - nu)
        shift, share = match_moments(*limits, flat(centre), flat(cavity)).reshape(2, *shape)
        share, step = np.clip(share, _LEAST_SHARE, 1), _DAMPING * moving[:, None, None]
        tau += step * ((1 / share - 1) / cavity - tau)
        nu += step * (((centre + shift) / share - centre) / cavity - nu)
    return Sites(
        precision=precision,
        pull=pull - times(precision, _anchor(boxes)[0]),
        tilt=times(flip(np.tril(factor, -1)), nu - tau * mean),
    )


def normal_of(boxes: LatentBoxes, sites: Sites) -> Normal:
    pull = sites.pull + times(sites.precision, _anchor(boxes)[0])
    return _normal(boxes.loadings, sites.precision, pull)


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
