"""Random problems with exact answers. `draw(seed)` is a pure function of its seed.

A `Recipe` holds the choices that are crossed: family, correlation, df, sides, size and target P.
The family gives the covariance, and the limits then move until P is roughly the target.
"""

from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import common  # noqa: F401 (it puts the exact answers on the path)
import exact
import numpy as np
from models import blocks, chain, clusters, factor, log_uniform, torus, tree
from scipy import optimize, special

LARGEST_ORACLE_ERROR = 1e-6
SPARSE_SEEDS = 10**9  # from here on, seeds draw from the sparse families


@dataclass(frozen=True)
class Recipe:
    family: str
    size: int  # roughly, for blocks and trees
    rho: float  # the strongest correlation, roughly for unequal loadings
    df: float | None
    box: str  # "one-sided", "centred", "far" (a window that moves out), "narrow" (one that shrinks)
    equal: bool  # whether all coordinates have the same limits
    log_target: float


class Drawn(NamedTuple):
    """Plain data, so that it can be cached."""

    seed: int
    attempt: int
    recipe: Recipe
    text: str
    lower: np.ndarray
    upper: np.ndarray
    answer: exact.Exact

    def problem(self):
        model = _model(self.recipe, self.seed, self.attempt)
        return model.problem(self.lower, self.upper, self.recipe.df)

    def describe(self):
        recipe = self.recipe
        law = f"df {recipe.df:.3g}" if recipe.df else "normal"
        limits = f"({self.lower[0]:.4g}, {self.upper[0]:.4g}){'' if recipe.equal else ' unequal'}"
        return f"{recipe.family}: {self.text}, {law}, {recipe.box} {limits}"


# Each family's generator, least and largest size, and share of the problems.
_DENSE = {
    "factor": (factor, 3, 300, 0.25),
    "markov": (chain, 3, 2000, 0.175),
    "dense-chain": (chain, 3, 500, 0.125),
    "blocks": (blocks, 3, 300, 0.225),
    "tree": (tree, 3, 300, 0.225),
}
_SPARSE = {
    "sparse-factors": (blocks, 100, 3000, 0.2),
    "sparse-tree": (tree, 250, 3000, 0.2),
    "kernel-line": (chain, 250, 3000, 0.2),
    "kernel-clusters": (clusters, 250, 3000, 0.2),
    "wide-torus": (torus, 48**2, 110**2, 0.2),
}
FAMILIES = _DENSE | _SPARSE


def recipe_for(seed):
    rng, table = np.random.default_rng([seed, 0]), _DENSE if seed < SPARSE_SEEDS else _SPARSE
    family = str(rng.choice(list(table), p=[share for *_, share in table.values()]))
    size = round(log_uniform(rng, *table[family][1:3]))
    rho = rng.uniform(0, 0.7) if rng.random() < 0.2 else 1 - log_uniform(rng, 1e-3, 0.7)
    df = float(log_uniform(rng, 1, 200)) if rng.random() < 0.5 else None
    if family == "wide-torus":  # a scale would tie its regions together
        df = None
    targets = [
        -np.log(10) * log_uniform(rng, 6, 100),
        np.log(log_uniform(rng, 1e-6, 0.1)),
        np.log(rng.uniform(0.1, 0.9)),
        np.log1p(-log_uniform(rng, 1e-6, 0.1)),
        np.log1p(-log_uniform(rng, 1e-12, 1e-6)),
    ]
    log_target = float(rng.choice(targets, p=[0.28, 0.18, 0.14, 0.2, 0.2]))
    two_sided = ["centred", "far", "narrow"] if log_target < np.log(1e-3) else ["centred"]
    box = "one-sided" if rng.random() < 0.45 else str(rng.choice(two_sided))
    return Recipe(family, size, float(rho), df, box, bool(rng.random() < 0.5), log_target)


def _model(recipe, seed, attempt):
    return FAMILIES[recipe.family][0](np.random.default_rng([seed, 1, attempt]), recipe)


def _moving_limits(rng, recipe, n_kinds):
    """Limits as a function of a score z, such that P rises with z and is at most about Φ(z)."""
    stretch, other_stretch = np.exp(rng.normal(0, 0.15 * (not recipe.equal), (2, n_kinds)))
    shift = rng.normal(0, 0.3 * (not recipe.equal), n_kinds)
    mirrored, centre, window = rng.random() < 0.5, rng.uniform(0.2, 2), log_uniform(rng, 0.3, 3)

    def beyond(prob):
        """The limit that one coordinate exceeds with this probability."""
        return -special.stdtrit(recipe.df, prob) if recipe.df else -special.ndtri(prob)

    def limits(z):
        edge = np.sign(z) * beyond(special.ndtr(-abs(z))) * stretch + shift
        half = beyond(special.ndtr(-z) / 2) if z > -4 else 1.25 * special.ndtr(z)
        if recipe.box == "one-sided":
            lower, upper = np.full(n_kinds, -np.inf), edge
        elif recipe.box == "centred":
            lower, upper = -half * other_stretch, half * stretch
        elif recipe.box == "far":
            lower, upper = np.minimum(edge, 0) * 1.5 - window * other_stretch, edge
        else:
            # Any narrower, and rounding the limits would change the width.
            half = max(half, 1e-6)
            lower, upper = centre - half * other_stretch, centre + half * stretch
        return (-upper, -lower) if mirrored else (lower, upper)

    return limits


def _aim(model, limits, recipe):
    """The score at which P is roughly the target, or the nearest end of its range."""
    misses = {}
    allowed = 0.1 if recipe.log_target < -1 else 0.3

    def miss(z):
        if z not in misses:
            log_prob = model.answer(*limits(z), recipe.df, True).log_prob
            misses[z] = np.log(recipe.log_target / np.clip(log_prob, -1e4, -1e-30))
        return 0.0 if abs(misses[z]) < allowed else misses[z]

    lowest = special.ndtri_exp(recipe.log_target) - 1
    # Bonferroni's bound, with room for unequal limits.
    highest = 1 - 1.3 * special.ndtri(-np.expm1(recipe.log_target) / recipe.size)
    if miss(highest) <= 0:
        return highest
    if miss(lowest) >= 0:
        return lowest
    return optimize.brentq(miss, lowest, highest, xtol=1e-3)


def draw(seed):
    """The details are drawn again if the oracle is unsure, or P is far outside 1e-100 to
    1 - 1e-12. The library has no say in that."""
    recipe = recipe_for(seed)
    for attempt in count():
        model = _model(recipe, seed, attempt)
        limits = _moving_limits(np.random.default_rng([seed, 2, attempt]), recipe, model.n_kinds)
        # Rounded, so that the last bits of the search do not reach the problem.
        lower, upper = limits(round(_aim(model, limits, recipe), 3))
        answer = model.answer(lower, upper, recipe.df, False)
        in_range = answer.log_prob > np.log(1e-115) and answer.log_complement > np.log(1e-13)
        is_simulated = recipe.family == "wide-torus"
        if (answer.error < LARGEST_ORACLE_ERROR or is_simulated) and in_range:
            return Drawn(seed, attempt, recipe, model.text, lower, upper, answer)
        if attempt == 20:
            raise RuntimeError(f"Seed {seed} has no problem with an exact answer: {recipe}.")
