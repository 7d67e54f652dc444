"""What the points may have missed, stated as deviations of the parts rather than as a bound.

The entries of G can be huge, and cancel in every derivative that is made from it. Bounds on them
would add up instead. So each row gets the scores of a made-up point, which cancel as real ones do.
"""

import numpy as np

from orthantsk._engine.results.derivatives import COV, Derivatives, length
from orthantsk._typing import Array


def mixed_signs(parts: int, *shape: int) -> Array:
    """Fixed deviations (parts, *shape), each with variance 1, and nearly unrelated to any other."""
    return (2.0 * np.random.default_rng(0).integers(2, size=(parts, *shape)) - 1) / np.sqrt(parts)


def mixed_scores(parts: int, sizes: Array, scores: Array) -> Array:
    """Deviations (parts, d, d) of G, whose rows are mixtures of `scores` (k, d) times `sizes`."""
    return sizes[:, None] * (mixed_signs(parts, len(sizes), len(scores)) @ scores)


def with_cancelling_bound(found: Derivatives, root: Array) -> Derivatives:
    """One problem's derivatives, with the bias bound of G moved into the deviations in place."""
    bound, inverse = found.bias_bound[0, COV], np.linalg.pinv(root)
    if np.isfinite(bound).all():
        sizes = (bound / length(inverse, axis=0)).max(axis=1)
        found.deviations[0, :, COV] += mixed_scores(found.deviations.shape[1], sizes, inverse)
        bound[:] = 0
    return found
