"""Random laws of the scale, by which the normal vector is multiplied."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats


class Law(NamedTuple):
    keywords: dict
    """For the problem's constructor."""
    draw: Callable[[int, np.random.Generator], np.ndarray]
    tail_index: float = np.inf
    """The order from which the scale's moments are too heavy for a plain average."""


def normal(rng):
    return Law({}, lambda n, rng: np.ones(n))


def student(rng):
    df = 10 ** rng.uniform(-1, 1.7)
    return Law({"df": df}, lambda n, rng: np.sqrt(df / rng.chisquare(df, n)), df)


def _histogram(rng):
    """Two or three narrow modes of unequal weight, with nothing between them."""
    n_modes = rng.integers(2, 4)
    centres = np.cumprod(10 ** rng.uniform(0.2, 1, n_modes)) / 5
    edges = np.outer(centres, 1 + 10 ** rng.uniform(-2.5, -1) * np.array([-1, 1])).ravel()
    weights = np.zeros(2 * n_modes - 1)
    weights[::2] = 10 ** rng.uniform(-3, 0, n_modes)
    return stats.rv_histogram((weights, edges), density=False)()


def mixing(rng):
    shape, index = 10 ** rng.uniform(-0.5, 1), np.inf
    match rng.integers(10):
        case 0:
            law = stats.rayleigh()
        case 1:
            law, index = stats.lognorm(1 / (shape + 0.3)), 4 * shape
        case 2:
            law = stats.uniform(rng.choice([0, 0.5]), shape)
        case 3:
            law = stats.gamma(shape)
        case 4:
            law = stats.weibull_min(shape + 0.5)
        case 5:
            law = stats.beta(shape, 10 ** rng.uniform(-0.3, 0.7))
        case 6:
            law, index = stats.pareto(shape), shape
        case 7:
            law, index = stats.invgamma(shape), shape
        case _:
            law = _histogram(rng)
    return Law({"mixing": law}, lambda n, rng: law.rvs(n, random_state=rng), index)


LAWS = {f.__name__: f for f in (normal, student, mixing)}
