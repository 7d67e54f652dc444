"""What every method may ask of a Gaussian.

Each object is a stack of n problems with d nodes. What only one method needs of a dense or a sparse
Gaussian is in that method's folder.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from orthantsk._engine.model.gaussians.factor import Factor
from orthantsk._typing import Array, Poll

Limits = tuple[Array, Array, Array]
"""The lower limits, the upper ones and the widths, each (n, d)."""


class Gaussian(ABC):
    """A stack of priors. The caller's coordinates are some of its nodes; the rest are latent."""

    has_matrices: ClassVar[bool] = False
    """Whether `matrices` costs nothing."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of nodes, d."""

    @property
    def coordinates(self) -> Array | slice:
        """The node of each of the caller's coordinates."""
        return slice(None)

    @property
    def is_field(self) -> bool:
        """Whether it is sparse but not a band, so that a step may depend on much earlier nodes."""
        return False

    @abstractmethod
    def take(self, rows: Array) -> Self:
        """The problems at these positions, which may repeat."""

    @abstractmethod
    def n_numbers(self) -> int:
        """How many doubles it takes to store one problem."""

    @abstractmethod
    def matrices(self, purpose: str) -> Array:
        """The covariances of the caller's coordinates. An error would name the `purpose`."""

    @abstractmethod
    def standardised(self) -> tuple[Self, Array]:
        """The law in the units that the engine works in, and those units (n, d), 0 if constant."""

    @abstractmethod
    def variances(self) -> Array:
        """(n, d). They are always finite, so those of an explosive chain are capped."""

    @abstractmethod
    def deviations(self) -> Array:
        """(n, d), exactly. They may overflow."""

    @abstractmethod
    def factorise(
        self, limits: Limits, gibson: Array, poll: Poll, preset: Array | None = None
    ) -> Factor:
        """A factor in an order that suits the `limits`, as far as this Gaussian can be reordered.

        The problems marked in `gibson` (n,) want Gibson's order, and the rest `preset` (n, d).
        """

    @abstractmethod
    def distances(self, centred: Array) -> tuple[Array, float, int]:
        """The parts of the first problem's log density at the points (k, coordinates).

        They are the squared distances (k,), infinite off the support, half the log determinant on
        the support, and the rank.
        """

    def independent_sets(self, nodes: Array) -> list[Array]:
        """Independent parts of the first problem that hold `nodes`: (sets, size) for each size."""
        return [np.arange(self.size)[None]]

    def given(self, pinned: Array, values: Array) -> tuple[Gaussian, Array] | None:
        """One problem given the values of its `pinned` nodes (d,), if that has a simpler form.

        The form is a Gaussian and an offset (d,), with Z = that Gaussian + r times the offset.
        """
        return None

    def implied_pins(self, pins: Array, values: Array) -> tuple[Array, bool]:
        """Which of the first problem's fixed nodes the others determine, and whether they agree."""
        return pins[:0], True
