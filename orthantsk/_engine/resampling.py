"""The four resampling schemes. Under each, a particle expects n times its weight in offspring."""

import numpy as np

from .._kernels.resampling import search
from .._typing import Array

SCHEMES = ("systematic", "stratified", "residual", "multinomial")


def resample(weights: Array, n: int, scheme: str, rng: np.random.Generator) -> Array:
    """The sorted ancestors of n new particles, for weights that sum to 1."""
    if scheme == "multinomial":
        return search(weights, np.sort(rng.random(n)))
    if scheme == "residual":
        left, certain = np.modf(n * weights)
        kept = np.repeat(np.arange(len(weights)), certain.astype(np.intp))
        return np.sort(np.concatenate([kept, search(left, np.sort(rng.random(n - len(kept))))]))
    return search(weights, (np.arange(n) + rng.random(n if scheme == "stratified" else 1)) / n)
