"""Structure that makes one dense problem cheaper: independent blocks, and the Markov property."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._typing import Array
from .box import Box
from .gaussians import Banded, Dense
from .settings import Settings

_LONG = 2000  # from here on, linear time outweighs any gain from reordering or moves


def independent_blocks(box: Box, coordinates: Array) -> list[Array]:
    """Split some coordinates of a dense problem into independent sets.

    Returns one array (sets, size) for each size. A shared scale ties all coordinates together.
    """
    assert isinstance(box.gaussian, Dense)
    cov = box.gaussian.cov[0]
    if not len(coordinates):
        return []
    if box.law is not None or cov[coordinates[:-1], coordinates[1:]].all():
        return [coordinates[None]]
    links = csr_array((cov != 0)[np.ix_(coordinates, coordinates)])
    labels = connected_components(links, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    return [coordinates[order[sizes == size]].reshape(-1, size) for size in np.unique(sizes)]


def as_markov(box: Box, settings: Settings) -> tuple[Box, Array | None]:
    """One dense problem as a chain, if it is one to rounding error and that serves it better.

    The chain has other units, which come with it.
    """
    if not isinstance(box.gaussian, Dense) or len(box) > 1:
        return box, None
    cov, size = box.gaussian.cov[0], box.size
    rho = np.diagonal(cov, -1)
    if size < 3 or abs(cov[2, 0] - rho[0] * rho[1]) > 1e-14 or np.abs(rho).max() > 1 - 1e-9:
        return box, None
    # A chain with long memory does better reordered, and one that needs moves must stay dense.
    forgetful = -np.log(np.maximum(np.abs(rho), 0.1)).sum() > 10
    needs_dense = box.law is not None or (settings.tilt is None and settings.move is not None)
    if size < _LONG and (needs_dense or not forgetful):
        return box, None
    noise = np.sqrt(np.append(1, (1 - rho) * (1 + rho)))
    for k in range(2, size):
        if np.abs(cov[k, : k - 1] - rho[k - 1] * cov[k - 1, : k - 1]).max() > 1e-14:
            return box, None
    chain = np.ones((1, size, 2))
    chain[0, :, 0] = np.append(0, rho * noise[:-1] / noise[1:])
    lower, upper, width = (x / noise for x in (box.lower, box.upper, box.width))
    return replace(box, gaussian=Banded(chain), lower=lower, upper=upper, width=width), noise
