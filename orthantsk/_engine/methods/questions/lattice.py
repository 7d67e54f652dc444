"""Many positive integrals at once, each to relative accuracy, by the trapezoid rule on a lattice.

Each integrand is one weight times a probability, and may have its mass far from the others'. The
lattice starts coarse, over all that the weight alone does not rule out. Its steps are then halved,
but only around the nodes at which some integrand could be near its own peak. A bound on the
curvature of their logarithms says how far a peak can rise between nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from orthantsk._typing import Array, Poll

_AT_ONCE = 2**16  # values in one call, so that they stay in cache
_MARGIN = 4.0  # many nodes are left out, so each must be this much further down, in logs
_FIRST_NODES = {1: 24, 2: 10, 3: 4}  # on each side of the origin, for each number of axes
_MOST_ROUNDS = 200
# An integral that is far smaller than the largest may have this many times the relative error.
_LENIENCY = 50


class Integrals(NamedTuple):
    """Logarithms and relative errors, with a last axis that runs over the m integrands."""

    log_value: Array
    error: Array


class TooCostly(Exception):
    """The lattice would need more nodes than it is allowed."""


@dataclass(frozen=True, kw_only=True)
class Integrand:
    log_weight: Callable[[Array], Array]
    """At points (k, axes). It is a density that falls away from near the origin."""
    log_values: Callable[[Array, Array], Integrals]
    """At points (k, axes). It also gets the log sizes (k, m) beside which their errors count."""
    curvature: Array
    """(axes,): a bound on minus the second derivative of each log integrand."""
    step: Array
    """(axes,): the longest steps that cannot pass over a feature."""


def depth_for(goal: float) -> float:
    """How far below its peak, in logs, an integrand may be left out."""
    return _MARGIN - math.log(goal)


@cache
def _cube(reach: int, n_axes: int) -> Array:
    """The nodes (k, axes) that are at most `reach` from the origin along every axis."""
    return np.indices((2 * reach + 1,) * n_axes).reshape(n_axes, -1).T - reach


class _Lattice:
    """The nodes so far, and the sums over those that are even or odd along each axis."""

    def __init__(self, integrand: Integrand, sizes: Array, goal: float, poll: Poll) -> None:
        self.integrand, self.depth, self.poll = integrand, depth_for(goal), poll
        self.n_axes = len(integrand.step)
        self.signs = hadamard(2**self.n_axes)
        self.step, self.top = integrand.step.copy(), np.maximum(sizes, -1e300)
        self.nodes = np.zeros((0, self.n_axes), dtype=np.int64)
        self.height = np.zeros(0)  # at each node, the most that any integrand is above its `top`
        self.sums, self.doubt = np.zeros((2**self.n_axes, len(sizes))), np.zeros(len(sizes))

    def _may_count(self, points: Array) -> Array:
        return self.integrand.log_weight(points) > self.top.min() - self.depth

    def add(self, nodes: Array) -> None:
        """Evaluate new nodes, the heaviest first, since the others then need fewer digits."""
        log_weight = self.integrand.log_weight(nodes * self.step)
        order, heights = np.argsort(-log_weight), [self.height]
        nodes, log_weight = nodes[order], log_weight[order, None]
        parity = (nodes % 2) @ 2 ** np.arange(self.n_axes) == np.arange(len(self.sums))[:, None]
        n_at_once = max(_AT_ONCE // len(self.top), 1)
        for start in range(0, len(nodes), n_at_once):
            self.poll()
            some = slice(start, start + n_at_once)
            found = self.integrand.log_values(nodes[some] * self.step, self.top - log_weight[some])
            terms = found.log_value + log_weight[some]
            top = np.maximum(terms.max(axis=0), self.top)
            terms -= top
            heights.append(terms.max(axis=1))
            terms, shrink = np.exp(np.maximum(terms, -700)), np.exp(self.top - top)
            self.sums = self.sums * shrink + parity[:, some] @ terms
            self.doubt = self.doubt * shrink + (terms * found.error).sum(axis=0)
            self.top = top
        self.nodes, self.height = np.vstack([self.nodes, nodes]), np.concatenate(heights)

    def start(self) -> Array:
        """Evaluate the origin, and return a few nodes that span all that may count."""
        self.add(np.zeros((1, self.n_axes), dtype=np.int64))
        n = _FIRST_NODES[self.n_axes]
        for axis, unit in enumerate(np.eye(self.n_axes)):
            ends = n * np.array([-unit, unit])
            while self._may_count(ends * self.step).any():
                self.step[axis] *= 2
        return self._new(_cube(n, self.n_axes))

    def _new(self, nodes: Array) -> Array:
        """Each of these once, if it is not there yet and borders on what may count."""
        nodes = nodes[self._may_count((nodes - np.sign(nodes)) * self.step)]
        both = np.vstack([self.nodes, nodes])
        low = both.min(axis=0)
        if np.prod(both.max(axis=0) - low + 1.0) > 1e18:
            raise TooCostly
        numbers = np.ravel_multi_index((both - low).T, both.max(axis=0) - low + 1)
        first = np.unique(numbers, return_index=True)[1]
        return both[first[first >= len(self.nodes)]]

    def around(self, slack: float) -> Array:
        """The missing neighbours of the nodes that count, or would if they rose by `slack`."""
        counting = self.nodes[self.height + slack > -self.depth]
        return self._new((counting[:, None] + _cube(1, self.n_axes)).reshape(-1, self.n_axes))

    def halve(self, axes: Array) -> Array:
        """Halve the steps along the marked axes, and return the nodes that this calls for."""
        slack = float(self.integrand.curvature @ self.step**2) / 8
        self.nodes[:, axes] *= 2
        self.step[axes] /= 2
        classes = np.arange(len(self.sums))
        merged = classes & ~int(axes @ 2 ** np.arange(self.n_axes))  # all are now even there
        self.sums = (merged == classes[:, None]) @ self.sums
        return self.around(slack)

    def forecast(self) -> float:
        """Roughly the fewest nodes that it will end with, once its steps are short enough."""
        n_counting = np.count_nonzero(self.height > -self.depth / 2) * (self.step.max() <= 1)
        return float(n_counting * np.maximum(self.step / self.integrand.step, 1).prod())

    def errors(self) -> Array:
        """(sets of axes, m): the relative error that is left along each non-empty set of axes.

        Sums over alternate nodes differ by the error of a rule with twice the step. Halving the
        step at least squares that.
        """
        total, *differences = self.signs @ self.sums
        return (np.array(differences) / np.maximum(total, 1e-300)) ** 2

    def totals(self) -> Array:
        return np.log(self.sums.sum(axis=0) * self.step.prod()) + self.top


def _unresolved_axes(lattice: _Lattice, sizes: Array, goal: float) -> Array:
    coarse = lattice.step > lattice.integrand.step
    if coarse.any():  # the sharpest first, which keeps the slack of `halve` small
        sharpness = lattice.step * np.sqrt(lattice.integrand.curvature) * coarse
        return np.asarray(sharpness > sharpness.max() / 2)
    totals = lattice.totals()
    whole = np.maximum(totals, sizes)
    allowed = goal * np.minimum(np.exp(whole.max() - whole), _LENIENCY)
    failing = 1 + np.flatnonzero((lattice.errors() * np.exp(totals - whole) > allowed).any(axis=1))
    return (np.bitwise_or.reduce(failing) >> np.arange(lattice.n_axes)) % 2 == 1


def integrate(
    integrand: Integrand, sizes: Array, goal: float, most_nodes: float, poll: Poll
) -> Integrals:
    """The m integrals, to the relative error `goal`. It may raise `TooCostly`.

    The error of one that is under exp(sizes) (m,) counts relative to that instead.
    """
    lattice = _Lattice(integrand, sizes, goal, poll)
    new = lattice.start()
    for _ in range(_MOST_ROUNDS):
        if max(len(lattice.nodes) + len(new), lattice.forecast()) > most_nodes:
            break
        lattice.add(new)
        is_fine = (lattice.step <= integrand.step).all()
        if is_fine and len(new := lattice.around(0.0)):
            continue
        if (axes := _unresolved_axes(lattice, sizes, goal)).any():
            new = lattice.halve(axes)
            continue
        own = lattice.doubt / np.maximum(lattice.sums.sum(axis=0), 1e-300)
        return Integrals(lattice.totals(), lattice.errors().sum(axis=0) + own + goal)
    raise TooCostly
