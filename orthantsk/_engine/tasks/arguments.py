"""From tables of derivatives in a box to the derivatives in the caller's arguments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.dense.gaussian import deviations
from orthantsk._engine.model.standardise import Standardised
from orthantsk._engine.results.derivatives import COV, LOWER, SHIFT, UPPER, Derivatives, length
from orthantsk._typing import Array

THROUGH_COV = {"cov", "precision", "A"}
"""The arguments whose derivatives need a table's rows for the covariance."""


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Those of some problems, whose boxes limit the values A X in their deviations."""

    unit: Array
    """(n, limits): those deviations, or 1 for a value that is constant."""
    constraints: Array | None
    mean: Array
    cov: Array
    reach: Array
    """(n, limits): about how many deviations a point on a value's walls can lie from the mean."""

    @classmethod
    def of(cls, event: Event, rows: range, standard: Standardised) -> Arguments:
        unit, limits = standard.unit, np.array([standard.box.lower, standard.box.upper])
        distance = np.abs(np.clip(0, *limits)).max(axis=1, keepdims=True)
        return cls(
            unit=np.where(unit > 0, unit, 1),
            constraints=event.constraints,
            mean=event.vectors(event.mean, rows),
            cov=event.gaussians(rows).matrices("The gradient"),
            reach=3 + distance + np.abs(limits).max(axis=0, where=np.isfinite(limits), initial=0),
        )

    def _linear_map(self, name: str, tables: Array, bounding: bool) -> Array:
        """From tables (n, any, 3 + d, d). If `bounding`, every coefficient counts by its size."""
        sized = np.abs if bounding else np.asarray
        unit, mapping = self.unit[:, None], self.constraints
        if name in ("lower", "upper"):
            return tables[:, :, LOWER if name == "lower" else UPPER] / unit
        in_mean = sized(-1) * tables[:, :, SHIFT] / unit
        if name == "mean":
            return in_mean if mapping is None else in_mean @ sized(mapping)
        in_cov = tables[:, :, COV] / unit[:, :, None]
        in_cov /= unit[:, :, :, None]
        if name == "cov" and mapping is None:
            return in_cov
        cov = self.cov[:, None]
        if name == "precision":
            return _symmetric(sized(-cov) @ in_cov @ sized(cov))
        assert mapping is not None
        if name == "cov":
            return _symmetric(sized(mapping.T) @ in_cov @ sized(mapping))
        moved = in_mean[:, :, :, None] * sized(self.mean[:, None, None])
        return 2 * in_cov @ sized(mapping @ cov) + moved

    def _missed_points(self, name: str, bias_bound: Array) -> Array:
        """For "A" or "precision": what the points that a simulation missed on the walls could add.

        Such a point adds its score to a row of the table. The scores can be huge, but these two
        derivatives multiply them by the covariance, which leaves the point itself.
        """
        missed = bias_bound[:, SHIFT] / self.unit
        moments = (missed * self.reach)[:, :, None] * deviations(self.cov)[:, None]
        if name == "A":
            return moments + missed[:, :, None] * np.abs(self.mean[:, None])
        return _symmetric(np.abs(self.cov) @ moments) / 2

    def derivative(
        self, name: str, derivatives: Derivatives, error: Array, is_simulated: Array
    ) -> tuple[Array, Array]:
        """The derivative in one argument and its error, given the tables' own `error`."""
        value = self._linear_map(name, derivatives.value[:, None], False)[:, 0]
        if name in ("lower", "upper") or (name != "precision" and self.constraints is None):
            return value, self._linear_map(name, error[:, None], True)[:, 0]
        # A sum of entries, whose errors are not independent.
        random = length(self._linear_map(name, derivatives.deviations, False), axis=1)
        bias_bound = self._linear_map(name, derivatives.bias_bound[:, None], True)[:, 0]
        if name in ("A", "precision"):
            missed = self._missed_points(name, derivatives.bias_bound)
            np.fmin(bias_bound, missed, out=bias_bound, where=is_simulated[:, None, None])
        total = np.hypot(random, bias_bound)
        total[np.isinf(error).any(axis=(1, 2))] = np.inf
        return value, total

    def standardised(self, name: str, derivative: Array) -> Array:
        """A derivative in the mean or a matrix, as (n, any, any) and in standard deviations."""
        sd = deviations(self.cov)
        sd = np.where(sd > 0, sd, 1)
        if name == "mean":
            return (derivative * sd)[:, None]
        if name == "A":
            return derivative * self.unit[:, :, None] / sd[:, None]
        if name == "precision":
            sd = 1 / sd
        return derivative * sd[:, :, None] * sd[:, None]


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2
