"""What conditioning a centred Gaussian gives, whatever its structure."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._typing import Array


def observed_in(lower: Array, upper: Array) -> Array:
    """Which coordinates are observed. Equal infinite limits are just an empty interval."""
    return np.asarray((lower == upper) & np.isfinite(lower))


def indices_of(mask: Array) -> Array:
    """(n, k): where each row of `mask` (n, d) holds, which must be equally often."""
    return np.nonzero(mask)[1].reshape(len(mask), -1)


class SingularBlockError(Exception):
    """The observed coordinates of this `row` have no density."""

    def __init__(self, row: int) -> None:
        self.row = row


class Rounding(NamedTuple):
    """Bounds on what rounding did, each (n,) or (1,)."""

    log_volume: Array
    distance: Array
    """Relative to the squared radius."""
    drift: Array
    """The length of the error in the others' mean, in their conditional deviations."""
    stretch: Array
    """The same for their covariance, relative to itself."""


class Given(ABC):
    """n problems of one Gaussian structure, each with the same number of observed values."""

    radius: Array
    """(n,): the Mahalanobis distance of the observed values from their mean."""
    log_volume: Array
    """(n,) or (1,): half the log determinant of their covariance."""
    others: Array
    """(n or 1, others): the coordinates of `gaussian`. Missing ones may be left out."""
    shift: Array
    """(n, others): how far the observed values move their means."""

    @abstractmethod
    def gaussian(self) -> Gaussian:
        """The conditional law of the others about their means: a stack as long as `log_volume`."""

    @abstractmethod
    def rounding(self, lower: Array, upper: Array, mean: Array) -> Rounding:
        """For the others' limits and conditional means, each (n, others)."""
