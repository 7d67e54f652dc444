"""Systematic resampling (Algorithm 4 of the paper), and three other schemes.

Under each, a particle expects n times its weight in offspring.
"""

import numpy as np

from orthantsk._kernels.resampling import search
from orthantsk._typing import Array

SCHEMES = ("systematic", "stratified", "residual", "multinomial")


def resample(weights: Array, n: int, scheme: str, rng: np.random.Generator) -> Array:
    """The sorted ancestors of n new particles, for weights that sum to 1."""
    if scheme == "multinomial":
        return search(weights, np.sort(rng.random(n)))
    if scheme == "residual":
        left, certain = np.modf(n * weights)
        kept = np.repeat(np.arange(len(weights)), certain.astype(np.intp))
        drawn = search(left, np.sort(rng.random(n - len(kept))))
        return np.sort(np.concatenate([kept, drawn]))
    offsets = rng.random(n if scheme == "stratified" else 1)
    return search(weights, (np.arange(n) + offsets) / n)
