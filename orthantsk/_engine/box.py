"""A stack of standardised problems of one size."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from .gaussians import Banded, Dense
from .mixing import ScaleLaw

PINNED_WIDTH = 1e-100
"""Conditioning on a value is truncation to an interval this narrow."""


@dataclass(frozen=True)
class Box:
    """P(lower r < Z < upper r) for centred Z, with limits of shape (problems, coordinates).

    `width` is upper - lower before the centring rounded it. Without a `law`, r is 1.
    """

    gaussian: Dense | Banded
    lower: Array
    upper: Array
    width: Array
    law: ScaleLaw | None = None

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def size(self) -> int:
        return self.lower.shape[1]

    @property
    def free(self) -> Array:
        return (self.lower == -np.inf) & (self.upper == np.inf)

    def take(self, rows: Array) -> Box:
        """The problems at increasing, distinct positions."""
        if len(rows) == len(self):
            return self
        limits = self.lower[rows], self.upper[rows], self.width[rows]
        return Box(self.gaussian.take(rows), *limits, self.law)

    def blocks(self, members: Array) -> Box:
        """Marginals of the first problem, which is dense: one for each row of coordinates."""
        assert isinstance(self.gaussian, Dense)
        cov = self.gaussian.cov[0][members[:, :, None], members[:, None, :]]
        limits = self.lower[0, members], self.upper[0, members], self.width[0, members]
        return Box(Dense(cov), *limits, self.law)

    def given(self, scale: Array) -> Box:
        """The normal problems that remain once each r is known."""
        r = scale[:, None]
        return replace(
            self, lower=self.lower * r, upper=self.upper * r, width=self.width * r, law=None
        )
