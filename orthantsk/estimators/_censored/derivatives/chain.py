"""Derivatives through the conditioning of a chain, with each node in units of its prior noise."""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy.linalg import solve_banded

from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._input.conditioning.graph import GivenGraph
from orthantsk._input.conditioning.interface import indices_of
from orthantsk._input.conditioning.uncertain import Uncertain
from orthantsk._typing import Array
from orthantsk.estimators._censored.derivatives.graph import on_graph
from orthantsk.estimators._censored.derivatives.interface import Engine, Pullback, Table, placed


def _padded(on_edges: Array) -> Array:
    """A value for each node, from one for each edge into it."""
    return np.pad(on_edges, ((0, 0), (1, 0)))


def _before(vectors: Array) -> Array:
    return _padded(vectors[:, :-1])


def _accumulated(ratios: Array, terms: Array) -> Array:
    """x[k] = ratios[k] x[k - 1] + terms[k] along each row. The first ratio of each is 0."""
    band = np.stack([np.ones(terms.size), -np.roll(ratios.ravel(), -1)])
    return solve_banded((1, 0), band, terms.ravel(), check_finite=False).reshape(terms.shape)


class ChainPullback(Pullback):
    @property
    def given(self) -> GivenGraph:
        return cast(GivenGraph, self.part.given)

    def inner(self, engine: Engine) -> tuple[Differentiated, Table]:
        return on_graph(self.part, engine, bool(self.own))

    def _through_the_filter(self, inner: Table) -> tuple[Uncertain, Uncertain]:
        """The derivatives in the coefficients and log noises through the conditional covariance.

        The log volume is the sum of the prior's log noises less the conditional ones.
        """
        given, shape = self.given, self.given.free.shape
        in_coef, in_noise = Uncertain.zeros(*shape), Uncertain.zeros(*shape)
        if inner:
            free = indices_of(given.free)
            in_noise = placed(shape[1], (free, inner["log_noise"]))
            in_coef = placed(shape[1], (free[:, 1:], inner["coef"]))
            in_coef *= _padded(given.kept * given.unit[1:] / given.unit[:-1])
        variance, coef = given.posterior.noise**2, _padded(given.posterior.coef)
        in_coef, in_noise = in_coef * variance, (in_noise + 1.0) * variance
        # The derivative in each node's own precision passes forwards, as its variance does.
        in_precision = -(in_coef * coef + in_noise / 2)
        earlier = in_precision.each(lambda x: _before(_accumulated(coef**2, x)))
        lost = _padded(given.prior.coef) * (1 - variance)
        return in_coef + earlier * (2 * lost), in_noise - 2 * lost * (
            earlier * lost + in_coef
        ) - 1.0

    def outer(self, distance: Uncertain, shift: Uncertain, inner: Table, share: Array) -> Table:
        given, share = self.given, share[:, None]
        unit, mode, normals, coef = given.unit, given.mode, given.normals, _padded(given.prior.coef)
        force = placed(len(unit), (indices_of(given.free), shift)) * unit
        sizes = replace(given.posterior, coef=np.abs(given.posterior.coef))
        pulled = Uncertain(given.posterior.times(force.value), sizes.times(force.error))
        moved = pulled - pulled.each(_before) * coef
        own = distance[:, None] * normals
        own = own.blurred(share * (np.abs(own.value) + np.abs(distance.value[:, None])))
        in_normals = 2 * own - moved
        in_mode = in_normals - (in_normals * coef).each(lambda x: np.roll(x, -1, axis=1))
        found = {"values": (in_mode / unit).each(lambda x: np.take_along_axis(x, given.pins, 1))}
        if self.own:
            in_coef, in_noise = self._through_the_filter(inner)
            in_coef += pulled.each(_before) * normals - in_normals * _before(mode)
            in_noise += 2 * normals * (moved - own)
            in_coef = in_coef.blurred(share * np.abs(in_coef.value))
            found["coef"] = in_coef * (_before(unit[None]) / unit)
            found["scale"] = in_noise.blurred(share * (1 + np.abs(in_noise.value))) / unit
        return found
