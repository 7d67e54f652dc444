"""What conditioning a centred Gaussian gives, whatever its structure."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from orthantsk._typing import Array

EPSILON = sys.float_info.epsilon


def observed_in(lower: Array, upper: Array) -> Array:
    """Which coordinates are observed. Equal infinite limits are just an empty interval."""
    return np.asarray((lower == upper) & np.isfinite(lower))


class SingularBlockError(Exception):
    """The observed coordinates of this `row` have no density."""

    def __init__(self, row: int) -> None:
        self.row = row


class Uncertain(NamedTuple):
    """Numbers and their errors. Errors add linearly, which is safe however they are correlated."""

    value: Array
    error: Array


class Rounding(NamedTuple):
    """Bounds on what rounding did. Each array has a row for each problem, or one for all."""

    log_volume: Array
    distance: Array
    """Relative to the squared distance."""
    shift: Array
    """(n, others)."""
    variance: Array
    """(n, others)."""
    sd: Array
    """(n, others): the conditional deviations that the last two are to be compared with."""


class Given(ABC):
    """n problems of one Gaussian structure, each with the same number of observed values."""

    radius: Array
    """(n,): the Mahalanobis distance of the observed values from their mean."""
    log_volume: Array
    """(n,) or (1,): half the log determinant of their covariance."""
    shift: Array
    """(n, others): how far they move the means of the others."""

    @abstractmethod
    def structure(self, factor: Array | None = None) -> dict[str, Any]:
        """The others' covariance, as keywords of `OrthantProblem._derived`.

        Each problem's deviations are multiplied by its `factor` (n,).
        """

    @abstractmethod
    def rounding(self, limited: Array) -> Rounding:
        """`limited` (n, others) marks the coordinates that have a finite limit."""

    @abstractmethod
    def needs(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The arguments of `structure` whose derivatives `pull_back` needs for these `names`."""

    @abstractmethod
    def pull_back(
        self, names: tuple[str, ...], distance: Uncertain, inner: dict[str, Uncertain]
    ) -> dict[str, Uncertain]:
        """The derivatives of F - `log_volume` in the observed "values" and in these arguments.

        F has the derivatives `distance` (n,) in the squared radius, and `inner` in the "shift" and
        in what it `needs`.
        """
