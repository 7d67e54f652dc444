"""Coordinates that are one variable, as a kernel's equal points are if they have no nugget."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Repeats:
    """A variable's limits are the tightest of its coordinates'. Equally tight ones share alike."""

    first: Array
    """(variables,): one coordinate of each."""
    variable: Array
    """(d,): that of each coordinate."""

    @classmethod
    def among(cls, nodes: Array) -> Repeats | None:
        """From each coordinate's node, or None if all are distinct."""
        _, first, variable = np.unique(nodes, return_index=True, return_inverse=True)
        return cls(first=first, variable=variable) if len(first) < len(nodes) else None

    def _margins(self, event: Event, side: str) -> tuple[Array, Array]:
        """How far outwards of the mean the coordinates' limits lie, and the variables'."""
        each = event.mean - event.lower if side == "lower" else event.upper - event.mean
        least = np.full((*each.shape[:-1], len(self.first)), np.inf)
        np.minimum.at(least.T, self.variable, each.T)
        return each, least

    def _distinct(self, gaussian: Gaussian) -> Gaussian:
        if isinstance(gaussian, Sparse):
            process = gaussian.process
            graph = replace(process.graph, coordinates=np.asarray(gaussian.coordinates)[self.first])
            return Sparse(replace(process, graph=graph))
        return Dense(gaussian.matrices("The gradient")[:, self.first[:, None], self.first])

    def merged(self, event: Event) -> Event:
        """The central event on the variables. Limits that exclude each other become equal."""
        lower, upper = -self._margins(event, "lower")[1], self._margins(event, "upper")[1]
        return replace(
            event,
            gaussian=self._distinct(event.gaussian),
            lower=lower,
            upper=np.maximum(lower, upper),
            mean=np.zeros(len(self.first)),
        )

    def shared_out(self, event: Event, derivatives: dict[str, Array]) -> dict[str, Array]:
        """From the derivatives in the `merged` event's limits, with a row for each problem."""
        found = dict(derivatives)
        for side in ("lower", "upper"):
            each, least = (
                event.vectors(x, range(event.n_problems)) for x in self._margins(event, side)
            )
            binds, count = each == least[:, self.variable], np.zeros(least.shape)
            np.add.at(count.T, self.variable, binds.T)
            for name in (side, f"{side}_std_error"):
                found[name] = np.where(binds, (derivatives[name] / count)[:, self.variable], 0)
        is_alone = np.bincount(self.variable)[self.variable] == 1
        for suffix, sign in (("", -1), ("_std_error", 1)):
            by_limits = sign * (found["lower" + suffix] + found["upper" + suffix])
            own = derivatives["mean" + suffix][:, self.variable]
            found["mean" + suffix] = np.where(is_alone, own, by_limits)
        return found
