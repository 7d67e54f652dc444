"""A problem whose box is built around a draw, and the plain simulation that judges it."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from orthantsk import OrthantProblem
from sweep.boxes import BOXES
from sweep.laws import LAWS
from sweep.structures import MOST_NORMALS, STRUCTURES

_PILOT_SHARE = 8  # one draw in this many sizes the box, and has no part in judging it
_PILOT_HITS = 20
_WIDENING = 1.5


@dataclass(frozen=True)
class Case:
    kinds: dict[str, str]
    """The names of its structure, law and limits."""
    problem: OrthantProblem
    keywords: dict
    """All that `build` needs to make that problem."""
    build: object
    root: np.ndarray
    constraints: np.ndarray | None
    tail_index: float
    n_draws: int
    normals: np.ndarray
    """Of the draws that fell in the box, in columns, like the next two."""
    scales: np.ndarray
    hits: np.ndarray
    all_scales: np.ndarray
    """Of all the draws, whether they fell in the box or not."""

    def all_draws(self, root=None):
        """Centred, in columns. Another `root` gives another problem under the same law."""
        root = self.root if root is None else root
        normals = _normals(self.n_draws + self.n_draws // _PILOT_SHARE)
        return root @ normals[: root.shape[1], : self.n_draws] * self.all_scales

    def twice(self):
        """A batch of two copies of the problem."""
        return self.build(**self.keywords | {"lower": [self.keywords["lower"]] * 2})


@cache
def _normals(n):
    """Shared by all cases, since drawing them would take most of the time."""
    return np.random.default_rng(0).standard_normal((MOST_NORMALS, n))


def _inside(values, lower, upper):
    return np.flatnonzero(((values > lower[:, None]) & (values < upper[:, None])).all(axis=0))


def _limits_with_hits(centre, slack, pilot):
    """A slack that is too tight for the pilot's draws is widened."""
    while True:
        lower, upper = centre - slack[0], centre + slack[1]
        if len(_inside(pilot, lower, upper)) >= _PILOT_HITS:
            return lower, upper
        slack = slack * _WIDENING


def make_case(seed, n_draws, **kinds):
    """`kinds` may name the `structure`, `law` or `limits`. The others are picked at random."""
    rng = np.random.default_rng([seed, 0])
    tables = {"structure": STRUCTURES, "law": LAWS, "limits": BOXES}
    picked = {key: str(rng.choice(list(table))) for key, table in tables.items()}
    kinds = picked | {key: name for key, name in kinds.items() if name}
    root, build, constraints = STRUCTURES[kinds["structure"]](rng)
    law = LAWS[kinds["law"]](rng)
    limited_root = root if constraints is None else constraints @ root
    deviations = np.linalg.norm(limited_root, axis=1)

    n_pilot = n_draws // _PILOT_SHARE
    slack = BOXES[kinds["limits"]](rng, len(deviations)) * deviations
    centre = limited_root @ rng.standard_normal(root.shape[1])
    if kinds["limits"] == "wide":
        centre *= 0.1
    own_scale = law.draw(1, rng)[0]
    centre *= own_scale
    slack *= own_scale if rng.random() < 0.7 else min(own_scale, 1)
    mean = rng.choice([0, 1]) * rng.standard_normal(len(root)) * min(own_scale, 1)

    normals = _normals(n_draws + n_pilot)[: root.shape[1]]
    scales = law.draw(n_draws + n_pilot, rng)
    values = limited_root @ normals
    values *= scales
    lower, upper = _limits_with_hits(centre, slack, values[:, n_draws:])
    hit = _inside(values[:, :n_draws], lower, upper)

    shift = mean if constraints is None else constraints @ mean
    keywords = {"lower": lower + shift, "upper": upper + shift, "mean": mean} | law.keywords
    return Case(
        kinds=kinds,
        problem=build(**keywords),
        keywords=keywords,
        build=build,
        root=root,
        constraints=constraints,
        tail_index=law.tail_index,
        n_draws=n_draws,
        normals=normals[:, hit],
        scales=scales[hit],
        all_scales=scales[:n_draws],
        hits=mean[:, None] + root @ normals[:, hit] * scales[hit],
    )
